"""Time steps of the equation in `two_factor.py`, by alternating directions.

A step of length h is the modified Craig-Sneyd scheme (in 't Hout and Welfert 2009), which is of
second order and implicit in A1 and A2 only. With A = A0 + A1 + A2, w = 1/3, and
P = (I - w h A1) (I - w h A2):

    P d = h (A u + m)
    P e = h (A u + m) + h (w A0 + (1/2 - w) A) d,     y = u + e.

The multiplier m is zero but for an American, with the exercise value g. Then the step ends with
the splitting of Ikonen and Toivanen (2004; with this scheme, Haentjens and in 't Hout 2015):

    u_new = max(y - h m, g),     m_new = max(0, m + (g - y) / h).

m is also updated in this way between the two solves, from y = u + d. To damp a kink or a jump in
the value, the step after it starts with two steps u + d, with w = 1.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import loops
from rsjax._numerics.rules import with_derivatives_of
from rsjax.execution.chunks import Chunk
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.dynamics import Dynamics
from rsjax.methods.grid.mesh import Mesh
from rsjax.methods.grid.timeline import Steps, place_steps
from rsjax.methods.grid.two_factor import Equation, across
from rsjax.methods.grid.variance import VarianceNodes
from rsjax.models import Model

MOST_EVENTS = 10_000
"""A0 is explicit, so the steps grow with the jumps that are expected, up to this many."""
# A0 is stable while the step times its spectral radius is below 2.
_STABLE = 1.5


class State(NamedTuple):
    u: Array
    """The value, less `shares` times the price."""
    multiplier: Array
    shares: Array | None
    """A call's prepaid forward over the spot. It is exact, and the rest of a call is bounded."""


