"""An iteration of Levenberg and Marquardt within bounds: (J'J + ridge I) move = -J'r.

The ridge is the damping times the cost (Yamashita and Fukushima 2001), which makes the damping a
bound on the length of a move. It adapts by Nielsen's (1999) rule. The caller evaluates each move,
and accepts it if the cost falls.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from rsjax.execution.batching import width

NEGLIGIBLE = 1e-12
"""A gain in a sum of squares that counts as none, however small the sum."""

_LEAST_DAMPING = 1e-6
_LEAST_FACTOR, _REJECTED_FACTOR = 0.2, 4.0
# A move that gains less than this share of its prediction has left the range of the linear model.
_GOOD_RATIO = 0.75
_MOST_SOLVES = 3
# This share of the diagonal keeps a singular J'J positive after rounding.
_JITTER = 1e-12


class Quadratic(NamedTuple):
    """A sum of squares near a point. A move m adds about 2 gradient.m + m.normal.m to it."""

    cost: Any
    gradient: Any
    normal: Any
    below: Any
    above: Any
    """The bounds on a move."""


class Step(NamedTuple):
    move: Array
    predicted: Array
    """Its gain, by the linear model."""
    damping: Array
    pinned: Array
    """The unknowns that were held at a bound."""
    factor: Array
    """Cholesky's, of the damped matrix of the others."""


def next_step(
    quadratic: Quadratic, damping: Any, gain: Any, predicted: Any, precision: Any
) -> tuple[Step, Array]:
    """The step from the best point so far, and whether that point is a minimum.

    `gain` and `predicted` are those of the last step, and `predicted` is zero if there was none.
    At a minimum, this step would gain less than `precision` of the cost. So would a step with next
    to no damping, unless the last one has shown that the linear model does not reach so far.
    """
    ratio = jnp.where(gain > 0, gain / jnp.abs(predicted), 0)
    factor = jnp.maximum(1 - (2 * ratio - 1) ** 3, _LEAST_FACTOR)
    factor = jnp.select([predicted == 0, gain > 0], [1, factor], _REJECTED_FACTOR)
    damping = jnp.maximum(damping * factor, _LEAST_DAMPING)

    def is_small(step: Step) -> Array:
        return jnp.abs(step.predicted) <= precision * quadratic.cost + NEGLIGIBLE

    is_reliable = (predicted == 0) | (ratio >= _GOOD_RATIO)

    def in_turn() -> tuple[Step, Array]:
        step = bounded_step(quadratic, damping)
        return step, lax.cond(
            is_small(step) & is_reliable,
            lambda: is_small(bounded_step(quadratic, _LEAST_DAMPING)),
            lambda: is_small(step),
        )

    def at_once() -> tuple[Step, Array]:
        both = jax.vmap(bounded_step, (None, 0))(quadratic, jnp.append(damping, _LEAST_DAMPING))
        first, second = is_small(both)
        return jax.tree.map(lambda x: x[0], both), first & (second | ~is_reliable)

    step, converged = width(in_turn, at_once)()
    return step, converged & jnp.isfinite(quadratic.cost)


def bounded_step(quadratic: Quadratic, damping: Any) -> Step:
    """An unknown that would cross a bound is pinned there, and the others are solved for again."""
    cost, gradient, normal, below, above = quadratic
    jitter = max(_JITTER, 8 * float(jnp.finfo(normal.dtype).eps))
    diagonal = jnp.diag(normal) * (1 + jitter) + damping * (cost + NEGLIGIBLE)

    def solve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        move, crossed, pinned, _ = state
        pinned |= crossed
        free = jnp.where(pinned | pinned[:, None], 0, normal)
        matrix = jnp.where(jnp.eye(move.size, dtype=bool), diagonal, free)
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        solved = cho_solve((factor, True), gradient + normal @ (move * pinned))
        move = jnp.where(pinned, move, -solved)
        return jnp.clip(move, below, above), (move < below) | (move > above), pinned, factor

    def solve_if_needed(count: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, crossed, *_ = state
        return lax.cond((count == 0) | crossed.any(), solve, lambda same: same, state)

    pressed = ((below >= 0) & (gradient >= 0)) | ((above <= 0) & (gradient <= 0))
    start = jnp.zeros_like(gradient), pressed, pressed, jnp.zeros_like(normal)
    move, _, pinned, factor = lax.fori_loop(
        0, _MOST_SOLVES, solve_if_needed, start, unroll=width(1, _MOST_SOLVES)
    )
    return Step(move, -move @ (2 * gradient + normal @ move), damping, pinned, factor)


def corrected(quadratic: Quadratic, step: Step, gradient: Any) -> Step:
    """The step solved again from where it landed, given J'r there with the same J."""
    right = gradient + step.damping * (quadratic.cost + NEGLIGIBLE) * step.move
    move = step.move - cho_solve((step.factor, True), right * ~step.pinned)
    return step._replace(move=jnp.clip(move, quadratic.below, quadratic.above))
