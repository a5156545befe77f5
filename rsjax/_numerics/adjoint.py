"""Loops over many independent elements, differentiated by one sweep backwards.

Each element's result is an analytic function of that element's own inputs. So one adjoint sweep
gives every partial derivative of every element, and any number of directions, forward or reverse,
then cost one product each.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rsjax._numerics import elementary as el
from rsjax._numerics.loops import bounded, longest
from rsjax._numerics.rules import preserve_custom_jvp, with_derivatives_of
from rsjax.execution.batching import width
from rsjax.execution.chunks import Chunk

_CHUNK, _SWEEP_CHUNK = Chunk(20, 2, may_overrun=True), Chunk(4, may_overrun=True)

Vector = Sequence[Array]
Step = Callable[[Any, Any, Array, Vector], tuple[Array, Vector]]
"""From the inputs, the settings, an index and a vector: the log of a growth, and the next vector.

It is elementwise, linear in the vector, and closes over no traced value. How it shares the growth
between the two may differ from call to call.
"""


def weighted_product(
    step: Step, inputs: Any, settings: Any, weights: Vector, counts: Array, most: int
) -> tuple[Array, Array]:
    """`weights` times a vector of ones after its steps, as exp(log) * factor.

    The weights have the shape of the elements, to which the inputs broadcast. The step must take
    complex values for any input, and leave alone the elements whose own count has run out. Only
    the factor has a derivative, and the settings have none.
    """
    leaves, tree = jax.tree.flatten(inputs)

    def flat(leaves: Vector, *rest: Any) -> tuple[Array, Vector]:
        return step(jax.tree.unflatten(tree, leaves), *rest)

    count = longest(counts, most)
    return preserve_custom_jvp(
        partial(_product, flat, most), leaves, settings, tuple(weights), count
    )


def _scaled(step: Step, inputs: Any, settings: Any, i: Array, state: Any) -> Any:
    log, vector = step(inputs, settings, i, state[1])
    return state[0] + lax.stop_gradient(log), tuple(x * _growth(log) for x in vector)


@jax.custom_jvp
def _growth(log: Array) -> Array:
    """exp(log), on the scale that it has now."""
    return jnp.ones_like(log)


_growth.defjvps(lambda tangent, value, _: tangent * value)


def _start(weights: Vector) -> tuple[Array, Vector]:
    return jnp.zeros_like(weights[0]), tuple(jnp.ones_like(x) for x in weights)


def _dot(left: Vector, right: Vector) -> Array:
    first, *rest = (x * y for x, y in zip(left, right, strict=True))
    return sum(rest, first)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _product(
    step: Step, most: int, inputs: Vector, settings: Any, weights: Vector, count: Array
) -> tuple[Array, Array]:
    # XLA does not vectorise a kernel that updates in place, so each log is added a step late.
    def advance(i: Array, state: Any) -> Any:
        log, vector = step(inputs, settings, i, state[2])
        return state[0] + state[1], log, tuple(vector)

    zero, ones = _start(weights)
    earlier, last, vector = _CHUNK.fori_loop(0, count, advance, (zero, zero, ones))
    return earlier + last, _dot(weights, vector)


@partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(step: Step, most: int, primals: Any, tangents: Any) -> Any:
    inputs, settings, weights, count = primals
    places = [i for i, x in enumerate(tangents[0]) if not isinstance(x, SymbolicZero)]

    def advance(moving: Vector, given: Any, i: Array, state: Any) -> Any:
        merged = dict(enumerate(given[0])) | dict(zip(places, moving, strict=True))
        return _scaled(step, list(merged.values()), given[1], i, state)

    like = weights[0]
    moving = [jnp.broadcast_to(inputs[i], like.shape).astype(like.dtype) for i in places]
    sweep = with_derivatives_of(partial(_stored, advance, most), partial(_sweep, advance, most))
    (log, vector), partials = sweep(moving, (inputs, settings), weights, count)
    pairs = zip(
        [*partials, *vector], [*(tangents[0][i] for i in places), *tangents[2]], strict=True
    )
    moves = [by * move for by, move in pairs if not isinstance(move, SymbolicZero)]
    zero = jnp.zeros_like(log)
    return (log, _dot(weights, vector)), (zero, sum(moves, zero))


def _sweep(
    advance: Callable[..., Any],
    most: int,
    moving: Vector,
    given: Any,
    weights: Vector,
    count: Array,
) -> tuple[Any, Vector]:
    """The last state, and the partial derivatives by `moving`.

    It keeps the states of one stretch of steps, and the first of every stretch. So the memory goes
    as the root of `most`, and a loop within one stretch is never run again.
    """
    # Chunks must end where the stretches and the steps do.
    length = width(1, _SWEEP_CHUNK.length)
    stretch, start = 2 * math.isqrt(most) // length * length, _start(weights)
    count += -count % length

    def slot(i: Array) -> Array:
        return lax.select(
            lax.rem(i, stretch) == 0, stretch + lax.div(i, stretch), lax.rem(i, stretch)
        )

    def load(saved: Vector, i: Array) -> tuple[Array, Vector]:
        """The log of a step's growth, and the vector before it."""
        log, *vector = (lax.dynamic_index_in_dim(x, slot(i), keepdims=False) for x in saved)
        return log, tuple(vector)

    def forward(i: Array, carry: Any) -> Any:
        (so_far, vector), saved = carry
        log, after = advance(moving, given, i, (start[0], vector))
        saved = [
            lax.dynamic_update_index_in_dim(x, new, slot(i), 0)
            for x, new in zip(saved, (log, *vector), strict=True)
        ]
        return (so_far + log, after), saved

    def over_stretch(carry: Any) -> Any:
        first, end, last, saved, adjoint, partials = carry
        state, saved = _SWEEP_CHUNK.fori_loop(
            first, end, forward, ((start[0], load(saved, first)[1]), saved)
        )
        last = jax.tree.map(lambda new, old: jnp.where(end == count, new, old), state, last)

        def backward(back: Array, sums: Any) -> Any:
            i = end - 1 - back
            log, vector = load(saved, i)
            _, pull, change = jax.vjp(
                lambda x, y: advance(x, given, i, (-log, y))[::-1], moving, vector, has_aux=True
            )
            # Back to the scale that this step took on the way forward.
            rescaled = el.keep(el.exp(change))
            more, adjoint = pull(tuple(x * rescaled for x in sums[0]))
            return adjoint, [x + y for x, y in zip(sums[1], more, strict=True)]

        size = lax.rem(end - 1, stretch) + 1
        sums = _SWEEP_CHUNK.fori_loop(0, size, backward, (adjoint, partials))
        return end - size - stretch, end - size, last, saved, *sums

    slots = stretch + most // stretch + 1
    saved = [jnp.ones((slots, *x.shape), x.dtype) for x in (start[0], *weights)]
    carry = jnp.zeros_like(count), count, start, saved, weights, [jnp.zeros_like(x) for x in moving]
    _, _, last, _, _, partials = lax.while_loop(lambda carry: carry[1] > 0, over_stretch, carry)
    return last, partials


def _stored(
    advance: Callable[..., Any],
    most: int,
    moving: Vector,
    given: Any,
    weights: Vector,
    count: Array,
) -> tuple[Any, Vector]:
    """`_sweep` by JAX's own reverse mode, which is slower, but can be reversed again."""

    def product(moving: Vector) -> tuple[Vector, Array]:
        return bounded(partial(advance, moving, given), _start(weights), count, most)[::-1]

    vector, pull, log = jax.vjp(product, moving, has_aux=True)
    return (log, vector), pull(weights)[0]
