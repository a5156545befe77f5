"""Any Levy process X as the jumps of the log price, given by its exponent alone.

    E[exp(z X_t)] = exp(t psi(z)),    psi(z) = int (exp(z x) - 1) nu(dx)    (Levy and Khintchine)

The log price gains X_t - t psi(1), which keeps the martingale.
"""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced, show
from rsjax._numerics import elementary as el
from rsjax.execution.compiling import jit
from rsjax.models.exponent import Exponent, by_regime
from rsjax.models.jumps import JumpLaw, Jumps
from rsjax.models.part import check_parameters, must_trace
from rsjax.models.schemes import Draw

# The real powers at which the moments are tried: evenly between -1 and 1, and then geometrically.
_OUTER = 2.0 ** (np.arange(1, 113) / 8)
_POWERS = np.concatenate([-_OUTER[::-1], np.arange(-16, 17) / 16, _OUTER])
_ORDER = 6
_WINDOWS = np.lib.stride_tricks.sliding_window_view(np.arange(_POWERS.size), _ORDER + 1)
_GAPS = _POWERS[_WINDOWS][:, :, None] - _POWERS[_WINDOWS][:, None] + np.eye(_ORDER + 1)
_DIVIDED_DIFFERENCE = 1 / _GAPS.prod(axis=2)
_DIVIDED_DIFFERENCE /= np.abs(_DIVIDED_DIFFERENCE).sum(axis=1, keepdims=True)
# The multiples of a frequency at which |phi| is watched for a revival.
_OVERTONES = np.geomspace(1, 16, 64)
_TRIAL_DRAWS = 4096


