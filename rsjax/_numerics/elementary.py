"""Elementary functions that vectorise on a CPU, where XLA calls sin, cos and log one at a time.

Other devices get the library's functions. So should code off the hot path: XLA copies a
polynomial into everything that reads it, which costs compile time.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.execution.kernels import keep as keep

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_ARTANH = [2 / (2 * k + 1) for k in range(10)]
_ARCTAN = [(-1) ** k / (2 * k + 1) for k in range(11)]
_EXPM1 = [1 / math.factorial(k + 1) for k in range(14)]
# Pi in three parts, the first two short enough for their multiples to be exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


def precision() -> np.finfo:
    """Of the floats in use. `finfo(float)` would describe 64-bit ones in any case."""
    return np.finfo(jnp.result_type(float))


def _is_tuned(x: Array) -> bool:
    return jnp.result_type(x) in (jnp.float64, jnp.complex128)


def polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def times(left: Array, right: Array | float) -> Array:
    """A product that makes no complex number of a real one, which would triple its cost."""
    if jnp.iscomplexobj(left) == jnp.iscomplexobj(right):
        return left * right
    z, x = (left, right) if jnp.iscomplexobj(left) else (right, left)
    return lax.complex(z.real * x, z.imag * x)


def norm(z: Array) -> Array:
    """|z|^2."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def sincos(angle: Array) -> tuple[Array, Array]:
    """The sine and the cosine, to a few 1e-16 for angles up to 1e8."""
    return _sincos(angle) if _is_tuned(angle) else (jnp.sin(angle), jnp.cos(angle))


@jax.custom_jvp
def _sincos(angle: Array) -> tuple[Array, Array]:
    turns = jnp.rint(angle * (1 / math.pi))
    rest = jnp.clip(angle - turns * _PI[0] - turns * _PI[1] - turns * _PI[2], -1.6, 1.6)
    sign = 1 - 4 * (turns / 2 - jnp.floor(turns / 2))
    return sign * rest * polynomial(rest * rest, _SINE), sign * polynomial(rest * rest, _COSINE)


@_sincos.defjvp
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    sine, cosine = _sincos(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def cis(angle: Array) -> Array:
    """exp(i angle)."""
    sine, cosine = sincos(angle)
    return lax.complex(cosine, sine)


def exp(z: Array) -> Array:
    """The exponential of a real or complex array."""
    return _complex_exp(z) if jnp.iscomplexobj(z) and _is_tuned(z) else jnp.exp(z)


@jax.custom_jvp
def _complex_exp(z: Array) -> Array:
    size, (sine, cosine) = jnp.exp(z.real), _sincos(z.imag)
    return lax.complex(size * cosine, size * sine)


@_complex_exp.defjvp
def _complex_exp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = keep(_complex_exp(*primals))
    return value, tangents[0] * value


def log(z: Array) -> Array:
    """The logarithm of a real or complex array."""
    return _real_log(z) if not jnp.iscomplexobj(z) and _is_tuned(z) else jnp.log(z)


@jax.custom_jvp
def _real_log(x: Array) -> Array:
    # x = m 2^e with m between 1 / sqrt(2) and sqrt(2), and log m = 2 artanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = power.astype(jnp.int32) * math.log(2) + ratio * polynomial(ratio * ratio, _ARTANH)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


_real_log.defjvps(lambda tangent, _, x: tangent / x)


def expm1(z: Array) -> Array:
    """exp(z) - 1, accurate near zero."""
    return _complex_expm1(z) if jnp.iscomplexobj(z) else _real_expm1(z)


@jax.custom_jvp
def _complex_expm1(z: Array) -> Array:
    growth, (sine, cosine) = _real_expm1(z.real), sincos(z.imag / 2)
    chord = 2 * (1 + growth) * sine
    return lax.complex(growth - chord * sine, chord * cosine)


def _real_expm1(x: Array) -> Array:
    if not _is_tuned(x):
        return jnp.expm1(x)
    return jnp.where(jnp.abs(x) < 0.5, x * polynomial(x, _EXPM1), jnp.exp(x) - 1)


@_complex_expm1.defjvp
def _complex_expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = keep(_complex_expm1(*primals))
    return value, tangents[0] * (1 + value)


def log1p(z: Array) -> Array:
    """log(1 + z), accurate near zero."""
    return _complex_log1p(z) if jnp.iscomplexobj(z) and _is_tuned(z) else jnp.log1p(z)


@jax.custom_jvp
def _complex_log1p(z: Array) -> Array:
    x, y = z.real, z.imag
    square = (1 + x) ** 2 + y * y
    # Near zero, put back what was rounded off in adding 1.
    lost = jnp.where(norm(z) < 0.25, x * (2 + x) + y * y - (square - 1), 0)
    return lax.complex((_real_log(square) + lost / square) / 2, _angle(1 + x, y))


_complex_log1p.defjvps(lambda tangent, _, z: tangent * reciprocal(1 + z))


def _angle(x: Array, y: Array) -> Array:
    """arctan2(y, x), by halving the angle until the series is short."""
    run, rise = jnp.abs(x), jnp.abs(y)
    for _ in range(3):
        run = run + jnp.sqrt(run * run + rise * rise)
    slope = rise / run
    angle = 8 * slope * polynomial(slope * slope, _ARCTAN)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


def sqrt(z: Array) -> Array:
    """The principal square root. The library's complex one compiles to a dozen kernels."""
    return _complex_sqrt(z) if jnp.iscomplexobj(z) and _is_tuned(z) else jnp.sqrt(z)


@jax.custom_jvp
def _complex_sqrt(z: Array) -> Array:
    x, y = z.real, z.imag
    large = jnp.sqrt((jnp.sqrt(x * x + y * y) + jnp.abs(x)) / 2)
    small = jnp.abs(y) / jnp.maximum(2 * large, 1e-300)
    real, imaginary = jnp.where(x >= 0, large, small), jnp.where(x >= 0, small, large)
    return lax.complex(real, jnp.where(y < 0, -imaginary, imaginary))


_complex_sqrt.defjvps(lambda tangent, value, _: tangent * reciprocal(2 * value))


def reciprocal(z: Array) -> Array:
    """1 / z, without the guards against overflow that slow a complex division."""
    return _complex_reciprocal(z) if jnp.iscomplexobj(z) and _is_tuned(z) else 1 / z


@jax.custom_jvp
def _complex_reciprocal(z: Array) -> Array:
    scale = 1 / norm(z)
    return lax.complex(z.real * scale, -z.imag * scale)


_complex_reciprocal.defjvps(lambda tangent, value, _: tangent * (-value * value))


@jax.custom_jvp
def divide(top: Array, bottom: Array) -> Array:
    """top / bottom, with a derivative that divides once where the library's does so twice."""
    if jnp.iscomplexobj(bottom) and _is_tuned(bottom):
        return keep(top * _complex_reciprocal(bottom))
    return top / bottom


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = divide(*primals)
    return value, keep((tangents[0] - value * tangents[1]) * keep(reciprocal(primals[1])))
