"""How much independent work runs at once: on a CPU little, and on an accelerator all that fits."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.execution import hardware

T = TypeVar("T")
# The rest of the program needs room too.
_SHARE_OF_MEMORY = 0.6


def width(narrow: T, wide: T) -> T:
    """The size that suits the device: `narrow` for a CPU, whose cache it should fit."""
    return narrow if hardware.is_cpu() else wide


def each(work: Callable[[Any], T], jobs: Any, most: int | None = None) -> T:
    """`work` of each job along a first axis, with at most `most` at once.

    A CPU takes them in turn, so that none waits for the slowest.
    """
    if hardware.is_cpu():
        return lax.map(work, jobs)
    count = len(jax.tree.leaves(jobs)[0])
    if most is None or count <= most:
        return jax.vmap(work)(jobs)
    # Batches of one size, so that `work` is compiled once.
    batches = -(-count // max(most, 1))
    places = np.minimum(np.arange(count + -count % batches), count - 1).reshape(batches, -1)
    found = lax.map(jax.vmap(work), jax.tree.map(lambda x: jnp.asarray(x)[places], jobs))
    return jax.tree.map(lambda x: x.reshape(places.size, *x.shape[2:])[:count], found)


def tabulated(
    function: Callable[[Array], Array], count: int, shape: tuple[int, ...]
) -> Callable[[Array], Array]:
    """An elementwise function of indices below `count`, which an accelerator has all at once."""
    if hardware.is_cpu():
        return function
    table = jax.vmap(lambda index: function(jnp.full(shape, index)))(jnp.arange(count))
    return lambda index: jnp.take_along_axis(table, index[None], 0, mode="promise_in_bounds")[0]


def fitting(size: float) -> int:
    """How many pieces of work of so many bytes a device has room for, as a power of two."""
    return 2 ** int(math.log2(max(_SHARE_OF_MEMORY * hardware.memory() / size, 1)))


def memory(shards: int = 1) -> int:
    """The bytes there are for work in so many shards. CPU devices share their process's."""
    return hardware.memory() * (min(shards, jax.process_count()) if hardware.is_cpu() else shards)
