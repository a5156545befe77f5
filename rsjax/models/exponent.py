"""What a part of the model adds to the exponent of the transform.

Every array here has a leading regime axis, of length one where nothing switches.
"""

import abc
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from rsjax import elementary as el
from rsjax.pytree import Node


def by_regime(parameter: Array, like: Array) -> Array:
    """`parameter` laid along the leading axis, to broadcast against `like`."""
    return parameter.reshape((-1,) + (1,) * (like.ndim - 1))


class Term(Node):
    """A contribution `loading * at(t)` to the rate psi, where t is the time to maturity.

    Only the loading switches. A term that belongs to a factor also adds `initial * at(T)`.
    """

    loading: Array
    initial: Array

    @abc.abstractmethod
    def at(self, time: Array) -> Array: ...

    @abc.abstractmethod
    def integral(self, time: Array) -> Array:
        """The integral of `at` from zero."""

    @abc.abstractmethod
    def speed(self) -> Array:
        """The rate per year at which `at` settles."""

    def is_finite(self, time: Array) -> Array:
        """For real z, whether the term has not exploded by `time`."""
        return jnp.asarray(True)


class Exponent(NamedTuple):
    """psi(z, t) = constant + the sum of the terms."""

    constant: Array
    terms: tuple[Term, ...] = ()

    def plus(self, other: Self) -> "Exponent":
        return Exponent(self.constant + other.constant, self.terms + other.terms)


# Below this squared size, the closed forms cancel and their series take over.
_SMALL = 0.03**2
_EXP_SERIES = [(-1) ** k / math.factorial(k + 2) for k in range(6)]
_LOG_SERIES = [(-1) ** k / (k + 2) for k in range(8)]


def exp_remainder(y: Array) -> Array:
    """(exp(-y) - 1 + y) / y^2."""
    small = el.norm(y) < _SMALL
    near, far = jnp.where(small, y, 0), jnp.where(small, 1, y)
    direct = (el.exp(-far) - 1 + far) * el.reciprocal(far) ** 2
    return jnp.where(small, el.polynomial(near, _EXP_SERIES), direct)


def settled(speed: Array, time: Array) -> Array:
    """(1 - exp(-speed time)) / speed, the integral of exp(-speed t)."""
    y = speed * time
    return time * (1 - y * exp_remainder(y))


class Riccati(Term):
    """The solution of B' = a - b B + c B^2 with B(0) = 0, which every affine factor obeys.

    With d = sqrt(b^2 - 4ac), the root r = 2a / (b + d) and s = (1 - exp(-dt)) / d,

        B = a s / (1 + c r s),      int B = r t - log(1 + c r s) / c.

    This is the form whose logarithm stays on the principal branch (Albrecher et al. 2007,
    "The little Heston trap"), arranged so that nothing is divided by c.
    """

    a: Array
    c: Array
    d: Array
    root: Array

    def __init__(self, a: Array, b: Array, c: Array, *, loading: Array, initial: Array) -> None:
        # The offset keeps d from zero, where its derivative is infinite though B's is not.
        square = b * b - 4 * c * a
        d = el.sqrt(jnp.where(el.norm(square) < 1e-30, square + 1e-14, square))
        # Of the two forms of the root, take the one that does not cancel.
        stable = (b.real >= 0) | (c == 0)
        self.root = jnp.where(stable, 2 * a, b - d) * el.reciprocal(jnp.where(stable, b + d, 2 * c))
        self.a, self.c, self.d = a, c, d
        self.loading, self.initial = by_regime(loading, a), initial

    def at(self, time: Array) -> Array:
        s = settled(self.d, time)
        return self.a * s * el.reciprocal(1 + self.c * self.root * s)

    def integral(self, time: Array) -> Array:
        y = self.d * time
        s = settled(self.d, time)
        x = self.c * self.root * s
        small = el.norm(x) < _SMALL
        near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
        shortfall = jnp.where(  # 1 - log(1 + x) / x
            small, near * el.polynomial(near, _LOG_SERIES), 1 - el.log(1 + far) * el.reciprocal(far)
        )
        return self.root * (time * y * exp_remainder(y) + s * shortfall)

    def speed(self) -> Array:
        return jnp.sqrt(el.norm(self.d))

    def is_finite(self, time: Array) -> Array:
        angle = self.d.imag * time / 2
        denominator = 1 + self.c * self.root * settled(self.d, time)
        return (jnp.abs(angle) < jnp.pi) & ((denominator * el.cis(angle)).real > 0)
