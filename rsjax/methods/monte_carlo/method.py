"""The method as users see it: its settings and their checks."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, broadcast_shape, number, show, whole
from rsjax._core.pytree import Count
from rsjax.contracts import American, Contract, Option
from rsjax.contracts.terms import terms_of
from rsjax.execution import devices
from rsjax.execution.compiling import jit
from rsjax.greeks.table import By
from rsjax.methods.base import Batching, Estimate, Method, Priced, Sensitivities, entry
from rsjax.methods.fourier import Fourier
from rsjax.methods.monte_carlo.adjoint import adjoint
from rsjax.methods.monte_carlo.block import related_european
from rsjax.methods.monte_carlo.dates import Dates, date_count, padded, padded_size
from rsjax.methods.monte_carlo.greeks import sensitivities
from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.methods.monte_carlo.paths import why_no_paths
from rsjax.methods.monte_carlo.payoffs.american import MOST_EXERCISE_DATES, exercise_dates
from rsjax.methods.monte_carlo.products import PRODUCTS
from rsjax.methods.monte_carlo.randomness import GROUPS, seed_word, sobol_directions
from rsjax.methods.monte_carlo.run import Run
from rsjax.methods.monte_carlo.step_bias import step_bias
from rsjax.methods.monte_carlo.timeline import MOST_STEPS, check_events
from rsjax.models import Model

MOST_PATHS = 2_000_000_000


class MonteCarlo(Method):
    """Simulation, for every model and every contract.

    Args:
        paths: how many to simulate. Both paths of an antithetic pair count.
        steps: the time steps up to the last maturity, chosen from the model if not given. Switches,
            jumps and dates come at their exact times, so a model with no random variance, rate or
            intensity needs none. For an American option, also the number of exercise dates.
        seed: a whole number from 0 to 2^32 - 1, which may be traced.
        antithetic: whether to pair each path with its mirror image.
        controls: whether to use control variates.
        sobol: whether to use scrambled Sobol points, in place of antithetic pairs.

    >>> model, asian = rs.Model(rs.BlackScholes(0.2)), rs.Asian(100, 1.0, dates=12)
    >>> price, error = rs.estimate(model, asian, 100.0, rs.MonteCarlo(20_000, controls=False))
    >>> print(f"{price:.0f}", error < 0.05)
    5 True
    """

    paths: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    seed: Any
    antithetic: bool = eqx.field(static=True)
    controls: bool = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    _run: Run | None = eqx.field(init=False)
    contracts = PRODUCTS
    takes = ("time leverage", "local leverage", "cash dividends", "rebates", "running trades")
    batching = Batching(overhead=8, is_sampled=True)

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
            None if steps is None else whole("steps", steps, at_least=1, at_most=MOST_STEPS)
        )
        self.seed = seed_word(seed)
        for name, flag in {"antithetic": antithetic, "controls": controls, "sobol": sobol}.items():
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {show(flag)}")
        self.antithetic, self.controls, self.sobol = bool(antithetic), bool(controls), bool(sobol)
        self._run = None

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        return super().unsupported_reason(model, contract) or why_no_paths(model)

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        run = self._plan(model, contract, spot)
        # With the counts moved into arrays, methods that differ only in them share a program.
        return self._with(paths=0, steps=None, _run=run), _padded(run, contract)

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        if (empty := _empty(contract, spot)) is not None:
            return Priced(*empty, empty.error[None])
        result = self._plan(model, contract, spot).price(model, contract, spot)
        deviations = result.deviations * result.inflation if self._deviates else None
        return Priced(*result.estimate, deviations)

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        if _empty(contract, spot) is not None:
            return super().derivatives(model, contract, spot, wanted)
        return sensitivities(self._plan(model, contract, spot), model, contract, spot, wanted)

    def gradient(
        self,
        build: Callable[[Any], Model],
        numbers: Any,
        contract: Contract,
        spot: Array,
        quantity: Array,
    ) -> tuple[Any, Priced]:
        if not is_local(model := build(numbers)):
            return super().gradient(build, numbers, contract, spot, quantity)
        run = self._plan(model, contract, spot)
        rows, result = adjoint(run, build, numbers, contract, spot, quantity)
        return rows, Priced(*result.estimate).in_full_shape(contract, spot)

    def _plan(self, model: Model, contract: Contract, spot: Array) -> Run:
        if self._run is not None:
            return self._run
        check_events(model, contract.maturity)
        product = entry(self, contract)(model, contract)
        dates, name = getattr(contract, "dates", None), "dates"
        if isinstance(contract, American):
            dates, name = Count(self.steps or exercise_dates(model, contract)), "steps"
        if product.is_exercised and dates is not None:
            count = date_count(dates)
            whole(f"{name}, for early exercise,", count, at_least=1, at_most=MOST_EXERCISE_DATES)
        antithetic = self.antithetic and not self.sobol
        units, european = -(-self.paths // (1 + antithetic)), None
        if product.has_european and (self.controls or product.is_exercised):
            fourier, option = Fourier(1e-7), related_european(contract, spot)
            if fourier.unsupported_reason(model, option) is None:
                european = fourier.prepare(model, option, spot)[0]
        bits = max(12, ((units - 1) // GROUPS).bit_length())
        return Run(
            product=product,
            antithetic=antithetic,
            controls=self.controls,
            units=np.int32(units),
            steps=None if self.steps is None else np.int32(self.steps),
            seed=self.seed,
            exercise_dates=dates if isinstance(contract, American) else None,
            interleaved=self.sobol or self._deviates,
            directions=sobol_directions(bits) if self.sobol else None,
            european=european,
        )


def _padded(run: Run, contract: Any) -> Any:
    """With its kind as a number, and its dates and lists in shapes that many trades share."""
    terms: dict[str, Any] = {}
    if isinstance(contract, Option) and isinstance(contract.kind, str):
        terms["kind"] = np.asarray(1 if contract.kind == "call" else -1, jnp.result_type(float))
    if run.product.monitoring.is_sequential and not isinstance(contract.dates, Dates):
        terms["dates"] = Dates.of(contract.dates, exact=run.directions is not None)
        for name in (name for name, term in terms_of(contract).items() if term.form == "list"):
            values = np.zeros(0) if getattr(contract, name) is None else getattr(contract, name)
            terms[name] = padded(values, padded_size(len(values)))
    return contract._with(**terms)


def _empty(contract: Contract, spot: Array) -> Estimate | None:
    """The result, if there is nothing to price."""
    shape = jnp.broadcast_shapes(contract.shape, spot.shape)
    return Estimate(jnp.zeros(shape), jnp.zeros(shape)) if 0 in shape else None


def estimate_in_pieces(
    model: Model,
    contract: Contract,
    spot: Numbers,
    method: MonteCarlo,
    progress: Callable[[int, int], Any],
) -> Estimate:
    """What `estimate` gives, in pieces, with `progress(done, total)` called after each."""
    spots = number("spot", spot, above=0)
    if 0 in broadcast_shape(contract=np.broadcast_to(0, contract.shape), spot=spots):
        return Estimate(*method.evaluate(model, contract, spots)[:2])
    run = method._plan(model, contract, spots)
    inputs = run, model, _padded(run, contract), spots
    progress(0, GROUPS)
    timeline, policy, pieces = _timeline(*inputs), _policy(*inputs), []
    for groups in np.array_split(np.arange(GROUPS), -(-GROUPS // devices.count())):
        pieces.append(jax.tree.map(np.asarray, _accumulate(*inputs, timeline, policy, groups)))
        progress(int(groups[-1]) + 1, GROUPS)
    moments = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    return _conclude(*inputs, moments, _step_bias(*inputs, timeline, policy)).estimate


_timeline, _conclude, _step_bias = jit(Run.timeline), jit(Run.conclude), jit(step_bias)
_policy, _accumulate = jit(Run.policy), jit(Run.accumulate)
