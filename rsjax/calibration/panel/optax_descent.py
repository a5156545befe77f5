"""A panel's descent by the user's optax optimiser, on mini-batches of dates.

The optimiser moves the shared parameters, through `box`. It is given the gradient once the batch's
states have followed, and each state takes its own step. A line search sees the Gauss-Newton model.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from rsjax._numerics import box
from rsjax._numerics.least_squares import NEGLIGIBLE, Quadratic, bounded_step
from rsjax._numerics.optimizer import Optimizer
from rsjax.calibration.panel.descent import Outcome, followed, reduced, settle
from rsjax.calibration.panel.objective import Objective, Position
from rsjax.calibration.search.descent import FIRST_DAMPING
from rsjax.execution.compiling import jit

BATCH = 32
"""The dates of a step."""

# A round has at least so many steps, and the descent stops after so many rounds without a gain.
_STEPS, _PATIENCE = 8, 5
_MARGIN, _TEST_DAMPING = 1e-2, 0.01

_bounded_step = jit(bounded_step)


def descend_by(
    objective: Objective,
    starts: Sequence[Outcome],
    evaluations: int,
    precision: float,
    tick: Callable[[float], None],
) -> list[Outcome]:
    """As `descend`, where each of the evaluations buys a round of steps."""
    optimizer = Optimizer.of(objective.settings.optimizer, objective.space.family.shared.size)
    outcomes = []
    for start in starts:
        outcomes.append(_descend(optimizer, objective, start.position, evaluations, precision))
        tick(len(outcomes) / len(starts))
    return outcomes


def _descend(
    optimizer: Optimizer, objective: Objective, position: Position, rounds: int, precision: float
) -> Outcome:
    space, shared = objective.space, objective.space.family.shared
    bounds, count = [bound[shared] for bound in space.box], len(position.states)
    random, batches = np.random.default_rng(objective.settings.seed), math.ceil(count / BATCH)
    best, stalled = _reviewed(objective, position, precision), 0
    point, states = best.position.point, best.position.states.copy()
    free = box.unconstrain(point[shared], bounds[0], bounds[1], _MARGIN)
    state = optimizer.init(free)
    for _ in range(rounds):
        if best.converged or best.evaluation is None or stalled == _PATIENCE:
            break
        epochs, points = math.ceil(_STEPS / batches), []
        for dates in (
            x for _ in range(epochs) for x in np.array_split(random.permutation(count), batches)
        ):
            dates = np.sort(dates)
            batch, here = objective.on(dates, scale=batches), Position(point, states[dates])
            (evaluation,) = batch.at([here])
            if not np.isfinite(evaluation.costs).all():
                break
            quadratic = reduced(batch, here, evaluation, _TEST_DAMPING).quadratic
            free, state, inside = _step(optimizer, quadratic, point[shared], free, state, bounds)
            move = np.nan_to_num(inside - point[shared])
            (point, states[dates]), _ = followed(space, here, evaluation, move, _TEST_DAMPING)
            points.append(point)
        # The mean over a round has little of the batches' noise.
        mean = np.mean(points, axis=0) if batches > 1 and points else point
        found = _reviewed(objective, Position(mean, states), precision)
        stalled = 0 if found.cost < (1 - precision) * best.cost else stalled + 1
        best = min(best, found, key=lambda outcome: outcome.cost)
    # One that has stalled this near the minimum has met the noise of the batches.
    is_near = stalled == _PATIENCE and best.predicted <= 100 * precision * best.cost
    return best._replace(converged=best.converged or is_near)


@jit
def _step(
    optimizer: Optimizer, near: Quadratic, here: Array, free: Array, state: Any, bounds: list[Array]
) -> tuple[Array, Any, Array]:
    def cost(free: Array) -> Array:
        move = box.constrain(free, *bounds) - here
        bend = near.normal @ move + FIRST_DAMPING * near.cost * move
        return near.cost + move @ (2 * near.gradient + bend)

    free, state = optimizer.step(cost, free, *jax.value_and_grad(cost)(free), state)
    return free, state, box.constrain(free, *bounds)


def _reviewed(objective: Objective, position: Position, precision: float) -> Outcome:
    """On all the dates, with the test of convergence that Levenberg-Marquardt has."""
    position, _ = settle(objective, position, 3, precision)
    (evaluation,) = objective.at([position])
    if not np.isfinite(cost := objective.cost(position.point, evaluation)):
        return Outcome(position)
    quadratic = reduced(objective, position, evaluation).quadratic
    predicted = float(_bounded_step(quadratic, _TEST_DAMPING).predicted)
    converged = abs(predicted) <= precision * cost + NEGLIGIBLE
    return Outcome(position, evaluation, cost, _TEST_DAMPING, converged, predicted)
