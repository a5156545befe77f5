"""The diffusions of Black and Scholes, and of Heston."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, scalar, switching, warn_if_percent
from rsjax._numerics import elementary as el
from rsjax.models.diffusion import Diffusion
from rsjax.models.equation import DiffusionStep, Place
from rsjax.models.exponent import Exponent, Riccati, by_regime
from rsjax.models.part import Factor, parameter
from rsjax.models.schemes import Draw, MeanReversion, QuadraticExponential, in_regime


class BlackScholes(Diffusion):
    """A volatility `sigma`, which may switch.

    >>> rs.BlackScholes([0.15, 0.35])
    BlackScholes(sigma=[0.15, 0.35])
    """

    sigma: Array = parameter(0.01, 5.0, unit=0.05, starts=(0.35, 1.4), power=1)
    file_name: ClassVar[str] = "black_scholes"

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = switching("sigma", sigma, at_least=0)
        # A fitted crisis regime may stand on its bound of 5.
        least = 5 if self.sigma.size == 1 else 5.01
        warn_if_percent("sigma", self.sigma, least, "a decimal: for 20%, write 0.2")

    def exponent(self, z: Array, maturity: Array, *, envelope: bool = False) -> Exponent:
        return Exponent(by_regime(self.sigma**2 / 2, z) * z * (z - 1))

    def moment_limits(self, maturity: Array) -> None:
        return None

    @property
    def has_state(self) -> bool:
        return False

    def initial_variance(self) -> Array:
        return self.sigma**2

    def average_variance(self, regime: Array, time: Array, spot: Array) -> Array:
        return in_regime(self.sigma**2, regime) + jnp.zeros_like(time)

    def mean_variance(self, horizon: float, spot: float = 0.0) -> Any:
        return self.sigma**2

    def least_decay(self, frequency: float, time: float) -> float:
        return (float(np.asarray(self.sigma).min()) * frequency) ** 2 * time / 2

    def shift_volatility(self, shift: Array) -> Self:
        return self._with(sigma=self.sigma + shift)

    def step(
        self, variance: Array, regime: Array, dt: Array, draws: Sequence[Draw], place: Place
    ) -> DiffusionStep:
        total = in_regime(self.sigma**2, regime) * dt
        return DiffusionStep(variance, jnp.zeros(()), total, total)

    @property
    def noises(self) -> int:
        return 0

    def first_state(self, regime: Array) -> tuple[()]:
        return ()

    def variance_at(self, state: Any, regime: Array, place: Place) -> Array:
        return in_regime(self.sigma**2, regime)

    def conditional_share(self) -> Array:
        return jnp.ones(())

    def steps_per_year(self) -> Array:
        return jnp.zeros(())


class Heston(Diffusion):
    """dv = kappa (theta - v) dt + xi sqrt(v) dW, with correlation `rho` to the price.

    All but `v0` may switch, though the methods that use the transform take only a switching
    `theta`. The Feller condition is not required.

    >>> rs.Heston(v0=0.04, kappa=2, theta=[0.03, 0.1], xi=0.6, rho=-0.7)
    Heston(v0=0.04, kappa=2, theta=[0.03, 0.1], xi=0.6, rho=-0.7)
    """

    v0: Array = parameter(1e-4, 25.0, unit=0.002, starts=(0.4, 1.4), power=2, state=True)
    kappa: Array = parameter(0.01, 50.0, unit=0.3, starts=(0.5, 20.0))
    theta: Array = parameter(1e-4, 25.0, unit=0.01, starts=(0.15, 1.8), power=2)
    xi: Array = parameter(0.01, 10.0, unit=0.2, starts=(1.0, 5.0), power=1)
    rho: Array = parameter(-0.99, 0.99, unit=0.5, starts=(-0.85, -0.2))
    file_name: ClassVar[str] = "heston"

    def __init__(
        self, v0: Numbers, kappa: Numbers, theta: Numbers, xi: Numbers, rho: Numbers
    ) -> None:
        self.v0 = scalar("v0", v0, at_least=0)
        warn_if_percent("v0", self.v0, 4, "a variance: for a volatility of 20%, write 0.04")
        self.kappa = switching("kappa", kappa, at_least=0)
        self.theta = switching("theta", theta, at_least=0)
        self.xi = switching("xi", xi, at_least=0)
        self.rho = switching("rho", rho, at_least=-1, at_most=1, hint=": it is a correlation")

    def least_decay(self, frequency: float, time: float) -> float:
        terms = self.v0, self.kappa, self.theta, self.xi, self.rho
        v0, kappa, theta, xi, rho = (min(np.asarray(x).ravel().tolist()) for x in terms)
        # The transform is normal at first, and then falls exponentially.
        length = 2 / (frequency * time) + xi / max(1 - rho**2, 1e-12) ** 0.5
        return (v0 + kappa * theta * time) * frequency / (length + 2 * kappa / frequency)

    def why_not_affine(self) -> str | None:
        names = [name for name in ("kappa", "xi", "rho") if getattr(self, name).size > 1]
        if not names:
            return None
        return (
            f"with a switching {' and '.join(names)} the model is not affine, and has no transform"
        )

    def exponent(self, z: Array, maturity: Array, *, envelope: bool = False) -> Exponent:
        if reason := self.why_not_affine():
            raise ValueError(f"this needs the characteristic function, but {reason}")
        term = Riccati(
            z * (z - 1) / 2,
            self.kappa - self.rho * self.xi * z,
            self.xi**2 / 2,
            loading=self.kappa * self.theta,
            initial=self.v0,
        )
        return Exponent(jnp.zeros_like(z), (term,))

    def moment_limits(self, maturity: Array) -> None:
        return None

    def initial_variance(self) -> Array:
        return self.v0

    def average_variance(self, regime: Array, time: Array, spot: Array) -> Array:
        return self.mean_step(self.v0, regime, time)[1] / time

    def mean_variance(self, horizon: float, spot: float = 0.0) -> Any:
        decay = np.maximum(self.kappa, 1e-12) * horizon
        return self.theta + (self.theta - self.v0) * np.expm1(-decay) / decay

    def factor(self) -> Factor:
        return Factor(self.v0, self.kappa, self.theta, xi=self.xi, rho=self.rho)

    def shift_volatility(self, shift: Array) -> Self:
        return self._with(v0=shifted_variance(self.v0, shift))

    @property
    def noises(self) -> int:
        return 1

    def first_state(self, regime: Array) -> Array:
        return self.v0

    def variance_at(self, state: Array, regime: Array, place: Place) -> Array:
        return state

    def step(
        self, variance: Array, regime: Array, dt: Array, draws: Sequence[Draw], place: Place
    ) -> DiffusionStep:
        """Andersen's (2008) quadratic-exponential step, with his martingale correction.

        Let I = int v dt. Integrating the variance's equation (Broadie and Kaya 2006) gives

            int sqrt(v) dW = (v' - v - kappa theta dt + kappa I) / xi = (1 + kappa weight) e,

        for the innovation e = (v' - E[v']) / xi. That explains the share R of the price's variance,
        about rho^2, and leaves a Gaussian term of variance (1 - R) I. The log of the expected price
        moves by rho int sqrt(v) dW - R I / 2, which is u e and a constant. The correction chooses
        the constant that keeps the martingale: -log E[exp(u e)].
        """
        kappa, theta, xi, rho = (
            in_regime(x, regime) for x in (self.kappa, self.theta, self.xi, self.rho)
        )
        over = MeanReversion(kappa, dt)
        moved = QuadraticExponential(variance, theta, xi, over, draws[0])
        integral = over.integral(variance, moved.end, theta)
        explained = rho**2 * (1 - over.unexplained)
        u = rho * (1 + kappa * over.weight) - explained * xi * over.weight / 2
        return DiffusionStep(
            state=moved.end,
            growth=u * moved.innovation - moved.cumulant(u),
            conditional_variance=(1 - explained) * integral,
            integrated_variance=integral,
            skew=rho * xi * dt,
        )

    def mean_step(self, variance: Array, regime: Array, dt: Array) -> tuple[Array, Array]:
        """The mean of the variance after `step`, and of its integral. Both are linear in it."""
        theta = in_regime(self.theta, regime)
        over = MeanReversion(in_regime(self.kappa, regime), dt)
        end = over.mean(variance, theta)
        return end, over.integral(variance, end, theta)

    def steps_per_year(self) -> Array:
        level = jnp.maximum((self.v0 + self.theta.mean()) / 2, 1e-3)
        return jnp.max(16 + 4 * self.kappa + self.xi**2 / level)

    def conditional_share(self) -> Array:
        return jnp.min(1 - self.rho**2)


def shifted_variance(variance: Array, shift: Array) -> Array:
    # Expanded, so that the derivative by the variance stays finite at zero.
    return variance + shift * (2 * jnp.sqrt(jnp.maximum(variance, el.precision().tiny)) + shift)
