"""Zeros to add to a result whose derivatives would otherwise be plausible but wrong.

Each makes those derivatives NaN. A direction that leaves its arguments still keeps its derivative,
so one unknown entry does not spoil the rest of a gradient, a Jacobian or a Hessian.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics.rules import preserve_custom_jvp


def unknown_slope(inputs: Any, where: Array | bool = True) -> Array:
    """Zeros in the shape of `where`. There, the derivative by any number in `inputs` is NaN."""
    return elementwise_unknown_slope(elementwise_unknown_slope(_numbers(inputs), True).sum(), where)


def unknown_curvature(inputs: Any, where: Array | bool = True) -> Array:
    """Likewise with a slope of zero, and NaN for the second derivative by any two such numbers."""
    numbers, where = _numbers(inputs), jnp.asarray(where)
    return _integral(unknown_slope, jnp.broadcast_to(numbers.sum(), where.shape), numbers, where)


def elementwise_unknown(x: Array, by_order: Array) -> Array:
    """Zeros like `x`. The n-th derivative by an element is NaN where `by_order[n - 1]` holds."""
    zeros, higher = elementwise_unknown_slope(x, by_order[0]), by_order[1:]
    return zeros + _integral(elementwise_unknown, x, x, higher) if len(higher) else zeros


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integral(mark: Callable[..., Array], x: Array, *given: Array) -> Array:
    """Zeros whose derivative by `x` is `mark(*given)`, and so unknown from one order higher."""
    return zeros_from((x, given), x.shape)


@_integral.defjvp
def _integral_rule(mark: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _integral(mark, *primals), tangents[0] * preserve_custom_jvp(mark, *primals[1:])


@jax.custom_jvp
def elementwise_unknown_slope(x: Array, where: Array | bool) -> Array:
    """Zeros that broadcast `x` and `where`. There, the derivative by that element is NaN."""
    return zeros_from((x, where), jnp.broadcast_shapes(x.shape, jnp.shape(where)))


@elementwise_unknown_slope.defjvp
def _slope_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    zeros = elementwise_unknown_slope(*primals)

    # A product with NaN would spoil a tangent of zero too. Of JAX's linear maps, only a solve may
    # look at the values that it is given, in both modes.
    def solve(_: Any, tangent: Array) -> Array:
        return jnp.where(primals[1] & (tangent != 0), jnp.nan, jnp.zeros_like(tangent))

    tangent = jnp.broadcast_to(tangents[0], zeros.shape)
    return zeros, lax.custom_linear_solve(lambda x: x, tangent, solve, symmetric=True)


def marked(result: Array, zeros: Array) -> Array:
    """The result with these `zeros`, such that a derivative of an unknown one is unknown too."""
    return result + zeros * (1 + jnp.where(jnp.isfinite(result), result, 0))


def zeros_from(inputs: Any, shape: tuple[int, ...]) -> Array:
    """Zeros that read all the `inputs`, so that `vmap` maps them wherever it maps their tangent."""
    seen = sum((jnp.any(x) for x in jax.tree.leaves(inputs)), jnp.zeros((), int))
    return jnp.zeros(shape) + 0 * seen


def _numbers(tree: Any) -> Array:
    leaves = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])
