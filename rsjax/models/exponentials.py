"""Matrix exponentials, for many small matrices at once.

The two matrix axes come first, so that the long axes, which vectorise, come last. A result is a
pair (log, matrix) that stands for exp(log) * matrix, and so cannot overflow.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax import elementary as el
from rsjax.loops import repeat

LARGEST_SMALL_CHAIN = 8
_MOST_SQUARINGS = 40


def expm(diagonal: Array, coupling: Array) -> tuple[Array, Array]:
    """The exponential of diag(diagonal) + coupling, where coupling has a zero diagonal."""
    if len(diagonal) == 2:
        pair = Pair.of(diagonal, coupling)
        return pair.log, pair.exponential()
    regimes = len(diagonal)
    eye = jnp.eye(regimes).reshape((regimes, regimes) + (1,) * (diagonal.ndim - 1))
    # No row grows faster than this, so the shifted exponential is a contraction.
    spread = jnp.sqrt(el.norm(lax.stop_gradient(coupling))).sum(axis=1)
    log = lax.stop_gradient((diagonal.real + spread).max(axis=0)).astype(diagonal.dtype)
    if jnp.iscomplexobj(diagonal):
        log = log + 1j * lax.stop_gradient(diagonal.imag.mean(axis=0))
    size = (jnp.sqrt(el.norm(lax.stop_gradient(diagonal - log))) + spread).max(axis=0)
    squarings = jnp.clip(jnp.frexp(size)[1] + 1, 0, _MOST_SQUARINGS)
    scale = jnp.where(size < 2.0**_MOST_SQUARINGS, jnp.ldexp(jnp.ones_like(size), -squarings), 0)
    small = (eye * (diagonal - log) + coupling) * scale

    def square(i: Array, matrix: Array) -> Array:
        return jnp.where(i < squarings, product(matrix, matrix), matrix)

    root = _taylor(small, eye) if regimes <= LARGEST_SMALL_CHAIN else _pade(small)
    matrix = repeat(square, root, squarings, _MOST_SQUARINGS)
    return log, jnp.where(scale > 0, matrix, jnp.nan)


def product(left: Array, right: Array) -> Array:
    if len(left) > LARGEST_SMALL_CHAIN:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return sum(left[:, k, None] * right[k] for k in range(1, len(left))) + left[:, :1] * right[0]


def apply(matrix: Array, vector: Array) -> Array:
    return product(matrix, vector[:, None])[:, 0]


def _taylor(matrix: Array, eye: Array) -> Array:
    """Twelve terms of the series, which is exact to rounding for a norm up to a half."""

    def horner(total: Array, order: Array) -> tuple[Array, None]:
        return eye + product(matrix, total) * (1 / order), None

    return lax.scan(horner, eye + matrix * (1 / 12), jnp.arange(11.0, 0.0, -1.0))[0]


def _pade(matrix: Array) -> Array:
    """The library's exponential. Scaled beforehand, it neither loses digits nor gives NaN."""
    result = jax.scipy.linalg.expm(jnp.moveaxis(matrix, (0, 1), (-2, -1)), max_squarings=0)
    return jnp.moveaxis(result, (-2, -1), (0, 1))


def _eta_series(order: int) -> list[float]:
    odd = [math.prod(range(1, 2 * (order + k) + 2, 2)) for k in range(7)]
    return [1 / (2**k * math.factorial(k) * odd[k]) for k in range(7)]


class Pair(NamedTuple):
    """A 2 by 2 matrix mean + [[a, b], [c, -a]], and the functions of it that exponentials need.

    With Z = a^2 + bc, `eta[k]` is i_k(sqrt Z) / sqrt(Z)^k for the modified spherical Bessel
    functions i_k, so eta[0] is sinh(sqrt Z) / sqrt Z. They and `cosh` are scaled by
    exp(mean - log).
    """

    a: Array
    b: Array
    c: Array
    log: Array
    cosh: Array
    eta: tuple[Array, Array, Array, Array]

    @classmethod
    def of(cls, diagonal: Array, coupling: Array) -> "Pair":
        a, b, c = (diagonal[0] - diagonal[1]) / 2, coupling[0, 1], coupling[1, 0]
        square = a * a + b * c
        small = el.norm(square) < 0.25

        # The recurrence between the etas is stable downwards near zero and upwards far from it.
        near = jnp.where(small, square, 0)
        near3, near2 = el.polynomial(near, _eta_series(3)), el.polynomial(near, _eta_series(2))
        near1 = 5 * near2 + near * near3
        near0 = 3 * near1 + near * near2

        root = el.sqrt(jnp.where(small, 1, square))
        decay, inverse = el.exp(-2 * root), el.reciprocal(root)
        cosh, far0 = (1 + decay) / 2, (1 - decay) / 2 * inverse
        far1 = (cosh - far0) * inverse**2
        far2 = (far0 - 3 * far1) * inverse**2
        far3 = (far1 - 5 * far2) * inverse**2

        def pick(near: Array, far: Array) -> Array:
            return jnp.where(small, near, far)

        log = (diagonal[0] + diagonal[1]) / 2 + jnp.where(small, 0, root)
        eta = pick(near0, far0), pick(near1, far1), pick(near2, far2), pick(near3, far3)
        return cls(a, b, c, log, pick(near0 + near * near1, cosh), eta)

    def exponential(self) -> Array:
        return self.matrix(self.cosh, self.eta[0] * self.a, self.eta[0], self.eta[0])

    def matrix(self, mean: Array, tilt: Array, upper: Array, lower: Array) -> Array:
        return jnp.array([[mean + tilt, upper * self.b], [lower * self.c, mean - tilt]])
