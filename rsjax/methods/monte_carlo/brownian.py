"""The price's own Brownian motion: its draws at dates, and its bridges between them.

Where it is drawn, half of the paths follow the share measure, under which the Gaussian term G of
the log price has the mean +V / 2 in place of -V / 2. This defensive mixture (Hesterberg 1995,
"Weighted average importance sampling and defensive mixture distributions") has the likelihood ratio

    2 / (1 + exp(G)),

so a payoff that grows like the price stays bounded, however large the variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.methods.monte_carlo.smoothing import bandwidth, deviation, ramp
from rsjax.models.schemes import Draw, root, tiny


def mixture_weight(gaussian: Array) -> Array:
    """The likelihood ratio of a path whose Gaussian term has come to this."""
    return 2 / (1 + el.exp(gaussian))


def increments(levels: Array) -> Array:
    """Along the first axis, from zero."""
    return levels - jnp.concatenate([jnp.zeros_like(levels[:1]), levels[:-1]])


def gaussian_step(variance: Array, normal: Array, coin: Array | float = -1.0) -> Array:
    """A step of G. A `coin` of 1 picks the share measure."""
    return root(variance) * normal + coin * variance / 2


def gaussian_term(variances: Array, normals: Array) -> Array:
    """G at each date, from the `variances` of its steps."""
    steps = gaussian_step(variances, normals)
    # On a CPU, `cumsum` is several times slower than this.
    return lax.scan(lambda total, step: (total + step,) * 2, jnp.zeros_like(steps[0]), steps)[1]


def tilted(normals: Array, sd: Array, coin: Array) -> Array:
    """The normals of the mixture, for a step written as -sd^2 / 2 + sd Z."""
    return normals + (1 + coin) / 2 * sd


def first_step(conditional_variance: Array, normals: Array) -> tuple[Array, Array]:
    """The standard deviation and the normal of the first step that has any noise."""
    steps = increments(conditional_variance)
    is_first = (conditional_variance == steps) & (steps > 0)
    variance, normal = (jnp.where(is_first, x, 0).sum(axis=0) for x in (steps, normals))
    return deviation(variance), normal


class Bridge(NamedTuple):
    """The log return over one step, given its ends x and x'. Its maximum has the law

        P(max > b) = exp(-2 (b - x) (b - x') / V),

    for the variance V along the likeliest way to b and back. If the variance moves with the price,
    that is not the step's own: the way lies (2 b - x - x') / 4 above the chord on average, and V
    gains `skew` times this (Baldi 1995, "Exact asymptotics for the probability of exit from a
    domain and applications to simulation"). Without it, a spot beside a barrier has a bias of the
    order of sqrt(dt).
    """

    start: Array
    end: Array
    variance: Array
    skew: Array | None
    draw: Draw
    discounts: tuple[Array, Array]
    """Their logs, at the two ends."""

    def survival(self, level: Array, way: float) -> Array:
        """The chance of not reaching a `level` that lies above if `way` is 1, and below if -1."""
        width = bandwidth(self.variance)
        first, last = (ramp(way * (level - x), width) for x in (self.start, self.end))
        above, below = self._variance(first + last, way)
        return 1 - el.exp(-2 * first * last * below / above)

    def discount_when_hit(self, level: Array, way: float) -> Array:
        """At about the mean time at which the bridge reaches the `level`, given that it does."""
        first = jnp.maximum(way * (level - self.start), 0)
        share = first / (first + jnp.abs(level - self.end) + deviation(self.variance))
        return el.exp(self.discounts[0] + share * (self.discounts[1] - self.discounts[0]))

    def extreme(self, way: Array | float) -> Array:
        """A draw of the maximum of `way` times the log return."""
        chord, exponential = (self.end - self.start) ** 2, 2 * self.draw.exponential
        detour = root(chord + exponential * self.variance)
        if self.skew is not None:
            above, below = self._variance(detour, way)
            detour = root(chord + exponential * above / below)
        return (way * (self.start + self.end) + detour) / 2

    def _variance(self, detour: Array, way: Array | float) -> tuple[Array, Array | float]:
        """V as a fraction that stays positive, where `detour` is |2 b - x - x'|."""
        variance = self.variance + tiny()
        if self.skew is None:
            return variance, 1.0
        slope = way * self.skew / 4
        gain, loss = jnp.where(slope > 0, slope, 0), jnp.where(slope > 0, 0, -slope)
        return variance * (variance + gain * detour), variance + loss * detour