class Levy(JumpLaw):
    """The base of a jump law of your own. Declare each field by `parameter`, and write `exponent`.

    Every parameter may switch. Write each method for one regime and for one number: rsjax maps it
    over the rest. Two more methods are optional:

    - `sample(self, key, time)`, for `MonteCarlo` and `simulate`: a draw of X after `time` years,
      from a JAX random key. Where it has steps in a parameter, `jax.grad` by that one is NaN.
    - `partial_moment(self, power, size)`, for `Grid` and `Lattice`, if there are finitely many
      jumps a year: the integral of exp(power x) over the Levy measure, for x up to `size`.

    >>> class Gamma(rs.Levy):
    ...     shape: jax.Array = rs.parameter(lower=0.01, upper=50)
    ...     scale: jax.Array = rs.parameter(lower=0.001, upper=0.9)
    ...
    ...     def exponent(self, z):
    ...         return -self.shape * jnp.log(1 + self.scale * z)
    >>> model = rs.Model(rs.BlackScholes(0.1), jumps=Gamma(shape=2, scale=0.1))
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0):.4f}")
    6.5045
    """

    has_smooth_sample: ClassVar[bool] = False
    """Whether `sample` is known to be smooth in the parameters. Otherwise that is tested."""

    @abc.abstractmethod
    def exponent(self, z: Array) -> Array:
        """psi(z) = log E[exp(z X_1)] at a complex z, before compensation."""

    def __check_init__(self) -> None:
        check_parameters(self)
        if not is_traced(self):
            self._check_law()

    def _check_law(self) -> None:
        name = type(self).__name__
        with must_trace(f"{name}.exponent"), jax.ensure_compile_time_eval():
            (origin, half, growth), highest = jax.tree.map(np.asarray, _examine(self))
        if not np.all(np.abs(origin) <= _noise() * (1 + np.abs(np.nan_to_num(growth, posinf=0)))):
            raise ValueError(
                f"{name}.exponent must be 0 at z = 0, since it is log E[exp(z X)], but for "
                f"{self!r} it is {show(np.real_if_close(origin).squeeze())}"
            )
        if np.any(highest < 1):
            raise ValueError(
                f"{self!r} has no finite forward: E[exp(X)] must exist, so its exponent must be "
                "real, finite and convex from z = 0 to z = 1. The exponent is log E[exp(z X)], "
                "and not log E[exp(iuX)]"
            )
        if hasattr(self, "partial_moment"):
            with jax.ensure_compile_time_eval():
                implied = np.asarray(_compensated_half(self)).ravel()
            if not np.allclose(implied, (half - growth / 2).real, np.sqrt(_noise()), _noise()):
                raise ValueError(
                    f"{name}.partial_moment and {name}.exponent describe different laws: the "
                    "exponent must be the integral of exp(z x) - 1 over the same Levy measure"
                )

    @property
    def _regimes(self) -> int:
        """How many regimes the parameters tell apart: 1 if none switches."""
        return max((leaf.size for leaf in jax.tree.leaves(self)), default=1)

    def _psi(self, z: Array) -> Array:
        """`exponent` in every regime, for a `z` whose first axis has length one."""
        points, regimes = z.astype(jnp.result_type(complex)).ravel(), self._regimes
        laws = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, regimes), self)
        values = jax.vmap(lambda law: jax.vmap(law.exponent)(points), axis_size=regimes)(laws)
        return values.astype(points.dtype).reshape(regimes, *z.shape[1:])

    def _compensator(self) -> Array:
        """psi(1) in each regime, or NaN where the forward is infinite."""
        return self._psi(jnp.ones(1)).real * jnp.where(self.has_moment(jnp.ones(1)), 1, jnp.nan)

    def compensated(self, z: Array, *, envelope: bool = False) -> Exponent:
        compensator = by_regime(self._compensator(), z)
        if envelope:
            return Exponent((self._envelope(z) - z.real * compensator).astype(z.dtype))
        psi = self._psi(z)
        return Exponent((psi if jnp.iscomplexobj(z) else psi.real) - z * compensator)

    def _normal_mixture(self, key: Array, time: Array) -> tuple[Array, Array]:
        """A draw of the mean and the variance of a Gaussian, whose mixture is X after `time`."""
        return self.sample(key, time), jnp.zeros(())  # type: ignore[attr-defined]

    def _least_variance(self, time: Array) -> Array:
        """A year's worth of that variance, on all but a twentieth of the draws after `time`."""
        return jnp.zeros_like(time)

    def _rough_parameters(self) -> Self:
        """For each, whether the draws' derivative misses that of E[exp(X / 2)] = exp(psi(1/2))."""
        keys = jax.random.split(jax.random.key(0), _TRIAL_DRAWS)

        def in_one_regime(law: Any) -> Any:
            exact = jax.jacfwd(lambda x: jnp.exp(x.exponent(jnp.asarray(0.5 + 0j)).real))(law)
            slope = jax.jacfwd(lambda x, key: jnp.exp(x.sample(key, jnp.ones(())) / 2))
            return jax.tree.map(_misses, jax.vmap(slope, (None, 0))(law, keys), exact)

        laws = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self._regimes), self)
        return jax.tree.map(jnp.any, jax.vmap(in_one_regime)(laws))

    def _envelope(self, z: Array) -> Array:
        """The highest Re psi from this frequency on. Jumps of nearly one size make it recur."""
        return self._psi(z.real[..., None] + 1j * z.imag[..., None] * _OVERTONES).real.max(axis=-1)

    def has_moment(self, power: Array) -> Array:
        lowest, highest = (by_regime(end, power) for end in lax.stop_gradient(self)._strip())
        return (power >= lowest) & (power <= highest)

    def _strip(self) -> tuple[Array, Array]:
        """In each regime, the lowest and the highest power known to have a moment.

        Within the strip, psi is real and its sixth derivative, int x^6 exp(z x) nu(dx), is not
        negative. Past a branch point the formula turns complex, and across a pole, however weak,
        its sixth divided difference changes sign.
        """
        values = self._psi(jnp.asarray(_POWERS)[None])
        is_real = jnp.isfinite(values) & (jnp.abs(values.imag) <= _noise() * (1 + jnp.abs(values)))
        near = values.real[:, _WINDOWS]
        sixth = (near * _DIVIDED_DIFFERENCE).sum(axis=-1)
        sound = sixth >= -_noise() * (1 + jnp.abs(near).max(axis=-1))
        sound &= is_real[:, _WINDOWS].all(axis=-1)
        # Going out from the powers between 0 and 1, each window brings in one more.
        right, left = _POWERS[_WINDOWS[:, 0]] >= 0, _POWERS[_WINDOWS[:, -1]] <= 1
        first = jnp.where(right & ~sound, _POWERS[_WINDOWS[:, -2]], _POWERS[-1]).min(axis=1)
        last = jnp.where(left & ~sound, _POWERS[_WINDOWS[:, 1]], _POWERS[0]).max(axis=1)
        return last, first

    def long_run_variance(self) -> Any:
        return _variance(self)

    def compound_poisson(self) -> Jumps | None:
        return _CompoundPoisson(self) if hasattr(self, "partial_moment") else None


