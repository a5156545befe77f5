"""`jax.jit`, with the settings of the compiler that repay themselves on a CPU."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.stages import Compiled

from rsjax.execution import cache
from rsjax.execution.tracing import is_top_level

Result = TypeVar("Result")

OPTIONS: dict[str, Any] = {
    # XLA leaves the upper half of AVX-512 unused, which takes half as long again.
    "xla_cpu_prefer_vector_width": 512,
    # LLVM's third level adds a fifth to the time to compile, and nothing to the speed.
    "xla_backend_optimization_level": 2,
}


def jit(
    function: Callable[..., Result], static: str | tuple[str, ...] = ()
) -> Callable[..., Result]:
    """Use it for what the public functions call. Inside a user's own `jit`, their settings hold.

    `static` names the arguments that are part of the program.
    """
    static = (static,) if isinstance(static, str) else static
    nested, names = (
        jax.jit(function, static_argnames=static),
        inspect.signature(function).parameters,
    )
    places = {place for place, name in enumerate(names) if name in static}

    @functools.cache
    def alone(*settings: tuple[str, Any]) -> Any:
        return jax.jit(function, static_argnames=static, compiler_options=_known(*settings))

    def compiled(arguments: tuple[Any, ...], name: str) -> Compiled:
        renamed: Any = functools.wraps(function)(lambda *given: function(*given))
        renamed.__name__, options = name, _known(*OPTIONS.items())
        program = jax.jit(renamed, static_argnames=static, compiler_options=options)
        return program.lower(*arguments).compile()

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        if not is_top_level():
            return nested(*arguments)
        if (store := cache.programs()) is not None:
            given = [x for place, x in enumerate(arguments) if place not in places]
            fixed = *OPTIONS.items(), *(arguments[place] for place in sorted(places))
            if kept := store.find(function, fixed, given, functools.partial(compiled, arguments)):
                return kept(*given)
        return alone(*OPTIONS.items())(*arguments)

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
