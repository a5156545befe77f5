"""What is known of the transformations around a call."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

_forward_only = jax.make_user_context(default_value=False)


def is_top_level() -> bool:
    """Whether no `jit`, `grad` or `vmap` is tracing the caller."""
    return get_opaque_trace_state() == _untraced()


@functools.cache
def _untraced() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def forward_only(is_so: bool = True) -> AbstractContextManager[Any]:
    """Around a call that reverse mode will never see, where plain loops compile and run faster."""
    return _forward_only(is_so)


def is_forward_only() -> bool:
    return _forward_only.value


def is_double() -> bool:
    return jax.config.values["jax_enable_x64"]


def is_double_for_now() -> bool:
    """Whether it is so only within a `with` block."""
    return is_double() and not jax.enable_x64.get_global()


def in_own_precision(rule: Callable[..., Any]) -> Callable[..., Any]:
    """For a primitive that records `is_double`. JAX may call its rules once a user's
    `with jax.enable_x64(True)` has ended."""

    def call(*given: Any, is_double: bool, **parameters: Any) -> Any:
        with jax.enable_x64(is_double):
            return rule(*given, **parameters)

    return call
