"""Payoffs with their kinks integrated out, or at least made visible to second derivatives."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.models.schemes import root, second_order_term, tiny

# A rational fit of the normal tail times exp(x^2 / 2). It leaves 5e-16, or 3e-7 of a far tail.
_ABOVE = [
    0.5, 0.5178609894977567, 0.2683598830628326, 0.08319919906953027, 0.01604649102099136,
    0.001815672680851013, 9.459829174465714e-05,
]  # fmt: skip
_BELOW = [
    1.0, 1.833606539798416, 1.499726114816368, 0.7121649609765166, 0.2131241344555962,
    0.04045824618324738, 0.004551271447099929, 0.0002371219025573144,
]  # fmt: skip


# For the same bias, a symmetric kernel may reach this many times as far as a one-sided one.
_WIDER = 1.5


@jax.custom_jvp
def normal_cdf(x: Array) -> Array:
    """Three times as fast as `ndtr`, and a much smaller program."""
    far = jnp.minimum(jnp.abs(x), 40)
    tail = el.exp(-far * far / 2) * el.polynomial(far, _ABOVE) / el.polynomial(far, _BELOW)
    return jnp.where(x < 0, tail, 1 - tail)


normal_cdf.defjvps(lambda dx, _, x: dx * (el.exp(-x * x / 2) / math.sqrt(2 * math.pi)))


def deviation(variance: Array) -> Array:
    """A standard deviation that is safe to divide by."""
    return jnp.sqrt(variance + tiny())


def log_level(level: Array) -> Array:
    """The log of a strike, which may be zero or less."""
    return jnp.log(jnp.where(level > 1e-30, level, 1e-30))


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
    return second_order_term(x, kernel)


def smooth_ramp(x: Array, width: Array) -> Array:
    """max(x, 0), where the paths' density is smooth on both sides of zero.

    A symmetric kernel of the fourth order then gives the kink a tenth of the variance.
    """
    square = (x / (_WIDER * width)) ** 2
    kernel = jnp.where(square < 1, (3 + square * (7 * square - 10)) / (_WIDER * width), 0)
    return jnp.where(x <= 0, 0, x) + second_order_term(x, 15 / 32 * kernel)


def ramp(x: Array, width: Array, side: Array | float = -1.0) -> Array:
    """max(x, 0), with its `kink`."""
    return jnp.where(x <= 0, 0, x) + kink(x, width, side)


def step(x: Array, width: Array) -> Array:
    """1 where x > 0 and else 0, with the derivatives of a Gaussian kernel of the fourth order."""
    place = jnp.clip(x / lax.stop_gradient(jnp.where(width > 0, width, 1)), -30, 30)
    smooth = normal_cdf(place) + place * el.exp(-place * place / 2) / math.sqrt(8 * math.pi)
    return (x > 0) + jnp.where(width > 0, smooth - lax.stop_gradient(smooth), 0)


def bandwidth(variance: Array) -> Array:
    """The width of a `kink` in a log price that has this variance."""
    return root(variance) / 2
