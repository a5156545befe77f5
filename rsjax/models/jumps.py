"""Jumps in the log price, compensated to keep the martingale."""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from rsjax._core.checks import Numbers, show, switching, warn_if_percent
from rsjax._numerics import elementary as el
from rsjax.models.exponent import Exponent, by_regime
from rsjax.models.part import Part, parameter
from rsjax.models.processes import CIR, Process, as_process
from rsjax.models.schemes import Draw, in_regime


class JumpLaw(Part):
    """What the transform needs of any jumps. Arrays have a leading regime axis."""

    @abc.abstractmethod
    def compensated(self, z: Array, *, envelope: bool = False) -> Exponent:
        """The exponent of E[exp(z X)], or with `envelope` of a bound that doesn't oscillate."""

    @abc.abstractmethod
    def long_run_variance(self) -> Any:
        """The variance a year that the jumps add in each regime, in the long run."""

    def has_moment(self, power: Array) -> Array:
        """Whether the exponent is finite at a real power."""
        return jnp.ones(power.shape, bool)

    @property
    def has_state(self) -> bool:
        """Whether the intensity is a factor of its own."""
        return False

    def at_least(self, floor: float) -> Self:
        """The law with at least `floor` jumps a year."""
        return self

    def compound_poisson(self) -> "Jumps | None":
        """The law as an intensity and the law of one jump, if it is known in that form."""
        return None


class Jumps(JumpLaw):
    """Compound Poisson jumps, given by the law of one jump."""

    intensity: Array | CIR = parameter(0.0, 50.0, unit=0.05, starts=(0.03, 3.0))

    @abc.abstractmethod
    def moment(self, z: Array) -> Array:
        """E[exp(z J)] for one jump J."""

    @abc.abstractmethod
    def partial_moment(self, power: Array | float, size: Array) -> Array:
        """E[exp(power J); J <= size], for one power between 0 and 1."""

    @abc.abstractmethod
    def kinds(self, regime: Array, draw: Draw) -> list[tuple[Array, Array]]:
        """On each path, the probability and a sample size of each kind of jump in the mixture."""

    def mean_growth(self) -> Array:
        """E[exp(J)] - 1, the drift that compensates one jump a year. Shape (1,) or (regimes,)."""
        return self.moment(jnp.ones(1)) - 1

    @property
    def arrivals(self) -> Process:
        """The intensity as a process, also where it is a bare number."""
        return as_process(self.intensity)

    @property
    def has_state(self) -> bool:
        return self.arrivals.has_state

    def at_least(self, floor: float) -> Self:
        return self._with(intensity=self.arrivals.at_least(floor))

    def compound_poisson(self) -> Self:
        return self

    def _long_run_intensity(self) -> Array:
        return self.intensity.theta if isinstance(self.intensity, CIR) else self.intensity

    def compensated(self, z: Array, *, envelope: bool = False) -> Exponent:
        """intensity (E[exp(z J)] - 1 - z E[exp(J) - 1])."""
        moment = self.moment(z)
        if envelope:
            moment, z = jnp.abs(moment).astype(z.dtype), z.real
        return self.arrivals.exponent(moment - 1 - z * by_regime(self.mean_growth(), z))

    def _check_intensity(self, intensity: Numbers | CIR, **sizes: Array) -> Array | CIR:
        if not isinstance(intensity, Process):
            return switching("intensity", intensity, at_least=0)
        if not isinstance(intensity, CIR):
            raise ValueError(f"intensity must be a number or CIR, got {type(intensity).__name__}")
        for name, size in sizes.items():
            if size.size > 1:
                raise ValueError(
                    f"{name} cannot switch between regimes under a CIR intensity, because the "
                    f"model would no longer be affine: it must be one number, got {show(size)}"
                )
        return intensity


