"""The pricing equation in the price, Heston's variance and the regime.

With the time left t and x = log S, it is u' = (A0 + A1 + A2) u in each regime, where

    A0 u = rho xi v u_xv + intensity (E u(x + J) - u)
    A1 u = v (u_xx - u_x) / 2 + drift u_x - rate u
    A2 u = xi^2 v u_vv / 2 + kappa (theta - v) u_v + sum_j switching_j (u_j - u).

A switch that moves the price is a jump, and goes in A0. Values have the axes (regime, v, x).
`splitting.py` steps the equation back from maturity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from rsjax._numerics.tridiagonal import Tridiagonal
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.dynamics import Dynamics, PartialMoments
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.grid.shear import Shear
from rsjax.methods.grid.timeline import Steps
from rsjax.methods.grid.variance import VarianceNodes, by_regime
from rsjax.models import Model


class Operators(NamedTuple):
    """A0, A1 and A2, each times the length of a step."""

    a0: Callable[[Array], Array]
    a1: Tridiagonal
    a2: Array
    """One matrix over the regimes and the variances together, since it is the same at every x."""
    interior: Array
    x: Array
    """Where the nodes are at the end of the step."""


class Equation(NamedTuple):
    """The parts of the equation that do not change with time."""

    conditions: Conditions
    nodes: Nodes
    lines: VarianceNodes
    shear: Shear | None
    jumps: Array | None
    """The jumps' terms in A0: see `_jump_matrix`."""
    a2: Array
    drift: Array
    """This and the next three are by regime."""
    rate: Array
    xi: Array
    rho: Array

    @classmethod
    def of(
        cls,
        model: Model,
        conditions: Conditions,
        nodes: Nodes,
        lines: VarianceNodes,
        shear: Shear | None,
        moments: PartialMoments | None,
    ) -> "Equation":
        law, (kappa, theta, xi, rho) = Dynamics.of(model), by_regime(model)
        a2 = block_diag(*lines.generator(kappa, theta, xi))
        if law.moves is None:
            generator = law.switching - jnp.diag(law.switching.sum(axis=1))
            a2 += jnp.kron(generator, jnp.eye(len(lines.v)))
        rest = (x[:, None, None] for x in (law.drift, law.rate, xi, rho))
        return cls(conditions, nodes, lines, shear, _jump_matrix(law, nodes, moments), a2, *rest)

    def over(self, step: Steps, left: Array) -> Operators:
        """The operators for a step that ends with the time `left` to maturity."""
        h, v, x = step.time, self.lines.v[:, None], self.nodes.x - step.offset
        nodes, interior = self.conditions.confine(self.nodes, step.offset, step.escrow)
        active = interior
        if self.conditions.is_swept:
            active = interior * jnp.minimum(self.conditions.exposure(x, step.escrow, step.swept), 1)
        # On the outermost nodes nothing diffuses, and the mixed term would be unstable alone.
        inner = np.arange(len(nodes.x)) < nodes.last
        variance, covariance = h * v, h * self.rho * self.xi * v
        drift, a2 = h * self.drift + step.growth, h * self.a2
        if self.shear is not None:
            times = left - h * np.array([1, 0.5, 0])
            (before, b, after), (_, slope, _) = self.shear(v, times[:, None, None])
            variance += h * v * (self.xi * slope) ** 2 - 2 * slope * covariance
            covariance -= h * v * self.xi**2 * slope
            # The drift in y is whatever makes the differences exact for the spot, exp(y + b).
            spot = jnp.broadcast_to(jnp.exp(b), covariance.shape)
            made = across(a2, spot) + inner * covariance * self.lines.slope(spot)
            drift, x = drift + after - before - made / spot, x + after

        def a0(u: Array) -> Array:
            total = inner * covariance * nodes.slope(self.lines.slope(u))
            if self.jumps is not None:
                total += h * _along(self.jumps, u)
            return active * total

        below, middle, above = (
            active * (variance / 2 * curvature + drift * slope)
            for curvature, slope in zip(nodes.curvature, nodes.slope, strict=True)
        )
        a1 = Tridiagonal(below, middle + active * (step.discount - h * self.rate), above)
        return Operators(a0, a1, a2, interior, x)


def across(matrix: Array, u: Array) -> Array:
    """A matrix over the regimes and the variances, applied at every x."""
    return jnp.dot(matrix, u.reshape(len(matrix), -1), precision="highest").reshape(u.shape)


def _jump_matrix(law: Dynamics, nodes: Nodes, moments: PartialMoments | None) -> Array | None:
    """A matrix over x for each regime or, if switches move the price, one over both.

    Every line of variance shares it, so a full matrix is quicker than gathering from the nodes.
    """
    regimes, identity = len(law.rate), jnp.eye(len(nodes.x))
    own = None
    if moments is not None:
        own = law.intensity[:, None, None] * (nodes.after_jump(moments).mT - identity)
    if law.moves is None:
        return own
    leaving = law.switching.sum(axis=1)[:, None, None] * identity
    own = -leaving if own is None else own - leaving
    # The axes are (node after, regime before, regime after, node before).
    places, weight = nodes.locate(nodes.x + law.moves[..., None])
    moved = (nodes.table(identity)[:, places] * weight).sum(axis=1) * law.switching[..., None]
    matrix = moved.transpose(2, 0, 1, 3) + own[:, :, None] * jnp.eye(regimes)[:, None, :, None]
    return matrix.reshape(regimes * len(identity), -1)


def _along(matrix: Array, u: Array) -> Array:
    """A `_jump_matrix`, applied at every variance."""
    if matrix.ndim == 3:  # On a CPU, a product for each regime is faster than a batch of them.
        pairs = zip(u, matrix, strict=True)
        return jnp.stack([jnp.dot(row, own, precision="highest") for row, own in pairs])
    by_line = u.swapaxes(0, 1)
    product = jnp.dot(by_line.reshape(len(by_line), -1), matrix, precision="highest")
    return product.reshape(by_line.shape).swapaxes(0, 1)
