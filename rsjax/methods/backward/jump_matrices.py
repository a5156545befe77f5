"""The jump integral as dense matrices, whose derivatives cost a product for each parameter."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics.elementary import keep
from rsjax._numerics.products import matmul
from rsjax.execution.tracing import is_forward_only
from rsjax.methods.backward.stencils import Nodes
from rsjax.models.jumps import Jumps

Matrices = tuple[Array, ...]
"""One for all regimes, or one for each. A row of values multiplies them from the left."""


class JumpMatrices(NamedTuple):
    """V -> E V(x + J), or its transpose.

    In reverse mode, every stage of a solution would add an outer product to each matrix's
    cotangent. A regime's matrix has two or three parameters, so those take the cotangents instead.
    """

    matrices: Matrices
    x: Array
    parameters: list[Array]
    by_parameter: list[Matrices]

    @classmethod
    def of(cls, jumps: Jumps, nodes: Nodes, *, transposed: bool) -> "JumpMatrices":
        parameters, tree = jax.tree.flatten(jumps._with(intensity=None))

        def matrices(parameters: list[Array]) -> Matrices:
            found = keep(nodes.after_jump(jax.tree.unflatten(tree, parameters)))
            return tuple(found if transposed else found.mT)

        def by_parameter(k: int) -> Matrices:
            def moved(x: Array) -> Matrices:
                return matrices([*parameters[:k], x, *parameters[k + 1 :]])

            return jax.jvp(moved, (parameters[k],), (jnp.ones_like(parameters[k]),))[1]

        count = 0 if is_forward_only() else len(parameters)
        return cls(matrices(parameters), nodes.x, parameters, list(map(by_parameter, range(count))))

    def __call__(self, values: Array) -> Array:
        return _apply(self, values) if self.by_parameter else _product(self.matrices, values)


def _product(matrices: Matrices, values: Array) -> Array:
    # On a CPU, one product for each regime is several times faster than a batch of them.
    return jnp.stack(list(map(matmul, values, itertools.cycle(matrices))))


@eqx.filter_custom_jvp
def _apply(jumps: JumpMatrices, values: Array) -> Array:
    return _product(jumps.matrices, values)


@_apply.def_jvp
def _apply_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (jumps, values), (moves, d_values) = primals, tangents
    terms = [] if d_values is None else [_apply(jumps, d_values)]
    if moves.x is not None:  # A barrier has moved a node.
        terms.append(_product(moves.matrices, values))
    else:
        terms += [
            move.reshape(-1, *[1] * (values.ndim - 1)) * _product(matrices, values)
            for move, matrices in zip(moves.parameters, jumps.by_parameter, strict=True)
            if move is not None
        ]
    return _apply(jumps, values), sum(terms, jnp.zeros_like(values))
