"""Descents dealt out to every device, on this machine or under `jax.distributed` on several.

A descent carries its own quotes and shares nothing with its neighbours, so the same program serves
the starts of one surface and a batch of surfaces, and no result depends on the number of devices.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rsjax.calibration.search.descent import Descent, Outcome, descend
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import TiledQuotes
from rsjax.calibration.search.optax_descent import descend_by
from rsjax.execution import batching, compiling, threads
from rsjax.execution.packing import Packed
from rsjax.execution.padding import padded
from rsjax.execution.tracing import forward_only

# So few evaluations of a tile, for one regime, are over before threads would repay their start.
_BRIEF = 50


def program(family: Family, mesh: Mesh) -> Callable[[Packed], Packed]:
    """The kernel: a stack of descents, split evenly over the mesh, to their outcomes."""

    def on_device(packed: Packed) -> Packed:
        descents = packed.unpacked(packed.rows)
        one = functools.partial(descend, family)
        if descents.optimizer is not None:
            one = functools.partial(descend_by, descents.optimizer, family)
        outcomes = batching.each(one, descents)
        return Packed.of(outcomes, jnp)

    split = PartitionSpec("descents")
    return compiling.jit(
        jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False),
        runs_briefly=lambda _: family.regimes == 1,
    )


_program = functools.lru_cache(maxsize=64)(program)


@functools.cache
def all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), ("descents",))


def stack(descents: Sequence[Descent], most_tiles: int) -> Packed:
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
    return Packed.of(stacked._replace(objective=stacked.objective._replace(table=table)))


def run(family: Family, descents: Sequence[Descent], most_tiles: int) -> Iterator[Outcome]:
    """The outcome of each descent, in order, in NumPy."""
    mesh = all_devices()
    # A lone CPU device takes one descent a call.
    depth = batching.width(1 if mesh.size == 1 else 4, 32)
    is_lone = depth == 1
    slots = np.arange(mesh.size * depth).reshape(mesh.size, depth).T.ravel().tolist()
    kernel = _program(family, mesh)

    def start(chunk: Sequence[Descent]) -> Packed:
        dealt = [chunk[0]._replace(evaluations=0)] * len(slots)
        for slot, descent in zip(slots, chunk, strict=False):
            dealt[slot] = descent
        with forward_only():
            return kernel(stack(dealt, most_tiles))

    def solve(chunk: Sequence[Descent]) -> Packed:
        return _fetch(start(chunk), mesh)

    chunks = [descents[i : i + len(slots)] for i in range(0, len(descents), len(slots))]
    work = sum(descent.evaluations * descent.objective.table.tiles for descent in descents)
    solved: Iterator[Packed]
    if is_lone and family.regimes == 1 and work <= _BRIEF:
        solved = (_fetch(started, mesh) for started in threads.on_streams(start, chunks))
    else:
        solved = threads.programs(solve, chunks)
    for chunk, outcomes in zip(chunks, solved, strict=True):
        yield from (_own(outcomes, *place) for place in zip(slots, chunk, strict=False))


def _own(outcomes: Packed, slot: int, descent: Descent) -> Outcome:
    outcome = outcomes.unpacked(outcomes.rows[slot])
    # A view would keep the whole padded stack alive.
    quotes = outcome.evaluation.quotes[: descent.objective.table.tiles].copy()
    return outcome._replace(evaluation=outcome.evaluation._replace(quotes=quotes))


def _fetch(outcomes: Packed, mesh: Mesh) -> Packed:
    if mesh.is_multi_process:
        # Gathering inside the kernel would time out on a device that finished long before another.
        everywhere = NamedSharding(mesh, PartitionSpec())
        outcomes = jax.device_put(jax.block_until_ready(outcomes), everywhere)
    return jax.tree.map(np.asarray, outcomes)
