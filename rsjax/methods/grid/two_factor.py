"""The pricing equation in the price, Heston's variance and the regime.

With the time left t and x = log S, it is u' = (A0 + A1 + A2) u in each regime, where

    A0 u = rho xi v u_xv + intensity (E u(x + J) - u)
    A1 u = v (u_xx - u_x) / 2 + drift u_x - rate u
    A2 u = xi^2 v u_vv / 2 + kappa (theta - v) u_v + sum_j switching_j (u_j - u).

A switch that moves the price is a jump, and goes in A0. Values have the axes (regime, v, x).
`splitting.py` steps the equation back from maturity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from rsjax._numerics.products import matmul
from rsjax._numerics.stepping import Operator
from rsjax._numerics.tridiagonal import Tridiagonal
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.coupling import Coupling
from rsjax.methods.backward.dynamics import Dynamics
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.grid.shear import Shear
from rsjax.methods.grid.timeline import Steps
from rsjax.methods.grid.variance import VarianceNodes, by_regime
from rsjax.models import Model


class Operators(NamedTuple):
    """A0, A1 and A2, each times the length of a step."""

    a0: Operator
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
    jumps: Coupling | None
    """Where the jumps in A0 land."""
    a2: Array
    drift: Array
    """This and the rest are by regime."""
    rate: Array
    intensity: Array
    """That of the jumps in A0."""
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
    ) -> "Equation":
        law, (kappa, theta, xi, rho) = Dynamics.of(model), by_regime(model)
        a2 = block_diag(*lines.generator(kappa, theta, xi))
        if law.moves is None:
            generator = law.switching - jnp.diag(law.switching.sum(axis=1))
            a2 += jnp.kron(generator, jnp.eye(len(lines.v)))
            law = law._replace(switching=jnp.zeros_like(generator))
        jumps = None if law.jumps is None and law.moves is None else Coupling.of(law, nodes)
        rest = (x[:, None, None] for x in (law.drift, law.rate, law.events, xi, rho))
        return cls(conditions, nodes, lines, shear, jumps, a2, *rest)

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
                total += h * (self.jumps(u) - self.intensity * u)
            return active * total

        rate = h * self.rate - step.discount
        a1 = Tridiagonal(*(active * band for band in nodes.generator(variance, drift, rate)))
        return Operators(a0, a1, a2, interior, x)


def across(matrix: Array, u: Array) -> Array:
    """A matrix over the regimes and the variances, applied at every x."""
    return matmul(matrix, u.reshape(len(matrix), -1)).reshape(u.shape)
