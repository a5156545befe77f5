"""`jax.jit`, with the compiler's settings that suit a CPU and make a first call wait least."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from rsjax.execution.hardware import cores
from rsjax.execution.tracing import is_top_level

Result = TypeVar("Result")

# XLA leaves the upper half of AVX-512 unused, which takes half as long again.
_WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# On a CPU, XLA's direct LLVM emitters take half the time of its MLIR ones, for code nearly as fast.
# Each part of a split program has a fixed cost, and XLA's default is 32 parts on any machine.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),
}
# A kernel of a few microseconds repays neither sharing among threads nor LLVM's last passes.
_BRIEF: dict[str, Any] = {
    "xla_backend_optimization_level": 2,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def jit(
    function: Callable[..., Result],
    runs_long: Callable[..., bool] | bool = False,
    runs_briefly: Callable[..., bool] | None = None,
    **options: Any,
) -> Callable[..., Result]:
    """Use it for what the public functions call. Inside a user's own `jit`, their settings hold.

    A program that `runs_long`, always or for these arguments, is compiled for speed alone. One
    that `runs_briefly` keeps each kernel on one thread.
    """
    nested = jax.jit(function, **options)

    @functools.cache
    def alone(is_long: bool, is_brief: bool) -> Callable[..., Result]:
        settings = _WIDE | ({} if is_long else _QUICK) | (_BRIEF if is_brief else {})
        return jax.jit(function, compiler_options=_known(*settings.items()), **options)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Result:
        if not is_top_level():
            return nested(*arguments, **named)
        is_long = runs_long(*arguments) if callable(runs_long) else runs_long
        is_brief = runs_briefly is not None and runs_briefly(*arguments)
        return alone(is_long, is_brief)(*arguments, **named)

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
