"""The forward equation under local leverage, for the probabilities on a mesh.

With X the price less any dividends in escrow, and F its forward, x = log(X / F) has the generator
L(t, S)^2 G. G is that of the model without leverage, rates and dividends. So the probabilities p
of each regime and node follow Kolmogorov's forward equation

    p' = G^T (L^2 p).

With one Black-Scholes regime, summing it twice over the nodes gives Dupire's (1994) equation.
The steps are those of `stepping.py`, as on the backward grid, so each stage solves

    (I - G^T t) p = b,   with t = g h L^2 at each node.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from rsjax._numerics import stepping
from rsjax._numerics.tridiagonal import Tridiagonal, shift
from rsjax.methods.backward.coupling import Coupling
from rsjax.methods.backward.dynamics import Dynamics
from rsjax.methods.backward.stencils import Nodes
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow

Interval = TypeVar("Interval")
Solve = Callable[[Array, Array], Array]
"""From the number of a step in an interval, and a stage's b, to its p."""

_TOLERANCE = 1e-10


def driftless(model: Model) -> Dynamics:
    """The coefficients of G, under which exp(x) is a martingale."""
    law = Dynamics.of(model)
    zero = jnp.zeros_like(law.rate)
    return law._replace(drift=law.drift - law.carry, rate=zero, carry=zero)


class Generator(NamedTuple):
    """G, as its terms between neighbouring nodes and the rest."""

    local: Tridiagonal
    coupling: Coupling
    near: Tridiagonal
    """`local`, and the jumps that land on a neighbouring node, as small ones do in wide cells."""
    events: Array
    """The most jumps and switches a year."""

    @classmethod
    def of(cls, law: Dynamics, nodes: Nodes) -> "Generator":
        terms = (x[:, None] for x in (law.variance, law.drift, law.events))
        near = local = nodes.generator(*terms)
        coupling = Coupling.of(law, nodes, forward=True)
        if coupling.after_jump is not None:
            matrices = jnp.stack(coupling.after_jump.matrices)
            bands = (
                jnp.pad(jnp.diagonal(matrices, k, 1, 2), ((0, 0), (-min(k, 0), max(k, 0))))
                for k in (-1, 0, 1)
            )
            pairs = zip(local, bands, strict=True)
            near = Tridiagonal(*(own + law.intensity[:, None] * more for own, more in pairs))
        return cls(local, coupling, *lax.stop_gradient((near, law.events.max())))

    @classmethod
    def on(cls, x: Array, model: Model) -> "Generator":
        """For a single level."""
        return cls.of(driftless(model), Nodes.of(x, 1))

    def __call__(self, masses: Array) -> Array:
        """G^T p."""
        return self.local.transposed()(masses) + self.coupling.transposed(masses)

    def solve(self, time: Array, right: Array) -> Array:
        """The p of a stage, whose t is `time`."""
        near, events = self.near.implicit(time), lax.stop_gradient(self.events * time.max())
        # Values grow like the price, so that is how much an error in a probability counts.
        matrix, size = Partial(Generator._stage, self, time), 1 + jnp.exp(self.coupling.nodes.x)
        return stepping.solve_stage(matrix, near, right, events, _TOLERANCE, size, True)

    def _stage(self, time: Array, p: Array) -> Array:
        return p - self(time * p)


def evolve(
    solver: Callable[[Interval], Solve], today: Array, intervals: Interval, steps: Array, most: int
) -> Array:
    """The probability of each node, over all regimes, at the end of each of the `intervals`.

    They lie along a first axis. Each has its own count of `steps`, which is at most `most`.
    """

    def across(masses: Array, given: tuple[Interval, Array]) -> tuple[Array, Array]:
        interval, count = given
        masses = stepping.advance(solver(interval), masses, count, most)
        return masses, masses.sum(axis=0)

    return lax.scan(across, today, (intervals, steps))[1]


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
