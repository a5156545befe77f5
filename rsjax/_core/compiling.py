"""`jax.jit`, with the compiler's settings that make a first call wait least."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

# On a CPU, XLA's direct LLVM emitters take half the time of its MLIR ones, for code as fast.
# Each part of a split program has a fixed cost, and XLA's default is 32 parts on any machine.
_QUICK = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(2 * (os.cpu_count() or 1), 32),
}


def jit(
    function: Callable[..., Result], unless: Callable[..., bool] | None = None, **options: Any
) -> Callable[..., Result]:
    """Use it for what the public functions call. Inside a user's own `jit`, their settings hold.

    So do XLA's own, for the arguments of which `unless` is true.
    """
    nested = jax.jit(function, **options)
    alone = jax.jit(function, compiler_options=_QUICK, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        is_quick = is_top_level() and _is_known() and not (unless and unless(*arguments))
        return (alone if is_quick else nested)(*arguments, **named)

    return call


def is_top_level() -> bool:
    """Whether no `jit`, `grad` or `vmap` is tracing the caller."""
    return get_opaque_trace_state() == _untraced()


@functools.cache
def _untraced() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


@functools.cache
def _is_known() -> bool:
    """Whether this XLA has the settings, which come and go between its versions."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
