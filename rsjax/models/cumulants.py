"""The cumulant generating function K(z) = log E[exp(z X)], and its Taylor series at a real point.

X is log(S_T / F), in the forward measure. The series comes from Cauchy's formula on a small circle.
That gives every derivative from one call to the transform, whereas each order of nested automatic
differentiation would triple the compiled program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.models.model import Model
from rsjax.models.transform import Forwards, has_moment, raw_transform

_POINTS = 32
_TERMS = 20
CIRCLE = np.exp(2j * np.pi * np.arange(_POINTS // 2 + 1) / _POINTS)
"""The upper half of the unit circle. A real function takes conjugate values on the other."""
_TWICE = np.where(np.abs(CIRCLE.imag) < 1e-9, 1, 2)
_CAUCHY = _TWICE * CIRCLE ** -np.arange(_TERMS)[:, None] / _POINTS


def taylor(values: Array) -> Array:
    """The Taylor coefficients of a real function, from its values on `CIRCLE` (the first axis)."""
    return jnp.tensordot(_CAUCHY, values, 1).real


class Cumulants(NamedTuple):
    """K at one maturity. Its methods work on f(z) = K(z) - k z, for a vector of slopes k."""

    model: Model
    maturity: Array
    raw: Forwards

    def saddlepoint(self, k: Array) -> Array:
        """The real z at which K'(z) = k, to about 1e-6, or else the end of the moment strip."""
        frozen, k = lax.stop_gradient((self, k))

        def falling(position: Array) -> Array:
            z = jnp.sinh(position)
            value, slope = frozen.tangent(z, k)
            return jnp.where(jnp.isfinite(value), slope < 0, z < 0)

        return jnp.sinh(_bisect(falling, jnp.zeros_like(k), 15.0, 24))

    def tangent(self, z: Array, k: Array) -> tuple[Array, Array]:
        """Rough values of f and f' at real z, by a complex step. f is infinite off the strip."""
        step = 1e-7 * (1 + jnp.abs(z))
        value, reliable = self._tilted(z + 1j * step, k, self._steps() // 4)
        exists = has_moment(self.model, z, self.maturity) & reliable
        return jnp.where(exists, value.real, jnp.inf), value.imag / step

    def radius(self, centre: Array, k: Array) -> Array:
        """A radius on which `series` converges fast, about a `centre` where f' is near zero.

        Let Y be X - k under the law tilted by the centre. While E[exp(R Y) + exp(-R Y)] < 3,
        E[exp(z Y)] stays within 1 of 1 for |z| <= R, so its logarithm is analytic there.
        """
        frozen, centre, k = lax.stop_gradient((self, centre, k))

        def analytic(position: Array) -> Array:
            z = centre + jnp.array([[-1], [0], [1]]) * jnp.exp(position)
            below, middle, above = frozen.tangent(z, k)[0]
            return jnp.exp(below - middle) + jnp.exp(above - middle) < 3

        return 0.38 * jnp.exp(_bisect(analytic, jnp.zeros_like(k), 14.0, 8))

    def series(self, centre: Array, radius: Array, k: Array) -> Array:
        """The coefficients of t^n in f(centre + radius t), with n along the first axis."""
        return taylor(self._tilted(centre + radius * CIRCLE[:, None], k, self._steps())[0])

    def _steps(self) -> int:
        # One count for the whole circle keeps the ordered product's own error analytic.
        return 48 if self.model.regimes == 2 else 96

    def _tilted(self, z: Array, k: Array, steps: int) -> tuple[Array, Array]:
        """f(z), and whether it has kept its digits beside a regime that outgrows today's."""
        phi = raw_transform(self.model, z, self.maturity, steps)
        log = phi.log - self.raw.log_scale(z) - k * z
        # The phases of the two parts may each be large, but their sum is small.
        value = log.real + jnp.log(jnp.exp(1j * log.imag) * phi.factor)
        return value, (jnp.abs(phi.factor) > 1e-9) & ~jnp.isnan(value)


def _bisect(onward: Callable[[Array], Array], middle: Array, reach: float, count: int) -> Array:
    """The point within `reach` of `middle` at which `onward` turns false."""

    def halve(position: Array, stride: Array) -> tuple[Array, None]:
        return position + jnp.where(onward(position), stride, -stride), None

    return lax.scan(halve, middle, reach / 2.0 ** jnp.arange(1, count + 1))[0]
