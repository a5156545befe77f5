"""Where early exercise is optimal."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.checks import Numbers, number, show
from rsjax._numerics.unknown import unknown_slope
from rsjax.contracts import SAME_DATE, American, Bermudan, Option, check_contract
from rsjax.execution.batching import each
from rsjax.execution.compiling import jit
from rsjax.execution.maturities import by_maturity
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.method import BATCH
from rsjax.methods.grid import Grid, one_factor
from rsjax.methods.grid.mesh import Mesh, place_nodes
from rsjax.methods.grid.splitting import Level, State
from rsjax.methods.grid.timeline import Steps, place_steps
from rsjax.methods.grid.variance import VarianceNodes
from rsjax.models import Model

# Boundaries are looked for within this distance of the log strike, at least.
_SPAN = 5.0


class ExerciseBoundary(NamedTuple):
    """In each regime, exercise is optimal at `times` if the spot is between `lower` and `upper`.

    `times` has the contract's shape, that of any `variance`, and then one axis. The others add an
    axis of regimes. An ordinary put has a `lower` of 0 and an ordinary call an `upper` of infinity,
    but under negative rates both may be finite. Both are NaN where the holder never exercises.

    >>> found = rs.exercise_boundary(rs.Model(rs.BlackScholes(0.2)), rs.American(100, 1.0, "put"))
    >>> print(found.times.shape, found.upper.shape)
    (64,) (64, 1)
    """

    times: Array
    lower: Array
    upper: Array


def exercise_boundary(
    model: Model,
    contract: American | Bermudan,
    *,
    method: Grid | None = None,
    variance: Numbers | None = None,
) -> ExerciseBoundary:
    """The spots at which an `American` or `Bermudan` is exercised, over time and by regime.

    The times are those of the grid's steps from today on, or a Bermudan's dates. At the time of a
    cash dividend, an American's boundary is that of the instant before. A finer `method` gives more
    times, and a sharper boundary. Its derivatives are NaN.

    Under Heston the boundary also depends on the `variance` at the time, which is `v0` by default.

    >>> model = rs.Model(rs.BlackScholes(0.2), rate=0.05)
    >>> print(f"{rs.exercise_boundary(model, rs.American(100, 1.0, 'put')).upper[0, 0]:.0f}")
    81
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    if not isinstance(contract, American | Bermudan):
        raise ValueError(f"contract must be an American or a Bermudan, got {show(contract)}")
    check_contract(contract)
    method = Grid(nodes=512, steps=64) if method is None else method
    if not isinstance(method, Grid):
        raise ValueError(f"method must be a Grid, got {show(method)}")
    if reason := method.unsupported_reason(model, contract):
        raise ValueError(f"Grid cannot find the exercise boundary under this model: {reason}")
    if model.diffusion.has_state:
        given = model.diffusion.initial_variance() if variance is None else variance
        variance = number("variance", given, at_least=0)
    elif variance is not None:
        raise ValueError("variance needs a Heston model: in this one the regime fixes the variance")
    grid, _ = method.prepare(model, contract, spot := jnp.ones(()))
    return by_maturity(lambda *own: _boundary(grid, *own[:2], variance), model, contract, spot)


