"""Independent jobs, dealt out to all devices."""

import contextlib
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from rsjax.execution import hardware
from rsjax.execution.batching import each, width

_MOST_CORES = 8
# XLA aborts a program in which one CPU device waits 40 s for another. So they meet after this many
# iterations of each job, and none gets far ahead.
_ITERATIONS_BETWEEN_MEETINGS = 8


def _devices() -> list[Any]:
    # Inside the caller's own `shard_map`, the devices are spoken for.
    return jax.devices() if jax.sharding.get_abstract_mesh().empty else jax.devices()[:1]


def count() -> int:
    return len(_devices())


def loops_across_devices(
    iterate: Callable[[Array, Array, Any], Any], start: Any, jobs: Array, iterations: Array
) -> Any:
    """For each job, `start` after its `iterations` of `iterate(job, index, so_far)`."""

    def loop(job: Array, first: Array, end: Array, so_far: Any) -> Any:
        return lax.fori_loop(first, end, lambda index, x: iterate(job, index, x), so_far)

    devices = _devices()
    if len(devices) == 1:
        return each(lambda x: loop(x[0], jnp.int32(0), x[1], start), (jobs, iterations))

    def share(jobs: Array, iterations: Array) -> Any:
        stride = width(_ITERATIONS_BETWEEN_MEETINGS, 2**30)

        def onward(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            first, _, states = carry
            ends = jnp.minimum(iterations, first + stride)
            states = each(lambda x: loop(x[0], first, x[1], x[2]), (jobs, ends, states))
            return first + stride, lax.pmax((iterations - ends).max(), "paths"), states

        states = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(jobs), *x.shape)), start)
        carry = jnp.int32(0), jnp.ones((), iterations.dtype), states
        states = lax.while_loop(lambda carry: carry[1] > 0, onward, carry)[2]
        return jax.tree.map(lambda x: lax.all_gather(x, "paths", tiled=True), states)

    dealt = (jnp.pad(x, (0, -len(jobs) % len(devices))) for x in (jobs, iterations))
    mesh, split, whole = Mesh(devices, ("paths",)), PartitionSpec("paths"), PartitionSpec()
    done = jax.shard_map(share, mesh=mesh, in_specs=split, out_specs=whole, check_vma=False)(*dealt)
    return jax.tree.map(lambda x: x[: len(jobs)], done)


def each_across_devices(work: Callable[[Any], Any], jobs: Any, most: int) -> Any:
    """`each`, with `most` on each accelerator. CPU devices leave such work to threads."""
    devices, count = _devices(), len(jax.tree.leaves(jobs)[0])
    if hardware.is_cpu() or len(devices) == 1:
        return each(work, jobs, most)

    def share(own: Any) -> Any:
        return jax.tree.map(lambda x: lax.all_gather(x, "jobs", tiled=True), each(work, own, most))

    places = np.minimum(np.arange(count + -count % len(devices)), count - 1)
    mesh, split, whole = Mesh(devices, ("jobs",)), PartitionSpec("jobs"), PartitionSpec()
    dealt = jax.tree.map(lambda x: jnp.asarray(x)[places], jobs)
    done = jax.shard_map(share, mesh=mesh, in_specs=split, out_specs=whole, check_vma=False)(dealt)
    return jax.tree.map(lambda x: x[:count], done)


def shard_count(rows: int) -> int:
    """Shards must be equal, and every process must hold one."""
    devices = count()
    if jax.process_count() > 1:
        return math.gcd(rows, devices)
    return max(shards for shards in range(1, devices + 1) if rows % shards == 0)


def rows_across_devices(work: Callable[[Array, int], Any], rows: int) -> Any:
    """Arrays of so many `rows`, of which each device makes and keeps `work(first, count)`."""
    devices, shards = _devices(), shard_count(rows)
    if shards == 1:
        return work(jnp.int32(0), rows)
    used = devices if jax.process_count() > 1 else devices[:shards]
    mesh, split = Mesh(np.reshape(used, (shards, -1)), ("paths", "copies")), PartitionSpec("paths")
    size = rows // shards
    return jax.shard_map(
        lambda first: work(first[0], size),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )(jnp.arange(shards, dtype=jnp.int32) * size)


def use_every_core() -> None:
    """Make each core a device of its own, unless the user has chosen or JAX has started."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in flags:
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(hardware.cores(), _MOST_CORES))
