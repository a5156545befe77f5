"""How much independent work runs at once: on a CPU little, and on an accelerator all that fits."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from rsjax.execution import hardware

T = TypeVar("T")


def width(narrow: T, wide: T) -> T:
    """The size that suits the device: `narrow` for a CPU, whose cache it should fit."""
    return narrow if hardware.is_cpu() else wide


def each(work: Callable[[Any], T], jobs: Any, most: int | None = None) -> T:
    """`work` of each job along a first axis, with at most `most` at once.

    A CPU takes them in turn, so that none waits for the slowest.
    """
    if hardware.is_cpu():
        return lax.map(work, jobs)
    return jax.vmap(work)(jobs) if most is None else lax.map(work, jobs, batch_size=most)


def memory(shards: int = 1) -> int:
    """The bytes there are for work in so many shards. CPU devices share their process's."""
    return hardware.memory() * (min(shards, jax.process_count()) if hardware.is_cpu() else shards)
