"""The pricing equation of `Dynamics`, in the price and the regime, solved back from maturity.

With the time left t, write it as u' = (L + C) u, for the tridiagonal L of diffusion, drift and
discounting, and the `Coupling` C of jumps and switches. The steps are those of `stepping.py`, and
`implicit.py` solves each of their stages. Local leverage gives each node a clock of its own: there
the length h of a step stands for h L(t, S)^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import loops
from rsjax._numerics.elementary import keep
from rsjax._numerics.stepping import G, right_side
from rsjax._numerics.tridiagonal import Tridiagonal
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.coupling import Coupling
from rsjax.methods.backward.dynamics import Dynamics
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.grid import implicit
from rsjax.methods.grid.mesh import Mesh
from rsjax.methods.grid.timeline import Steps, place_steps
from rsjax.models import Model


class Solution(NamedTuple):
    value: Array
    """Today's, by regime and at each x of the `start`."""
    unconverged: Array
    """The sum of the residuals at which iterations ran out."""
    margins: Array
    """After each step, by regime and node: negative where the holder exercises."""
    theta: Array
    """The derivative of `value` by the time that passes."""


def solve(
    model: Model, conditions: Conditions, start: Array, mesh: Mesh, count: int, stride: Array | int
) -> Solution:
    """On the level that takes every `stride`-th node, and of a `count` of steps."""
    law, nodes = Dynamics.of(model), mesh.nodes(model, conditions, stride)
    coupling, steps = (
        Coupling.of(law, nodes),
        place_steps(model, conditions, mesh.frame, count, stride),
    )
    magnitude = conditions.magnitude(start[0])
    event_rate, finest_cell = lax.stop_gradient(law.events.max()), nodes.finest_cell

    State = tuple[Array, Array, Array, Array]

    def advance(state: State, given: tuple[Steps, Array]) -> tuple[State, Array]:
        (values, before, unconverged, _), (now, is_second) = state, given
        x = nodes.x - now.offset
        if model.leverage is not None and model.leverage.kind == "local":
            assert now.period is not None
            price = x if now.escrow is None else jnp.log(jnp.exp(x) + now.escrow)
            log_leverage = model.leverage._log(now.period, price + jnp.log(conditions.unit))
            now = now.at_speed(model, keep(jnp.exp(2 * log_leverage)))
        confined, interior = conditions.confine(nodes, now.offset, now.escrow)
        active = interior
        if conditions.is_swept:
            active = interior * _uncovered(conditions.exposure(x, now.escrow, now.swept), is_second)
        matrix = _local_terms(law, confined, conditions, now).implicit(active)
        if conditions.is_american:
            matrix = _upwinded(matrix, law, nodes.curvature, finest_cell, now)
        scaling = implicit.row_scaling(matrix, conditions.sign)
        obstacle = last_obstacle = None
        if conditions.is_american:
            obstacle = conditions.exercise(x, now.escrow)
            last_obstacle = conditions.exercise(x + now.travel, now.opening_escrow)
        stage = implicit.Stage(
            matrix,
            coupling,
            step=active * now.time,
            right=conditions.knock(right_side(is_second, values, before), interior),
            obstacle=obstacle,
            last_obstacle=last_obstacle,
            scaling=scaling if conditions.is_american else lax.stop_gradient(scaling),
            events=event_rate * lax.stop_gradient(now.time).max(),
            magnitude=magnitude,
        )
        predictor = jnp.where(is_second, 1 / G - 1, G / (1 - G))
        new, residual = implicit.solve(stage, values + predictor * (values - before))
        gain = (new - stage.right) / G
        margin = stage.margin(new)[0] if conditions.is_american else new
        if conditions.has_events(now.cum):
            if not conditions.has_barrier:
                margin = jnp.where(now.event, new - conditions.exercise(x, now.cum), margin)
            after = conditions.on_date(new, x, now.cum)
            new, values = jnp.where(now.event, after, new), jnp.where(now.event, after, values)
        return (new, values, unconverged + residual, gain), margin

    last = steps.at(0)
    _, interior = conditions.confine(nodes, jnp.zeros(()), last.opening_escrow)
    terminal = conditions.knock(conditions.terminal(nodes.x, last.opening_escrow), interior)
    terminal = jnp.broadcast_to(terminal, (model.regimes, len(nodes.x)))
    is_second = jnp.arange(2 * len(steps.live)) % 2 == 1
    twice = jax.tree.map(lambda x: jnp.repeat(x, 2), steps)
    stages = twice.part(G, jnp.where(is_second, 0, 1 - G)), is_second
    state = terminal, terminal, jnp.zeros(()), terminal
    (values, _, unconverged, gain), margins = loops.scan(advance, state, stages, twice.live.sum())

    today = steps.at(steps.live.sum() - 1)
    nodes = conditions.confine(nodes, today.offset, today.escrow)[0]
    place = start + today.offset
    # The last stage gives u' at the nodes. The spot's place among them moves too.
    travel = today.travel + (0 if today.accrual is None else today.accrual) * jnp.exp(-start)
    value, change = jax.jvp(nodes.interpolate, (values, place), (gain, travel))
    return Solution(value, unconverged, margins[1::2], -change / today.length)


def _uncovered(exposure: Array, is_second: Array) -> Array:
    """The share of a stage that a node takes, so that the step gives it its time in the open."""
    first = jnp.clip(exposure - (1 / G - 1), 0, 1)
    second = jnp.minimum(exposure, 1 / G) - (1 / G - 1) * first
    return jnp.where(is_second, second, jnp.minimum(exposure, 1))


def _local_terms(law: Dynamics, nodes: Nodes, conditions: Conditions, now: Steps) -> Tridiagonal:
    """h L: the terms of the equation that involve only a node and its neighbours."""
    variance, drift, rate = (x[:, None] for x in (law.variance, law.drift, law.rate + law.events))
    if conditions.is_bounded:
        # A layer at the barrier that is thinner than the finest cell would ring across the nodes.
        least = lax.stop_gradient(jnp.abs(drift)) * nodes.finest_cell
        variance = jnp.where((now.swept == 0) & (least > variance), least, variance)
    h = now.time
    return nodes.generator(h * variance, h * drift + now.growth, h * rate - now.discount)


def _upwinded(
    matrix: Tridiagonal, law: Dynamics, curvature: Tridiagonal, finest_cell: Array, now: Steps
) -> Tridiagonal:
    """With enough diffusion to be monotone, if drift swamps it even in the finest cells.

    Otherwise the values would ring around the exercise value, and Newton's method would cycle.
    """
    drift = jnp.abs(now.time * law.drift[:, None] + now.growth)
    is_swamped = now.time * law.variance[:, None] < 4 * drift * finest_cell
    below, _, above = (jnp.where(band > 0, band, jnp.inf) for band in curvature)
    lacking = jnp.maximum(jnp.maximum(matrix.below / below, matrix.above / above), 0)
    added = lax.stop_gradient(lacking * is_swamped)
    return Tridiagonal(*(x - added * y for x, y in zip(matrix, curvature, strict=True)))
