"""Matrix exponentials, for many small matrices at once.

The two matrix axes come first, so that the long axes, which vectorise, come last. A result is a
pair (log, matrix) that stands for exp(log) * matrix, and so cannot overflow.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax._numerics.loops import longest, repeat
from rsjax._numerics.products import matmul
from rsjax._numerics.rules import with_derivatives_of

LARGEST_SMALL_CHAIN = 8
_MOST_SQUARINGS = 40
# The terms of a series grow to exp(norm) before they cancel, which costs that many roundings.
_LARGEST_PIECE = 3.2
_DENSE_SQUARINGS = 25


def expm_multiply(diagonal: Array, coupling: Array) -> tuple[Array, Sequence[Array] | Array]:
    """The exponential of diag(diagonal) + coupling, times a vector of ones."""
    if len(diagonal) == 2:
        half = (diagonal[0] - diagonal[1]) / 2
        b, c = coupling[0, 1], coupling[1, 0]
        root, cosh, (sinh,) = hyperbolic(half * half + b * c, 1)
        vector = cosh + sinh * (b + half), cosh + sinh * (c - half)
        return (diagonal[0] + diagonal[1]) / 2 + root, vector
    log, matrix = expm(diagonal, coupling)
    return log, matrix.sum(axis=1)


def expm(diagonal: Array, coupling: Array) -> tuple[Array, Array]:
    """The exponential of diag(diagonal) + coupling, where coupling has a zero diagonal."""
    regimes = len(diagonal)
    eye = jnp.eye(regimes).reshape((regimes, regimes) + (1,) * (diagonal.ndim - 1))
    log, spread = _most_growth(diagonal, coupling)
    size = fold(jnp.maximum, jnp.sqrt(el.norm(lax.stop_gradient(diagonal - log))) + spread)
    squarings = jnp.clip(jnp.frexp(size)[1] + 1, 0, _MOST_SQUARINGS)
    scale = jnp.where(size < 2.0**_MOST_SQUARINGS, jnp.ldexp(jnp.ones_like(size), -squarings), 0)
    small = (eye * (diagonal - log) + coupling) * scale

    def square(i: Array, matrix: Array) -> Array:
        return jnp.where(i < squarings, product(matrix, matrix), matrix)

    root = _taylor(small, eye) if regimes <= LARGEST_SMALL_CHAIN else _pade(small)
    matrix = repeat(square, root, squarings, _MOST_SQUARINGS)
    return log, jnp.where(scale > 0, matrix, jnp.nan)


def _most_growth(diagonal: Array, coupling: Array) -> tuple[Array, Array]:
    """A shift that makes the exponential a contraction, and the sum of each row's couplings."""
    diagonal, coupling = lax.stop_gradient((diagonal, coupling))
    spread = el.keep(fold(jnp.add, jnp.sqrt(el.norm(coupling)).swapaxes(0, 1)))
    log = fold(jnp.maximum, diagonal.real + spread)
    if jnp.iscomplexobj(diagonal):
        log = lax.complex(log, fold(jnp.add, diagonal.imag) / len(diagonal))
    return log, spread


def fold(combine: Callable[[Array, Array], Array], rows: Iterable[Array]) -> Array:
    """A reduction over a short first axis, written out, since only then does XLA vectorise it."""
    return reduce(combine, rows)


def expm_times(diagonal: Array, coupling: Array, vector: Array) -> tuple[Array, Array]:
    """`expm` times a vector, for a complex diagonal.

    While the norm is small, Taylor's series is summed on the vector itself, in as many pieces as
    the norm needs (Al-Mohy and Higham 2011). A term then costs n^2, where a squaring costs n^3.
    """
    return with_derivatives_of(_by_matrix, _by_series)(diagonal, coupling, vector)


def _by_matrix(diagonal: Array, coupling: Array, vector: Array) -> tuple[Array, Array]:
    log, matrix = expm(diagonal, coupling)
    return log, apply(matrix, vector)


def _by_series(diagonal: Array, coupling: Array, vector: Array) -> tuple[Array, Array]:
    log, spread = _most_growth(diagonal, coupling)
    frozen = lax.stop_gradient(diagonal)
    middle = (fold(jnp.maximum, frozen.real) + fold(jnp.minimum, frozen.real)) / 2
    centre = lax.complex(middle, log.imag)
    size = el.keep(fold(jnp.maximum, jnp.sqrt(el.norm(frozen - centre)) + spread)).max()
    reaches = _reaches(el.precision().eps)
    most = len(diagonal)
    pieces = longest(jnp.nan_to_num(jnp.ceil(size / reaches[-1]), nan=most + 1).clip(1), most + 1)
    pairs = longest(1 + (size / pieces > reaches[:-1]).sum(), len(reaches))

    def series() -> Array:
        own, shrink = el.keep(diagonal - centre), jnp.exp((centre - log).real / pieces)
        scales = 1 / (np.arange(1, 2 * len(reaches) + 1) * pieces)

        def piece(_: Array, start: Array) -> Array:
            def term(order: Array, total: Array) -> Array:
                moved = own * total + apply(coupling, total)
                scale = lax.dynamic_index_in_dim(
                    scales, order - 1, 0, False, allow_negative_indices=False
                )
                return el.keep(start + moved * scale)

            def horner(i: Array, total: Array) -> Array:
                return term(2 * (pairs - i) - 1, term(2 * (pairs - i), total))

            return lax.fori_loop(0, pairs, horner, start) * shrink

        return lax.fori_loop(0, pieces.astype(int), piece, vector)

    return log, lax.cond(pieces <= most, series, lambda: _by_matrix(diagonal, coupling, vector)[1])


