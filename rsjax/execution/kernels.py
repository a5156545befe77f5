"""Forms of a kernel, chosen by the platform that its program is lowered for."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rsjax.execution import hardware

Result = TypeVar("Result")
Function = Callable[[Array], Array]


def by_platform(cpu: Callable[..., Result], plain: Callable[..., Result], *given: Any) -> Result:
    """`cpu(*given)` in a CPU's program, and its equal `plain(*given)` in any other."""
    if hardware.is_as_accelerator():
        return plain(*given)
    return lax.platform_dependent(*given, cpu=cpu, default=plain)


def elementwise(
    cpu: Function, plain: Function, derivative: Callable[[Array, Array], Array], dtype: Any
) -> Function:
    """`by_platform` for a function of each number of this `dtype`, as one operation to trace.

    Its `derivative` is a function of the argument and the value.
    """
    function = _primitive(cpu, plain)

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value = keep(function.bind(*primals))
        return value, tangents[0] * derivative(*primals, value)

    def call(x: Array) -> Array:
        is_tuned = jnp.result_type(x) == dtype
        return function.bind(jnp.asarray(x, dtype)) if is_tuned else plain(x)

    ad.primitive_jvps[function] = rule
    return call


def keep(x: Array) -> Array:
    """`x`, computed once and stored, as are its derivatives.

    On a CPU, XLA repeats cheap arithmetic in every kernel that reads its result, however long the
    chain, and drops optimisation barriers before it decides. It does not repeat a division or a
    gather, and it cannot see that the ones here change nothing.
    """
    return _keep.bind(x)


def stack(arrays: Sequence[Array]) -> Array:
    """`jnp.stack` of arrays that broadcast, for ones that take long to work out.

    On a CPU, XLA does not vectorise what it computes inside a concatenation.
    """
    arrays = jnp.broadcast_arrays(*arrays)
    stacked = jnp.zeros((len(arrays), *arrays[0].shape))
    for index, array in zip(
        lax.optimization_barrier(list(range(len(arrays)))), arrays, strict=True
    ):
        stacked = lax.dynamic_update_index_in_dim(
            stacked, array, index, 0, allow_negative_indices=False
        )
    return stacked


def _stored(x: Array) -> Array:
    # A complex division costs eight products. A gather of whole rows costs nothing.
    axis = next((axis for axis, size in enumerate(x.shape[:-1]) if size > 1), None)
    if axis is None or x.shape[-1] == 1 or not jnp.iscomplexobj(x):
        # By a scalar, it would become a product.
        return x / lax.optimization_barrier(jnp.ones_like(x))
    rows = lax.optimization_barrier(jnp.arange(x.shape[axis], dtype=jnp.int32))
    return x.at[(slice(None),) * axis + (rows,)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def _primitive(cpu: Function, plain: Function) -> Primitive:
    """An elementwise operation whose result has its argument's type."""
    operation = Primitive(f"rsjax_{cpu.__name__.strip('_')}")
    operation.def_impl(plain)
    operation.def_abstract_eval(lambda x: x)
    mlir.register_lowering(operation, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(operation, mlir.lower_fun(cpu, multiple_results=False), platform="cpu")
    batching.defvectorized(operation)
    return operation


_keep = _primitive(_stored, lambda x: x)
ad.deflinear2(_keep, lambda cotangent, _: [_keep.bind(cotangent)])