class Level(NamedTuple):
    """The equation on one set of nodes, and its time steps."""

    equation: Equation
    steps: Steps
    parts: Array
    """Each of the `steps` is taken in this many equal parts."""
    taken: Array
    """The parts that have been taken by the end of each."""
    left: Array
    """The model's time to maturity at the end of each."""
    dividend: Array | None
    """The yield, where a call's `shares` are taken out of it."""

    @classmethod
    def of(
        cls,
        model: Model,
        conditions: Conditions,
        mesh: Mesh,
        lines: VarianceNodes,
        steps: int,
        stride: Array | int,
    ) -> "Level":
        nodes = mesh.nodes(model, conditions, stride)
        equation = Equation.of(model, conditions, nodes, lines, mesh.shear)
        timeline = place_steps(model, conditions, mesh.frame, steps, stride)
        left = jnp.cumsum(timeline.time)
        # All levels split a step alike, or they could not be extrapolated.
        usual = jnp.minimum(steps / 2 * timeline.coarsest / lax.stop_gradient(left[-1]), 1)
        stable = _spectral_radius(Dynamics.of(model)) * timeline.coarsest / _STABLE
        needed = jnp.maximum(jnp.maximum(stable, mesh.scales.stiffness * usual), 1)
        parts = jnp.ceil(needed - 1e-3)  # Rounding must not tell the levels apart.
        parts = (parts.astype(int) + timeline.restart) * timeline.live
        has_shares = conditions.strike is not None and not conditions.has_barrier
        dividend = model.dividend.sum() if has_shares and model.dividend.size == 1 else None
        return cls(equation, timeline, parts, jnp.cumsum(parts), left, dividend)

    @property
    def most(self) -> int:
        """The parts past which the price is NaN."""
        return 16 * len(self.parts) + 8 * MOST_EVENTS

    def terminal(self) -> State:
        conditions, nodes = self.equation.conditions, self.equation.nodes
        u, shares = conditions.terminal(nodes.x, self.steps.at(0).opening_escrow), None
        if self.dividend is not None:
            shares = (conditions.sign + 1) / 2
            u -= shares * jnp.exp(nodes.x)
        u = jnp.broadcast_to(u, (len(self.equation.rate), len(self.equation.lines.v), len(u)))
        return State(u, jnp.zeros(u.shape if conditions.is_american else ()), shares)

    def advance(self, i: Array, state: State) -> tuple[State, Array]:
        """The i-th part of all steps, and a margin that is negative where the holder exercises."""
        conditions, ends = self.equation.conditions, self.taken
        k = jnp.minimum((ends <= i).sum(), len(ends) - 1)
        whole, parts, to_go = self.steps.at(k), jnp.maximum(self.parts[k], 1), ends[k] - 1 - i
        now = whole.part(1 / parts, to_go / parts)
        h, damped = now.time, whole.restart & (parts - to_go <= 2)
        a0, a1, a2, interior, x = self.equation.over(now, self.left[k] - to_go * h)
        u, m, shares = state
        if conditions.is_bounded:
            u = conditions.knock(u, interior)
        forward = jnp.zeros(())
        if shares is not None and self.dividend is not None:
            shares *= jnp.exp(now.discount + now.growth + now.travel - h * self.dividend)
            forward = shares * jnp.exp(x)

        w = jnp.where(damped, 1, 1 / 3)
        p1, p2 = a1.implicit(w), jnp.linalg.inv(jnp.eye(len(a2)) - w * a2)
        explicit, hm = a0(u) + a1(u) + across(a2, u), h * m
        d = across(p2, p1.solve(explicit + hm))
        if conditions.is_american:
            g = conditions.exercise(x, now.escrow) - forward
            hm = jnp.maximum(hm + g - u - d, 0)
        correction = jnp.where(damped, 0, a0(d) / 2 + (0.5 - w) * (a1(d) + across(a2, d)))
        margin = u = u + across(p2, p1.solve(explicit + hm + correction))

        if conditions.is_american:
            margin = u - hm - g
            u = g + jnp.maximum(margin, 0)
            # A step that takes no time says nothing of m.
            is_real = h > jnp.finfo(h.dtype).eps ** 0.5 / 10 * self.left[-1]
            m = jnp.where(is_real, jnp.maximum(-margin, 0) / jnp.where(is_real, h, 1), m)
            m = jnp.where(now.event, 0, m)
        if conditions.has_events(now.cum):
            if not conditions.has_barrier:
                margin = jnp.where(now.event, u + forward - conditions.exercise(x, now.cum), margin)
            u = jnp.where(now.event, conditions.on_date(u + forward, x, now.cum) - forward, u)
        return State(u, m, shares), margin

    def solve(self, start: Array, v0: Array) -> Array:
        """Today's value by regime, and at each x of `start`."""
        count = jnp.where(self.taken[-1] > self.most, 0, self.taken[-1])
        u, _, shares = with_derivatives_of(_bounded_loop, _loop)(self, self.terminal(), count)
        equation, today = self.equation, self.steps.at(-1)
        nodes = equation.conditions.confine(equation.nodes, today.offset, today.escrow)[0]
        place = start + today.offset
        if equation.shear is not None:
            place -= equation.shear(v0, self.left[-1])[0]
        value = nodes.interpolate(u, place).mT @ equation.lines.weights(v0)
        value = value if shares is None else value + shares * jnp.exp(start)
        return value * jnp.where(count > 0, 1, jnp.nan)


def _loop(level: Level, state: State, count: Array) -> State:
    return Chunk(8).fori_loop(0, count, lambda i, now: level.advance(i, now)[0], state)


def _bounded_loop(level: Level, state: State, count: Array) -> State:
    """`_loop` in the slower form that reverse mode needs."""

    def part(i: Array, now: State) -> State:
        return jax.tree.map(partial(jnp.where, i < count), level.advance(i, now)[0], now)

    return loops.repeat(part, state, count, level.most)


def _spectral_radius(law: Dynamics) -> Array:
    """A bound for the jumps in A0."""
    radius = 2 * law.intensity.max()
    if law.moves is not None:
        leaving = law.switching.sum(axis=1)
        radius += jnp.minimum(leaving.sum(), 2 * leaving.max())
    return lax.stop_gradient(radius)
