"""The stages of the Greeks: as one pure function, or shared among the cores of a CPU.

XLA runs a loop over paths on one core. So with the parameters, which take longest, the stages are
programs of their own, which threads compile and run side by side. The numbers are the same.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Contract
from rsjax.execution import threads
from rsjax.execution.compiling import jit
from rsjax.execution.tracing import is_top_level
from rsjax.greeks.table import PARAMETERS, By
from rsjax.methods.base import Estimate, Priced, Sensitivities
from rsjax.methods.monte_carlo import parameters
from rsjax.methods.monte_carlo.differences import TODAY
from rsjax.methods.monte_carlo.markets import BumpedMarkets, formulas
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model

_PARTS = 4
# Two estimates that are more than so many errors apart disagree.
_DISAGREEMENT = 5


def sensitivities(
    run: Run, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
) -> Sensitivities:
    stages = _stages if PARAMETERS in wanted else _whole
    return stages(run, model, contract, spot, wanted)


def _stages(
    run: Run, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
) -> Sensitivities:
    given = run, model, contract, spot
    on_threads = is_top_level() and threads.share_programs()

    def together(*stages: Callable[[], Any]) -> list[Any]:
        if not on_threads:
            return [stage() for stage in stages]
        return list(threads.mapped(lambda stage: jax.block_until_ready(stage()), stages))

    def in_markets() -> tuple[BumpedMarkets, list[Moments], Estimate | None]:
        markets = _markets(*given, wanted)
        groups = np.arange(GROUPS).reshape(_PARTS if on_threads else 1, -1)
        sums = (partial(_sums, markets, part) for part in groups)
        europeans, *shares = together(partial(_europeans, markets), *sums)
        return markets, shares, europeans

    found, pathwise = together(
        in_markets, lambda: _pathwise(*given) if PARAMETERS in wanted else None
    )
    return _conclude(*found, pathwise, wanted)


_whole = jit(_stages, static="wanted")
_markets = jit(BumpedMarkets.of, static="wanted")
_sums, _europeans = jit(BumpedMarkets.sums), jit(BumpedMarkets.europeans)
_pathwise = jit(parameters.pathwise)


@partial(jit, static="wanted")
def _conclude(
    markets: BumpedMarkets,
    shares: list[Moments],
    europeans: Estimate | None,
    pathwise: Model | None,
    wanted: tuple[By, ...],
) -> Sensitivities:
    """From the `shares` that make up `markets.sums`, and any `parameters.pathwise`."""
    run, model, spot, bumps = markets.run, markets.model, markets.spot, markets.bumps
    results = markets.results(jax.tree.map(lambda *x: jnp.concatenate(x, 1), *shares), europeans)

    def pick(index: int | slice) -> Any:
        return jax.tree.map(lambda x: x[index], results)

    at = {point: pick(index) for index, point in enumerate(markets.points)}
    rounding = 4 * el.precision().eps * (run.unit(spot) + jnp.abs(at[TODAY].price))

    def derivative(by: By) -> Estimate:
        found, *ratio = (
            x.estimate(at, bumps.is_narrow, rounding) for x in formulas(run, model, bumps, by)
        )
        return _better(found, ratio[0], bumps.is_diffusive) if ratio else found

    found = {(): at[TODAY].estimate} | {by: derivative(by) for by in wanted if by != PARAMETERS}
    both: dict[By, Any] = {
        by: Priced(*x).in_full_shape(markets.contract, spot)[:2] for by, x in found.items()
    }
    if pathwise is not None:
        parts, bumped = parameters.bumped_parts(run, model), pick(slice(len(at), None))
        both[PARAMETERS] = parameters.estimate(pathwise, parts, bumped, at[TODAY], rounding)
    values, errors = zip(*both.values(), strict=True)
    return Sensitivities(dict(zip(both, values, strict=True)), dict(zip(both, errors, strict=True)))


def _better(difference: Estimate, ratio: Estimate, is_sound: Array) -> Estimate:
    """The likelihood ratio's bump is far narrower, so it also wins where the two disagree."""
    gap = jnp.abs(difference.price - ratio.price) / jnp.hypot(difference.error, ratio.error)
    wins = is_sound & ((ratio.error < difference.error) | (gap > _DISAGREEMENT))
    return Estimate(*(jnp.where(wins, x, y) for x, y in zip(ratio, difference, strict=True)))
