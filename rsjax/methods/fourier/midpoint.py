"""The midpoint rule for Lewis' integrals, over as many nodes as each maturity's plan asks for."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax._numerics.loops import total
from rsjax.execution import batching
from rsjax.execution.kernels import by_platform
from rsjax.methods.fourier.plan import BLOCK, Plan

Gap = Callable[[Array, Array, Array], Array]
"""A pytree that maps z, with each column's row and time steps, to the gap or to a stack of such."""

_BLOCKS_A_ROW, _LONGEST_QUEUE = 16, 2**13
SMALL_TABLE = 2048


class _Blocks(NamedTuple):
    """The blocks of nodes that make a tile."""

    row: Array
    number: Array
    """Among the blocks of its row."""
    steps: Array
    counts: Array
    """False where the block only fills the tile."""


def integral(
    gap: Gap,
    k: Array,
    gain: Array,
    plan: Plan,
    digital: bool,
    stack: tuple[int, ...] = (),
    *,
    is_complex: bool = False,
) -> Array:
    """The integral times its gain, summed a tile of blocks at a time: by default its real part."""
    inside, rows = plan.covers(k), len(k)
    k, plan = jnp.where(inside, k, 0), plan._replace(blocks=plan.blocks * inside.any(axis=1))
    zero = jnp.zeros(stack + k.shape, complex if is_complex else float)
    rule = partial(_sums, digital=digital, is_complex=is_complex)
    # A tile takes as many steps as the slowest of its blocks, so they queue by their steps.
    order = jnp.argsort(-plan.steps.ravel()) if len(plan.steps) > 1 else jnp.arange(rows)
    ends = jnp.cumsum(jnp.diff(plan.blocks, axis=0, prepend=0).ravel()[order])
    given = gap, k, gain, plan, order, ends
    if plan.room is not None:
        return _tile(jnp.zeros((), int), *given, size=rows * plan.room // BLOCK, rule=rule)
    size = batching.width(max(min(4 * rows, 16), rows // 4), _BLOCKS_A_ROW * rows)
    return total(partial(_tile, size=size, rule=rule), -(-ends[-1] // size), zero, *given)


def _tile(
    index: Array,
    gap: Gap,
    k: Array,
    gain: Array,
    plan: Plan,
    order: Array,
    ends: Array,
    *,
    size: int,
    rule: Callable[..., Array],
) -> Array:
    """The next blocks of the queue, summed into their rows."""
    queued = index * size + jnp.arange(size)
    place = jnp.minimum(queued, ends[-1] - 1)
    method = "compare_all" if size < batching.width(200, _LONGEST_QUEUE) else "scan"
    rank = jnp.searchsorted(ends, place, "right", method=method)
    group = order[rank]
    row, block = group % len(k), place - ends[rank] + plan.blocks.ravel()[group]
    blocks = _Blocks(row, block, plan.steps.ravel()[group], queued == place)
    sums = rule(gap, k, plan, blocks)
    if k.size <= SMALL_TABLE and size <= 16:
        # XLA makes a loop of a scatter, which costs more than this.
        is_own = row[:, None, None] == jnp.arange(len(k))[:, None]
        return gain * sum(jnp.where(is_own[i], sums[..., i, None, :], 0) for i in range(size))

    def scattered(sums: Array) -> Array:
        by_row = jnp.zeros(sums.shape[:-2] + k.shape, sums.dtype).at[..., row, :]
        return by_row.add(sums, mode="promise_in_bounds", wrap_negative_indices=False)

    def in_fixed_order(sums: Array) -> Array:
        is_own = row[:, None, None] == jnp.arange(len(k))[:, None]
        return jnp.where(is_own, sums[..., None, :], 0).sum(axis=-3)

    return gain * by_platform(scattered, in_fixed_order, sums)


def _sums(
    gap: Gap, k: Array, plan: Plan, blocks: _Blocks, *, digital: bool, is_complex: bool
) -> Array:
    """The midpoint rule over each block, for every strike of its row."""
    row, first = blocks.row, blocks.number * BLOCK + 0.5
    spacing = plan.spacing[row]
    u = spacing * (first + jnp.arange(BLOCK)[:, None])
    z, weight = 0.5 + 1j * u, jnp.where(blocks.counts, spacing / jnp.pi, 0) / (u * u + 0.25)
    coefficients = el.keep(gap(z, row, blocks.steps) * (weight * (jnp.conj(z) if digital else -1)))

    # Horner's rule in exp(-ihk): two sines a block and strike, not one a node and strike.
    angle = -spacing[:, None] * k[row]
    rotation, phase = el.cis(angle), el.cis(first[:, None] * angle)
    if coefficients.ndim > 2:
        rotation, phase = el.keep(rotation), el.keep(phase)
    sums = el.polynomial(rotation, [coefficients[..., node, :, None] for node in range(BLOCK)])
    return el.keep(sums * phase if is_complex else (sums * phase).real)
