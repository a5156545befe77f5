"""Payoffs with their kinks integrated out, or at least made visible to second derivatives."""

import math

import jax.numpy as jnp
from jax import Array, lax

from rsjax import elementary as el
from rsjax.models.schemes import TINY, root


def normal_cdf(x: Array) -> Array:
    return lax.erfc(x * -math.sqrt(0.5)) / 2


def deviation(variance: Array) -> Array:
    """A standard deviation that is safe to divide by."""
    return jnp.sqrt(variance + jnp.finfo(float).eps ** 2 * 100)


def log_level(level: Array) -> Array:
    """The log of a strike, which may be zero."""
    return el.log(level + TINY)


def black(log_forward: Array, variance: Array, strike: Array, sign: Array) -> Array:
    """The mean payoff of a call or a put on a lognormal price."""
    sd = deviation(variance)
    d = (log_forward - log_level(strike)) * (1 / sd) + sd / 2
    asset = el.exp(log_forward) * normal_cdf(sign * d)
    return sign * (asset - strike * normal_cdf(sign * (d - sd)))


def kink(x: Array, width: Array, side: Array | float) -> Array:
    """Zero, with zero slope, but with the second derivative that max(x, 0) has only at x = 0.

    It is spread over `width` on the `side` of zero where the paths' density is smooth, by a kernel
    whose first two moments vanish. The bias is width^3 / 60 times the density's third derivative.
    """
    place = side * x / width
    kernel = jnp.where((place > 0) & (place < 1), (9 + place * (30 * place - 36)) / width, 0)
    return lax.stop_gradient(kernel / 2) * (x - lax.stop_gradient(x)) ** 2


def ramp(x: Array, width: Array, side: Array | float = -1.0) -> Array:
    """max(x, 0), with its `kink`."""
    return jnp.where(x <= 0, 0, x) + kink(x, width, side)


def bandwidth(variance: Array) -> Array:
    """The width of a `kink` in a log price that has this variance."""
    return root(variance) / 2
