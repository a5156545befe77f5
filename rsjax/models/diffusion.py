"""The continuous part of the log price: what the methods ask of it, and how a user writes one.

A user writes the transform, the equation or both, and all else is derived from those. The built-in
diffusions answer the same questions in closed form.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import is_traced
from rsjax.execution.compiling import jit
from rsjax.models import equation, own_transform
from rsjax.models.equation import DiffusionStep, Place
from rsjax.models.exponent import Exponent
from rsjax.models.part import Factor, Level, check_parameters
from rsjax.models.schemes import Draw

USUAL_SPOT = 100.0
"""Where an equation is read, to describe it when no spot is known."""

# The long run of a diffusion that has no closed form for it, in years.
_LONG_RUN = 5.0


class Diffusion(Level):
    """The base of a diffusion of your own. Declare each field by `parameter`, and write either:

    - `log_transform(self, z, time)`: log E[(S_t / S_0)^z] of the martingale, at a complex z. It
      serves `Fourier` and `calibrate`. Only a parameter that is declared `long_run` may switch.
    - `volatility(self, time, spot, state)`, in dS / S = volatility dW. It serves `MonteCarlo` and
      `simulate`, and any parameter may switch.

    An equation with factors of its own also has `initial_state(self)`, a pytree of numbers;
    `next_state(self, time, spot, state, dt, dW)`; and `state_correlation(self)`, that of the price
    with each of the independent Brownian motions whose increments are `dW`.

    Write each method for one regime and for one number, with `jax.numpy`.

    >>> class Normal(rs.Diffusion):
    ...     width: jax.Array = rs.parameter(lower=1, upper=100)
    ...
    ...     def volatility(self, time, spot, state):
    ...         return self.width / spot
    >>> print(f"{rs.price(rs.Model(Normal(20)), rs.European(100, 1.0), 100.0):.0f}")
    8
    """

    _shift: Array | None = eqx.field(init=False, default=None)
    """That which defines vega, where no parameter is known to stand for the volatility."""
    _nodes: int = eqx.field(static=True, init=False, default=16)
    """In time, of a transform that is not `is_exact`."""

    has_smooth_paths: ClassVar[bool] = True
    """Whether a path has derivatives by the parameters and by time."""
    path_bias: ClassVar[float] = 0.0
    """Of a price by Monte Carlo, relative to it, that no shorter step would remove."""

    def __check_init__(self) -> None:
        kind, name = type(self), type(self).__name__
        if not (self._is_written("exponent") or self._is_written("step")):
            own = {field.name for field in dataclasses.fields(self)} - {"_shift", "_nodes"}
            for field in own & set(dir(Diffusion)):
                raise ValueError(f"{name}.{field} hides a method of Diffusion: rename the field")
            if not (self.has_transform or self.has_equation):
                raise ValueError(
                    f"{name} has neither a transform nor an equation: write "
                    "log_transform(self, z, time), volatility(self, time, spot, state), or both"
                )
            check_parameters(self)
            if not self.has_equation and (reason := self.why_not_affine()):
                raise ValueError(f"{name} cannot be priced: {reason}")
            if self.has_equation:
                equation.check(self)
            if hasattr(kind, "log_transform") and not is_traced(self):
                own_transform.check(self)

    def _is_written(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Diffusion, method)

    @property
    def has_transform(self) -> bool:
        return self._is_written("exponent") or callable(getattr(type(self), "log_transform", None))

    @property
    def has_equation(self) -> bool:
        """Whether its paths are those of a user's `volatility`."""
        return not self._is_written("step") and callable(getattr(type(self), "volatility", None))

    @property
    def has_state(self) -> bool:
        """Whether the variance is more than a function of the regime."""
        return True

    @property
    def parts(self) -> tuple["Diffusion", ...]:
        """The terms of a sum."""
        return (self,)

    def mean_step(self, variance: Array, regime: Array, dt: Array) -> tuple[Array, Array]:
        """Where the variance is one `factor`: its mean after a step, and that of its integral."""
        raise NotImplementedError

    def square_root_factors(self) -> list[Factor] | None:
        """Those whose sum is the variance, less any constant, if that is all that it is."""
        if (factor := self.factor()) is not None:
            return [factor]
        return None if self.has_state else []

    # The transform.

    def why_not_affine(self) -> str | None:
        """Why there is no `exponent`, as a clause, or None if there is."""
        if not self.has_transform:
            return f"{type(self).__name__} has no method log_transform(self, z, time)"
        return None if self._is_written("exponent") else own_transform.why_not_affine(self)

    def exponent(self, z: Array, maturity: Array, *, envelope: bool = False) -> Exponent:
        """Of E[exp(z X)], for this part's share X of the log price. An `envelope` may be rough."""
        return own_transform.exponent(self, z, maturity, envelope)

    def moment_limits(self, maturity: Array) -> tuple[Array, Array] | None:
        """The lowest and the highest power with a moment, unless its terms know their own."""
        return own_transform.moment_limits(self, maturity)

    @property
    def is_exact(self) -> bool:
        """Whether the transform is, or else is interpolated in time."""
        return self._is_written("exponent") or not own_transform.switching_levels(self)

    def at_nodes(self, count: int) -> Self:
        return self if self.is_exact else self._with(_nodes=count)

    def least_decay(self, frequency: float, time: float) -> float:
        """Roughly -log |transform| at a high frequency, in the calmest regime. Never traced."""
        with jax.ensure_compile_time_eval():
            return float(_decay(self, np.float64(frequency), np.float64(time)))

    # The variance.

    def average_variance(self, regime: Array, time: Array, spot: Array) -> Array:
        """Roughly its mean from today until `time`, were the chain to stay in each `regime`."""
        if self.why_not_affine() is None:
            return own_transform.average_variance(self, regime, time)
        place = Place(jnp.zeros(()), jnp.log(spot))
        return self.variance_at(self.first_state(regime), regime, place) + jnp.zeros_like(time)

    def mean_variance(self, horizon: float, spot: float = USUAL_SPOT) -> Any:
        """`average_variance` in each regime, where the horizon may be endless. Never traced."""
        return np.asarray(_by_regime(self, np.float64(min(horizon, _LONG_RUN)), np.float64(spot)))

    def initial_variance(self) -> Array:
        """Today's instantaneous variance: one number, or one per regime."""
        return _by_regime(self, jnp.asarray(1e-6), jnp.asarray(USUAL_SPOT))

    def shift_volatility(self, shift: Array) -> Self:
        """This diffusion with the shift that defines vega."""
        return self._with(_shift=shift + (0.0 if self._shift is None else self._shift))

    # Paths.

    def why_no_paths(self) -> str | None:
        """Why there is no `step`, as a clause, or None if there is."""
        if self.has_equation or self._is_written("step"):
            return None
        name = type(self).__name__
        return f"{name} has no method volatility(self, time, spot, state) to draw its paths"

    @property
    def reads_spot(self) -> bool:
        """Whether the law of a return depends on the spot."""
        return self.has_equation and equation.reads_spot(self)

    @property
    def noises(self) -> int:
        """How many random numbers a step takes."""
        return equation.noises(self)

    def first_state(self, regime: Array) -> Any:
        """What a path carries from step to step: a pytree of numbers, or of one for each path."""
        return equation.first_state(self, regime)

    def step(
        self, state: Any, regime: Array, dt: Array, draws: Sequence[Draw], place: Place
    ) -> DiffusionStep:
        """A step in one regime."""
        return equation.step(self, state, regime, dt, draws, place)

    def variance_at(self, state: Any, regime: Array, place: Place) -> Array:
        return equation.variance_at(self, state, regime, place)

    def conditional_share(self) -> Array:
        """The least share of the variance that `step` leaves undrawn."""
        return equation.conditional_share(self)

    def steps_per_year(self) -> Array:
        return jnp.asarray(64.0)


@jit
def _decay(diffusion: Diffusion, frequency: Array, time: Array) -> Array:
    found = diffusion.exponent((0.5 + 1j * frequency)[None], time, envelope=True)
    return -jnp.real(found.log + sum(x.loading * x.integral(time) for x in found.terms)).max()


@jit
def _by_regime(diffusion: Diffusion, time: Array, spot: Array) -> Array:
    regimes = max((jnp.size(leaf) for leaf in jax.tree.leaves(diffusion)), default=1)
    return jnp.squeeze(diffusion.average_variance(jnp.arange(regimes), time, spot))
