"""One start's way down, wholly on the device: Adam, then Levenberg-Marquardt within bounds.

Both phases are turns of one loop, so that the pricer is compiled once. The damping is a multiple
of the cost (Yamashita and Fukushima 2001), which makes it a bound on the length of a step, and it
adapts by Nielsen's (1999) rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from rsjax._numerics.least_squares import NEGLIGIBLE, bounded_step
from rsjax._numerics.optimizer import Optimizer
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import Evaluation, Objective, blank, evaluate

FIRST_DAMPING = 0.2

_ADAM = optax.adam(0.2, b1=0.5)
_LEAST_DAMPING = 1e-6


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


class Outcome(NamedTuple):
    """The best point that a descent met. Its cost is infinite if none could be priced."""

    point: Any
    evaluation: Evaluation
    damping: Any
    evaluations: Any
    converged: Any


class _State(NamedTuple):
    best: Outcome
    trial: Array
    promised: Array
    """The gain that the linear model expects of the trial; zero if Adam proposed it."""
    adam: Any


def descend(family: Family, descent: Descent) -> Outcome:
    size, objective = family.size, descent.objective

    def turn(state: _State) -> _State:
        best, count = state.best, state.best.evaluations + 1
        tried = evaluate(family, objective, state.trial)
        gain = best.evaluation.cost - tried.cost
        better = (gain > 0) & jnp.isfinite(tried.normal).all()
        point, evaluation = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (state.trial, tried), best[:2]
        )

        judged = state.promised != 0
        agreement = jnp.where(better, gain / jnp.abs(state.promised), 0)
        factor = jnp.where(better, jnp.maximum(1 - (2 * agreement - 1) ** 3, 0.2), 4)
        damping = jnp.maximum(best.damping * jnp.where(judged, factor, 1), _LEAST_DAMPING)

        room = descent.lower - point[:size], descent.upper - point[:size]
        dampings = jnp.stack([damping, _LEAST_DAMPING]) * (evaluation.cost + NEGLIGIBLE)
        normal = evaluation.normal + objective.penalty * jnp.eye(size)
        steps, gains = jax.vmap(lambda d: bounded_step(normal, evaluation.gradient, d, *room))(
            dampings
        )
        # Either no step is worth taking, or the linear model has just failed and no short one is.
        small = jnp.abs(gains) <= descent.precision * evaluation.cost + NEGLIGIBLE
        converged = small[0] & (small[1] | (judged & (agreement < 0.75)))

        nudge, adam = _ADAM.update(jnp.nan_to_num(tried.gradient), state.adam)
        warming = count <= descent.adam_steps
        moved = jnp.where(warming, state.trial[:size] + nudge, point[:size] + steps[0])
        trial = point.at[:size].set(jnp.clip(moved, descent.lower, descent.upper))
        best = Outcome(point, evaluation, damping, count, converged)
        return _State(best, trial, jnp.where(warming, 0, gains[0]), adam)

    def unfinished(state: _State) -> Array:
        best = state.best
        hopeless = jnp.isinf(best.evaluation.cost) & (best.evaluations > descent.adam_steps)
        return ~best.converged & ~hopeless & (best.evaluations < descent.evaluations)

    state = _State(
        unpriced(family, descent), descent.point, jnp.zeros(()), _ADAM.init(descent.lower)
    )
    return lax.while_loop(unfinished, turn, state).best


def unpriced(family: Family, descent: Descent) -> Outcome:
    """The outcome before the first evaluation."""
    nothing = blank(family, descent.objective.table)._replace(cost=jnp.array(jnp.inf, float))
    return Outcome(descent.point, nothing, descent.damping, jnp.zeros((), int), jnp.array(False))
