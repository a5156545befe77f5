"""What the parts of the model share when they step along a path.

Path steps are differentiated in forward mode, where one `where` is enough to discard a NaN. Those
of local leverage are run backwards too, so even what they discard must have a finite derivative.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.execution.kernels import by_platform

UNDRAWN = 0.002
"""The share of the variance that is left to the Gaussian term, where the volatility reads the spot
and does not see it. It moves the smile's skew by this share, and lets every payoff smooth its steps
as it does in other models."""

# Andersen's psi_c, at which the quadratic law gives way to the exponential.
_CRITICAL_PSI = 1.5
# (1 - tanh(y / 2) / (y / 2)) / y^2, in powers of y^2.
_BRIDGE_SERIES = [1 / 12, -1 / 120, 17 / 20160, -31 / 362880, 691 / 79833600]


class Draw(NamedTuple):
    """One random number as the same quantile of three laws."""

    uniform: Array
    normal: Array
    exponential: Array


def tiny() -> float:
    """A variance too small to matter, whose inverse can still be differentiated twice."""
    return float(el.precision().eps) ** 1.65


def in_regime(parameter: Array, regime: Array) -> Array:
    """Each path's value of a parameter that may switch."""
    if parameter.size == 1:
        return parameter.reshape(())
    if parameter.size > 6:
        return parameter.at[regime].get(mode="promise_in_bounds")
    value = parameter[0]  # A few selections vectorise, which a gather does not.
    for index in range(1, parameter.size):
        value = jnp.where(regime == index, parameter[index], value)
    return value


