"""Reverse mode for a function that only forward mode can differentiate.

The path kernel loops for as long as its paths need and keeps nothing of the steps it has taken, so
it cannot be run backwards. Its inputs are few, though. Its derivative is therefore taken as a whole
Jacobian, a column for each input that moves, and JAX is handed only the product with that matrix,
which it can transpose. Memory stays that of one block of paths.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from rsjax.execution.tracing import is_forward_only

Flat = Callable[..., tuple[list[Array], list[Array]]]


def forward_jacobian(function: Callable[[Any], tuple[Any, Any]], own: Any) -> tuple[Any, Any]:
    """`function(own)`, a pair of which only the first part has derivatives.

    Each array in `own` must broadcast to the results, with every result depending on its own
    element alone, so that the array takes a single column. The rest is passed by closure.
    """
    if is_forward_only():
        results, rest = function(own)
        return results, jax.lax.stop_gradient(rest)
    leaves = jax.tree.leaves(own)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(own)
    count, size = len(leaves), len(jax.tree.leaves(shapes[0]))

    def flat(*inputs: Array) -> tuple[list[Array], list[Array]]:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, inputs[count:], *inputs[:count])
        return outputs[:size], outputs[size:]

    results, rest = _wrapped(flat, count)(*leaves, *closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), results + jax.lax.stop_gradient(rest))


def _wrapped(flat: Flat, own: int) -> Flat:
    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, x in enumerate(tangents) if _moves(x)]
        shapes = [() if i < own else jnp.shape(primals[i]) for i in moving]
        edges = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])

        def with_jacobian(*inputs: Array) -> tuple[list[Array], list[Array]]:
            def shifted(shift: Array) -> tuple[list[Array], Any]:
                moved = list(inputs)
                for k, i in enumerate(moving):
                    moved[i] = inputs[i] + shift[edges[k] : edges[k + 1]].reshape(shapes[k])
                return flat(*moved)

            zero = jnp.zeros(edges[-1])
            push = jax.vmap(
                lambda basis: jax.jvp(shifted, (zero,), (basis,), has_aux=True),
                out_axes=(None, 0, None),
            )
            results, jacobians, rest = push(jnp.eye(edges[-1]))
            return results + jacobians, rest

        def product(jacobian: Array) -> Array:
            change = jnp.zeros(jacobian.shape[1:])
            for k, i in enumerate(moving):
                columns = jacobian[edges[k] : edges[k + 1]]
                if i < own:
                    change = change + columns[0] * tangents[i]
                else:
                    change = change + jnp.tensordot(
                        tangents[i].ravel(), columns, 1, precision="highest"
                    )
            return change

        both, rest = _wrapped(with_jacobian, own)(*primals)
        results, jacobians = both[: len(both) // 2], both[len(both) // 2 :]
        still = [SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in rest]
        return (results, rest), ([product(jacobian) for jacobian in jacobians], still)

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
