"""Elementary functions that vectorise on a CPU, where XLA calls sin, cos and log one at a time.

Other devices get the library's functions. So should code off the hot path: XLA copies a
polynomial into everything that reads it, which costs compile time.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax import hardware

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_ARTANH = [2 / (2 * k + 1) for k in range(10)]
# Pi in three parts, the first two short enough for their multiples to be exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)


def _is_tuned(x: Array) -> bool:
    return hardware.is_cpu() and jnp.result_type(x) in (jnp.float64, jnp.complex128)


def polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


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
def _sincos_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], ...]:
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


_complex_exp.defjvps(lambda tangent, value, _: tangent * value)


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


def sqrt(z: Array) -> Array:
    return jnp.sqrt(z)


def reciprocal(z: Array) -> Array:
    """1 / z, without the guards against overflow that slow a complex division."""
    return jnp.conj(z) * (1 / norm(z)) if jnp.iscomplexobj(z) else 1 / z
