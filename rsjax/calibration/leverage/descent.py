"""Levenberg-Marquardt for a leverage function's hundreds of unknowns, evaluated on the host.

Leverage can stand in for the parameters, which makes long, curved valleys. So a step that misses
its predicted gain is corrected from where it landed, with the same Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsjax._numerics import least_squares
from rsjax._numerics.least_squares import Quadratic
from rsjax.execution.compiling import jit

# No unknown, each of which is a logarithm or like one, moves further in a step.
_LONGEST_STEP = 1.0
_CORRECTIONS = 3

_next_step, _corrected = jit(least_squares.next_step), jit(least_squares.corrected)


class Trial(NamedTuple):
    """The cost at a point, which is a loss of the quotes' errors plus a quadratic penalty."""

    cost: float
    errors: np.ndarray
    weight: np.ndarray
    """Least squares with these weights has the gradient of the loss, and lies above it."""
    pull: np.ndarray
    """Half the gradient of the penalty."""
    jacobian: Callable[[], list[np.ndarray]]
    """The errors' derivatives, as blocks of rows that leave out their last, zero columns."""


class Minimum(NamedTuple):
    point: np.ndarray
    damping: float
    converged: bool


def descend(
    evaluate: Callable[[np.ndarray], Trial],
    penalty: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    start: Minimum,
    *,
    precision: float,
    steps: int,
) -> Minimum:
    """Go on from `start`, for at most so many `steps`, to a minimum within `precision`.

    `penalty` is half the Hessian of the penalty.
    """
    point, damping, _ = start
    best, gain, predicted = evaluate(point), 0.0, 0.0
    for _ in range(steps if np.isfinite(best.cost) else 0):
        blocks = best.jacobian()
        normal = normal_matrix(blocks, best.weight, penalty)
        room = np.clip(np.subtract(bounds, point), -_LONGEST_STEP, _LONGEST_STEP)
        quadratic = Quadratic(best.cost, _gradient(blocks, best), normal, *room)
        while True:
            step, converged = _next_step(quadratic, damping, gain, predicted, precision)
            damping, predicted = float(step.damping), float(step.predicted)
            if not np.isfinite(predicted):
                return Minimum(point, damping, False)
            tried = evaluate(landed := point + np.asarray(step.move))
            if converged:  # This step gains little, but takes most of the way that is left.
                return Minimum(landed if tried.cost < best.cost else point, damping, True)
            for _ in range(_CORRECTIONS):
                miss = abs(best.cost - tried.cost - predicted)
                if not max(predicted, precision * best.cost) / 4 < miss < np.inf:
                    break
                better = _corrected(quadratic, step, _gradient(blocks, tried))
                if not (again := evaluate(point + np.asarray(better.move))).cost < tried.cost:
                    break
                step, tried = better, again
            if (gain := best.cost - tried.cost) > 0:
                break
        point, best = point + np.asarray(step.move), tried
    return Minimum(point, damping, False)


def normal_matrix(blocks: list[np.ndarray], weight: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Half the Gauss-Newton Hessian of the cost."""
    normal = penalty.copy()
    for block, root in zip(blocks, _by_block(blocks, np.sqrt(weight)), strict=True):
        rows, width = root[:, None] * block, block.shape[1]
        normal[:width, :width] += rows.T @ rows
    return normal


def _gradient(blocks: list[np.ndarray], trial: Trial) -> np.ndarray:
    gradient = trial.pull.copy()
    for block, errors in zip(blocks, _by_block(blocks, trial.weight * trial.errors), strict=True):
        gradient[: block.shape[1]] += errors @ block
    return gradient


def _by_block(blocks: list[np.ndarray], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(block) for block in blocks])[:-1])
