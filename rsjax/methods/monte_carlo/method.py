"""The method itself: settings, the division of the paths into blocks, and the price."""

import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax import hardware
from rsjax.checks import Numbers, show, whole
from rsjax.contracts import MOST_DATES, American, Contract, European
from rsjax.methods.base import Estimate, Method
from rsjax.methods.fourier import Fourier
from rsjax.methods.monte_carlo import exercise, randomness, tally
from rsjax.methods.monte_carlo.columns import by_columns
from rsjax.methods.monte_carlo.extremes import related_strike
from rsjax.methods.monte_carlo.payoffs import Block
from rsjax.methods.monte_carlo.products import Product, loosen, observation_times, product_of
from rsjax.methods.monte_carlo.randomness import GROUPS, Source, seed_word
from rsjax.methods.monte_carlo.tally import Tally
from rsjax.methods.monte_carlo.timeline import check_events
from rsjax.methods.monte_carlo.walk import Route
from rsjax.models import Model
from rsjax.pytree import Count, Node

MOST_PATHS = 2_000_000_000
# Paths in a block, and numbers in one of its arrays: few enough to stay in a CPU's cache.
_BLOCK, _BLOCK_NUMBERS = 512, 2**18


class _Run(Node):
    """The settings as arrays, so that changing them compiles nothing."""

    units: Array
    steps: Array | None
    seed: Array
    dates: int | Array | None
    """The contract's, from before `greeks` shifts them: a date at maturity follows it anyway."""
    directions: Array | None
    european: Fourier | None


