"""The rough Heston model of El Euch and Rosenbaum (2019). With a = hurst + 1/2,

    v(t) = v0 + int (t - s)^(a - 1) / Gamma(a) [kappa (theta - v(s)) ds + xi sqrt(v(s)) dW(s)],
    log E[exp(z X)] = v0 I^(1 - a) h(T) + int kappa theta(s) h(T - s) ds,

where h = I^a (z (z - 1) / 2 - (kappa - rho xi z) h + xi^2 h^2 / 2).
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from rsjax._core.checks import Numbers, scalar, switching, warn_if_percent
from rsjax._numerics import elementary as el
from rsjax._numerics import fractional
from rsjax.models import own_transform
from rsjax.models.diffusion import Diffusion
from rsjax.models.diffusions import shifted_variance
from rsjax.models.equation import DiffusionStep, Place
from rsjax.models.exponent import Exponent, Interpolated
from rsjax.models.part import parameter
from rsjax.models.schemes import Draw, in_regime, inverse_gaussian, tiny

# The nodes and the sweeps of an envelope, which is right to a few percent.
_ENVELOPE = 5, 2
# The kernel is a mixture of exponentials, of which these speeds stand for all. One more stands for
# those that are slower, and those that are faster die within a step.
_SPACING = 1.1
_SPEEDS = 0.03 * np.exp(_SPACING * np.arange(15))


class RoughHeston(Diffusion):
    """Heston's model with a memory, whose variance has paths of the roughness `hurst`.

    At a `hurst` of 1/2 it is `Heston`. Only `theta` may switch.

    >>> rough = rs.RoughHeston(v0=0.04, kappa=0.3, theta=0.06, xi=0.35, rho=-0.7, hurst=0.1)
    >>> print(f"{rs.price(rs.Model(rough, rate=0.02), rs.European(100, 1.0), 100.0):.4f}")
    8.2531
    """

    v0: Array = parameter(1e-4, 25.0, unit=0.002, starts=(0.4, 1.4), power=2, state=True)
    kappa: Array = parameter(0.01, 50.0, unit=0.3, starts=(0.2, 5.0))
    theta: Array = parameter(1e-4, 25.0, unit=0.01, starts=(0.3, 2.5), power=2)
    xi: Array = parameter(0.01, 10.0, unit=0.2, starts=(1.0, 4.0), power=1)
    rho: Array = parameter(-0.99, 0.99, unit=0.5, starts=(-0.85, -0.2))
    hurst: Array = parameter(0.001, 0.5, unit=0.3, starts=(0.05, 0.45))
    file_name: ClassVar[str] = "rough_heston"
    has_smooth_paths: ClassVar[bool] = False
    path_bias: ClassVar[float] = 3e-4

    def __init__(
        self, v0: Numbers, kappa: Numbers, theta: Numbers, xi: Numbers, rho: Numbers, hurst: Numbers
    ) -> None:
        self.v0 = scalar("v0", v0, at_least=0)
        warn_if_percent("v0", self.v0, 4, "a variance: for a volatility of 20%, write 0.04")
        self.kappa, self.xi = scalar("kappa", kappa, at_least=0), scalar("xi", xi, at_least=0)
        self.theta = switching("theta", theta, at_least=0)
        self.rho = scalar("rho", rho, at_least=-1, at_most=1, hint=": it is a correlation")
        self.hurst = scalar("hurst", hurst, above=0, at_most=0.5, hint=": 1/2 is Heston's model")

    @property
    def is_exact(self) -> bool:
        return False

    def exponent(self, z: Array, maturity: Array, *, envelope: bool = False) -> Exponent:
        # The nearer to Heston's, the more sweeps it takes.
        enough = (self._nodes * (0.38 + 0.6 * self.hurst)).astype(int)
        size, sweeps = _ENVELOPE if envelope else (self._nodes, enough)
        a, shape = self.hurst + 0.5, jnp.broadcast_shapes(z.shape, maturity.shape)
        rule, scale = fractional.Collocation.of(a, size), jnp.maximum(maturity, tiny()) ** a
        given = z * (z - 1) / 2, self.kappa - self.rho * self.xi * z, self.xi**2 / 2
        flat = (jnp.broadcast_to(x * scale, shape).astype(complex).ravel() for x in given)
        h = fractional.solve(jnp.asarray(sweeps), rule, *flat).reshape(size, *shape)
        # I^(1 - a) h is the integral of the right-hand side, which is A^-1 h.
        weights = jnp.stack([rule.weights, rule.weights @ rule.inverse])
        integral, by_variance = maturity * fractional.times(weights, h)
        log, loading = self.v0 / scale * by_variance, self.kappa * self.theta
        if loading.size == 1:
            return Exponent(jnp.zeros_like(z), (), log + loading * integral)
        term = Interpolated.of(loading, h, maturity, a / 2, integral)
        return Exponent(jnp.zeros_like(z), (term,), log)

    def moment_limits(self, maturity: Array) -> tuple[Array, Array]:
        return own_transform.moment_limits(self, maturity, spare=0)

    def least_decay(self, frequency: float, time: float) -> float:
        terms = self.v0, self.kappa, self.theta, self.xi, self.rho, self.hurst
        v0, kappa, theta, xi, rho, hurst = (float(np.min(np.asarray(x))) for x in terms)
        # As Heston's, where h soon settles.
        length = 2 / (frequency * time ** (hurst + 0.5)) + xi / max(1 - rho**2, 1e-12) ** 0.5
        level = v0 * time ** (0.5 - hurst) + kappa * theta * time
        return level * frequency / (length + 2 * kappa / frequency)

    def average_variance(self, regime: Array, time: Array, spot: Array) -> Array:
        """A rational form of the Mittag-Leffler function that gives it."""
        pull = self.kappa * time ** (self.hurst + 0.5) * jnp.exp(-gammaln(self.hurst + 2.5))
        return (self.v0 + pull * in_regime(self.theta, regime)) / (1 + pull)

    def mean_variance(self, horizon: float, spot: float = 0.0) -> Any:
        return self.theta if np.isinf(horizon) else super().mean_variance(horizon)

    def initial_variance(self) -> Array:
        return self.v0

    def shift_volatility(self, shift: Array) -> Self:
        return self._with(v0=shifted_variance(self.v0, shift))

    @property
    def noises(self) -> int:
        return 2

    def first_state(self, regime: Array) -> list[Array]:
        return [jnp.zeros(())] * (1 + _SPEEDS.size)

    def factors(self) -> tuple[Array, Array]:
        """The speeds x and the weights w for which the kernel is about the sum of w exp(-x t).

        It is the integral of exp(-x t) x^-a sin(pi a) / pi, by the trapezoid rule in log x.
        """
        b = 0.5 - self.hurst
        weights = _SPACING * b * jnp.sinc(b) * _SPEEDS**b
        # The geometric series of the slower ones, whose limit at b = 0 is 1.
        safe = jnp.maximum(b, 1e-12) * _SPACING
        slow = jnp.sinc(b) * _SPEEDS[0] ** b * safe / jnp.expm1(safe)
        speed = _SPEEDS[0] * jnp.expm1(safe) / jnp.expm1(safe + _SPACING)
        return jnp.append(speed, _SPEEDS.copy()), jnp.append(slow, weights)

    def step(
        self, state: list[Array], regime: Array, dt: Array, draws: Sequence[Draw], place: Place
    ) -> DiffusionStep:
        """The implicit scheme of Abi Jaber and Attal (2025), on the factors dY = -x Y dt + dM.

        Here v = v0 + sum w Y, and dM = kappa (theta - v) dt + xi dZ. With M spread evenly over the
        step, the integral I of v is linear in Z, which is a Brownian motion at the time I. So I is
        a time of first passage, and has the inverse Gaussian law, however small v is.
        """
        theta, a, is_step = in_regime(self.theta, regime), self.hurst + 0.5, dt > tiny()
        length = jnp.where(is_step, dt, 1)
        memory = jnp.exp(a * jnp.log(length) - gammaln(a + 2))
        speeds, weights = self.factors()
        fallen = [-el.expm1(-x * length) for x in speeds]
        shares = [x / (speed * length) for x, speed in zip(fallen, speeds, strict=True)]
        level = self.v0 + sum(w * y * x for w, y, x in zip(weights, state, shares, strict=True))
        mean = length * (level + memory * self.kappa * theta) / (1 + memory * self.kappa)
        slope = memory * self.xi / (1 + memory * self.kappa)
        integral, noise = inverse_gaussian(jnp.maximum(mean, tiny()), slope, *draws)
        integral, noise = (jnp.where(is_step, x, 0) for x in (integral, noise))
        move = self.kappa * (theta * dt - integral) + self.xi * noise
        pairs = zip(state, fallen, shares, strict=True)
        return DiffusionStep(
            state=[jnp.where(is_step, y - x * y + share * move, y) for y, x, share in pairs],
            growth=self.rho * noise - self.rho**2 * integral / 2,
            conditional_variance=(1 - self.rho**2) * integral,
            integrated_variance=integral,
            skew=2 * self.rho * slope * is_step,
        )

    def variance_at(self, state: list[Array], regime: Array, place: Place) -> Array:
        return jnp.maximum(self.v0 + sum(map(jnp.multiply, self.factors()[1], state)), 0)

    def conditional_share(self) -> Array:
        return 1 - self.rho**2

    def steps_per_year(self) -> Array:
        return 96 + 4 * self.kappa