class MertonJumps(Jumps):
    """Normal jumps in the log price, `intensity` times a year. Everything may switch.

    >>> rs.MertonJumps(intensity=[0.5, 3], mean=-0.1, std=0.15)
    MertonJumps(intensity=[0.5, 3], mean=-0.1, std=0.15)
    """

    mean: Array = parameter(-1.5, 1.0, unit=0.1, starts=(-2.5, 0.1), power=1)
    std: Array = parameter(0.005, 1.5, unit=0.05, starts=(0.1, 1.5), power=1)
    file_name: ClassVar[str] = "merton"

    def __init__(self, intensity: Numbers | CIR, mean: Numbers, std: Numbers) -> None:
        self.mean = switching("mean", mean)
        self.std = switching("std", std, at_least=0)
        warn_if_percent("std", self.std, 5, "a decimal: for 15%, write 0.15")
        self.intensity = self._check_intensity(intensity, mean=self.mean, std=self.std)

    def long_run_variance(self) -> Any:
        return self._long_run_intensity() * (self.mean**2 + self.std**2)

    def moment(self, z: Array) -> Array:
        return el.exp(z * (by_regime(self.mean, z) + by_regime(self.std**2 / 2, z) * z))

    def partial_moment(self, power: Array | float, size: Array) -> Array:
        mean, std = by_regime(self.mean, size), jnp.maximum(by_regime(self.std, size), 1e-12)
        whole = jnp.exp(power * (mean + power * std**2 / 2))
        return whole * ndtr((size - mean) / std - power * std)

    def kinds(self, regime: Array, draw: Draw) -> list[tuple[Array, Array]]:
        size = in_regime(self.mean, regime) + in_regime(self.std, regime) * draw.normal
        return [(jnp.ones(()), size)]


class KouJumps(Jumps):
    """Exponential jumps in the log price: up with probability `p_up`, otherwise down.

    `mean_up` and `mean_down` are the positive mean sizes, the reciprocals of Kou's rates.
    Everything may switch.

    >>> rs.KouJumps(intensity=3, p_up=0.3, mean_up=1 / 50, mean_down=1 / 25)
    KouJumps(intensity=3, p_up=0.3, mean_up=0.02, mean_down=0.04)
    """

    p_up: Array = parameter(0.0, 1.0, unit=0.3, starts=(0.1, 0.6))
    mean_up: Array = parameter(0.002, 0.6, unit=0.02, starts=(0.05, 0.3), power=1)
    mean_down: Array = parameter(0.002, 1.5, unit=0.02, starts=(0.1, 1.5), power=1)
    file_name: ClassVar[str] = "kou"

    def __init__(
        self, intensity: Numbers | CIR, p_up: Numbers, mean_up: Numbers, mean_down: Numbers
    ) -> None:
        hint = ": it is the positive mean size of a jump in the log price, 1 / Kou's rate eta"
        self.p_up = switching("p_up", p_up, at_least=0, at_most=1, hint=": it is a probability")
        # From 1 up the forward is infinite. A mean fall of 2 leaves 14% of the price.
        self.mean_up = switching("mean_up", mean_up, at_least=0, below=1, hint=hint)
        self.mean_down = switching("mean_down", mean_down, at_least=0, below=2, hint=hint)
        self.intensity = self._check_intensity(
            intensity, p_up=self.p_up, mean_up=self.mean_up, mean_down=self.mean_down
        )

    def kinds(self, regime: Array, draw: Draw) -> list[tuple[Array, Array]]:
        p, up, down = (in_regime(x, regime) for x in (self.p_up, self.mean_up, self.mean_down))
        return [(p, up * draw.exponential), (1 - p, -down * draw.exponential)]

    def long_run_variance(self) -> Any:
        square = 2 * (self.p_up * self.mean_up**2 + (1 - self.p_up) * self.mean_down**2)
        return self._long_run_intensity() * square

    def _sizes(self, like: Array) -> tuple[Array, ...]:
        return tuple(by_regime(x, like) for x in (self.p_up, self.mean_up, self.mean_down))

    def moment(self, z: Array) -> Array:
        p, up, down = self._sizes(z)
        return p * el.reciprocal(1 - up * z) + (1 - p) * el.reciprocal(1 + down * z)

    def partial_moment(self, power: Array | float, size: Array) -> Array:
        p, up, down = self._sizes(size)
        rises, falls = p / (1 - up * power), (1 - p) / (1 + down * power)
        rising = size >= 0
        scale = jnp.maximum(jnp.where(rising, up, down), 1e-12)
        tail = jnp.exp(power * size - jnp.where(rising, size, -size) / scale)
        return jnp.where(rising, falls + rises * (1 - tail), falls * tail)

    def has_moment(self, power: Array) -> Array:
        _, up, down = self._sizes(power)
        return (up * power < 1) & (down * power > -1)
