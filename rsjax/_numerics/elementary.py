"""Complex functions that vectorise on a CPU, where XLA calls sin, cos and log one at a time.

Other devices get the library's functions. So should code off the hot path: XLA copies a
polynomial into everything that reads it, which costs compile time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.execution.kernels import Function, elementwise
from rsjax.execution.kernels import keep as keep

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_ARTANH = [2 / (2 * k + 1) for k in range(10)]
_ARCTAN = [(-1) ** k / (2 * k + 1) for k in range(11)]
_DIGITS, _BITS_OF_ROOT_HALF = 52, 0x3FE6A09E667F3BCD
# Pi in three parts, the first two short enough for their multiples to be exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


def precision() -> np.finfo:
    """Of the floats in use. `finfo(float)` would describe 64-bit ones in any case."""
    return np.finfo(jnp.result_type(float))


def polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def norm(z: Array) -> Array:
    """|z|^2."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def _tuned(plain: Function, derivative: Callable[..., Array]) -> Callable[[Function], Function]:
    """Makes a function the CPU's form of `plain`, for complex numbers."""
    return partial(elementwise, plain=plain, derivative=derivative, dtype=jnp.complex128)


def _sincos(angle: Array) -> tuple[Array, Array]:
    """The sine and the cosine, to a few 1e-16 for angles up to 1e8."""
    half_turns = jnp.rint(angle * (1 / math.pi))
    rest = angle - half_turns * _PI[0] - half_turns * _PI[1] - half_turns * _PI[2]
    rest = jnp.clip(rest, -1.6, 1.6)
    sign = 1 - 4 * (half_turns / 2 - jnp.floor(half_turns / 2))
    return sign * rest * polynomial(rest * rest, _SINE), sign * polynomial(rest * rest, _COSINE)


@_tuned(lambda z: lax.complex(jnp.cos(z.real), jnp.sin(z.real)), lambda _, value: 1j * value)
def _cis(angle: Array) -> Array:
    sine, cosine = _sincos(angle.real)
    return lax.complex(cosine, sine)


def cis(angle: Array) -> Array:
    """exp(i angle)."""
    return _cis(lax.complex(angle, jnp.zeros_like(angle)))


@_tuned(jnp.exp, lambda _, value: value)
def exp(z: Array) -> Array:
    size, (sine, cosine) = jnp.exp(z.real), _sincos(z.imag)
    return lax.complex(size * cosine, size * sine)


@_tuned(jnp.expm1, lambda _, value: 1 + value)
def expm1(z: Array) -> Array:
    growth, (sine, cosine) = jnp.expm1(z.real), _sincos(z.imag / 2)
    chord = 2 * (1 + growth) * sine
    return lax.complex(growth - chord * sine, chord * cosine)


def _log(x: Array) -> Array:
    # x = m 2^e with m between 1 / sqrt(2) and sqrt(2), and log m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> _DIGITS
    mantissa = lax.bitcast_convert_type(bits - (power << _DIGITS), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = power.astype(jnp.int32) * math.log(2) + ratio * polynomial(ratio * ratio, _ARTANH)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


@_tuned(jnp.log1p, lambda z, _: reciprocal(1 + z))
def log1p(z: Array) -> Array:
    x, y = z.real, z.imag
    is_near, gain = norm(z) < 0.25, x * (2 + x) + y * y
    square = jnp.where(is_near, 1 + gain, (1 + x) ** 2 + y * y)
    # Near zero, put back what was rounded off in adding 1.
    lost = jnp.where(is_near, gain - (square - 1), 0)
    return lax.complex((_log(square) + lost / square) / 2, _angle(1 + x, y))


def _angle(x: Array, y: Array) -> Array:
    """arctan2(y, x), by halving the angle until the series is short."""
    run, rise = jnp.abs(x), jnp.abs(y)
    for _ in range(3):
        run = run + jnp.sqrt(run * run + rise * rise)
    slope = rise / run
    angle = 8 * slope * polynomial(slope * slope, _ARCTAN)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@_tuned(jnp.sqrt, lambda _, value: reciprocal(2 * value))
def sqrt(z: Array) -> Array:
    """The principal root. The library's compiles to a dozen kernels."""
    x, y = z.real, z.imag
    large = jnp.sqrt((jnp.sqrt(x * x + y * y) + jnp.abs(x)) / 2)
    small = jnp.abs(y) / jnp.maximum(2 * large, 1e-300)
    real, imaginary = jnp.where(x >= 0, large, small), jnp.where(x >= 0, small, large)
    return lax.complex(real, jnp.where(y < 0, -imaginary, imaginary))


@_tuned(lambda z: 1 / z, lambda _, value: -value * value)
def reciprocal(z: Array) -> Array:
    """Without the guards against overflow that slow a complex division."""
    scale = 1 / norm(z)
    return lax.complex(z.real * scale, -z.imag * scale)


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """top / bottom, with a derivative that divides once where the library's does so twice."""
    return keep(top * reciprocal(bottom)) if jnp.iscomplexobj(bottom) else top / bottom


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = divide(*primals)
    return value, keep((tangents[0] - value * tangents[1]) * keep(reciprocal(primals[1])))
