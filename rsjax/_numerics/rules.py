"""Derivative rules that last. Inside a `scan`, reverse mode drops those of a bare `custom_jvp`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from rsjax._numerics.loops import Flat, merge, split
from rsjax.execution.tracing import forward_only, is_forward_only

Result = TypeVar("Result")


def with_derivatives_of(
    plain: Callable[..., Result], quick: Callable[..., Result]
) -> Callable[..., Result]:
    """`quick`, which reverse mode can't follow, so that `plain`, its equal, takes its place there.

    Neither may close over a traced value.
    """
    if is_forward_only():
        return quick
    either = jax.custom_jvp(quick)

    def rule(primals: Any, tangents: Any) -> Any:
        leaves, tree = jax.tree.flatten(primals)
        moves = jax.tree.leaves(tangents)
        return _jvp(lambda *x: plain(*jax.tree.unflatten(tree, x)), leaves, moves)

    either.defjvp(rule, symbolic_zeros=True)
    return lambda *arguments: preserve_custom_jvp(either, *arguments)


def by_adjoint(function: Callable[..., tuple[Array, Any]], *arguments: Any) -> tuple[Array, Any]:
    """The function's few values, with first derivatives from one reverse sweep for each.

    Any number of directions then cost a product each. The function closes over no traced value,
    and its second result has no derivative.
    """
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.custom_jvp(lambda *x: function(*jax.tree.unflatten(tree, x)))

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        moved, fixed = split(moving, primals)
        with forward_only(False):
            value, pull, rest = jax.vjp(
                lambda x: flat.fun(*merge(moving, x, fixed)), moved, has_aux=True
            )
            (rows,) = jax.lax.map(pull, jnp.eye(value.size).reshape(-1, *value.shape))
        pairs = zip(rows, split(moving, tangents)[0], strict=True)
        change = sum((row * x).reshape(value.size, -1).sum(axis=1) for row, x in pairs)
        return (value, rest), (jnp.reshape(change, value.shape), jax.tree.map(jnp.zeros_like, rest))

    flat.defjvp(rule, symbolic_zeros=True)
    return flat(*map(jnp.asarray, leaves))


def with_value(value: Array, twin: Array) -> Array:
    """`value`, with the derivatives of its equal `twin`, whose own value the compiler drops."""
    return preserve_custom_jvp(_with_value, jax.lax.stop_gradient(value), twin)


@jax.custom_jvp
def _with_value(value: Array, twin: Array) -> Array:
    return value


_with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[1]))


def preserve_custom_jvp(function: Callable[..., Result], *arguments: Any) -> Result:
    """The call as one operation, which only a derivative opens. It closes over no traced value."""
    if is_forward_only():
        return function(*arguments)
    jaxpr, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # As a function, the body stays closed. JAX looks into a jaxpr, and wants rules to rewrite it.
    body, shapes = jaxpr_as_fun(jaxpr), tuple(jaxpr.out_avals)
    results = _preserved.bind(*jax.tree.leaves(arguments), body=body, shapes=shapes)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def _jvp(function: Callable[..., Any], primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    """`jax.jvp`, where tangents may be symbolic zeros."""
    moving = [not isinstance(tangent, SymbolicZero | ad.Zero) for tangent in tangents]
    moved, fixed = split(moving, primals)
    return jax.jvp(
        lambda x: function(*merge(moving, x, fixed)), [moved], [split(moving, tangents)[0]]
    )


def _run(*leaves: Array, body: Flat, shapes: Any) -> Sequence[Array]:
    return body(*leaves)


def _batch(leaves: Any, axes: Any, *, body: Flat, shapes: Any) -> tuple[Any, Any]:
    return preserve_custom_jvp(jax.vmap(body, tuple(axes)), *leaves), [0] * len(shapes)


_preserved = Primitive("rsjax_preserve_custom_jvp")
_preserved.multiple_results = True
_preserved.def_impl(_run)
_preserved.def_abstract_eval(lambda *_, body, shapes: shapes)
mlir.register_lowering(_preserved, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_preserved] = lambda x, moves, body, shapes: _jvp(body, x, moves)
batching.primitive_batchers[_preserved] = _batch
