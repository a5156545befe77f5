"""One Monte Carlo run: plan the steps, fit an exercise policy, sum over the paths, conclude."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.pytree import Node
from rsjax._numerics.unknown import marked
from rsjax.contracts import American, Contract
from rsjax.execution import batching, devices
from rsjax.execution.compiling import jit
from rsjax.execution.devices import loops_across_devices
from rsjax.execution.padding import power_of_two
from rsjax.execution.tracing import is_forward_only
from rsjax.methods.base import Estimate
from rsjax.methods.fourier import Fourier
from rsjax.methods.monte_carlo import moments
from rsjax.methods.monte_carlo.block import Block, Product, related_european, wide
from rsjax.methods.monte_carlo.dates import observation_times
from rsjax.methods.monte_carlo.errors import Result, summarise, variance_rates
from rsjax.methods.monte_carlo.jacobian import forward_jacobian
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.paths import PathGenerator
from rsjax.methods.monte_carlo.payoffs.american import exercise_times, likely_loss
from rsjax.methods.monte_carlo.policy import Policy, fit_policy
from rsjax.methods.monte_carlo.pool import Pool
from rsjax.methods.monte_carlo.products import own_terms
from rsjax.methods.monte_carlo.randomness import GROUPS, RandomNumbers
from rsjax.methods.monte_carlo.step_bias import Pilot, gaps
from rsjax.methods.monte_carlo.steps import choose
from rsjax.methods.monte_carlo.timeline import plan_steps
from rsjax.methods.monte_carlo.unknown_derivatives import of_prices
from rsjax.models import Model

# The paths in a block, and the numbers in one of its arrays. On a CPU this many stay in the cache,
# and XLA does not split a kernel between threads, which would cost more than it saves.
_BLOCK, _BLOCK_NUMBERS = 512, 2**18
# Elsewhere a block of every group runs at once, and memory is the only limit. These are the bytes
# for a path and for each of those numbers, with room for their derivatives.
_PATH_BYTES, _NUMBER_BYTES = 2**15, 2**9
_FEWEST_LANES = 16
# Where Fourier gives no European price, the share of a price that early exercise is taken to add.
_USUAL_PREMIUM = 0.2


class Traits(NamedTuple):
    """What the error of each price depends on."""

    pays_cash: Any
    is_smooth: Any
    is_positive: Any

    @classmethod
    def of(cls, product: Product, contract: Any) -> "Traits":
        if isinstance(contract, Pool):
            each = [cls.of(x.product, x.members) for x in contract.parts]
            return cls(*np.repeat(each, [x.size for x in contract.parts], axis=0).T)
        is_positive = hasattr(contract, "kind") and not getattr(contract, "has_rebate", False)
        return cls(*np.array([product.pays_cash, product.is_smooth, is_positive]))


class Run(Node):
    """The settings for one contract. Counts are arrays, so that changing them compiles nothing."""

    product: Product = eqx.field(static=True)
    antithetic: bool = eqx.field(static=True)
    controls: bool = eqx.field(static=True)
    interleaved: Any
    """Whether the units are dealt to the groups one by one, rather than a block at a time. The
    groups are then of equal size, however few the paths, as the Greeks' errors need."""
    units: Any
    """The number of paths, or of antithetic pairs."""
    steps: Any
    seed: Any
    exercise_dates: Any
    """An American's count of them, or None."""
    directions: Any
    """Sobol's direction numbers, or None."""
    european: Fourier | None
    """What prices the `related_european`, if that is needed and Fourier applies."""
    traits: Traits
    lanes: int = eqx.field(static=True, default=_BLOCK)
    """The most paths in a block."""
    has_pilot: bool = eqx.field(static=True, default=True)
    """Whether the bias of any time steps is measured."""
    timeline: Any = None
    pilot: Pilot | None = None
    known: Any = None
    """These three are there once it is `planned`. The last is `Block.known`."""
    is_pilot: Any = None
    """In a program that serves the run and its pilot, whether this is the pilot."""

    def price(self, model: Model, contract: Contract, spot: Array) -> Result:
        inputs = model, contract, spot
        run = self.planned(*inputs)
        return run.result(*inputs, run.sums(*inputs, jnp.arange(GROUPS)))

    def marked(self, result: Result, model: Model, contract: Contract, spot: Array) -> Result:
        """With NaN for the derivatives that the paths can't give."""
        inputs = model, contract, spot
        marks = of_prices(self.product, *inputs, self.times(*inputs))
        return result._replace(price=marked(result.price, marks))

    def times(self, model: Model, contract: Contract, spot: Array) -> Array:
        if isinstance(contract, American):
            return exercise_times(model, contract, spot, int(self.exercise_dates))
        return observation_times(contract, spot)

    def planned(self, model: Model, contract: Contract, spot: Array) -> Self:
        run = self.with_timeline(model, contract, spot)
        return run._with(known=self.policy(model, contract, spot))

    def with_timeline(self, model: Model, contract: Contract, spot: Array) -> Self:
        monitoring, sobol = self.product.monitoring, self.directions is not None
        times = self.times(model, contract, spot)
        ends = contract.maturity if isinstance(contract, Pool) else None
        timeline = plan_steps(model, times, self.steps, monitoring, self.units, ends)
        if not self.has_pilot:
            return self._with(timeline=timeline)
        pilot = Pilot.of(model, times, monitoring, timeline, self.units, ends, sobol=sobol)
        return self._with(timeline=timeline, pilot=pilot)

    def policy(self, model: Model, contract: Any, spot: Array) -> Policy | None:
        """When to exercise, if the contract asks."""
        if not self.product.is_exercised:
            return None
        inputs = lax.stop_gradient((model, contract, spot, self.times(model, contract, spot)))
        return fit_policy(*inputs, self.steps, self.seed)

    def or_pilot(self, is_pilot: Any) -> Self:
        """This run, or any pilot of it."""
        if self.pilot is None or is_pilot is False:
            return self
        own = {"units": self.units, "timeline": self.timeline, "interleaved": self.interleaved}
        its = {name: getattr(self.pilot, name) for name in own}
        if is_pilot is True:
            lanes = self.lanes // (8 if self.directions is None else 2)
            return self._with(**its, is_pilot=True, lanes=max(lanes, _FEWEST_LANES))
        return self._with(**choose(is_pilot, its, own), is_pilot=is_pilot)

    def then_pilot(self, work: Callable[[Any, Any], Moments], jobs: Any, most: int) -> Moments:
        """`work(job, is_pilot)` for each of the jobs, and then for the first as any pilot.

        A CPU takes them in one loop, to compile one program. An accelerator takes `most` at once,
        and the pilot at its own width.
        """
        count = len(jax.tree.leaves(jobs)[0])
        places = np.arange(count + (self.pilot is not None))

        def in_turn() -> Moments:
            given = jax.tree.map(lambda x: x[places % count], jobs), places == count
            return lax.map(lambda x: work(*x), given)

        def at_once() -> Moments:
            found = batching.each(lambda job: work(job, False), jobs, most)
            if self.pilot is None:
                return found
            pilot = work(jax.tree.map(lambda x: x[0], jobs), True)
            return jax.tree.map(lambda x, y: jnp.concatenate([x, y[None]]), found, pilot)

        return batching.width(in_turn, at_once)()

    def sums(self, model: Model, contract: Contract, spot: Array, groups: Array) -> Moments:
        """Along a first axis, the moments of the `groups` of the run and then of any pilot."""

        def both(contract: Contract, spot: Array) -> Moments:
            given = model, contract, spot, groups
            return self.then_pilot(lambda _, x: self.or_pilot(x).accumulate(*given), np.zeros(1), 1)

        return differentiable(both, contract, spot)

    def result(self, model: Model, contract: Contract, spot: Array, sums: Moments) -> Result:
        """From the `sums` of all groups."""
        groups, bias = jax.tree.map(lambda x: x[0], sums), self.step_bias(sums, spot)
        european = self.european_price(model, contract, spot)
        return self.conclude(model, contract, spot, groups, bias, european)

    def step_bias(self, sums: Moments, spot: Array) -> Array:
        """From `sums` that end with those of any pilot."""
        if self.pilot is None:
            return jnp.zeros(())
        groups = jax.tree.map(lambda x: x[-1], sums)
        return self.pilot.bias(groups, self.unit(spot), sobol=self.directions is not None)

    def european_price(self, model: Model, contract: Contract, spot: Array) -> Estimate | None:
        if self.european is None:
            return None
        price, error, *_ = self.european.evaluate(model, related_european(contract, spot), spot)
        return Estimate(price, error)

    def conclude(
        self,
        model: Model,
        contract: Any,
        spot: Array,
        groups: Moments,
        bias: Array,
        european: Estimate | None,
    ) -> Result:
        """The prices, from the moments of all groups, the `step_bias` and the `european_price`."""
        product = self.product
        unit, maturity = self.unit(spot), lax.stop_gradient(contract.maturity)
        typical = unit * jnp.sqrt(variance_rates(model, maturity, spot).total * maturity)
        if product.is_settled is not None:
            typical = jnp.where(product.is_settled(contract, spot), 0, typical)
        result = summarise(
            groups,
            unit,
            european if self.controls else None,
            sobol=self.directions is not None,
            step_bias=bias,
            typical=typical,
            is_smooth=self.traits.is_smooth,
        )
        if share := max(part.path_bias for part in model.diffusion.parts):
            bias = share * lax.stop_gradient(result.price)
            result = result._replace(missed=jnp.hypot(result.missed, bias))
        if product.is_exercised:
            return self._bounded(result, model, contract, spot, european)
        # Controls may take a tiny price below zero.
        shortfall = jnp.where(self.traits.is_positive, jnp.minimum(result.price, 0), 0)
        return result._replace(price=result.price - lax.stop_gradient(shortfall))

    def unit(self, spot: Array) -> Array:
        """The size of the amounts that are paid."""
        return jnp.where(self.traits.pays_cash, 1, lax.stop_gradient(spot))

    def _bounded(
        self, result: Result, model: Model, contract: Any, spot: Array, european: Estimate | None
    ) -> Result:
        """Never below the European option, nor an American below exercise today."""
        price, premium = result.price, _USUAL_PREMIUM * jnp.abs(result.price)
        if european is not None:
            price = jnp.where(price < european.price, european.price, price)
            premium = jnp.where(jnp.isfinite(european.price), price - european.price, premium)
        loss = likely_loss(model, price, premium, self.exercise_dates)
        now = contract.payoff(spot) if isinstance(contract, American) else jnp.zeros(())
        loss = jnp.maximum(loss - jnp.maximum(now - price, 0), 0)
        price, deviations = jnp.where(price < now, now, price), result.deviations * (price >= now)
        return result._replace(price=price, deviations=deviations, loss=loss)

    def accumulate(self, model: Model, contract: Contract, spot: Array, groups: Array) -> Moments:
        """The moments of each of the `groups`, which are numbered from 0 to `GROUPS`."""
        outcomes, size = self.sampler(model, contract, spot)

        @jax.jit  # traced once, for its shapes and for the loop
        def block(units: Array) -> Moments:
            own = partial(outcomes, units)
            found = own() if self.is_pilot is None else gaps(own, self.is_pilot)
            return moments.measure(found, units < self.units)

        empty = moments.nothing(jax.eval_shape(block, jnp.arange(size, dtype=jnp.int32)))
        return self.over_blocks(
            lambda x, units: moments.merge(x, block(units)), empty, size, groups
        )

    def sampler(
        self, model: Model, contract: Contract, spot: Array
    ) -> tuple[Callable[..., Array], int]:
        """The function from the numbers of a block's units to their `outcomes`, and how many."""
        product, timeline, times = self.product, self.timeline, self.times(model, contract, spot)
        generator = PathGenerator(model, wide(spot)[0], times, timeline)
        known = self.known if product.set_up is None else product.set_up(generator, contract)
        size = self.block_size(model, contract, spot)[0] // (1 + self.antithetic)
        is_dated = self.exercise_dates or getattr(contract, "dates", None) is not None
        reserved = len(timeline.steps if product.monitoring.is_sequential else times)
        reserved *= bool(is_dated or model.cash_dividends is not None)

        def block(units: Array, is_coarse: Array | None = None) -> Array:
            settings = self.antithetic, self.directions, reserved, is_coarse
            random = RandomNumbers(self.seed, units, *settings)
            uses = units < self.units, self.controls, self.european is not None
            return Block(generator, random, known, *uses).outcomes(product, contract)

        return block, size

    def block_size(self, model: Model, contract: Contract, spot: Array) -> tuple[int, int]:
        """The paths in a block, and how many such blocks of every group there is room for."""
        product, numbers = self.product, math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))
        if not (product.monitoring.is_sequential or isinstance(contract, Pool)):
            spots = spot.size if product.has_likelihood or model._reads_spot else 1
            numbers += self.timeline.steps.size * spots
        room = batching.width(_BLOCK_NUMBERS, _on_accelerators(_NUMBER_BYTES)) / numbers
        size = min(max(2 ** math.floor(math.log2(room)), _FEWEST_LANES), self.lanes)
        return size, max(int(room // size), 1)

    def over_blocks(
        self, add: Callable[[Any, Array], Any], start: Any, size: int, groups: Array
    ) -> Any:
        """For each group, `start` after `add(so_far, units)` for each of its blocks."""
        lanes, stride = jnp.arange(size, dtype=jnp.int32), size * GROUPS
        spacing = jnp.where(self.interleaved, GROUPS, 1)

        def iterate(first: Array, index: Array, so_far: Any) -> Any:
            return add(so_far, first + index * stride + lanes * spacing)

        firsts = groups.astype(jnp.int32) * jnp.where(self.interleaved, 1, size)
        return loops_across_devices(iterate, start, firsts, -((firsts - self.units) // stride))


planned = jit(Run.planned)


def differentiable(
    sums: Callable[[Contract, Array], Moments], contract: Contract, spot: Array
) -> Moments:
    """`sums(contract, spot)`, whose means then have derivatives in reverse mode too."""
    if is_forward_only():
        found = sums(contract, spot)
        return lax.stop_gradient(found)._replace(mean=found.mean)
    terms, restore = own_terms(contract)

    def split(own: Any) -> tuple[Array, tuple[Array, ...]]:
        count, mean, *rest = sums(restore(own[0]), own[1])
        return mean, (count, *rest)

    mean, (count, *rest) = forward_jacobian(split, (terms, spot))
    return Moments(count, mean, *rest)


def lanes_for(paths: int) -> int:
    """`Run.lanes`. An accelerator takes all the paths at once, if it has room."""
    wanted = max(power_of_two(-(-paths // GROUPS)), _FEWEST_LANES)
    return batching.width(_BLOCK, min(wanted, _on_accelerators(_PATH_BYTES)))


def _on_accelerators(size: int) -> int:
    """How many things of so many bytes each group has room for."""
    return batching.fitting(size * -(-GROUPS // devices.count()))