def _reaches(eps: np.floating) -> np.ndarray:
    """The norms up to which 2, 4, 6, ... terms are exact to rounding, in derivatives too."""
    degrees = range(2, 30, 2)
    norms = np.array([(eps * math.factorial(n)) ** (1 / n) for n in degrees], type(eps))
    return norms[norms < _LARGEST_PIECE]


def dense_flow(matrix: Array, longest: Array) -> Callable[[Array, Array], Array]:
    """The function from a vector and a time, up to `longest`, to exp(matrix time) vector.

    The squares are kept, so each time costs a product with the vector for each binary digit. They
    are held less the identity, so that slow modes keep their digits beside fast ones.
    """
    unit = lax.stop_gradient(jnp.where(longest > 0, longest, 1)) * 2.0 ** (1 - _DENSE_SQUARINGS)
    small = matrix * unit

    def brief(share: Array | float, x: Array) -> Array:
        """(exp(share small) - 1) x."""
        change = jnp.zeros_like(x)
        for order in (4, 3, 2, 1):
            change = share / order * matmul(small, x + change)
        return change

    def square(change: Array, _: None) -> tuple[Array, Array]:
        return 2 * change + matmul(change, change), change

    changes = lax.scan(square, brief(1.0, jnp.eye(len(matrix))), length=_DENSE_SQUARINGS)[1]

    def flow(vector: Array, time: Array) -> Array:
        def by_digit(carry: tuple[Array, Array], change: Array) -> tuple[Any, None]:
            vector, left = carry
            return (vector + left % 2 * matmul(change, vector), left // 2), None

        whole = jnp.floor(lax.stop_gradient(time) / unit)
        start = vector + brief(time / unit - whole, vector), whole.astype(jnp.int32)
        return lax.scan(by_digit, start, changes)[0][0]

    return flow


def product(left: Array, right: Array) -> Array:
    if len(left) > LARGEST_SMALL_CHAIN:
        return jnp.einsum("ik...,kj...->ij...", left, right, precision="highest")
    return fold(jnp.add, (left[:, k, None] * right[k] for k in range(len(left))))


def apply(matrix: Array, vector: Array) -> Array:
    return fold(jnp.add, (matrix[:, k] * vector[k] for k in range(len(matrix))))


def _taylor(matrix: Array, eye: Array) -> Array:
    """Twelve terms of the series, which is exact to rounding for a norm up to a half.

    Horner's rule in the cube takes five products (Paterson and Stockmeyer 1973).
    """
    square = el.keep(product(matrix, matrix))
    cube = el.keep(product(square, matrix))
    weights = np.array([1 / math.factorial(k) for k in range(13)], matrix.real.dtype)

    def quadratic(weight: Array | np.ndarray) -> Array:
        return weight[0] * eye + weight[1] * matrix + weight[2] * square

    def horner(total: Array, weight: Array) -> tuple[Array, None]:
        return product(cube, total) + quadratic(weight), None

    last = quadratic(weights[9:]) + weights[12] * cube
    return lax.scan(horner, last, jnp.asarray(weights[:9].reshape(3, 3)[::-1]))[0]


def _pade(matrix: Array) -> Array:
    """The library's exponential. Scaled beforehand, it neither loses digits nor gives NaN."""
    result = jax.scipy.linalg.expm(jnp.moveaxis(matrix, (0, 1), (-2, -1)), max_squarings=0)
    return jnp.moveaxis(result, (-2, -1), (0, 1))


def _eta_series(order: int, terms: int) -> list[float]:
    odd = [math.prod(range(1, 2 * (order + k) + 2, 2)) for k in range(terms)]
    return [1 / (2**k * math.factorial(k) * odd[k]) for k in range(terms)]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def hyperbolic(square: Array, count: int) -> tuple[Array, Array, list[Array]]:
    """The functions of Z = a^2 + bc that exponentiate N = [[a, b], [c, -a]].

    Gives a log scale, and on that scale cosh(sqrt Z) and the first `count` of
    eta_k = i_k(sqrt Z) / sqrt(Z)^k, for the modified spherical Bessel functions i_k.
    Then exp(N) = cosh + eta_0 N.
    """
    # The recurrence eta_(k-2) = (2k - 1) eta_(k-1) + Z eta_k is stable downwards near zero, and
    # upwards far from it.
    radius, terms = (0.05, 4) if count <= 5 and square.real.dtype == jnp.float64 else (2.0, 9)
    square = el.keep(square)
    small = el.norm(square) < radius**2
    near_square = jnp.where(small, square, 0)
    top = max(count - 1, 3)
    near = [el.polynomial(near_square, _eta_series(k, terms)) for k in (top - 1, top)]
    for k in range(top, 0, -1):
        near.insert(0, near[0] * (2 * k - 1) + near_square * near[1])

    root = el.sqrt(jnp.where(small, 1, square))
    decay, inverse = el.keep(el.exp(-2 * root)), el.reciprocal(root)
    far = [(1 + decay) * 0.5, (1 - decay) * 0.5 * inverse]
    for k in range(1, count):
        far.append((far[-2] - far[-1] * (2 * k - 1)) * (inverse * inverse))
    cosh, *eta = (jnp.where(small, near[k], value) for k, value in enumerate(far))
    return jnp.where(small, 0, root), cosh, eta


@hyperbolic.defjvp
def _hyperbolic_jvp(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # Each function's derivative is half the next. The scale is arbitrary, so it has none.
    scale, cosh, eta = hyperbolic(*primals, count + 1)
    eta, half = [el.keep(value) for value in eta], el.keep(tangents[0] / 2)
    moves = [value * half for value in eta]
    return (scale, el.keep(cosh), eta[:-1]), (jnp.zeros_like(scale), moves[0], moves[1:])
