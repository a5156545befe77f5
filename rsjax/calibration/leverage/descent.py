"""Levenberg-Marquardt for a leverage function's hundreds of unknowns. A step is one program.

Leverage can stand in for the parameters, which makes long, curved valleys. So a step that misses
its predicted gain is corrected from where it landed, with the same Jacobian. That Jacobian is most
of a step's cost, so it is kept until the cost has fallen by some share.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import least_squares
from rsjax._numerics.least_squares import Quadratic, Step
from rsjax.calibration.leverage.jacobians import Jacobian
from rsjax.execution.compiling import jit
from rsjax.execution.tracing import forward_only

Objective = Any
"""A `LeverageObjective`, whose module imports this one."""

FIRST_DAMPING = 0.01

# No unknown, each of which is a logarithm or like one, moves further in a step.
_LONGEST_STEP = 1.0
_CORRECTIONS = 3
# As a multiple of the precision. From less, it takes many rejected steps to come back.
_LEAST_DAMPING = 0.1
# A Jacobian serves while the cost falls by less than this many times the descent's precision.
_STALE, _UNKNOWN = 10, np.float64(np.inf)


class Trial(NamedTuple):
    """The cost at a point, which is a loss of the quotes' errors plus a quadratic penalty."""

    point: Any
    cost: Any
    prices: Any
    errors: Any
    by_price: Any
    """The derivative of each error by its price."""
    weight: Any
    """Least squares with these weights has the gradient of the loss, and lies above it."""
    pull: Any
    """Half the gradient of the penalty."""

    def gradient(self, jacobian: Jacobian) -> Array:
        """Half that of the cost."""
        return jacobian.pull_back(self.weight * self.errors * self.by_price) + self.pull


class State(NamedTuple):
    """Of a descent, in the sizes of its padded objective."""

    best: Trial
    jacobian: Jacobian
    quadratic: Quadratic
    age: Any
    """By how much the log of the cost has fallen since the `jacobian` was worked out."""
    damping: Any
    gain: Any
    predicted: Any
    """Those of the last step."""
    converged: Any


class Minimum(NamedTuple):
    point: np.ndarray
    damping: float = FIRST_DAMPING
    converged: bool = False
    state: State | None = None
    """Where a descent ended here, so that the next has its Jacobian."""


def descend(
    objective: Objective,
    start: Minimum,
    *,
    precision: float,
    steps: int,
    counted: np.ndarray | float = 1.0,
) -> Minimum:
    """Go on from `start` for at most so many `steps`, to a minimum over the `counted` quotes."""
    padded = objective._with(counted=counted * objective.counted).padded()
    point = np.pad(start.point, (0, padded.point.size - start.point.size))
    padded = jax.device_put(padded._with(base=None))
    state = _step(padded, point, start.damping, precision, True, start.state or _blank(padded))
    for _ in range(steps if np.isfinite(state.best.cost) else 0):
        state = _step(padded, point, start.damping, precision, False, state)
        converged, predicted, gain, age = jax.device_get(
            (state.converged, state.predicted, state.gain, state.age)
        )
        if converged or not np.isfinite(predicted):
            break
        if gain <= 0 < age:  # The Jacobian may be to blame.
            point, damping = np.asarray(state.best.point), float(state.damping)
            state = _step(padded, point, damping, precision, True, state._replace(age=_UNKNOWN))
    point = np.asarray(state.best.point)[: start.point.size]
    return Minimum(point, float(state.damping), bool(state.converged), state)


@jit
def _step(
    objective: Objective,
    point: Array,
    damping: Array,
    precision: Array,
    is_start: Array,
    state: State,
) -> State:
    """The next state, or if it `is_start` the one at this `point` and `damping`."""
    best, jacobian, quadratic = state.best, state.jacobian, state.quadratic
    zero, no = jnp.zeros(()), jnp.array(False)
    still = Step(0 * point, zero, zero + damping, point != point, jnp.zeros_like(quadratic.normal))
    last = (
        jnp.maximum(state.damping, _LEAST_DAMPING * precision),
        state.gain,
        state.predicted,
        precision,
    )
    step, converged = lax.cond(
        is_start, lambda: (still, no), lambda: least_squares.next_step(quadratic, *last)
    )
    origin = jnp.where(is_start, point, best.point)

    def land(landing: tuple[Array, Step, Any, Array]) -> tuple[Array, Step, Any, Array]:
        count, step, so_far, _ = landing
        found = _trial(objective, origin + step.move)
        is_better = (count == 0) | (found[0].cost < so_far[0].cost)
        found = lax.cond(is_better, lambda: found, lambda: so_far)
        miss = jnp.abs(best.cost - found[0].cost - step.predicted)
        goes_on = (jnp.maximum(step.predicted, precision * best.cost) / 4 < miss) & (miss < jnp.inf)
        goes_on &= is_better & (count < _CORRECTIONS) & ~(is_start | converged)
        move = lax.cond(
            goes_on,
            lambda: least_squares.corrected(quadratic, step, found[0].gradient(jacobian)).move,
            lambda: step.move,
        )
        return count + 1, step._replace(move=move), found, goes_on

    nothing = _zeros(_trial.eval_shape(objective, point))
    first: Any = 0, step, nothing, ~no
    tried, solution = lax.while_loop(lambda x: x[3], land, first)[2]
    gain = jnp.where(is_start, 0, best.cost - tried.cost)
    age = state.age + jnp.where(gain > 0, jnp.log(best.cost / tried.cost), 0)

    def linearised() -> tuple[Jacobian, Quadratic, Array]:
        is_stale = age > _STALE * precision
        own = lax.cond(
            is_stale, lambda: _jacobian(objective, tried.point, solution), lambda: jacobian
        )
        normal = own.normal(tried.weight * tried.by_price**2) + objective.penalty
        room = jnp.stack([objective.lower, objective.upper]) - tried.point
        below, above = jnp.clip(room, -_LONGEST_STEP, _LONGEST_STEP)
        found = Quadratic(tried.cost, tried.gradient(own), normal, below, above)
        return own, found, jnp.where(is_stale, 0, age)

    # The step from a minimum gains little, but takes most of the way that is left.
    is_taken = is_start | (gain > 0)
    kept = jacobian, quadratic, age
    jacobian, quadratic, age = lax.cond(is_taken & ~converged, linearised, lambda: kept)
    best = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), tried, best)
    return State(best, jacobian, quadratic, age, step.damping, gain, step.predicted, converged)


@jax.jit
def _trial(objective: Objective, point: Array) -> tuple[Trial, Any]:
    with forward_only():
        return objective.trial(point)


@jax.jit
def _jacobian(objective: Objective, point: Array, solution: Any) -> Jacobian:
    with forward_only():
        return objective.jacobian(point, solution)


@jit
def _blank(objective: Objective) -> State:
    """The state before any."""
    point, zero = objective.point, jnp.zeros(())
    trial, solution = _zeros(_trial.eval_shape(objective, point))
    jacobian = _zeros(_jacobian.eval_shape(objective, point, solution))
    quadratic = Quadratic(zero, point, objective.penalty, point, point)
    return State(trial, jacobian, quadratic, zero + _UNKNOWN, zero, zero, zero, jnp.array(False))


def _zeros(like: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