@jit
def _boundary(
    grid: Grid, model: Model, contract: Option, variance: Array | None
) -> ExerciseBoundary:
    unknown = unknown_slope((model, contract, variance))
    model, contract, variance = lax.stop_gradient((model, contract, variance))
    if variance is not None:  # Today's variance only decides how far the nodes reach.
        model = model._with(diffusion=model.diffusion._with(v0=variance.max(initial=0)))

    def one(conditions: Conditions) -> tuple[Array, Array]:
        mesh = place_nodes(model, conditions, jnp.zeros(1), grid.nodes, span=_SPAN)
        steps, dates = place_steps(model, conditions, mesh.frame, grid.steps, 1), conditions.dates
        if variance is None:
            ends = _one_factor(grid, model, conditions, mesh, steps)
        else:
            ends = _two_factor(grid, model, conditions, mesh, variance.ravel())
        times = steps.end[::-1] if dates is None else dates
        # A step that is skipped or takes no time decides nothing, so the nearest real one speaks.
        real = steps.live & ((steps.time > 1e-12 * conditions.maturity) | steps.event)
        distance = jnp.abs(steps.end - times[:, None]) - SAME_DATE * steps.event
        chosen = jnp.argmin(jnp.where(real, distance, jnp.inf), axis=1)
        ends = ends[chosen]
        if dates is None:
            times = steps.end[chosen]
        else:
            assert conditions.strike is not None
            paying = jnp.where(conditions.sign > 0, jnp.array([1, jnp.inf]), jnp.array([0.0, 1]))
            expiry = (dates >= conditions.maturity - SAME_DATE)[:, None, None, None]
            ends = jnp.where(expiry, paying * conditions.strike, ends)
        order = jnp.argsort(times)
        return times[order], (ends[order] * conditions.unit).swapaxes(0, 1)

    times, ends = each(one, Conditions.of(model, contract, jnp.ones(())), BATCH)
    extra = () if variance is None else variance.shape
    times = jnp.minimum(times.reshape((*contract.shape, -1)), contract.maturity[..., None])
    ends = ends.reshape(contract.shape + extra + ends.shape[2:]) + unknown
    times = times.reshape(contract.shape + (1,) * len(extra) + times.shape[-1:])
    return ExerciseBoundary(jnp.broadcast_to(times, ends.shape[:-2]), ends[..., 0], ends[..., 1])


def _one_factor(
    grid: Grid, model: Model, conditions: Conditions, mesh: Mesh, steps: Steps
) -> Array:
    """The two ends by step, for a single variance, and by regime."""
    found = one_factor.solve(model, conditions, jnp.zeros(1), mesh, grid.steps, 1)
    return jax.vmap(partial(_region, conditions, mesh.x))(steps, found.margins)[:, None]


def _two_factor(
    grid: Grid, model: Model, conditions: Conditions, mesh: Mesh, variance: Array
) -> Array:
    """The two ends by step, variance and regime: linear between those on the lines of nodes."""
    lines = VarianceNodes.of(mesh.scales, (grid.variance_nodes,), 0)
    level = Level.of(model, conditions, mesh, lines, grid.steps, 1)
    place = lines.place(variance)
    line = jnp.minimum(place.astype(int), grid.variance_nodes - 1)
    share = (place - line)[:, None]

    def step(state: State, now: tuple[Steps, Array, Array]) -> tuple[State, Array]:
        state, margin = lax.fori_loop(
            *now[1:], lambda i, both: level.advance(i, both[0]), (state, state.u)
        )
        below, above = (_region(conditions, mesh.x, now[0], margin[:, line + k]) for k in (0, 1))
        between, nearer = below + share * (above - below), jnp.where(share < 0.5, below, above)
        return state, jnp.where(jnp.isfinite(between), between, nearer).swapaxes(0, 1)

    spans = level.steps, level.taken - level.parts, level.taken
    return lax.scan(step, level.terminal(), spans)[1]


def _region(conditions: Conditions, x: Array, step: Steps, margins: Array) -> Array:
    """The ends of the stretch of prices where the margin is negative, along a last axis."""
    # Without rates or dividends, holding and exercising differ only by rounding.
    exercised = (margins < -1e-9 * (1 + jnp.exp(x))) & (conditions.exercise(x, step.cum) > 0)
    # The outermost nodes obey a rule of thumb, which spreads inwards a little.
    trusted = jnp.abs(x) < 0.8 * jnp.minimum(-x[0], x[-1])
    exercised &= trusted
    # Between dates, the margin crosses zero half a cell outside the region.
    inset = jnp.where(step.event, 0, 0.5)

    def edge(inside: Array, outwards: int, beyond: float) -> Array:
        near, far = (
            jnp.take_along_axis(margins, (inside + k)[..., None], -1)[..., 0] for k in (0, outwards)
        )
        cells = jnp.clip(near / (near - far), 0, 1) - inset
        level = jnp.exp(x[inside] + cells * (x[inside + outwards] - x[inside]))
        level = level if step.cum is None else level + step.cum
        level = jnp.where(trusted[inside + outwards], level, beyond)
        return jnp.where(exercised.any(axis=-1), level, jnp.nan)

    first = exercised.argmax(axis=-1)
    last = len(x) - 1 - exercised[..., ::-1].argmax(axis=-1)
    return jnp.stack([edge(first, -1, 0.0), edge(last, 1, jnp.inf)], axis=-1)
