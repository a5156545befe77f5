"""What is known of the transformations around a call."""

import functools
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
