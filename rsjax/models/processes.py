"""Processes for the short rate and the jump intensity."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, scalar, switching, warn_if_percent
from rsjax._numerics import elementary as el
from rsjax.models.exponent import Exponent, Riccati, Term, by_regime
from rsjax.models.part import Factor, Level, parameter
from rsjax.models.schemes import Draw, MeanReversion, QuadraticExponential, in_regime, root


class Process(Level):
    """A level x(t) that the transform meets only through its integral."""

    noises: ClassVar[int] = 0
    """How many random numbers a step along a path takes."""

    @abc.abstractmethod
    def exponent(self, weight: Array) -> Exponent:
        """The exponent of E[exp(weight * int x dt)]."""

    @abc.abstractmethod
    def initial_level(self) -> Array:
        """Today's level: one number, or one per regime."""

    @abc.abstractmethod
    def step(
        self, level: Array, regime: Array, dt: Array, draws: Sequence[Draw]
    ) -> tuple[Array, Array]:
        """The level after a step in one regime, and its integral over the step."""

    def mean_level(self, level: Array, regime: Array, dt: Array) -> Array:
        """As an intensity, the expected average level over the coming step."""
        return in_regime(self.initial_level(), regime)

    def at_least(self, floor: float) -> Self:
        """As an intensity, the process with a start of at least `floor`."""
        return self


class Constant(Process):
    """A level that changes only with the regime. Users write the bare number."""

    level: Array

    def exponent(self, weight: Array) -> Exponent:
        return Exponent(by_regime(self.level, weight) * weight)

    def initial_level(self) -> Array:
        return self.level

    def step(
        self, level: Array, regime: Array, dt: Array, draws: Sequence[Draw]
    ) -> tuple[Array, Array]:
        return level, in_regime(self.level, regime) * dt

    def at_least(self, floor: float) -> Self:
        return self._with(level=jnp.maximum(self.level, floor))


def as_process(value: Array | Process) -> Process:
    return value if isinstance(value, Process) else Constant(value)


class CIR(Process):
    """dx = kappa (theta - x) dt + xi sqrt(x) dW. `theta` may switch.

    >>> rs.Model(rs.BlackScholes(0.2), rate=rs.CIR(0.02, kappa=0.5, theta=0.04, xi=0.1)).factors
    ('rate',)
    """

    initial: Array = parameter(0.0, 50.0, unit=0.05, starts=(0.2, 3.0), state=True)
    kappa: Array = parameter(0.01, 50.0, unit=0.3, starts=(0.7, 10.0))
    theta: Array = parameter(0.0, 50.0, unit=0.05, starts=(0.1, 3.0))
    xi: Array = parameter(0.0, 10.0, unit=0.3, starts=(0.2, 2.0))
    file_name: ClassVar[str] = "cir"
    held_as: ClassVar[tuple[str, ...]] = ("rate",)  # The ranges are those of an intensity.
    noises: ClassVar[int] = 1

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

    def initial_level(self) -> Array:
        return self.initial

    def factor(self) -> Factor:
        return Factor(self.initial, self.kappa, self.theta, xi=self.xi)

    def step(
        self, level: Array, regime: Array, dt: Array, draws: Sequence[Draw]
    ) -> tuple[Array, Array]:
        theta, over = in_regime(self.theta, regime), MeanReversion(self.kappa, dt)
        end = QuadraticExponential(level, theta, self.xi, over, draws[0]).end
        return end, over.integral(level, end, theta)

    def mean_level(self, level: Array, regime: Array, dt: Array) -> Array:
        theta, over = in_regime(self.theta, regime), MeanReversion(self.kappa, dt)
        return theta + (level - theta) * (1 - over.unexplained) * (1 + over.decay) / 2

    def steps_per_year(self) -> Array:
        return 12 + 4 * self.kappa

    def at_least(self, floor: float) -> Self:
        return self._with(initial=jnp.maximum(self.initial, floor))


class HullWhite(Process):
    """dr = alpha (beta - r) dt + sigma dW. `beta` and `sigma` may switch.

    >>> rs.HullWhite(r0=0.03, alpha=0.2, beta=[0.04, 0.01], sigma=0.01)
    HullWhite(r0=0.03, alpha=0.2, beta=[0.04, 0.01], sigma=0.01)
    """

    r0: Array = parameter(fitted=False)
    alpha: Array = parameter(0.01, 2.0, unit=0.1, starts=(0.1, 1.0))
    beta: Array = parameter(-0.02, 0.12, unit=0.03, starts=(0.0, 0.06))
    sigma: Array = parameter(0.0, 0.03, unit=0.02, starts=(0.005, 0.02))
    file_name: ClassVar[str] = "hull_white"
    noises: ClassVar[int] = 2

    def __init__(self, r0: Numbers, alpha: Numbers, beta: Numbers, sigma: Numbers) -> None:
        self.r0 = scalar("r0", r0)
        self.alpha = scalar("alpha", alpha, at_least=0)
        self.beta = switching("beta", beta)
        self.sigma = switching("sigma", sigma, at_least=0)
        for name in ("beta", "sigma"):
            warn_if_percent(name, getattr(self, name), 1, "a decimal: for 1%, write 0.01")

    def exponent(self, weight: Array) -> Exponent:
        drift = _Duration(by_regime(self.alpha * self.beta, weight), self.r0, weight, self.alpha)
        noise = _Convexity(by_regime(self.sigma**2 / 2, weight), jnp.zeros(()), weight, self.alpha)
        return Exponent(jnp.zeros_like(weight), (drift, noise))

    def initial_level(self) -> Array:
        return self.r0

    def factor(self) -> Factor:
        return Factor(self.r0, self.alpha, self.beta, sigma=self.sigma)

    def step(
        self, level: Array, regime: Array, dt: Array, draws: Sequence[Draw]
    ) -> tuple[Array, Array]:
        """Exact: the end is Gaussian, and so is the integral given the end."""
        beta, sigma = in_regime(self.beta, regime), in_regime(self.sigma, regime)
        over = MeanReversion(self.alpha, dt)
        spread = root(over.duration * (1 + over.decay) / 2)
        end = over.mean(level, beta) + sigma * spread * draws[0].normal
        bridge = sigma * dt * root(dt * over.bridge) * draws[1].normal
        return end, over.integral(level, end, beta) + bridge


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
        small = y.real < 1e-5  # The adjoint gives real numbers as complex ones.
        far = jnp.where(small, 1, y)
        share = -jnp.where(small, y * (1 / 2 - y / 6) - 1, el.expm1(-far)) / far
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
