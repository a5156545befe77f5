"""One start's way down, wholly on the device: Adam, then Levenberg-Marquardt within bounds.

Both phases are iterations of one loop, so that the pricer is compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from rsjax._numerics.least_squares import Quadratic, next_step
from rsjax._numerics.optimizer import Optimizer
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import Evaluation, Objective, blank, evaluate

FIRST_DAMPING = 0.2

_ADAM = optax.adam(0.2, b1=0.5)


class Descent(NamedTuple):
    """A start, and how far to take it."""

    objective: Objective
    point: Any
    lower: Any
    upper: Any
    """Bounds on the parameters, which are equal where one is fixed."""
    damping: Any
    adam_steps: Any
    evaluations: Any
    """The most that may be spent, Adam's included."""
    precision: Any
    """The relative gain in the cost below which the descent has converged."""
    optimizer: Optimizer | None = None
    """The user's, in place of Levenberg-Marquardt."""

    def quadratic(self, point: Array, evaluation: Evaluation) -> Quadratic:
        """The Gauss-Newton model of the cost at a point."""
        parameters = point[: self.lower.size]
        normal = evaluation.normal + self.objective.penalty * jnp.eye(parameters.size)
        room = self.lower - parameters, self.upper - parameters
        return Quadratic(evaluation.cost, evaluation.gradient, normal, *room)


class Outcome(NamedTuple):
    """The best point that a descent met. Its cost is infinite if none could be priced."""

    point: Any
    evaluation: Evaluation
    damping: Any
    evaluations: Any
    converged: Any
    predicted: Any
    """The gain of one more step, by the linear model."""


class _State(NamedTuple):
    best: Outcome
    trial: Array
    adam: Any


def descend(family: Family, descent: Descent) -> Outcome:
    size, objective = family.size, descent.objective

    def iterate(state: _State) -> _State:
        best, count = state.best, state.best.evaluations + 1
        tried = evaluate(family, objective, state.trial)
        gain = jnp.where(jnp.isfinite(tried.normal).all(), best.evaluation.cost - tried.cost, 0)
        point, evaluation = jax.tree.map(
            lambda new, old: jnp.where(gain > 0, new, old),
            (state.trial, tried),
            (best.point, best.evaluation),
        )
        # Nothing was predicted of the start, nor of Adam's trials.
        predicted = jnp.where(best.evaluations > descent.adam_steps, best.predicted, 0)
        step, converged = next_step(
            descent.quadratic(point, evaluation), best.damping, gain, predicted, descent.precision
        )
        update, adam = _ADAM.update(jnp.nan_to_num(tried.gradient), state.adam)
        warming = count <= descent.adam_steps
        moved = jnp.where(warming, state.trial[:size] + update, point[:size] + step.move)
        trial = point.at[:size].set(jnp.clip(moved, descent.lower, descent.upper))
        best = Outcome(point, evaluation, step.damping, count, converged, step.predicted)
        return _State(best, trial, adam)

    def unfinished(state: _State) -> Array:
        best = state.best
        hopeless = jnp.isinf(best.evaluation.cost) & (best.evaluations > descent.adam_steps)
        return ~best.converged & ~hopeless & (best.evaluations < descent.evaluations)

    state = _State(unpriced(family, descent), descent.point, _ADAM.init(descent.lower))
    return lax.while_loop(unfinished, iterate, state).best


def unpriced(family: Family, descent: Descent) -> Outcome:
    """The outcome before the first evaluation."""
    nothing = blank(family, descent.objective.table)._replace(cost=jnp.array(jnp.inf, float))
    count, converged, predicted = jnp.zeros((), int), jnp.array(False), jnp.zeros(())
    return Outcome(descent.point, nothing, descent.damping, count, converged, predicted)
