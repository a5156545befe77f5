"""Descents as jobs for the devices.

Each carries its own quotes, so one program serves the starts of a surface and a batch of surfaces.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

from rsjax.calibration.search.descent import Descent, Outcome, descend
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import TiledQuotes
from rsjax.calibration.search.optax_descent import descend_by
from rsjax.execution.dealing import deal
from rsjax.execution.padding import padded

# So few evaluations of a tile, for one regime, are over before threads would repay their start.
_BRIEF = 50


def solve(family: Family, descent: Descent) -> Outcome:
    if descent.optimizer is None:
        return descend(family, descent)
    return descend_by(descent.optimizer, family, descent)


def stack(descents: Sequence[Descent], most_tiles: int) -> Descent:
    """Descents as one, with room for `most_tiles`, rounded up to one of very few sizes."""
    capacity = 32 if most_tiles <= 32 else max(256, padded(most_tiles))
    tables = [descent.objective.table for descent in descents]
    fields = [np.zeros((len(tables), capacity, *field.shape[1:])) for field in tables[0][:-1]]
    for slot, table in enumerate(tables):
        for field, own in zip(fields, table[:-1], strict=True):
            field[slot, : table.tiles] = own
    table = TiledQuotes(*fields, np.array([table.tiles for table in tables]))  # type: ignore[call-arg]
    bare = [d._replace(objective=d.objective._replace(table=None)) for d in descents]  # type: ignore[arg-type]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *bare)
    return stacked._replace(objective=stacked.objective._replace(table=table))


def run(family: Family, descents: Sequence[Descent], most_tiles: int) -> Iterator[Outcome]:
    """The outcome of each descent, in order, in NumPy."""
    if not descents:
        return
    idle, stacked = descents[0]._replace(evaluations=0), partial(stack, most_tiles=most_tiles)
    work = sum(descent.evaluations * descent.objective.table.tiles for descent in descents)
    are_brief = family.regimes == 1 and work <= _BRIEF
    outcomes = deal(solve, family, descents, idle, stacked, are_brief=are_brief)
    for descent, outcome in zip(descents, outcomes, strict=True):
        # A view would keep the whole padded stack alive.
        quotes = outcome.evaluation.quotes[: descent.objective.table.tiles].copy()
        yield outcome._replace(evaluation=outcome.evaluation._replace(quotes=quotes))
