"""The forward equation by dense linear algebra, with its Jacobian, for the steps of a fit.

Within a period every stage is the same matrix A = (I - G^T t)^-1, so a stage and its derivative are

    y = A b,   dy = A (db + s + dG^T t y) - s,   with s = 2 y d(log L).

Automatic differentiation would take every knot through every stage. Here only the period's own
knots and the model's parameters go that way. One power of a step's matrix carries the derivatives
by all earlier knots to the period's end.

All periods' A are inverted at once, in single precision, which is twice as fast and all that the
derivatives need. Iterative refinement gives y its other digits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import stepping
from rsjax._numerics.products import matmul
from rsjax.execution.padding import filled
from rsjax.execution.tracing import forward_only
from rsjax.methods.forward import equation
from rsjax.models import Model

MOST_STEPS = 16
"""In a period."""

# In all, and for each period.
_USUAL_STAGES = 104, 2
_REFINEMENTS = 2


class Periods(NamedTuple):
    """Each ends at an expiry, and has one operator."""

    step: Any
    """h."""
    steps: Any
    """Their count, a power of two."""
    basis: Any
    """The matrix from log L at the knots to log L at the nodes."""
    of_stage: Any
    """The period of each stage. Any after the last one only fill the array."""

    @classmethod
    def of(cls, step: np.ndarray, steps: np.ndarray, basis: np.ndarray) -> "Periods":
        """With room for the stages that so many periods usually have, so that days share it."""
        of_stage = np.repeat(np.arange(len(step)), 2 * steps)
        room = max(of_stage.size, _USUAL_STAGES[0] + _USUAL_STAGES[1] * len(step))
        return cls(step, steps, basis, filled(of_stage, room + -room % MOST_STEPS))

    def times(self, logs: Array) -> Array:
        """t = g h L^2 by period and node, from log L at all the knots."""
        at_nodes = (self.basis * logs.reshape(len(self.step), 1, -1)).sum(axis=-1)
        return stepping.G * self.step[:, None] * jnp.exp(2 * at_nodes)

    @property
    def last_stages(self) -> Array:
        return jnp.cumsum(2 * self.steps) - 1


class Stages(NamedTuple):
    """A solution. A state is a regime and a node."""

    times: Array
    """t, by period and state."""
    inverses: Array
    """A, by period."""
    masses: Array
    """y, by stage and state."""


def solve(model: Model, x: Array, periods: Periods, logs: Array) -> Stages:
    size = model.regimes * len(x)
    transposed = _generated(model, x, jnp.eye(size)).T
    times = jnp.tile(periods.times(logs), model.regimes)
    inverses = jnp.linalg.inv(jnp.float32(jnp.eye(size) - transposed * times[:, None]))

    def stage(number: Array, right: Array) -> Array:
        period = periods.of_stage[number]
        inverse, time = inverses[period], times[period]
        y = jnp.astype(matmul(inverse, jnp.float32(right)), float)
        for _ in range(_REFINEMENTS):
            y += matmul(inverse, jnp.float32(right - y + matmul(transposed, time * y)))
        return y

    return Stages(times, inverses, _stepped(stage, _today(model, x), periods))


def jacobian(
    model_at: Callable[[Array], Model], parameters: Array, x: Array, periods: Periods, found: Stages
) -> Array:
    """Of each node's probability at each period's end: by the parameters, then by the knots."""
    size, knots, regimes = len(parameters), periods.basis.shape[-1], found.times.shape[1] // len(x)

    def generated(parameters: Array) -> tuple[Array, Array]:
        model, flux = model_at(parameters), found.times[periods.of_stage] * found.masses
        return _generated(model, x, flux), _today(model, x)

    # The terms of dG all but cancel, so they are summed in double precision.
    with forward_only(False):
        pushed, today = map(jnp.float32, jax.jacfwd(generated)(parameters))

    def stage(number: Array, right: Array) -> Array:
        period = periods.of_stage[number]
        basis = jnp.tile(periods.basis[period], (regimes, 1))
        s = jnp.float32(2 * found.masses[number, :, None] * basis)
        dy = matmul(found.inverses[period], right + jnp.hstack([pushed[number], s]))
        return dy - jnp.pad(s, ((0, 0), (size, 0)))

    def across(earlier: Array, period: tuple[Array, ...]) -> tuple[Array, Array]:
        number, inverse, count, own = period
        step = matmul(inverse, stepping.right_side(True, inverse, jnp.eye(len(own), dtype="f4")))
        squarings = jnp.round(jnp.log2(jnp.maximum(count, 1))).astype(int)
        power = lax.fori_loop(0, squarings, lambda _, matrix: matmul(matrix, matrix), step)
        dp = matmul(power, earlier).at[:, :size].add(own[:, :size])
        dp = lax.dynamic_update_slice_in_dim(dp, own[:, size:], size + number * knots, axis=1)
        return dp, sum(jnp.split(dp, regimes)[1:], dp[: len(x)])

    nothing, count = jnp.zeros((len(today), size + knots), "f4"), len(periods.step)
    own = _stepped(stage, nothing, periods, restarts=True)[periods.last_stages]
    given = jnp.arange(count), found.inverses, periods.steps, own
    return lax.scan(across, jnp.pad(today, ((0, 0), (0, count * knots))), given)[1]


def _stepped(
    stage: Callable[[Array, Array], Array], start: Array, periods: Periods, restarts: bool = False
) -> Array:
    """The result of every stage of `stepping.advance`. If it `restarts`, each period is alone."""

    def onward(last_two: tuple[Array, Array], number: Array) -> tuple[Any, Array]:
        now, before = last_two
        if restarts:
            now = jnp.where(periods.of_stage[number] == periods.of_stage[number - 1], now, start)
        found = stage(number, stepping.right_side(number % 2 == 1, now, before))
        return (found, now), found

    return lax.scan(onward, (start, start), jnp.arange(len(periods.of_stage)))[1]


def _today(model: Model, x: Array) -> Array:
    return jnp.outer(model.probabilities, x == 0).ravel()


def _generated(model: Model, x: Array, masses: Array) -> Array:
    """G^T p, for each row of `masses`."""
    generator: Any = equation.Generator.on(x, model)
    return jax.vmap(generator)(masses.reshape(len(masses), -1, len(x))).reshape(masses.shape)
