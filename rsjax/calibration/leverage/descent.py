"""Levenberg-Marquardt on the host, for a leverage function's hundreds of unknowns.

The sizes change from chain to chain, so nothing here is compiled. The damping adapts by Nielsen's
(1999) rule. Leverage can stand in for the parameters, which makes long, curved valleys. So a step
that misses what it promised is corrected from where it landed, with the same Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from rsjax.execution import threads

# No unknown, each of which is a logarithm or like one, moves further in a step.
_LONGEST_STEP = 1.0
_CORRECTIONS = 3
_TOGETHER = 8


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
    """Go on from `start` until a step gains less than `precision` of the cost.

    `penalty` is half the Hessian of the penalty.
    """
    point, damping, _ = start
    best = evaluate(point)
    for _ in range(steps if np.isfinite(best.cost) else 0):
        blocks = best.jacobian()
        gradient, normal = _gradient(blocks, best), normal_matrix(blocks, best.weight, penalty)
        below, above = np.clip(np.subtract(bounds, point), -_LONGEST_STEP, _LONGEST_STEP)
        negligible = precision * best.cost + 1e-12
        while True:
            ridge = damping * best.cost + 1e-12
            step, solve = _step(normal, gradient, ridge, below, above)
            promised = -step @ (2 * gradient + normal @ step)
            tried = evaluate(point + step)
            for _ in range(_CORRECTIONS):
                surprise = abs(best.cost - tried.cost - promised)
                if not max(promised, negligible) / 4 < surprise < np.inf:
                    break
                better = step - solve(_gradient(blocks, tried) + ridge * step)
                better = np.clip(better, below, above)
                if not (again := evaluate(point + better)).cost < tried.cost:
                    break
                step, tried = better, again
            if (gain := best.cost - tried.cost) > 0:
                break
            if not abs(promised) > negligible:
                return Minimum(point, start.damping, bool(np.isfinite(promised)))
            damping *= 5
        point, best = point + step, tried
        damping *= max(1 - (2 * min(gain / abs(promised), 1) - 1) ** 3, 0.2)
        if max(gain, promised) < negligible:
            return Minimum(point, damping, True)
    return Minimum(point, damping, False)


def normal_matrix(blocks: list[np.ndarray], weight: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """Half the Gauss-Newton Hessian of the cost."""
    roots = _by_block(blocks, np.sqrt(weight)[:, None])

    # Adding to the matrix costs as much as a block's product, so several go together.
    def product(first: int) -> np.ndarray:
        group = blocks[first : first + _TOGETHER]
        rows = np.zeros((sum(map(len, group)), group[-1].shape[1]))
        for own, block, root in zip(_by_block(group, rows), group, roots[first:], strict=False):
            np.multiply(root, block, out=own[:, : block.shape[1]])
        return rows.T @ rows

    normal = penalty.copy()
    for part in threads.mapped(product, range(0, len(blocks), _TOGETHER)[::-1]):
        normal[: len(part), : len(part)] += part
    return normal


def _gradient(blocks: list[np.ndarray], trial: Trial) -> np.ndarray:
    gradient = trial.pull.copy()
    for block, slope in zip(blocks, _by_block(blocks, trial.weight * trial.errors), strict=True):
        gradient[: block.shape[1]] += slope @ block
    return gradient


def _by_block(blocks: list[np.ndarray], values: np.ndarray) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(block) for block in blocks])[:-1])


def _step(
    normal: np.ndarray, gradient: np.ndarray, ridge: float, below: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The damped step, and its solver. An unknown that would cross a bound is pinned there."""
    step = np.zeros_like(gradient)
    crossed = ((below >= 0) & (gradient >= 0)) | ((above <= 0) & (gradient <= 0))
    pinned = np.zeros_like(crossed)
    for _ in range(3):
        pinned, matrix = pinned | crossed, normal.copy()
        matrix[pinned], matrix[:, pinned] = 0, 0
        np.fill_diagonal(matrix, normal.diagonal() * (1 + 1e-12) + ridge)
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        free = cho_solve(factor, gradient + normal @ (step * pinned), check_finite=False)
        step = np.where(pinned, step, -free)
        crossed, step = (step < below) | (step > above), np.clip(step, below, above)
        if not crossed.any():
            break
    return step, lambda right: cho_solve(factor, right * ~pinned, check_finite=False)