@jax.custom_jvp
def root(x: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(x <= 0, 0, jnp.sqrt(x))


root.defjvps(lambda tangent, _, x: tangent * jnp.where(x <= 0, 0, 0.5 / jnp.sqrt(x)))


@jax.custom_jvp
def rough_log(x: Array) -> Array:
    """The logarithm of a positive number, to 2e-9: ample for a path, and three times as fast.

    The mantissa's is a Pade approximant. XLA does not repeat a final division in its readers.
    """
    return by_platform(_pade_log, jnp.log, x)


def _pade_log(x: Array) -> Array:
    digits, whole = jnp.finfo(x.dtype).nmant, jnp.dtype(f"int{8 * x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, whole)
    power = (bits - np.array(math.sqrt(0.5), x.dtype).view(whole)) >> digits
    z = lax.bitcast_convert_type(bits - (power << digits), x.dtype) - 1
    above, below = el.polynomial(z, [420, 630, 260, 25]), el.polynomial(z, [420, 840, 540, 120, 6])
    return (power.astype(jnp.int32).astype(x.dtype) * math.log(2) * below + z * above) / below


rough_log.defjvps(lambda tangent, _, x: tangent / x)


def second_order_term(x: Array, curvature: Array) -> Array:
    """Zero, with zero slope in x but the given second derivative. It stands in for a kink's."""
    return lax.stop_gradient(curvature / 2) * (x - lax.stop_gradient(x)) ** 2


def skewed_growth(linear: Array, square: Array, normal: Array) -> Array:
    """a Z + b Z^2, less log E[exp of that] = (log c + c a^2) / 2, with c = 1 / (1 - 2 b)."""
    square = jnp.clip(square, -0.2, 0.2)
    c = 1 / (1 - 2 * square)
    return linear * normal + square * normal**2 - (rough_log(c) + c * linear**2) / 2


def inverse_gaussian(mean: Array, slope: Array, first: Draw, second: Draw) -> tuple[Array, Array]:
    """The first time I at which I = mean + slope Z, for a Brownian motion Z at I; and that Z.

    Z^2 / I is the square of a normal (Michael, Schucany and Haas 1976). Of its two roots, the later
    is the less likely, so a normal that would give it is sometimes turned round.
    """
    half = slope * jnp.abs(first.normal) / 2
    later = half + jnp.sqrt(half * half + mean)
    keeps = (first.normal > 0) & (second.uniform * (mean + later * later) < 2 * mean)
    width = jnp.where(keeps, later, mean / later)
    return width * width, jnp.where(keeps, width, -width) * jnp.abs(first.normal)


class MeanReversion:
    """The coefficients of a step `dt` of dx = kappa (theta - x) dt + noise, from x to x'.

        E[x'] = x decay + theta reverted,    decay = exp(-kappa dt) = 1 - reverted
        int x dt = weight (x + x') + theta dt unexplained,    weight = tanh(kappa dt / 2) / kappa

    The second is the trapezoid rule, made exact in the mean. For a Gaussian process it is the mean
    given both ends (Glasserman 2004, "Monte Carlo methods in financial engineering", section 3.3).

    Attributes:
        unexplained: 1 - 2 weight / dt, the share of the noise's variance that x' does not reveal.
        bridge: `unexplained` / (kappa dt)^2. Given both ends, the integral of a process with
            the volatility sigma has the variance sigma^2 dt^3 `bridge`.
        duration: `reverted` / kappa.
    """

    def __init__(self, kappa: Array, dt: Array) -> None:
        y = kappa * dt
        self.dt, self.decay = dt, el.exp(-y)
        rising = y * (1 + self.decay)
        direct = (rising - 2 * (1 - self.decay)) / (rising * y * y)
        self.bridge = jnp.where(y < 0.4, el.polynomial(y * y, _BRIDGE_SERIES), direct)
        self.unexplained = y * y * self.bridge
        self.weight = dt * (1 - self.unexplained) / 2
        self.duration = self.weight * (1 + self.decay)
        self.reverted = kappa * self.duration  # 1 - decay, without the cancellation

    def mean(self, start: Array, theta: Array) -> Array:
        return start * self.decay + theta * self.reverted

    def integral(self, start: Array, end: Array, theta: Array) -> Array:
        return self.weight * (start + end) + theta * self.dt * self.unexplained


class QuadraticExponential:
    """A step of dx = kappa (theta - x) dt + xi sqrt(x) dW with the exact mean m and variance s^2.

    This is the scheme of Andersen (2008, "Simple and efficient simulation of the Heston stochastic
    volatility model", section 3.2). With psi = s^2 / m^2, a normal Z and its quantile U,

        x' = a (b + Z)^2                               if psi <= 1.5,
        x' = max(log((1 - p) / (1 - U)), 0) / beta     otherwise,

    where p = (psi - 1) / (psi + 1) is the chance of ending at zero, and beta = (1 - p) / m.

    It is kept as x' = m + xi `innovation`, so that it holds at xi = 0. The quadratic law's
    innovation is `linear` Z + `square` (Z^2 - 1), with xi `linear` = 2 a b and xi `square` = a.
    """

    def __init__(
        self, start: Array, theta: Array, xi: Array, over: MeanReversion, draw: Draw
    ) -> None:
        m = over.mean(start, theta)
        m = jnp.where(m < tiny(), tiny(), m)
        inverse_m = 1 / m
        variance = over.duration * (start * over.decay + theta * over.reverted / 2)  # s^2 / xi^2
        psi = xi * xi * (variance * inverse_m) * inverse_m
        self.is_quadratic = psi <= _CRITICAL_PSI

        # The two moments give a b^2 = m r and a = m (1 - r).
        r = jnp.sqrt(1 - psi / 2)
        share = variance / (1 + r)
        self.linear, self.square = root(2 * r * share), xi / 2 * share * inverse_m
        quadratic = self.linear * draw.normal + self.square * (draw.normal**2 - 1)

        odds = (psi - 1) / 2  # p / (1 - p)
        self.m, self.xi, self.inverse_beta = m, xi, m * (1 + odds)
        log = -rough_log((1 - draw.uniform) * (1 + odds))
        # The kink at zero has a second derivative that no path sees. The paths that end at zero
        # carry it, each its share, and their values and first derivatives stay zero.
        exponential = self.inverse_beta * jnp.where(log > 0, log, second_order_term(log, 1 / odds))

        self.innovation = jnp.where(self.is_quadratic, quadratic, (exponential - m) * (1 / xi))
        end = jnp.where(self.is_quadratic, m + xi * quadratic, exponential)
        self.end = jnp.where(end < 0, 0, end)

    def cumulant(self, u: Array) -> Array:
        """log E[exp(u innovation)], or NaN where the step is too long for it to exist.

        With c = 1 / (1 - 2 u square), it is (log c + c (u linear)^2) / 2 - u square for the
        quadratic law. With A = u / xi and c = 1 / (1 - A / beta), it is log(1 + A m c) - A m for
        the exponential.
        """
        a = u / self.xi
        c = 1 / (1 - jnp.where(self.is_quadratic, 2 * u * self.square, a * self.inverse_beta))
        log = rough_log(jnp.where(self.is_quadratic, c, 1 + a * self.m * c))
        quadratic = (log + c * (u * self.linear) ** 2) / 2 - u * self.square
        return jnp.where(c > 0, jnp.where(self.is_quadratic, quadratic, log - a * self.m), jnp.nan)