class _CompoundPoisson(Jumps):
    """A law that has a `partial_moment`, as an intensity and the law of one jump."""

    law: Levy  # type: ignore[misc]

    def __init__(self, law: Levy) -> None:
        self.law, self.intensity = law, _whole_moment(law, 0.0)

    def moment(self, z: Array) -> Array:
        # The exponent may have a drift as well, which compensation removes.
        growth = _whole_moment(self.law, 1.0) - _whole_moment(self.law, 0.0)
        psi = self.law.compensated(z).constant + z * by_regime(growth, z)
        return 1 + psi / self._rate(z)

    def partial_moment(self, power: Array | float, size: Array) -> Array:
        return _partial_moment(self.law, power, size) / self._rate(size)

    def _rate(self, like: Array) -> Array:
        return jnp.maximum(by_regime(jnp.asarray(self.intensity), like), 1e-30)

    def has_moment(self, power: Array) -> Array:
        return self.law.has_moment(power)

    def long_run_variance(self) -> Any:
        return self.law.long_run_variance()

    def kinds(self, regime: Array, draw: Draw) -> list[tuple[Array, Array]]:
        raise NotImplementedError("paths use the law's own `sample`")


def _partial_moment(law: Any, power: Array | float, size: Array) -> Array:
    """The law's own, in every regime. The first axis of `size` has one entry, or one for each."""
    regimes = max(law._regimes, len(size))
    laws = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, regimes), law)
    sizes = jnp.broadcast_to(size, (regimes, *size.shape[1:]))

    def in_one_regime(law: Any, sizes: Array) -> Array:
        return jax.vmap(lambda x: law.partial_moment(power, x))(sizes)

    return jax.vmap(in_one_regime)(laws, sizes.reshape(regimes, -1)).reshape(sizes.shape)


def _whole_moment(law: Levy, power: float) -> Array:
    # The largest jump whose exponential is a number stands for an infinite one.
    return _partial_moment(law, power, jnp.full(1, 0.9 * np.log(el.precision().max)))


def _misses(draws: Array, mean: Array) -> Array:
    allowed = 6 * draws.std() / np.sqrt(len(draws)) + _noise()
    return ~(jnp.abs(draws.mean() - mean) <= allowed)


def _noise() -> float:
    """What rounding may add to an exponent whose terms cancel, relative to its size."""
    return float(el.precision().eps) ** (2 / 3)


@jit
def _examine(law: Levy) -> tuple[Array, Array]:
    return law._psi(jnp.array([[0.0, 0.5, 1.0]])).T, law._strip()[1]


@jit
def _compensated_half(law: Levy) -> Array:
    """psi(1/2) - psi(1) / 2, from the Levy measure."""
    zero, half, one = (_whole_moment(law, x) for x in (0.0, 0.5, 1.0))
    return half - (zero + one) / 2


@jit
def _variance(law: Levy) -> Array:
    """psi''(0), from Re psi(iu), which exists even where the variance doesn't."""
    u = 0.01
    return jnp.maximum(-2 * law._psi(jnp.full(1, 1j * u)).real / u**2, 0)
