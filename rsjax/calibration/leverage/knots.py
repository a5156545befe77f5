"""Where the knots of local leverage go, and what its roughness costs.

Each expiry ends a period. Its knots are even in u = asinh(z), where z counts standard deviations
from the forward, so they are close near the money and still reach the farthest quote. With l_j(u)
for log L in period j, the roughness is the sum over the periods of

    int (level l_j^2 + slope l_j'^2 + curvature l_j''^2 + change (l_j - l_(j-1))^2) du.

Where the quotes say little, as past the last strike or between expiries that are hours apart, L
therefore levels off and follows the periods beside it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.execution.compiling import jit
from rsjax.models.leverage import cubic

COUNT = 20
"""In each period."""

# In squared half-spreads.
_LEVEL, _SLOPE, _CURVATURE, _CHANGE = 1.5, 2.0, 1.0, 4.0
# Calls lose their value over a shorter range than puts, so the knots are closest above the money.
_CENTRE = 0.3
_LEAST_RANGE = 1.2


class Knots(NamedTuple):
    """Arrays with a row for each period."""

    u: np.ndarray
    x: np.ndarray
    """The log of the price over the forward at the period's end."""

    @classmethod
    def of(cls, period: np.ndarray, x: np.ndarray, deviation: np.ndarray) -> "Knots":
        """For quotes at `x`, in periods at whose ends x has the standard `deviation`."""
        u = np.arcsinh(x / deviation[period] - _CENTRE)
        firsts = np.unique(period, return_index=True)[1]
        low, high = np.minimum.reduceat(u, firsts), np.maximum.reduceat(u, firsts)
        low, high = np.minimum(low, -_LEAST_RANGE), np.maximum(high, _LEAST_RANGE)
        # L is level at the outer knots, so they stand a little past the quotes.
        margin = (high - low) / (COUNT - 2) / 2
        knots = np.linspace(low - margin, high + margin, COUNT, axis=1)
        return cls(knots, deviation[:, None] * (np.sinh(knots) + _CENTRE))

    def roughness(self) -> np.ndarray:
        """The matrix of the roughness, as a quadratic form in log L at the knots."""
        gap, eye = self.u[:, 1] - self.u[:, 0], np.eye(COUNT)
        total = np.zeros((self.u.size, self.u.size))
        for order, weight in enumerate((_LEVEL, _SLOPE, _CURVATURE)):
            difference = np.diff(eye, order, axis=0)
            total += np.kron(np.diag(weight * gap / gap ** (2 * order)), difference.T @ difference)
        for j in range(len(gap) - 1):
            pair, own = self.u[j : j + 2], slice(j * COUNT, (j + 2) * COUNT)
            both, du = np.linspace(pair.min(), pair.max(), 2 * COUNT, retstep=True)
            before, after = (np.array([np.interp(both, u, one) for one in eye]) for u in pair)
            change = np.vstack([-before, after])
            total[own, own] += _CHANGE * du * change @ change.T
        return total


def deviations(
    times: np.ndarray, period: np.ndarray, x: np.ndarray, vols: np.ndarray
) -> np.ndarray:
    """The standard deviation of x at each time, by the three quotes nearest the money."""
    order = np.lexsort((np.abs(x), period))
    nearest = np.split(vols[order], np.flatnonzero(np.diff(period[order])) + 1)
    return np.array([np.median(own[:3]) for own in nearest]) * np.sqrt(times)


@jit
def basis(knots: Array, x: Array) -> Array:
    """The matrix that takes a period's values at the `knots` to log L at `x`."""
    return cubic(jnp.tile(knots, (COUNT, 1)), jnp.eye(COUNT), jnp.arange(COUNT), x[:, None])
