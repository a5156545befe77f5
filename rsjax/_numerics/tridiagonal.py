"""Batches of tridiagonal matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax.execution.batching import width


def shift(values: Array, by: int) -> Array:
    """`values` moved by one place along the last axis, up or down, with a zero moved in."""
    edges = [(0, 0, 0)] * (values.ndim - 1) + [(by, -by, 0)]
    return lax.pad(values, jnp.zeros((), values.dtype), edges)


class Tridiagonal(NamedTuple):
    """A matrix for each line along the last axis. A line's first `below` and last `above` are 0."""

    below: Array
    middle: Array
    above: Array

    def __call__(self, values: Array) -> Array:
        return self.below * shift(values, 1) + self.middle * values + self.above * shift(values, -1)

    def implicit(self, time: Array) -> "Tridiagonal":
        """I - time A, for a `time` in each row."""
        return Tridiagonal(-time * self.below, 1 - time * self.middle, -time * self.above)

    def transposed(self) -> "Tridiagonal":
        return Tridiagonal(shift(self.above, 1), self.middle, shift(self.below, -1))

    def solve(self, right: Array) -> Array:
        return width(self._end_to_end, self._side_by_side)(right)

    def _side_by_side(self, right: Array) -> Array:
        """Each line as a system of its own, with one right side, which cuSPARSE solves at once."""

        def solve(matrix: Tridiagonal, right: Array) -> Array:
            # Once stacked, the bands have every axis that `vmap` gives the right side.
            below, middle, above, right = jnp.stack(jnp.broadcast_arrays(*matrix, right))
            return lax.linalg.tridiagonal_solve(below, middle, above, right[..., None])[..., 0]

        solvers = (lambda _, x: solve(self, x)), (lambda _, x: solve(self.transposed(), x))
        return lax.custom_linear_solve(self.__call__, right, *solvers)

    def _end_to_end(self, right: Array) -> Array:
        """All lines as a single system, in one call of LAPACK."""
        below, middle, above = (jnp.broadcast_to(band, right.shape).ravel() for band in self)
        flat = lax.linalg.tridiagonal_solve(below, middle, above, right.reshape(-1, 1))
        return flat.reshape(right.shape)
