"""`jax.jit`, with the settings of the compiler that repay themselves on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from rsjax.execution.tracing import is_top_level

Result = TypeVar("Result")

OPTIONS: dict[str, Any] = {
    # XLA leaves the upper half of AVX-512 unused, which takes half as long again.
    "xla_cpu_prefer_vector_width": 512,
    # LLVM's third level adds a fifth to the time to compile, and nothing to the speed.
    "xla_backend_optimization_level": 2,
}


def jit(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """Use it for what the public functions call. Inside a user's own `jit`, their settings hold."""
    nested = jax.jit(function, **options)

    @functools.cache
    def alone(*settings: tuple[str, Any]) -> Callable[..., Result]:
        return jax.jit(function, compiler_options=_known(*settings), **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        return (alone(*OPTIONS.items()) if is_top_level() else nested)(*arguments, **named)

    return call


@functools.cache
def _known(*settings: tuple[str, Any]) -> dict[str, Any]:
    """Those that this XLA has, since they come and go between its versions."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: None, compiler_options=dict(settings)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return dict(x for x in settings if len(settings) > 1 and _known(x))
    return dict(settings)
