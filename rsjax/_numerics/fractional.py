"""The fractional Riccati equation h = I^a (c0 - b h + c2 h^2) on [0, 1], by collocation.

I^a is the Riemann-Liouville integral. The solution is a power series in t^a, so it is taken as a
polynomial in s = t^(a / 2), whose nodes also crowd into the first instants, where a large c0 has
all its effect. At Radau's nodes the equation is h = A F(h), and the error falls exponentially.

It is solved by deferred corrections (Dutt, Greengard and Rokhlin 2000). A sweep goes through the
nodes with the lower triangular factor Q of A in its place (Weiser 2015), so that each is a
quadratic in one unknown, and a stiff equation converges as fast as any.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from rsjax._numerics import elementary as el
from rsjax._numerics.products import matmul

# The matrices are interpolated in the order a, between 1/2 and 1, by so many polynomials.
_DEGREES = 18
# Tanh-sinh quadrature, for kernels that are singular at both ends.
_STEP, _REACH = 0.06, 62


class Collocation(NamedTuple):
    times: Any
    """t^a at the nodes, over Gamma(1 + a)."""
    matrix: Any
    inverse: Any
    lower: Any
    """A, its inverse, and Q."""
    weights: Any
    """From values at the nodes to their integral over [0, 1]."""

    @classmethod
    def of(cls, order: Array, size: int) -> "Collocation":
        x, basis = 4 * order - 3, [jnp.ones_like(order), 4 * order - 3]
        while len(basis) < _DEGREES:
            basis.append(2 * x * basis[-1] - basis[-2])
        series = el.keep(jnp.stack(basis))
        return cls._make(
            jnp.tensordot(series, x.copy(), 1, precision="highest") for x in _series(size)
        )


@functools.cache
def nodes(size: int) -> np.ndarray:
    """In s."""
    from scipy.special import roots_jacobi

    return np.append((roots_jacobi(size - 1, 1, 1.5)[0] + 1) / 2, 1)


def to_chebyshev(size: int) -> np.ndarray:
    """From values at the nodes to their coefficients, in 2 s - 1."""
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(size) - 1, size - 1))


def times(matrix: Any, values: Array) -> Array:
    """A real matrix times complex values, along their first axis."""
    parts = (jnp.tensordot(matrix, x, 1, precision="highest") for x in (values.real, values.imag))
    return lax.complex(*parts)


@jax.custom_jvp
def solve(sweeps: Array, rule: Collocation, c0: Array, b: Array, c2: Array) -> Array:
    """h at the nodes, along a first axis, for vectors of coefficients.

    Where real coefficients make it explode, the result is not real.
    """
    place = rule.times[:, None]
    first = el.divide(c0 * place, 1 + place * (b + el.sqrt(b * b - 4 * c0 * c2)) / 2)
    correction, diagonal = rule.matrix - rule.lower, jnp.diag(rule.lower)
    below, set_row = jnp.tril(rule.lower, -1), lax.dynamic_update_index_in_dim

    # F has its real and its imaginary part in arrays of their own, which is five times as fast.
    def sweep(_: int, slopes: list[Array]) -> list[Array]:
        known = [matmul(correction, x) for x in slopes]

        def node(i: Array, slopes: list[Array]) -> list[Array]:
            parts = (x[i] + matmul(below[i], y) for x, y in zip(known, slopes, strict=True))
            so_far, q = lax.complex(*parts), diagonal[i]
            constant, linear = so_far + q * c0, 1 + q * b
            root = el.sqrt(linear * linear - 4 * q * c2 * constant)
            slope = (2 * constant * el.reciprocal(linear + root) - so_far) * (1 / q)
            pairs = zip(slopes, (slope.real, slope.imag), strict=True)
            return [set_row(x, el.keep(y), i, 0, allow_negative_indices=False) for x, y in pairs]

        return lax.fori_loop(0, diagonal.size, node, slopes)

    start = [matmul(rule.inverse, x) for x in (first.real, first.imag)]
    return lax.complex(*(matmul(rule.matrix, x) for x in lax.fori_loop(0, sweeps, sweep, start)))


@solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By the implicit function theorem, on A^-1 h - F(h) = 0."""
    h, (_, rule, _, b, c2) = solve(*primals), primals

    def residual(rule: Collocation, c0: Array, b: Array, c2: Array) -> Array:
        return times(rule.inverse, h) - (c0 - b * h + c2 * h * h)

    jacobian = rule.inverse + jnp.eye(len(h)) * (b - 2 * c2 * h).T[:, None]
    change = jax.jvp(residual, primals[1:], tangents[1:])[1]
    return h, -jnp.linalg.solve(jacobian, change.T[..., None])[..., 0].T


@functools.cache
def _series(size: int) -> Collocation:
    """Chebyshev's coefficients of each matrix, in 4 a - 3."""
    points = chebyshev.chebpts1(_DEGREES)
    fit = np.linalg.inv(chebyshev.chebvander(points, _DEGREES - 1))
    rules = (_at_order((x + 3) / 4, size) for x in points)
    return Collocation._make(np.tensordot(fit, x, 1) for x in zip(*rules, strict=True))


def _at_order(a: float, size: int) -> Collocation:
    from scipy.special import expit, gamma, log_expit

    s, power, x = nodes(size), 2 / a, _STEP * np.arange(-_REACH, _REACH + 1)
    share, log = expit(np.pi * np.sinh(x)), log_expit(np.pi * np.sinh(x))
    dt = _STEP * np.pi * np.cosh(x) * expit(-np.pi * np.sinh(x)) * power * np.exp(power * log)
    # Each node's Lagrange polynomial, at those shares of the way to each node.
    lagrange = chebyshev.chebvander(2 * s[:, None] * share - 1, size - 1) @ to_chebyshev(size)
    kernel = (-np.expm1(power * log)) ** (a - 1) / gamma(a)
    matrix = s[:, None] ** 2 * ((dt * kernel) @ lagrange)
    lower, rest = np.zeros_like(matrix), matrix
    for k in range(size):
        lower[k:, k], rest = rest[k:, k], rest - np.outer(rest[:, k], rest[k] / rest[k, k])
    return Collocation(s**2 / gamma(1 + a), matrix, np.linalg.inv(matrix), lower, dt @ lagrange[-1])
