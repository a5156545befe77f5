"""Processes for the short rate and the jump intensity."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from rsjax import elementary as el
from rsjax.checks import Numbers, scalar, switching
from rsjax.models.exponent import Exponent, Riccati, Term, by_regime
from rsjax.pytree import Node


class Process(Node):
    """A level x(t) that the transform meets only through its integral."""

    has_state: ClassVar[bool] = True
    """Whether the level is a factor of its own, and not just a function of the regime."""

    @abc.abstractmethod
    def exponent(self, weight: Array) -> Exponent:
        """The exponent of E[exp(weight * int x dt)]."""

    def at_least(self, floor: float) -> Self:
        """As an intensity, the process with a start of at least `floor`."""
        return self


class Constant(Process):
    """A level that changes only with the regime. Users write the bare number."""

    level: Array
    has_state: ClassVar[bool] = False

    def exponent(self, weight: Array) -> Exponent:
        return Exponent(by_regime(self.level, weight) * weight)

    def at_least(self, floor: float) -> Self:
        return self._with(level=jnp.maximum(self.level, floor))


def as_process(value: Array | Process) -> Process:
    return value if isinstance(value, Process) else Constant(value)


class CIR(Process):
    """dx = kappa (theta - x) dt + xi sqrt(x) dW. `theta` may switch."""

    initial: Array
    kappa: Array
    theta: Array
    xi: Array

    def __init__(self, initial: Numbers, kappa: Numbers, theta: Numbers, xi: Numbers) -> None:
        self.initial = scalar("initial", initial, at_least=0)
        self.kappa = scalar("kappa", kappa, at_least=0)
        self.theta = switching("theta", theta, at_least=0)
        self.xi = scalar("xi", xi, at_least=0)

    def exponent(self, weight: Array) -> Exponent:
        term = Riccati(
            weight,
            self.kappa,
            self.xi**2 / 2,
            loading=self.kappa * self.theta,
            initial=self.initial,
        )
        return Exponent(jnp.zeros_like(weight), (term,))

    def at_least(self, floor: float) -> Self:
        return self._with(initial=jnp.maximum(self.initial, floor))


class HullWhite(Process):
    """dr = alpha (beta - r) dt + sigma dW. `beta` and `sigma` may switch."""

    r0: Array
    alpha: Array
    beta: Array
    sigma: Array

    def __init__(self, r0: Numbers, alpha: Numbers, beta: Numbers, sigma: Numbers) -> None:
        self.r0 = scalar("r0", r0)
        self.alpha = scalar("alpha", alpha, at_least=0)
        self.beta = switching("beta", beta)
        self.sigma = switching("sigma", sigma, at_least=0)

    def exponent(self, weight: Array) -> Exponent:
        drift = _Duration(by_regime(self.alpha * self.beta, weight), self.r0, weight, self.alpha)
        noise = _Convexity(by_regime(self.sigma**2 / 2, weight), jnp.zeros(()), weight, self.alpha)
        return Exponent(jnp.zeros_like(weight), (drift, noise))


def _decay_series(y: Array, coefficients: list[float], direct: Callable[[Array], Array]) -> Array:
    """`direct(y)`, or near zero, where that cancels, its series in -y."""
    small = y < 0.1
    series = el.polynomial(-jnp.where(small, y, 0), coefficients)
    return jnp.where(small, series, direct(jnp.where(small, 1, y)))


class _Duration(Term):
    """D(t) = weight (1 - exp(-alpha t)) / alpha."""

    weight: Array
    alpha: Array

    def at(self, time: Array) -> Array:
        y = self.alpha * time
        small = y < 1e-5
        far = jnp.where(small, 1, y)
        share = -jnp.where(small, y * (1 / 2 - y / 6) - 1, jnp.expm1(-far)) / far
        return self.weight * (time * share)

    def integral(self, time: Array) -> Array:
        series = [1 / math.factorial(k + 2) for k in range(9)]
        share = _decay_series(self.alpha * time, series, lambda y: (y + jnp.expm1(-y)) / y**2)
        return self.weight * (time**2 * share)

    def speed(self) -> Array:
        return self.alpha


class _Convexity(_Duration):
    """D(t)^2."""

    def at(self, time: Array) -> Array:
        return super().at(time) ** 2

    def integral(self, time: Array) -> Array:
        series = [(2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(10)]
        share = _decay_series(
            self.alpha * time,
            series,
            lambda y: (y + 2 * jnp.expm1(-y) - jnp.expm1(-2 * y) / 2) / y**3,
        )
        return self.weight**2 * (time**3 * share)

    def speed(self) -> Array:
        return 2 * self.alpha
