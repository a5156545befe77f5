"""Timing, and the rows that every benchmark reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The median of the calls after the first."""
    first: float
    """What the first call took beyond that: for JAX, the time to compile."""


def measure(call: Callable[[], Any], budget: float = 1.5) -> Timing:
    """Time `call` for about `budget` seconds, and at least three times after the first."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        return result, time.perf_counter() - start

    result, first = once()
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(once()[1])
    median = sorted(times)[len(times) // 2]
    return Timing(result, median, max(first - median, 0.0))


@dataclass(frozen=True)
class Row:
    """One comparison, or with no peer one measurement."""

    work: str
    ours: Timing | None = None
    against: str = ""
    theirs: Timing | None = None
    target: float | None = None
    """The least acceptable ratio of their time to ours."""
    error: float | None = None
    their_error: float | None = None
    holds: bool = True
    """Whether the row's other conditions, such as accuracy or memory, are met."""
    note: str = ""

    @property
    def ratio(self) -> float | None:
        return self.theirs.seconds / self.ours.seconds if self.ours and self.theirs else None

    @property
    def passed(self) -> bool:
        return self.holds and (self.target is None or (self.ratio or 0.0) >= self.target)
