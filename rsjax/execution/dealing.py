"""Jobs dealt out to every device, on this machine or under `jax.distributed` on several.

A job shares nothing with its neighbours, so no result depends on the number of devices. The jobs of
a call travel as one array, since a trip to a device and back costs the same for any size.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rsjax.execution import batching, compiling, threads
from rsjax.execution.tracing import forward_only

Job = TypeVar("Job")
_WIDTHS = 4, 64, 512, 4096


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A tree of real arrays with a common first axis. Integers must be exact as floats."""

    rows: Any
    tree: Any = field(metadata={"static": True})
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})
    """The shape of a row of each leaf, and its type."""

    @classmethod
    def of(cls, value: Any, xp: Any = np) -> Self:
        leaves, tree = jax.tree.flatten(value)
        rows = xp.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1, dtype=float)
        return cls(rows, tree, tuple((x.shape[1:], x.dtype) for x in leaves))

    def unpacked(self, rows: Any) -> Any:
        """The tree of one or more of the rows."""
        leaves, start = [], 0
        for shape, dtype in self.kinds:
            end = start + math.prod(shape)
            leaf = rows[..., start:end].reshape(rows.shape[:-1] + shape)
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            start = end
        return self.tree.unflatten(leaves)


class Dealing(NamedTuple):
    are_brief: bool
    size: int
    """The bytes that a job needs."""
    is_single: bool
    """Whether it is worked out in single precision."""

    def at_once(self, jobs: int) -> int:
        """On an accelerator: all, if there is room, and rounded up to one of very few numbers."""
        wanted = next((x for x in _WIDTHS if x >= jobs), _WIDTHS[-1])
        return min(wanted, batching.fitting(self.size))


def deal(
    work: Callable[[Any, Job], Any],
    static: Hashable,
    jobs: Sequence[Job],
    idle: Job,
    stack: Callable[[Sequence[Job]], Any],
    how: Dealing,
) -> Iterator[Any]:
    """`work(static, job)` of each job, in order, in NumPy. The `idle` job fills spare places."""
    mesh = all_devices()
    depth = batching.width(1 if mesh.size == 1 else 4, how.at_once(-(-len(jobs) // mesh.size)))
    slots = np.arange(mesh.size * depth).reshape(mesh.size, depth).T.ravel().tolist()
    kernel = functools.partial(program, work, static)

    def start(chunk: Sequence[Job]) -> Packed:
        dealt = dict(zip(slots, chunk, strict=False))
        stacked = stack([dealt.get(i, idle) for i in range(len(slots))])
        with forward_only(), jax.enable_x64(not how.is_single):
            canonical = jax.dtypes.canonicalize_dtype
            return kernel(
                Packed.of(jax.tree.map(lambda x: np.asarray(x, canonical(x.dtype)), stacked))
            )

    chunks = [jobs[i : i + len(slots)] for i in range(0, len(jobs), len(slots))]
    for chunk, done in zip(
        chunks, threads.programs(start, chunks, are_brief=how.are_brief), strict=True
    ):
        rows = _fetch(done.rows, mesh)
        yield from (done.unpacked(rows[slot]) for slot in slots[: len(chunk)])


@functools.partial(compiling.jit, static=("work", "static"))
def program(work: Callable[..., Any], static: Hashable, stack: Packed) -> Packed:
    """From a stack of jobs, split evenly over all devices, to their results."""

    def on_device(packed: Packed) -> Packed:
        jobs = packed.unpacked(packed.rows)
        return Packed.of(batching.each(functools.partial(work, static), jobs), jnp)

    split, mesh = PartitionSpec("jobs"), all_devices()
    if mesh.size == 1:
        return on_device(stack)
    return jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        stack
    )


@functools.cache
def all_devices() -> Mesh:
    return Mesh(np.array(jax.devices()), ("jobs",))


def _fetch(rows: jax.Array, mesh: Mesh) -> np.ndarray:
    if mesh.is_multi_process:
        # Gathering inside the kernel would time out on a device that finished long before another.
        rows = jax.device_put(rows.block_until_ready(), NamedSharding(mesh, PartitionSpec()))
    return np.asarray(rows)
