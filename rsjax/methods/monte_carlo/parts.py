"""A run's groups of paths in parts, since XLA runs a loop over paths on one core of a CPU.

The parts are calls of one program, so the numbers are those of the whole.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from rsjax._core.progress import listener
from rsjax.execution import devices, threads
from rsjax.execution.batching import width
from rsjax.execution.tracing import is_top_level
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run

_PARTS = 4
# A run that tells how far it has come takes smaller parts, and from so many units the smallest.
_LONG, _LONG_ON_ACCELERATORS = 500_000, 50_000_000


def in_parts(
    program: Callable[[np.ndarray], Any], run: Run, axis: int, *others: Callable[[], Any]
) -> list[Any]:
    """`program(groups)` for all groups, which lie along its results' `axis`, and the `others`."""
    if not is_top_level():
        return [program(np.arange(GROUPS)), *(stage() for stage in others)]
    report, count = listener.get(), _PARTS if threads.share_programs() else 1
    if report is not None:
        is_long = int(run.units) >= width(_LONG, _LONG_ON_ACCELERATORS)
        count = min(GROUPS if is_long else width(2 * _PARTS, 1), -(-GROUPS // devices.count()))
    stages: list[Any] = [
        *others,
        *(partial(program, x) for x in np.array_split(np.arange(GROUPS), count)),
    ]
    found = []
    for result in threads.programs(_finish, stages):
        found.append(result)
        if report is not None:
            report(len(found) / len(stages))
    parts = found[len(others) :]
    return [jax.tree.map(lambda *x: np.concatenate(x, axis), *parts), *found[: len(others)]]


def _finish(stage: Callable[[], Any]) -> Any:
    return jax.block_until_ready(stage())
