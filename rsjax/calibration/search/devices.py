"""Descents as jobs for the devices.

Each carries its own quotes, so one program serves the starts of a surface and a batch of surfaces.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

from rsjax._core.pytree import Count
from rsjax.calibration.search.descent import Descent, Outcome, descend
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import TILES_AT_ONCE, TiledQuotes
from rsjax.calibration.search.optax_descent import descend_by
from rsjax.calibration.search.surface import ROWS
from rsjax.execution.batching import width
from rsjax.execution.dealing import Dealing, deal
from rsjax.execution.padding import filled, padded

# For one regime, a descent of at most so many evaluations of a tile does not repay a thread.
_BRIEF = 400
_ROOMS = Count(1024), Count(2048)
# For each node and parameter, in the arrays that are kept at once.
_NODE_BYTES = 128


def solve(family: Family, descent: Descent) -> Outcome:
    if descent.optimizer is None:
        return descend(family, descent)
    return descend_by(descent.optimizer, family, descent)


def stack(descents: Sequence[Descent], capacity: int, room: Count | None = None) -> Descent:
    """Descents as one, of so many tiles. The spare ones repeat the last, with no weight."""
    tables = [descent.objective.table for descent in descents]
    tiles = np.array([table.tiles for table in tables])
    columns = zip(*(table[:-1] for table in tables), strict=True)
    table = TiledQuotes._make(
        [*(np.stack([filled(x, capacity) for x in xs]) for xs in columns), tiles]
    )
    table.weight[np.arange(capacity) >= tiles[:, None]] = 0
    bare = [d._replace(objective=d.objective._replace(table=None)) for d in descents]  # type: ignore[arg-type]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *bare)
    return stacked._replace(objective=stacked.objective._replace(table=table, room=room))


def run(
    family: Family, descents: Sequence[Descent], most_tiles: int, *, is_single: bool = False
) -> Iterator[Outcome]:
    """The outcome of each descent, in order, in NumPy. They may be made in single precision."""
    sizes = [width(_one_size, _own_size)(descent, most_tiles) for descent in descents]
    outcomes = {
        size: _run(
            family,
            [x for x, own in zip(descents, sizes, strict=True) if own == size],
            *size,
            is_single,
        )
        for size in dict.fromkeys(sizes)
    }
    return (next(outcomes[size]) for size in sizes)


def _run(
    family: Family, descents: Sequence[Descent], capacity: int, room: Count | None, is_single: bool
) -> Iterator[Outcome]:
    idle, stacked = (
        descents[0]._replace(evaluations=0),
        partial(stack, capacity=capacity, room=room),
    )
    work = max(descent.evaluations * descent.objective.table.tiles for descent in descents)
    size = _NODE_BYTES * family.size * min(capacity, TILES_AT_ONCE) * ROWS * (room or _ROOMS[0])
    how = Dealing(family.regimes == 1 and work <= _BRIEF, size, is_single)
    outcomes = deal(solve, family, descents, idle, stacked, how)
    for descent, outcome in zip(descents, outcomes, strict=True):
        # A view would keep the whole padded stack alive.
        quotes = outcome.evaluation.quotes[: descent.objective.table.tiles].copy()
        outcome = outcome._replace(evaluation=outcome.evaluation._replace(quotes=quotes))
        yield _unrounded(outcome, descent) if is_single else outcome


def _one_size(descent: Descent, most_tiles: int) -> tuple[int, None]:
    """A CPU loops over the tiles and nodes that are there, so one program serves every stage."""
    return 32 if most_tiles <= 32 else max(256, padded(most_tiles)), None


def _own_size(descent: Descent, most_tiles: int) -> tuple[int, Count | None]:
    """An accelerator takes them all at once: those of the search, or else those of the polish."""
    nodes = descent.objective.most_nodes
    if descent.objective.table.tiles == 1 and nodes <= _ROOMS[0]:
        return 1, _ROOMS[0]
    return padded(most_tiles), _ROOMS[1] if nodes <= _ROOMS[1] else None


def _unrounded(outcome: Outcome, descent: Descent) -> Outcome:
    """In double precision, with all that the descent held just as it was given."""
    outcome = jax.tree.map(lambda x: x.astype(float) if x.dtype.kind == "f" else x, outcome)
    size = descent.lower.size
    parameters = np.clip(outcome.point[:size], descent.lower, descent.upper)
    return outcome._replace(point=np.append(parameters, descent.point[size:]))
