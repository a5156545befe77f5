"""The forward equation under local leverage, for the probabilities on a mesh.

With X the price less any dividends in escrow, and F its forward, x = log(X / F) has the generator
L(t, S)^2 G. G is that of the model without leverage, rates and dividends. So the probabilities p
of each regime and node follow Kolmogorov's forward equation

    p' = G^T (L^2 p).

With one Black-Scholes regime, summing it twice over the nodes gives Dupire's (1994) equation.
A step of length h is Alexander's (1977) scheme, as on the backward grid. It is of second order and
L-stable, so the point mass at the start does not ring. With g = 1 - sqrt(1/2):

    (I - g h G^T L^2) y     = p
    (I - g h G^T L^2) p_new = y + (1 / g - 2) (y - p)
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics.tridiagonal import Tridiagonal, shift
from rsjax.methods.backward.dynamics import Dynamics, PartialMoments
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.grid.coupling import Coupling
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow

IMPLICIT = 1 - math.sqrt(0.5)
"""g, the share of a step over which each of its two stages is implicit."""
REPEAT = 1 / IMPLICIT - 2

_TOLERANCE = 1e-10
_MOST_ITERATIONS = 5000


def driftless(model: Model) -> Dynamics:
    """The coefficients of G, under which exp(x) is a martingale."""
    law = Dynamics.of(model)
    zero = jnp.zeros_like(law.rate)
    return law._replace(drift=law.drift - law.carry, rate=zero, carry=zero)


def jump_moments(law: Dynamics, finest: Array) -> PartialMoments | None:
    return None if law.jumps is None else PartialMoments.of(law.jumps, finest - finest[:, None])


class Generator(NamedTuple):
    """G, as its terms between neighbouring nodes and the rest."""

    local: Tridiagonal
    coupling: Coupling
    near: Tridiagonal
    """`local`, and the jumps that land on a neighbouring node, as small ones do in wide cells."""
    events: Array
    """The most jumps and switches a year."""

    @classmethod
    def of(cls, law: Dynamics, nodes: Nodes, moments: PartialMoments | None) -> "Generator":
        below, middle, above = (
            law.variance[:, None] / 2 * curvature + law.drift[:, None] * slope
            for curvature, slope in zip(nodes.curvature, nodes.slope, strict=True)
        )
        near = local = Tridiagonal(below, middle - law.events[:, None], above)
        coupling = Coupling.of(law, nodes, moments)
        if coupling.after_jump is not None:
            matrices = jnp.stack(coupling.after_jump)
            bands = (
                jnp.pad(jnp.diagonal(matrices, k, 2, 1), ((0, 0), (-min(k, 0), max(k, 0))))
                for k in (-1, 0, 1)
            )
            pairs = zip(local, bands, strict=True)
            near = Tridiagonal(*(own + law.intensity[:, None] * more for own, more in pairs))
        return cls(local, coupling, *lax.stop_gradient((near, law.events.max())))

    @classmethod
    def on(cls, x: Array, model: Model) -> "Generator":
        """For a single level."""
        law = driftless(model)
        return cls.of(law, Nodes.of(x, 1), jump_moments(law, x))

    def __call__(self, values: Array) -> Array:
        return self.local(values) + self.coupling(values)

    def transposed(self, masses: Array) -> Array:
        return jax.linear_transpose(self.__call__, masses)(masses)[0]

    def solve(self, time: Array, right: Array) -> Array:
        """The p with p - G^T (time p) = right, for a `time` at each node.

        Each iteration solves for the `near` terms alone, and leaves at most e / (1 + e) of the
        error, where e jumps and switches are expected in the time.
        """
        below, middle, above = (-time * band for band in self.near)
        backward = Tridiagonal(below, 1 + middle, above)
        events = lax.stop_gradient(self.events * time.max())
        # Values grow like the price, so that is how much an error in a probability counts.
        size = 1 + jnp.exp(self.coupling.nodes.x)
        return lax.custom_linear_solve(
            lambda p: p - self.transposed(time * p),
            right,
            _refined(backward.transposed(), events, lambda p: jnp.abs(p * size).sum()),
            _refined(backward, events, lambda values: jnp.abs(values / size).max()),
        )


def _refined(
    nearly: Tridiagonal, events: Array, norm: Callable[[Array], Array]
) -> Callable[..., Array]:
    """A solver by iterative refinement, whose result is NaN if it does not converge."""

    def solve(matrix: Callable[[Array], Array], right: Array) -> Array:
        scale = norm(right)
        rounding = 64 * jnp.finfo(right.dtype).eps * scale

        def refine(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            x, _, count = state
            change = nearly.solve(right - matrix(x))
            return x + change, events * (norm(change) - rounding), count + 1

        def unfinished(state: tuple[Array, Array, int]) -> Array:
            return (state[1] > _TOLERANCE * scale) & (state[2] < _MOST_ITERATIONS)

        x, error, _ = lax.while_loop(unfinished, refine, (nearly.solve(right), events * scale, 0))
        return jnp.where(error > _TOLERANCE * scale, jnp.nan, x)

    return solve


def point_mass(model: Model, nodes: Nodes, start: Array) -> Array:
    """Today's probabilities. `start` is x, which is zero but carries the spot's derivatives.

    The nodes stay where they are in the price, so delta and gamma are differences on the mesh.
    """
    mass = (nodes.x == 0).astype(nodes.x.dtype)
    slope, curvature = nodes.slope.transposed(), nodes.curvature.transposed()
    series = mass + start / 3 * slope(mass)
    series = slope(mass) + start / 2 * (curvature(series) + slope(series))
    return model.probabilities[:, None] * (mass + start * series)


class Calendar(NamedTuple):
    """What turns x into the price at some times: S = X(0) exp(growth + x) + escrow."""

    period: Array
    growth: Array
    escrow: Array

    @classmethod
    def of(cls, model: Model, time: Array) -> "Calendar":
        assert model.leverage is not None
        market = forwards(model, time.ravel())
        growth = (market.prepaid - market.bond).reshape(time.shape)
        return cls(model.leverage._period(time), growth, escrow(model, time))

    def log_spot(self, model: Model, log_price: Array) -> Array:
        """log S, where `log_price` is log X(0) + x."""
        grown = log_price + self.growth
        return grown if model.cash_dividends is None else jnp.log(jnp.exp(grown) + self.escrow)


def option_values(nodes: Nodes, masses: Array) -> Array:
    """Puts and calls struck at the nodes, in units of the forward, along a new axis before them.

    Each is summed from its own tail, so nothing cancels where it is out of the money.
    """
    width = jnp.diff(jnp.exp(nodes.x), append=0.0) * (jnp.arange(len(nodes.x)) < nodes.last)
    puts = shift(jnp.cumsum(jnp.cumsum(masses, axis=-1) * width, axis=-1), 1)
    above = shift(lax.cumsum(masses, masses.ndim - 1, reverse=True), -1)
    return jnp.stack([puts, lax.cumsum(above * width, masses.ndim - 1, reverse=True)], axis=-2)
