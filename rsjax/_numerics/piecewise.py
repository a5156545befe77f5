"""The curvature that a function's kinks hold, which differentiation does not see.

A scheme that takes a maximum at each node and step is smooth only in tiny pieces. Its slope is
right, but much of the slope's change comes in the jumps between pieces. A central difference over
many pieces counts them all. What it finds beyond the pieces' own second derivative is added here.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rsjax._numerics.loops import merge, split
from rsjax._numerics.rules import preserve_custom_jvp
from rsjax._numerics.unknown import unknown_slope, zeros_from
from rsjax.execution.tracing import forward_only

# The work grows as the square of the numbers that move. Past this many, it is left unknown.
_MOST_NUMBERS = 64

Function = Callable[[Sequence[Array], Any], Array]


def curvature_of_kinks(
    function: Function, inputs: Sequence[Array], bumps: Sequence[Array], fixed: Any, zeros: Array
) -> Array:
    """`zeros` to add to `function(inputs, fixed)`, which mend its second derivatives by `inputs`.

    Each of the `bumps` must span many pieces. `function` must close over no traced value. Nothing
    is worked out unless a second derivative is asked for.
    """
    return _value(function, list(inputs), lax.stop_gradient((list(bumps), fixed, zeros)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(function: Function, inputs: list[Array], given: Any) -> Array:
    return zeros_from((inputs, given), given[2].shape)


@partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(function: Function, primals: Any, tangents: Any) -> tuple[Array, Array]:
    zeros, moving = zeros_from(primals, primals[1][2].shape), _moving(tangents[0])
    if not any(moving):
        return zeros, zeros
    jacobian = preserve_custom_jvp(partial(_jacobian, function, moving), *primals)
    return zeros, jacobian @ _joined(moving, tangents[0])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _jacobian(
    function: Function, first: tuple[bool, ...], inputs: list[Array], given: Any
) -> Array:
    return zeros_from((inputs, given), (*given[2].shape, _joined(first, inputs).size))


@partial(_jacobian.defjvp, symbolic_zeros=True)
def _jacobian_jvp(
    function: Function, first: tuple[bool, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    zeros, second = _jacobian(function, first, *primals), _moving(tangents[0])
    if not any(second):
        return zeros, jnp.zeros_like(zeros)
    inputs, (bumps, fixed, _) = lax.stop_gradient(primals)
    either, move = np.logical_or(first, second), _joined(second, tangents[0])
    sizes = np.array([x.size for x in inputs])[either]
    if sizes.sum() > _MOST_NUMBERS:
        unknown = partial(unknown_slope, where=jnp.ones_like(zeros, bool))
        return zeros, jax.jvp(unknown, (_joined(second, inputs),), (move,))[1]

    def at(point: Array) -> Array:
        chosen, others = split(either.tolist(), inputs)
        parts = zip(jnp.split(point, np.cumsum(sizes)[:-1]), chosen, strict=True)
        moved = [part.reshape(like.shape) for part, like in parts]
        return function(merge(either.tolist(), moved, others), fixed)

    with forward_only():
        hessian = _missed(at, _joined(either.tolist(), inputs), _joined(either.tolist(), bumps))
    rows, columns = (np.repeat(np.array(x)[either], sizes) for x in (first, second))
    return zeros, hessian[..., rows, :][..., columns] @ move


def _missed(function: Callable[[Array], Array], point: Array, bumps: Array) -> Array:
    """The Hessian by central differences, less that by differentiation, on the last two axes."""
    i, j = np.triu_indices(point.size)
    directions = np.maximum(np.eye(point.size)[i], np.eye(point.size)[j]) * bumps

    def second_derivative(step: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (step,))[1], (point,), (step,))[1]

    values = lax.map(function, point + jnp.vstack([directions, -directions, jnp.zeros_like(point)]))
    along = sum(jnp.split(values[:-1], 2)) - 2 * values[-1] - lax.map(second_derivative, directions)
    place = np.zeros((point.size, point.size), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    both = jnp.moveaxis(along, 0, -1)[..., place]
    own = jnp.diagonal(both, axis1=-2, axis2=-1)
    mixed = (both - own[..., None] - own[..., None, :]) / 2
    return jnp.where(np.eye(point.size, dtype=bool), both, mixed) / jnp.outer(bumps, bumps)


def _moving(tangents: Sequence[Any]) -> tuple[bool, ...]:
    return tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)


def _joined(chosen: Sequence[bool], arrays: Sequence[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(x) for x in split(chosen, arrays)[0]])
