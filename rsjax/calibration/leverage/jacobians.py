"""The derivatives J of the quotes' prices by a fit's unknowns, as the products a step needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.pytree import Count
from rsjax._numerics.products import matmul
from rsjax.methods.backward.stencils import Points

# J'WJ is worked out in so many bands of columns, each without the periods that it can't reach.
_BANDS, _LEAST_PERIODS = 6, 8
# This share of its diagonal makes a singular matrix of weights positive.
_JITTER = 1e-10


class ByQuote(NamedTuple):
    """J itself, for few unknowns."""

    matrix: Array

    def pull_back(self, values: Array) -> Array:
        """J'v."""
        return values @ self.matrix

    def normal(self, weight: Array) -> Array:
        """J'WJ."""
        return self.matrix.T @ (weight[:, None] * self.matrix)


class ByNode(NamedTuple):
    """J as the `stencil` of each quote, over the `options` at the nodes, times the `masses`.

    A period's hundreds of quotes thus count as its nodes, and its knots reach only later periods.
    """

    period: Array
    stencil: Points
    options: Array
    """From the probabilities to the option out of the money at each node."""
    masses: Array
    """The derivatives of the probabilities, by period, node and unknown."""
    knots: Count
    """In each period. The unknowns end with them."""

    def pull_back(self, values: Array) -> Array:
        places, weight = self.stencil
        by_node = jnp.zeros(self.masses.shape[:2]).at[self.period, places].add(weight * values)
        by_mass = jnp.float32(by_node @ self.options)
        return matmul(by_mass[:, None], self.masses)[:, 0].sum(axis=0, dtype=float)

    def normal(self, weight: Array) -> Array:
        """Its factors are rounded before they are multiplied, so that it stays positive."""
        (places, shares), (periods, nodes, size) = self.stencil, self.masses.shape
        cells = jnp.zeros((periods, nodes, nodes)).at[self.period, places[:, None], places]
        by_node = cells.add(weight * shares[:, None] * shares)
        by_node += jnp.eye(nodes) * (_JITTER * by_node + 1e-100)
        root = lax.linalg.cholesky(by_node, symmetrize_input=False).mT
        rows = matmul(jnp.float32(root @ self.options), self.masses).astype(float)

        bands, first, count = [], 0, min(_BANDS, -(-periods // _LEAST_PERIODS))
        for own in np.array_split(np.arange(periods), count):
            end = size - (periods - 1 - int(own[-1])) * self.knots
            reached = rows[own[0] :, :, :end].reshape(-1, end)
            bands.append(jnp.pad(reached[:, first:].T @ reached, ((0, 0), (0, size - end))))
            first = end
        lower = jnp.concatenate(bands)
        return jnp.where(jnp.tri(size, dtype=bool), lower, lower.T)


Jacobian = ByQuote | ByNode
