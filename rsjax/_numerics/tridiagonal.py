"""Batches of tridiagonal matrices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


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
        """All lines in one call, laid end to end as a single system."""
        below, middle, above = (jnp.broadcast_to(band, right.shape).ravel() for band in self)
        flat = lax.linalg.tridiagonal_solve(below, middle, above, right.reshape(-1, 1))
        return flat.reshape(right.shape)
