"""How long work tells its caller where it stands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, float], None]
"""Told the stage, and the share of the whole work that is done."""

listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)
"""Whoever waits for the share that is done of this thread's call of a method."""


@contextmanager
def listening(to: Callable[[float], None] | None) -> Iterator[None]:
    token = listener.set(to)
    try:
        yield
    finally:
        listener.reset(token)
