"""What a part of the model adds to the exponent of the transform.

Every array here has a leading regime axis, of length one where nothing switches.
"""

import abc
import operator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from rsjax._core.pytree import Node
from rsjax._numerics import elementary as el
from rsjax._numerics import fractional

# The steps of an interpolated term grow by this much, since it may be singular at the start.
_FIRST_INSTANTS = 2000.0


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

    def at_three(self, first: Array, gap: Array) -> tuple[Array, ...]:
        """`at` three times that are evenly spaced."""
        return tuple(self.at(first + count * gap) for count in range(3))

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
    log: Any = 0.0
    """What is added to the transform's logarithm at the maturity, whatever the regimes."""

    def plus(self, other: Self) -> "Exponent":
        return Exponent(*map(operator.add, self, other))


class Interpolated(Term):
    """A rate with no closed form: a Chebyshev series in (t / T)^power, up to one maturity T."""

    coefficients: tuple[Array, ...]
    maturity: Array
    power: Array
    total: Array

    @classmethod
    def of(cls, loading: Array, rates: Array, maturity: Array, power: Array, total: Array) -> Self:
        """From the `rates` at `fractional.nodes`, along a first axis, and their integral."""
        series = tuple(fractional.times(fractional.to_chebyshev(len(rates)), rates))
        maturity = jnp.broadcast_to(maturity, total.shape)
        return cls(by_regime(loading, total), jnp.zeros(()), series, maturity, power, total)

    def at(self, time: Array) -> Array:
        log = el.log1p(el.divide(time, self.maturity) - (1 - 4 * el.precision().eps))
        x = el.keep(2 * el.exp(self.power * log) - 1)
        last = before = jnp.zeros((), x.dtype)
        for coefficient in self.coefficients[:0:-1]:  # Clenshaw's recurrence.
            last, before = coefficient + 2 * x * last - before, last
        return el.keep(self.coefficients[0] + x * last - before)

    def integral(self, time: Array) -> Array:
        return self.total

    def speed(self) -> Array:
        return _FIRST_INSTANTS / self.maturity


class Riccati(Term):
    """The solution of B' = a - b B + c B^2 with B(0) = 0, which every affine factor obeys.

    With d = sqrt(b^2 - 4ac), the root r = 2a / (b + d) and s = (1 - exp(-dt)) / d,

        B = a s / (1 + c r s),      int B = r t - log(1 + c r s) / c.

    This is the form whose logarithm stays on the principal branch (Albrecher et al. 2007,
    "The little Heston trap"), arranged so that nothing is divided by c.
    """

    a: Array
    d: Array
    root: Array
    c_root: Array
    """c r, as (b - d) / 2. In that form B depends on d only through its square."""

    def __init__(self, a: Array, b: Array, c: Array, *, loading: Array, initial: Array) -> None:
        # The offset keeps d from zero, where its derivative is infinite though B's is not.
        square = b * b - 4 * c * a
        d = el.keep(el.sqrt(el.keep(jnp.where(el.norm(square) < 1e-28, square + 1e-13, square))))
        # Of the two forms of the root, take the one that does not cancel.
        stable = b.real >= 0
        self.root = el.divide(jnp.where(stable, 2 * a, b - d), jnp.where(stable, b + d, 2 * c))
        self.a, self.d, self.c_root = a, d, (b - d) / 2
        self.loading, self.initial = by_regime(loading, a), initial

    def _decayed(self, time: Array) -> Array:
        return el.keep(el.expm1(-self.d * time))

    def _settled(self, time: Array) -> Array:
        return el.divide(self._decayed(time), -self.d)

    def at(self, time: Array) -> Array:
        return self._after(self._decayed(time))

    def at_three(self, first: Array, gap: Array) -> tuple[Array, ...]:
        # Two exponentials serve, as expm1(x + y) = expm1(x) + expm1(y) + expm1(x) expm1(y).
        early, more = self._decayed(first), self._decayed(gap)
        centre = early + more + early * more
        return tuple(map(self._after, (early, centre, centre + more + centre * more)))

    def _after(self, decayed: Array) -> Array:
        return el.divide(self.a * decayed, self.c_root * decayed - self.d)

    def integral(self, time: Array) -> Array:
        s = self._settled(time)
        x = self.c_root * s
        small = el.norm(x) < 1e-10
        far = jnp.where(small, 1, x)
        ratio = jnp.where(small, 1 - x * (1 / 2 - x / 3), el.divide(el.log1p(far), far))
        return self.root * (time - s * ratio)

    def speed(self) -> Array:
        return jnp.sqrt(el.norm(self.d))

    def is_finite(self, time: Array) -> Array:
        # For real z, d is real or imaginary. If imaginary, the denominator is a real cosine
        # rotated by -|d| t / 2, so until it vanishes it stays on that side of the real axis.
        denominator = 1 + self.c_root * self._settled(time)
        angle = self.d.imag * time / 2
        cosine = jnp.where(jnp.abs(angle) < 1, denominator.real, -angle * denominator.imag)
        return (jnp.abs(angle) < jnp.pi) & (cosine > 0)
