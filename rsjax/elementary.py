"""Elementary functions of real or complex arrays."""

import jax.numpy as jnp
from jax import Array


def exp(z: Array) -> Array:
    return jnp.exp(z)


def log(z: Array) -> Array:
    return jnp.log(z)


def sqrt(z: Array) -> Array:
    return jnp.sqrt(z)


def reciprocal(z: Array) -> Array:
    return 1 / z


def cis(angle: Array) -> Array:
    return jnp.exp(1j * angle)


def norm(z: Array) -> Array:
    """|z|^2."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """The sum of coefficients[k] x^k, by Horner's rule."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
