"""Loops whose length is known only at run time, yet which reverse mode can differentiate."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from equinox import internal as eqxi
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rsjax.execution.batching import width
from rsjax.execution.chunks import Chunk
from rsjax.execution.kernels import by_platform
from rsjax.execution.tracing import (
    in_own_precision,
    is_double,
    is_double_for_now,
    is_forward_only,
    is_top_level,
)

State = TypeVar("State")
_FLAT = 48
_SAVED = "saved"
_SINGLY, _OF_REPEAT, _OF_SCAN = Chunk(), Chunk(4), Chunk(8)
_checkpointed = jax.make_user_context(default_value=False)


def reverse_only() -> AbstractContextManager[Any]:
    """Around a call in which `while_loop` is to have a reverse derivative, and no forward one."""
    return _checkpointed(True)


def while_loop(
    goes_on: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    room: int = 48,
    chunk: Chunk = _SINGLY,
) -> State:
    """JAX's, or for `reverse_only` one with online checkpoints (Stumm and Walther 2010).

    There is `room` for so many of them, which is filled however few steps are taken.
    """
    if not _checkpointed.value:
        return chunk.while_loop(goes_on, step, state)
    # A chunk keeps only the state of each of its steps.
    body = chunk._replace(fused=1).of(goes_on, width(step, jax.checkpoint(step)))
    return eqxi.while_loop(goes_on, body, state, kind="checkpointed", checkpoints=room)


def repeat(step: Callable[[Array, State], State], state: State, counts: Array, most: int) -> State:
    """Apply `step(i, state)` for i below the largest of `counts`, which is at most `most`.

    The step itself must leave alone the elements whose own count has run out.
    """
    needed = longest(counts, most)
    if is_forward_only():
        return _OF_REPEAT.fori_loop(0, needed, step, state)
    return bounded(step, state, needed, most)


def scan(
    step: Callable[[State, Any], tuple[State, Array]], state: State, inputs: Any, count: Array
) -> tuple[State, Array]:
    """`lax.scan` over the first `count` of the inputs. The outputs of the rest are zero.

    In reverse mode a step is taken again, but for what it has `saved`.
    """
    size, step = len(jax.tree.leaves(inputs)[0]), jax.jit(step)
    blank = jnp.zeros_like(step.eval_shape(state, jax.tree.map(lambda x: x[0], inputs))[1])

    def onward(i: Array, so_far: tuple[State, Array]) -> tuple[State, Array]:
        state, output = step(so_far[0], jax.tree.map(lambda x: x[i], inputs))
        return state, so_far[1].at[i].set(output)

    @partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names(_SAVED))
    def or_skip(state: State, given: tuple[Array, Any]) -> tuple[State, Array]:
        return lax.cond(given[0] < count, step, lambda same, _: (same, blank), state, given[1])

    if is_forward_only():
        return _OF_SCAN.fori_loop(
            0, count, onward, (state, jnp.broadcast_to(blank, (size, *blank.shape)))
        )
    return lax.scan(or_skip, state, (jnp.arange(size), inputs))


def saved(x: Array) -> Array:
    """`x`, which is small and costly, marked for `scan`."""
    return checkpoint_name(x, _SAVED)


def longest(counts: Array, most: int) -> Array:
    """The largest of `counts`, up to `most`. Under `vmap` it is that of the whole batch."""
    return jnp.minimum(eqxi.unvmap_max(jnp.max(counts)), most)


def bounded(step: Callable[[Array, State], State], state: State, needed: Array, most: int) -> State:
    """`needed` steps, as a loop of `most` that skips the rest, which reverse mode can follow."""

    def up_to(body: Callable[[Array, State], State], starts: Array, state: State) -> State:
        # The inner checkpoint spares a skipped step from filling in the residuals of a taken one,
        # and the outer spares the scan from stacking what the body closes over.
        @partial(jax.checkpoint, prevent_cse=False)
        def iterate(state: State, i: Array) -> tuple[State, None]:
            taken = jax.checkpoint(body, prevent_cse=False)
            return lax.cond(i < needed, taken, lambda _, same: same, i, state), None

        return lax.scan(iterate, state, starts)[0]

    if most <= _FLAT:
        return up_to(step, jnp.arange(most), state)
    # Even a skipped step takes time, so long loops skip a stretch at once.
    stretch = math.isqrt(most)
    inner = jnp.arange(stretch)
    return up_to(lambda i, s: up_to(step, i + inner, s), jnp.arange(0, most, stretch), state)


def total(term: Callable[..., Array], count: Array, zero: Array, *arguments: Any) -> Array:
    """The sum of `term(i, *arguments)` over i below `count`, in the shape of `zero`.

    `term` must close over no traced value, and be zero from `count` on. The derivative of such a
    sum, forward or reverse, is a sum of the same length. Saying so in a primitive means that no
    bound on the length is needed and nothing is stored.
    """
    leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))

    def flat(i: Array, *leaves: Array) -> list[Array]:
        return [term(i, *jax.tree.unflatten(tree, leaves))]

    if is_forward_only():
        return _loop(count, *leaves, term=flat, shapes=[zero])[0]
    return _bind(flat, [zero], count, leaves)[0]


def kept_double(function: Callable[..., State], *arguments: Any) -> State:
    """The call, whose results are floats. It closes over no traced value.

    Under a user's `with jax.enable_x64(True)`, JAX lowers and transposes a call once that block has
    ended, and then breaks on 64-bit numbers. As a `total` of one term, it does so inside our rules.
    """
    if is_top_level() or not is_double_for_now():
        return function(*arguments)
    leaves, tree = jax.tree.flatten(arguments)
    traced = jax.jit(lambda _, *own: function(*jax.tree.unflatten(tree, own)))
    leaves = list(map(jnp.asarray, leaves))
    like, results = jax.tree.flatten(traced.eval_shape(jnp.int32(0), *leaves))
    sums = _bind(lambda *given: jax.tree.leaves(traced(*given)), like, jnp.int32(1), leaves)
    return jax.tree.unflatten(results, sums)


_total = Primitive("rsjax_total")
_total.multiple_results = True
Flat = Callable[..., Sequence[Array]]


def _bind(term: Flat, like: Sequence[Any], count: Array, leaves: Sequence[Array]) -> list[Array]:
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    return _total.bind(count, *leaves, term=term, shapes=shapes, is_double=is_double())


def _loop(count: Array, *leaves: Array, term: Flat, shapes: Sequence[Any]) -> list[Array]:
    def add(i: Array, sums: list[Array]) -> list[Array]:
        return [so_far + new for so_far, new in zip(sums, term(i, *leaves), strict=True)]

    zeros = [jnp.zeros(x.shape, x.dtype) for x in shapes]
    return lax.fori_loop(jnp.zeros_like(count), count, add, zeros)


def merge(chosen: Sequence[bool], those: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    first, second = iter(those), iter(others)
    return [next(first) if flag else next(second) for flag in chosen]


def split(chosen: Sequence[bool], items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    pairs = list(zip(chosen, items, strict=True))
    return [x for flag, x in pairs if flag], [x for flag, x in pairs if not flag]


def _jvp(primals: Any, tangents: Any, *, term: Flat, shapes: Any) -> tuple[Any, Any]:
    count, *leaves = primals
    moving = [type(tangent) is not ad.Zero for tangent in tangents[1:]]

    def derivative(i: Array, *both: Array) -> Sequence[Array]:
        moved, fixed = split(moving, both[: len(moving)])
        directions = list(both[len(moving) :])
        return jax.jvp(lambda x: term(i, *merge(moving, x, fixed)), [moved], [directions])[1]

    directions = split(moving, tangents[1:])[0]
    return _bind(term, shapes, count, leaves), _bind(derivative, shapes, count, leaves + directions)


def _transpose(cotangents: Any, count: Array, *leaves: Any, term: Flat, shapes: Any) -> list[Any]:
    linear = [ad.is_undefined_primal(leaf) for leaf in leaves]
    unknown, known = split(linear, leaves)
    like = [jax.ShapeDtypeStruct(leaf.aval.shape, leaf.aval.dtype) for leaf in unknown]
    size = len(known)

    def transposed(i: Array, *both: Array) -> Sequence[Array]:
        pull = jax.linear_transpose(lambda x: term(i, *merge(linear, x, both[:size])), like)
        return pull(list(both[size:]))[0]

    results = _bind(transposed, like, count, known + [ad.instantiate_zeros(c) for c in cotangents])
    return [None, *merge(linear, results, [None] * size)]


def _batch(axis: Any, operands: Any, dims: Any, *, term: Flat, shapes: Any) -> tuple[Any, Any]:
    mapped = [dim is not None for dim in dims]
    if not any(mapped):
        return _bind(term, shapes, operands[0], operands[1:]), [None] * len(shapes)
    operands = [
        x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(operands, dims, strict=True)
    ]

    def in_turn(*operands: Array) -> list[Array]:
        varying, shared = split(mapped, operands)

        def member(own: list[Array]) -> list[Array]:
            count, *leaves = merge(mapped, own, shared)
            return _bind(term, shapes, count, leaves)

        return lax.map(member, varying)

    def at_once(count: Array, *leaves: Array) -> list[Array]:
        together = jax.vmap(term, in_axes=(None, *(0 if flag else None for flag in mapped[1:])))
        wider = [jax.ShapeDtypeStruct((axis.size, *x.shape), x.dtype) for x in shapes]
        return _bind(together, wider, count.max(), leaves)

    # At once, every member of the batch runs as long as the longest.
    sums = by_platform(in_turn, at_once, *operands) if mapped[0] else at_once(*operands)
    return sums, [0] * len(shapes)


_total.def_impl(in_own_precision(_loop))
_total.def_abstract_eval(lambda *_, shapes, **__: shapes)
mlir.register_lowering(_total, in_own_precision(mlir.lower_fun(_loop, multiple_results=True)))
ad.primitive_jvps[_total] = in_own_precision(_jvp)
ad.primitive_transposes[_total] = in_own_precision(_transpose)
batching.fancy_primitive_batchers[_total] = in_own_precision(_batch)
