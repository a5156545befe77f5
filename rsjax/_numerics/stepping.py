"""The implicit time step of every equation in one factor, backward or forward.

For u' = A u, a step of length h is Alexander's (1977) diagonally implicit Runge-Kutta scheme. With
g = 1 - sqrt(1/2), its two stages are

    (I - g h A) y     = u
    (I - g h A) u_new = y + (1 / g - 2) (y - u).

It is of second order and L-stable, so neither a kink nor a point mass rings.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from rsjax._numerics import loops
from rsjax._numerics.tridiagonal import Tridiagonal
from rsjax.execution.chunks import Chunk

State = TypeVar("State")
Operator = Callable[[Array], Array]

G = 1 - math.sqrt(0.5)
_MOST_ITERATIONS = 5000
# The iterations that a stage usually takes.
_REFINEMENTS = 3


def right_side(is_second: Array | bool, now: Array, before: Array) -> Array:
    """That of a stage, from the results of the last two."""
    return now + jnp.where(is_second, 1 / G - 2, 0) * (now - before)


def advance(solve: Callable[[Array, State], State], u: State, steps: Array, most: int) -> State:
    """`u` after up to `most` steps, where `solve(k, right)` solves either stage of the k-th."""

    def stage(count: Array, last_two: tuple[State, State]) -> tuple[State, State]:
        right = jax.tree.map(partial(right_side, count % 2 == 1), *last_two)
        return solve(count // 2, right), last_two[0]

    return loops.repeat(stage, (u, u), 2 * steps, 2 * most)[0]


@eqx.filter_custom_jvp
def solve_stage(
    matrix: Partial,
    near: Tridiagonal,
    right: Array,
    events: Array,
    tolerance: float,
    size: Array | float,
    transposed: bool,
) -> Array:
    """The x with `matrix(x) = right`, or NaN if iterative refinement does not converge.

    Each iteration solves for the `near` terms alone. It leaves at most e / (1 + e) of the error,
    where e `events` that reach further are expected in the stage. The `tolerance` is relative, for
    values that vary in proportion to `size`. If `transposed`, x weighs such values.
    """
    eps = float(jnp.finfo(right.dtype).eps)

    def solver(near: Tridiagonal, norm: Operator) -> Callable[[Operator, Array], Array]:
        def solve(matrix: Operator, right: Array) -> Array:
            def refine(x: Array) -> tuple[Array, Array]:
                change = near.solve(right - matrix(x))
                return x + change, events * (norm(change) / (norm(x + change) + 1e-30) - 64 * eps)

            x, error = converge(refine, near.solve(right), events, tolerance, _REFINEMENTS)
            return jnp.where(error > max(tolerance, eps**0.5), jnp.nan, x)

        return solve

    solvers = (
        solver(near, lambda values: jnp.abs(values / size).max()),
        solver(near.transposed(), lambda weights: jnp.abs(weights * size).sum()),
    )
    return lax.custom_linear_solve(matrix, right, *(solvers[::-1] if transposed else solvers))


@solve_stage.def_jvp
def _solve_stage_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A dx = db - dA x. JAX's own rule would also multiply by every part of dA that is zero."""
    (matrix, near, _, *settings), (d_matrix, _, d_right, *_) = primals, tangents
    x = solve_stage(*primals)
    source = jnp.zeros_like(x) if d_right is None else d_right
    if jax.tree.leaves(d_matrix):
        source -= eqx.filter_jvp(lambda moved: moved(x), (matrix,), (d_matrix,))[1]
    return x, solve_stage(matrix, near, source, *settings)


def converge(
    improve: Callable[[Array], tuple[Array, Array]],
    x: Array,
    error: Array,
    tolerance: float,
    usual: int,
) -> tuple[Array, Array]:
    """Repeat `improve`, which also gives the error that it leaves, down to the tolerance.

    An accelerator looks at the error only after each `usual` number of iterations.
    """

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        _, error, count = state
        return (error > tolerance) & (count < _MOST_ITERATIONS)

    loop = Chunk(usual, may_overrun=True).while_loop
    return loop(unfinished, lambda s: (*improve(s[0]), s[2] + 1), (x, error, 0))[:2]
