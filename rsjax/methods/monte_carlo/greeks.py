"""The stages of the Greeks, each of which is a program of its own. They run side by side."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core.progress import listening
from rsjax._numerics import elementary as el
from rsjax.contracts import Contract
from rsjax.execution import executor
from rsjax.execution.compiling import jit
from rsjax.execution.tracing import is_top_level
from rsjax.greeks.table import PARAMETERS, By
from rsjax.methods.base import Estimate, Sensitivities, nan_if_invalid
from rsjax.methods.fourier import Fourier
from rsjax.methods.monte_carlo import parameters, pathwise
from rsjax.methods.monte_carlo.block import related_european
from rsjax.methods.monte_carlo.differences import TODAY
from rsjax.methods.monte_carlo.errors import Derivative, Result
from rsjax.methods.monte_carlo.markets import BumpedMarkets, formulas
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parts import in_parts
from rsjax.methods.monte_carlo.run import Run, planned
from rsjax.models import Model

# Two estimates that are more than so many errors apart disagree.
_DISAGREEMENT = 5

_applies = jit(pathwise.applies)
_pathwise_sums = jit(pathwise.sums, static="wanted")
_markets = jit(BumpedMarkets.of, static="wanted")
_sums, _europeans = jit(BumpedMarkets.sums), jit(BumpedMarkets.europeans)


def sensitivities(
    run: Run, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
) -> Sensitivities:
    """Along the paths where those are known to be smooth, and elsewhere by differences."""
    given, shifts = (run, model, contract, spot), tuple(by for by in wanted if by != PARAMETERS)

    def by_parameters() -> Model | None:
        with listening(None):
            return parameters.pathwise(*given) if PARAMETERS in wanted else None

    is_pathwise = not (PARAMETERS in wanted and parameters.bumped_parts(run, model))
    if shifts and is_pathwise:
        is_pathwise = is_top_level() and pathwise.may_apply(run, model)
        is_pathwise = is_pathwise and bool(_applies(model, contract.maturity, spot))
    if not is_pathwise:
        markets = _markets(*given, wanted)
        others = partial(_europeans, markets), by_parameters
        return _by_differences(markets, *in_parts(partial(_sums, markets), run, 1, *others), wanted)

    def european() -> Any:
        if run.european is None:
            return None
        option = related_european(contract, spot)
        found, error, *_ = executor.derivatives(Fourier(), model, option, spot, shifts)
        return found, error[()]

    given = planned(*given), model, contract, spot
    found = in_parts(lambda x: _pathwise_sums(*given, x, shifts), run, 1, european, by_parameters)
    return _along_paths(*given, *found, shifts)


@partial(jit, static="wanted")
def _along_paths(
    run: Run,
    model: Model,
    contract: Contract,
    spot: Array,
    sums: pathwise.Sums,
    european: Any,
    by_parameters: Model | None,
    wanted: tuple[By, ...],
) -> Sensitivities:
    today, found = pathwise.conclude(run, model, contract, spot, sums, european, wanted)
    own = None if by_parameters is None else parameters.with_errors(by_parameters, today)
    return _in_full_shape(contract, spot, today, found, own)


@partial(jit, static="wanted")
def _by_differences(
    markets: BumpedMarkets,
    sums: Moments,
    europeans: Estimate | None,
    by_parameters: Model | None,
    wanted: tuple[By, ...],
) -> Sensitivities:
    run, model, spot, bumps = markets.run, markets.model, markets.spot, markets.bumps
    results = markets.results(sums, europeans)

    def pick(index: int | slice) -> Any:
        return jax.tree.map(lambda x: x[index], results)

    at = {point: pick(index) for index, point in enumerate(markets.points)}
    rounding = 4 * el.precision().eps * (run.unit(spot) + jnp.abs(at[TODAY].price))

    def derivative(by: By) -> Derivative:
        found, *ratio = (
            x.estimate(at, bumps.is_narrow, rounding) for x in formulas(run, model, bumps, by)
        )
        return _better(found, ratio[0], bumps.is_diffusive) if ratio else found

    found, own = {by: derivative(by) for by in wanted if by != PARAMETERS}, None
    if by_parameters is not None:
        parts, bumped = parameters.bumped_parts(run, model), pick(slice(len(at), None))
        own = parameters.estimate(by_parameters, parts, bumped, at[TODAY], rounding)
    return _in_full_shape(markets.contract, spot, at[TODAY], found, own)


def _better(difference: Derivative, ratio: Derivative, is_sound: Array) -> Derivative:
    """The likelihood ratio's bump is far narrower, so it also wins where the two disagree."""
    gap = jnp.abs(difference.value - ratio.value) / jnp.hypot(difference.error, ratio.error)
    wins = is_sound & ((ratio.error < difference.error) | (gap > _DISAGREEMENT))
    return Derivative(*map(jnp.where, (wins, wins, wins[..., None]), ratio, difference))


def _in_full_shape(
    contract: Contract,
    spot: Array,
    today: Result,
    by_shifts: dict[By, Derivative],
    by_parameters: tuple[Model, Model] | None,
) -> Sensitivities:
    shape = jnp.broadcast_shapes(contract.shape, spot.shape, today.price.shape)
    valid = jnp.broadcast_to(nan_if_invalid(contract, spot), shape)
    each = {(): Derivative(*today.estimate, today.noise)} | by_shifts
    found: dict[By, Any] = {by: x.value * valid for by, x in each.items()}
    error: dict[By, Any] = {by: x.error * valid for by, x in each.items()}
    if by_parameters is not None:
        found[PARAMETERS], error[PARAMETERS] = by_parameters
    return Sensitivities(
        found, error, noise={by: x.noise * valid[..., None] for by, x in each.items()}
    )
