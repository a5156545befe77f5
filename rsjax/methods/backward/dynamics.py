"""The model's side of the pricing equation, as numbers for each regime."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.models import Model
from rsjax.models.jumps import Jumps
from rsjax.transform.characteristic import curve_shift

# Paths leave the nodes with a probability of at most exp(-TAIL).
TAIL = 16.0
_POWERS = np.geomspace(0.25, 1e6, 48)


class Dynamics(NamedTuple):
    """The coefficients of the pricing equation in x = log S, without the market curves:

    V' = variance (V_xx - V_x) / 2 + drift V_x - rate V
         + intensity (E V(x + J) - V) + sum_j switching_j (V_j(x + move_j) - V)
    """

    variance: Array
    drift: Array
    rate: Array
    carry: Array
    """The rate less the dividend: the drift before the jumps are compensated."""
    intensity: Array
    jumps: Jumps | None
    switching: Array
    moves: Array | None

    @classmethod
    def of(cls, model: Model) -> "Dynamics":
        one, zero = jnp.ones(1), jnp.zeros(model.regimes)
        rate = model.short_rate.exponent(one).constant + zero
        drift = carry = rate - model.dividend
        intensity, switching, moves = zero, model.switching_rates, model.switch_jumps
        jumps = None if model.jumps is None else model.jumps.compound_poisson()
        if jumps is not None:
            intensity = jumps.arrivals.exponent(one).constant + zero
            drift = drift - intensity * jumps.mean_growth()
        if moves is not None:
            drift = drift - (switching * jnp.expm1(moves)).sum(axis=1)
        variance = model.diffusion.initial_variance() + zero
        return cls(variance, drift, rate, carry, intensity, jumps, switching, moves)

    def at_speed(self, speed: Array) -> "Dynamics":
        """Under a leverage that is constant, with the square `speed`."""
        return self._replace(
            variance=self.variance * speed,
            drift=self.carry + (self.drift - self.carry) * speed,
            intensity=self.intensity * speed,
            switching=self.switching * speed,
        )

    @property
    def events(self) -> Array:
        """Jumps and switches a year."""
        return self.intensity + self.switching.sum(axis=1)


def reach(law: Dynamics, maturity: Array) -> Array:
    """A distance that the log price all but never moves before maturity, by Chernoff's bound.

    The market curves add their own: see `curve_path`.
    """
    law, maturity = lax.stop_gradient((law, maturity))
    z = jnp.asarray(np.concatenate([_POWERS, -_POWERS]))[None]
    growth = law.variance[:, None] * z * (z - 1) / 2 + law.drift[:, None] * z
    if law.jumps is not None:
        moment = jnp.where(law.jumps.has_moment(z), law.jumps.moment(z), jnp.inf)
        growth += jnp.where(law.intensity[:, None] > 0, law.intensity[:, None] * (moment - 1), 0)
    if law.moves is not None:
        rates = law.switching[..., None]
        growth += jnp.where(rates > 0, rates * jnp.expm1(law.moves[..., None] * z), 0).sum(axis=1)
    growth = jnp.where(jnp.isnan(growth), jnp.inf, growth).max(axis=0)
    bounds = (maturity * jnp.maximum(growth, 0) + TAIL) / jnp.abs(z[0])
    # However wild the model, a martingale rarely grows by exp(TAIL), and a price that has
    # shrunk by as much is as good as zero.
    carried = jnp.abs(law.carry).max() * maturity
    return jnp.minimum(bounds.reshape(2, -1).min(axis=1).max(), TAIL) + carried


def curve_path(model: Model, maturity: Array) -> Array:
    """How far the market curves have moved the log price at each knot, and last at maturity."""
    if model.curves is None:
        return jnp.zeros(1)
    times = jnp.append(jnp.minimum(model.curves.maturity, maturity), maturity)
    return curve_shift(*lax.stop_gradient((model, times)))[1]


class PartialMoments(NamedTuple):
    """The partial means E[f(J); J <= size] of one jump, for f = 1, J and exp(J), by regime."""

    mass: Array
    mean: Array
    growth: Array
    whole: Array
    """E[exp(J)]."""

    @classmethod
    def of(cls, jumps: Jumps, sizes: Array) -> "PartialMoments":
        def partial_moment(power: Array | float) -> Array:
            return jumps.partial_moment(power, sizes[None])

        mass, mean = jax.jvp(partial_moment, (0.0,), (1.0,))
        return cls(mass, mean, partial_moment(1.0), 1 + jumps.mean_growth())
