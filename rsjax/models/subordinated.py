"""Brownian motion with a drift, run on a random clock G: X_t = theta G_t + sigma W(G_t)."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr, ndtr, ndtri

from rsjax._core.checks import Numbers, show, switching, warn_if_percent
from rsjax._numerics import elementary as el
from rsjax.models.levy import Levy
from rsjax.models.part import parameter

# How far within the limit of a finite forward a calibration stays, as a share.
_MARGIN = 1e-3


class _Subordinated(Levy):
    """Given its clock, the law is Gaussian."""

    has_smooth_sample: ClassVar[bool] = True

    def sample(self, key: Array, time: Array) -> Array:
        """A draw of X after `time` years."""
        first, second = jax.random.split(key)
        mean, variance = self._normal_mixture(first, time)
        return mean + jnp.sqrt(variance + 1e-30) * jax.random.normal(second)

    def _envelope(self, z: Array) -> Array:
        return self._psi(z).real


class VarianceGamma(_Subordinated):
    """The clock is a gamma process with mean t and variance `nu` t (Madan, Carr and Chang 1998).

        psi(z) = -log(1 - nu (theta z + sigma^2 z^2 / 2)) / nu

    Everything may switch. For the pure law, give the model `BlackScholes(0)`.

    >>> model = rs.Model(rs.BlackScholes(0), jumps=rs.VarianceGamma(0.12, 0.2, -0.14), rate=0.1)
    >>> print(f"{rs.price(model, rs.European(90, 1.0), 100.0):.5f}")
    19.09935
    """

    sigma: Array = parameter(0.005, 3.0, unit=0.05, starts=(0.3, 1.0), power=1)
    nu: Array = parameter(0.002, 20.0, unit=0.02, starts=(0.05, 1.5))
    theta: Array = parameter(-5.0, 2.0, unit=0.1, starts=(-1.8, -0.1), power=1)
    file_name: ClassVar[str] = "variance_gamma"

    def __init__(self, sigma: Numbers, nu: Numbers, theta: Numbers) -> None:
        self.sigma = switching("sigma", sigma, at_least=0)
        warn_if_percent("sigma", self.sigma, 5, "a decimal: for 20%, write 0.2")
        self.nu = switching("nu", nu, above=0)
        self.theta = switching("theta", theta)

    def _check_law(self) -> None:
        sigma, nu, theta = map(np.asarray, (self.sigma, self.nu, self.theta))
        if np.any((growth := nu * (theta + sigma**2 / 2)) >= 1):
            raise ValueError(
                f"{self!r} has no finite forward: nu (theta + sigma^2 / 2) must be below 1, "
                f"got {show(growth)}"
            )

    def exponent(self, z: Array) -> Array:
        return -el.log1p(-self.nu * z * (self.theta + self.sigma**2 / 2 * z)) / self.nu

    def _strip(self) -> tuple[Array, Array]:
        # X is the difference of two gamma processes, and these are their scales.
        middle = self.theta * self.nu / 2
        half_gap = jnp.sqrt(middle**2 + self.sigma**2 * self.nu / 2)
        falls, rises = half_gap - middle, half_gap + middle
        return -(1 - 1e-6) / jnp.maximum(falls, 1e-30), (1 - 1e-6) / jnp.maximum(rises, 1e-30)

    def long_run_variance(self) -> Any:
        return self.sigma**2 + self.nu * self.theta**2

    def nearest_valid(self) -> Self:
        most = (1 - _MARGIN) / self.nu - self.sigma**2 / 2
        return self._with(theta=self.theta.clip(max=most if self.theta.ndim else most.min()))

    def _normal_mixture(self, key: Array, time: Array) -> tuple[Array, Array]:
        clock = self.nu * _gamma(key, time / self.nu)
        return self.theta * clock, self.sigma**2 * clock

    def _least_variance(self, time: Array) -> Array:
        # For a gamma law of shape a, P(G < x) <= x^a / Gamma(a + 1).
        shape = time[..., None] / self.nu
        quantile = jnp.exp((np.log(0.05) + gammaln(shape + 1)) / shape)
        return (self.sigma**2 * quantile / shape).min(axis=-1)


class NormalInverseGaussian(_Subordinated):
    """The clock is inverse Gaussian, with the drift `beta` (Barndorff-Nielsen 1997).

        psi(z) = delta (sqrt(alpha^2 - beta^2) - sqrt(alpha^2 - (beta + z)^2))

    `alpha` thins both tails, `beta` skews them and `delta` scales. Everything may switch.

    >>> law = rs.NormalInverseGaussian(alpha=15, beta=-5, delta=0.5)
    >>> print(f"{rs.moments(rs.Model(rs.BlackScholes(0), jumps=law), 1.0).variance:.4f}")
    0.0398
    """

    alpha: Array = parameter(0.6, 300.0, unit=1.0, starts=(1.5, 5.0), power=-1)
    beta: Array = parameter(-250.0, 100.0, unit=1.0, starts=(-1.4, -0.2), power=-1)
    delta: Array = parameter(0.001, 20.0, unit=0.02, starts=(0.2, 2.0), power=1)
    file_name: ClassVar[str] = "normal_inverse_gaussian"

    def __init__(self, alpha: Numbers, beta: Numbers, delta: Numbers) -> None:
        self.alpha = switching("alpha", alpha, above=0)
        self.beta = switching("beta", beta)
        self.delta = switching("delta", delta, at_least=0)

    def _check_law(self) -> None:
        alpha, beta = np.asarray(self.alpha), np.asarray(self.beta)
        if np.any(np.abs(beta) >= alpha):
            raise ValueError(f"alpha must be above |beta|, got {self!r}")
        if np.any(beta + 1 >= alpha):
            raise ValueError(f"{self!r} has no finite forward: alpha must be above beta + 1")

    def exponent(self, z: Array) -> Array:
        # The difference of the two roots, as a quotient that does not cancel.
        tilted = el.sqrt((self.alpha - self.beta - z) * (self.alpha + self.beta + z))
        return self.delta * z * (2 * self.beta + z) * el.reciprocal(self._gamma() + tilted)

    def _gamma(self) -> Array:
        return ((self.alpha - self.beta) * (self.alpha + self.beta)) ** 0.5

    def _strip(self) -> tuple[Array, Array]:
        return -self.alpha - self.beta, self.alpha - self.beta

    def long_run_variance(self) -> Any:
        return self.delta * self.alpha**2 / self._gamma() ** 3

    def nearest_valid(self) -> Self:
        least = (1 + _MARGIN) * (abs(self.beta + 0.5) + 0.5)
        return self._with(alpha=self.alpha.clip(min=least if self.alpha.ndim else least.max()))

    def _normal_mixture(self, key: Array, time: Array) -> tuple[Array, Array]:
        scale, gamma = self.delta * time, self._gamma()
        clock = scale / gamma * _inverse_gaussian(key, jnp.maximum(scale * gamma, 1e-12))
        return self.beta * clock, clock

    def _least_variance(self, time: Array) -> Array:
        # The clock is when gamma s + W(s) first reaches delta t, and W seldom passes 2 sqrt(s).
        level = self.delta * time[..., None]
        quantile = (level / (1 + jnp.sqrt(1 + self._gamma() * level))) ** 2
        return quantile.min(axis=-1) / time


def _gamma(key: Array, shape: Array) -> Array:
    """A draw with unit scale, by Marsaglia and Tsang (2000), at `shape` + 1 and then thinned.

    Unlike `jax.random.gamma`, it vectorises on a CPU. The derivative is taken at a fixed quantile.
    """
    d = lax.stop_gradient(shape) + 2 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = carry[0] + 1
        u, v = jax.random.uniform(jax.random.fold_in(key, count), (2,), minval=1e-30)
        z = ndtri(v)
        cube = (1 + z / jnp.sqrt(9 * d)) ** 3
        return count, d * cube, jnp.log(u) < z * z / 2 + d * (1 - cube + jnp.log(cube))

    start = jnp.int32(0), d, jnp.isnan(d)
    _, draw, _ = lax.while_loop(lambda carry: ~carry[2] & (carry[0] < 100), attempt, start)
    thinning = jax.random.uniform(jax.random.fold_in(key, 0), minval=1e-30)
    return _at_its_quantile(shape + 1, draw) * el.exp(jnp.log(thinning) / shape)


@jax.custom_jvp
def _at_its_quantile(shape: Array, draw: Array) -> Array:
    """A gamma `draw`, which moves with the shape."""
    return draw


@_at_its_quantile.defjvp
def _at_its_quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    draw = _at_its_quantile(*primals)
    return draw, tangents[0] * lax.random_gamma_grad(primals[0], draw)


def _inverse_gaussian(key: Array, shape: Array) -> Array:
    """A draw with mean 1, by Michael, Schucany and Haas (1976).

    Their choice between two roots is a step in `shape`. So the derivative is taken at a fixed
    quantile instead: dx = -dF / f, for the distribution function F and the density f.
    """
    first, second = jax.random.split(key)
    fixed = lax.stop_gradient(shape)
    half = jax.random.normal(first) ** 2 / (2 * fixed)
    larger = 1 + half + jnp.sqrt(half * (half + 2))
    x = jnp.where(jax.random.uniform(second) * (1 + larger) < 1, larger, 1 / larger)
    slope = jnp.sqrt(shape / x)
    quantile = ndtr(slope * (x - 1)) + jnp.exp(2 * shape + log_ndtr(-slope * (x + 1)))
    density = lax.stop_gradient(slope / x * jnp.exp(-((slope * (x - 1)) ** 2) / 2))
    return x - (quantile - lax.stop_gradient(quantile)) * np.sqrt(2 * np.pi) / density
