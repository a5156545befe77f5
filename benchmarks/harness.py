"""Timing, and the rows that every benchmark reports."""

import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax

_TURN = 0.15
# A child's peak memory starts from its parent's, so a small process stands between them.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Timing(NamedTuple):
    result: Any
    seconds: float
    """The median of the calls after the first."""
    first: float
    """What the first call took beyond that: for JAX, the time to compile."""


def once(call: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    return Timing(call(), time.perf_counter() - start, 0.0)


def measure(call: Callable[[], Any], budget: float = 1.5) -> Timing:
    """Time `call` for about `budget` seconds: after the first, three times or for ten seconds."""
    return race(call, budget=budget)[0]


def race(*calls: Callable[[], Any], budget: float = 4.0) -> list[Timing]:
    """`measure` for each, in short turns, so that a machine whose speed drifts favours none."""
    firsts = [_once(call) for call in calls]
    times: list[list[float]] = [[] for _ in calls]
    while any((len(own) < 3 and sum(own) < 10) or sum(own) < budget for own in times):
        for call, own in zip(calls, times, strict=True):
            end = time.perf_counter() + _TURN
            while time.perf_counter() < end:
                own.append(_once(call)[1])
    medians = map(statistics.median_high, times)
    return [
        Timing(result, median, max(first - median, 0.0))
        for (result, first), median in zip(firsts, medians, strict=True)
    ]


def times(call: Callable[[], Any], budget: float) -> list[float]:
    """That of the first call, and then of as many as fill `budget` seconds."""
    found = [_once(call)[1]]
    while sum(found[1:]) < budget:
        found.append(_once(call)[1])
    return found


def _once(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def afresh(topic: str, *arguments: str) -> list[float]:
    """The numbers that a benchmark's module prints, in a new process with no compile cache."""
    line = [sys.executable, "-m", f"benchmarks.{topic}", *arguments]
    output = subprocess.check_output(line, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"})
    return list(map(float, output.split()))


def peak_bytes() -> int:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `ru_maxrss` starts from the parent's.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def command(cache: Path, *arguments: object) -> tuple[Timing, float]:
    """One run of `rsjax` with this cache folder: its time, and its peak memory in MB."""
    environment = {k: v for k, v in os.environ.items() if "_CACHE_" not in k}
    line = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "rsjax", *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(
        line, env=environment | {"XDG_CACHE_HOME": str(cache)}, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return Timing(None, time.perf_counter() - start, 0.0), int(done.stdout) / unit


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
