"""Nodes that are concentrated around several points (Tavella and Randall 2000)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class SinhMesh(NamedTuple):
    """Nodes evenly spaced in the coordinate sum_k weight_k asinh((x - centre_k) / scale_k).

    Cells stay near their smallest within `scale` of a centre, and grow in proportion beyond.
    """

    centre: Array
    scale: Array
    weight: Array

    def coordinate(self, x: Array) -> Array:
        centre, scale, weight = (field[:, None] for field in self)
        return (weight * jnp.arcsinh((x - centre) / scale)).sum(axis=0)

    def nodes(self, coordinates: Array, far: Array) -> Array:
        """The inverse of `coordinate`, within `3 * far` of the centres: a table, then Newton."""
        centre, scale, weight = (field[:, None] for field in self)
        angles = jnp.arcsinh(3 * far / scale) * np.linspace(-1, 1, 41)
        table = jnp.sort((centre + scale * jnp.sinh(angles)).ravel())
        passed = (self.coordinate(table) < coordinates[:, None]).sum(axis=1)
        left = jnp.clip(passed - 1, 0, table.size - 2)
        low, high = table[left], table[left + 1]

        def newton(_: int, x: Array) -> Array:
            slope = (weight * lax.rsqrt(scale**2 + (x - centre) ** 2)).sum(axis=0)
            return jnp.clip(x - (self.coordinate(x) - coordinates) / slope, low, high)

        return lax.fori_loop(0, 4, newton, (low + high) / 2)