class MonteCarlo(Method):
    """Simulation, for every model and for every contract but an option on a bond.

    Args:
        paths: how many to simulate. Both paths of an antithetic pair count.
        steps: the time steps up to the last maturity, chosen from the model if not given. Switches,
            jumps and dates come at their exact times, so a model with no random variance, rate or
            intensity needs none. For an American option, also the number of exercise dates.
        seed: a whole number from 0 to 2^32 - 1, which may be traced.
        antithetic: whether to pair each path with its mirror image.
        controls: whether to use control variates.
        sobol: whether to use scrambled Sobol points, in place of antithetic pairs.
    """

    paths: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    seed: Any
    antithetic: bool = eqx.field(static=True)
    controls: bool = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    _run: _Run | None = eqx.field(init=False)

    def __init__(
        self,
        paths: int = 100_000,
        steps: int | None = None,
        seed: int = 0,
        *,
        antithetic: bool = True,
        controls: bool = True,
        sobol: bool = False,
    ) -> None:
        self.paths = whole("paths", paths, at_least=1, at_most=MOST_PATHS)
        self.steps = (
            None if steps is None else whole("steps", steps, at_least=1, at_most=MOST_DATES)
        )
        self.seed = seed_word(seed)
        for name, flag in {"antithetic": antithetic, "controls": controls, "sobol": sobol}.items():
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {show(flag)}")
        self.antithetic, self.controls, self.sobol = bool(antithetic), bool(controls), bool(sobol)
        self._run = None

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return None if product_of(contract) else "it has no payoff for this contract"

    def has_volga(self, contract: Contract) -> bool:
        return not _product(contract).is_exercised

    def prepare(self, model: Model, contract: Contract, spot: Array) -> Self:
        if self._run is not None:
            return self
        check_events(model, contract.maturity)
        dates = getattr(contract, "dates", None)
        if isinstance(contract, American):
            dates = Count(self.steps or exercise.EXERCISE_DATES)
        if _product(contract).is_exercised:
            name = "steps" if isinstance(contract, American) else "dates"
            count = dates if isinstance(dates, int) else np.size(dates)
            whole(
                f"{name}, for early exercise,",
                count,
                at_least=1,
                at_most=exercise.MOST_EXERCISE_DATES,
            )
        units, directions, european = -(-self.paths // self._twins), None, None
        if self.sobol:
            directions = randomness.sobol_directions(
                max(12, (-(-units // GROUPS) - 1).bit_length())
            )
        if self.controls and _product(contract).has_european:
            european = Fourier(1e-7).prepare(model, _related(contract, spot), spot)
        steps = None if self.steps is None else np.int32(self.steps)
        run = _Run(np.int32(units), steps, self.seed, dates, directions, european)
        return self._with(paths=0, steps=None, _run=run)

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Estimate:
        shape = jnp.broadcast_shapes(contract.shape, spot.shape)
        if math.prod(shape) == 0:
            return Estimate(jnp.zeros(shape), jnp.zeros(shape))
        policy = self._learn(model, contract, spot)
        groups = self._tally(model, contract, spot, policy, jnp.arange(GROUPS))
        return self._conclude(model, contract, spot, groups)

    @property
    def _twins(self) -> int:
        return 2 if self.antithetic and not self.sobol else 1

    def _times(self, contract: Contract, spot: Array) -> Array:
        return observation_times(contract, self._run.dates, max(len(contract.shape), spot.ndim))

    def _learn(self, model: Model, contract: Any, spot: Array) -> exercise.Policy | None:
        """The exercise rule, if the contract needs one."""
        if not _product(contract).is_exercised:
            return None
        run, model, contract, spot = lax.stop_gradient((self._run, model, contract, spot))
        times = lax.stop_gradient(self._times(contract, spot))
        return exercise.learn(model, contract, spot, times, run.steps, run.seed)

    def _tally(
        self, model: Model, contract: Contract, spot: Array, policy: Any, groups: Array
    ) -> Tally:
        """The tally of each of the `groups`. A negative one is empty."""
        run, product = self._run, _product(contract)
        terms, restore = loosen(contract, run.dates)
        watched = product.is_extreme and run.dates is None
        prices = math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))

        def sums(own: Any) -> tuple[Array, tuple[Array, Array]]:
            contract, spot = restore(own[0]), own[1]
            times = self._times(contract, spot)
            route = Route(model, times, run.steps, watched=watched)
            width = times.size * spot.size + prices
            most = _BLOCK if hardware.is_cpu() else 8 * _BLOCK
            size = _power_of_two(_BLOCK_NUMBERS / width, 16, most) // self._twins
            reserved = 0 if run.dates is None else len(times)

            def block(units: Array) -> Tally:
                source = Source(run.seed, units, self._twins == 2, run.directions, reserved)
                sample = product.pay(contract, Block(route, source, spot, policy))
                if not self.controls:
                    sample = sample._replace(controls=())
                return tally.measure(sample, units < run.units)

            block = jax.jit(block)  # traced once, for its shapes and for the loop
            lanes = jnp.arange(size, dtype=jnp.int32)
            empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, lanes))

            def group(number: Array) -> Tally:
                # Sobol points are dealt to the groups one by one, other paths a block at a time.
                first = number + lanes * GROUPS if self.sobol else number * size + lanes
                blocks = jnp.where(number < 0, 0, -((first[0] - run.units) // (size * GROUPS)))

                def add(index: Array, so_far: Tally) -> Tally:
                    return tally.merge(so_far, block(first + index * (size * GROUPS)))

                return lax.fori_loop(jnp.int32(0), blocks, add, empty)

            count, mean, scatter = tally.spread_out(group, groups.astype(jnp.int32))
            return mean, (count, scatter)

        mean, (count, scatter) = by_columns(sums, (terms, spot))
        return Tally(count, mean, scatter)

    def _conclude(self, model: Model, contract: Any, spot: Array, groups: Tally) -> Estimate:
        product, european, known = _product(contract), self._run.european, None
        if european is not None:
            known = european.evaluate(model, _related(contract, spot), spot)
        unit = jnp.ones(()) if product.pays_cash else spot
        price, error = tally.conclude(tally.pool(groups, as_samples=self.sobol), unit, known)
        if isinstance(contract, American):
            price = jnp.where(price < contract.payoff(spot), contract.payoff(spot), price)
        elif hasattr(contract, "strike"):  # Controls may take a tiny price below zero.
            price = price - lax.stop_gradient(jnp.minimum(price, 0))
        return Estimate(price, error)


def estimate_in_pieces(
    model: Model,
    contract: Contract,
    spot: Numbers,
    method: MonteCarlo,
    progress: Callable[[int, int], Any],
) -> Estimate:
    """What `estimate` gives, in pieces, with `progress(done, total)` called after each."""
    from rsjax.pricing import set_up

    prepared, model, spot = set_up(model, contract, spot, method)
    if 0 in jnp.broadcast_shapes(contract.shape, spot.shape):
        return prepared.evaluate(model, contract, spot)
    progress(0, GROUPS)
    policy, pieces = _learn(prepared, model, contract, spot), []
    for groups in np.array_split(np.arange(GROUPS), -(-GROUPS // jax.device_count())):
        piece = _tally(prepared, model, contract, spot, policy, groups)
        pieces.append(jax.tree.map(np.asarray, piece))
        progress(int(groups[-1]) + 1, GROUPS)
    return _conclude(
        prepared, model, contract, spot, jax.tree.map(lambda *x: np.concatenate(x), *pieces)
    )


_learn = jax.jit(MonteCarlo._learn)
_tally = jax.jit(MonteCarlo._tally)
_conclude = jax.jit(MonteCarlo._conclude)


def _product(contract: Contract) -> Product:
    product = product_of(contract)
    assert product is not None, "refusal comes first"
    return product


def _related(contract: Any, spot: Array) -> European:
    """The European option that serves as a control."""
    terms = {"strike": related_strike(contract, spot), "maturity": contract.maturity}
    return European(1.0, 1.0)._with(**terms, kind=contract.kind)


def _power_of_two(target: float, least: int, most: int) -> int:
    return min(max(2 ** math.floor(math.log2(target)), least), most)
