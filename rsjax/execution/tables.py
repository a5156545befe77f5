"""Options arranged in a table with a row for each maturity, so that a row shares its transform."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import common_shape, is_traced
from rsjax.contracts import Option
from rsjax.execution.padding import padded, padded_table


class Layout(NamedTuple):
    """A ragged chain's table. Short rows are padded by repeating an option."""

    cells: np.ndarray
    """The option in each cell, as a flat index."""
    places: np.ndarray
    """The cell of each option, as a flat index."""


class Tabulated(NamedTuple):
    contract: Option
    spot: Any
    restore: Callable[[Any], Any]
    """From an array with the table's two axes first, to the shape that was asked for."""


def group(maturity: Array, shape: tuple[int, ...]) -> Layout | None:
    """The table of a chain whose maturities repeat, or None if its own axes serve as well."""
    if maturity.size < 2 or math.prod(shape) == 0 or is_traced(maturity):
        return None
    values = np.asarray(maturity)
    if len(set(values.ravel().tolist())) == values.size:
        return None
    flat = np.broadcast_to(values, shape).ravel()
    order = np.argsort(flat, kind="stable")
    starts = np.flatnonzero(np.diff(flat[order], prepend=-1.0))
    counts = np.diff(starts, append=flat.size)
    # A maturity with far more strikes than the rest takes several rows, to bound the padding.
    width = padded(min(int(counts.max()), max(int(16 * counts.mean()), 256)))
    rank = np.arange(flat.size) - np.repeat(starts, counts)
    leads = rank % width == 0
    row = np.cumsum(leads) - 1
    cells = np.repeat(order[leads], width).reshape(-1, width)
    cells[row, rank % width] = order
    places = np.empty_like(order)
    places[order] = row * width + rank % width
    return Layout(cells, places.reshape(shape))


def arrange(
    maturity: Array, shape: tuple[int, ...], layout: Layout | None = None, xp: Any = jnp
) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Functions from an array that broadcasts to `shape` to the table, and back.

    On the way back, the table may have further axes, which stay behind.
    """
    # With no layout, the rows are the axes along which the maturity varies.
    sizes = (1,) * (len(shape) - maturity.ndim) + maturity.shape
    axes = sorted(range(len(shape)), key=lambda axis: sizes[axis] == 1)
    back = sorted(range(len(shape)), key=axes.__getitem__)

    def to_table(array: Array) -> Array:
        array = array if array.shape == shape else xp.broadcast_to(array, shape)
        if layout is not None:
            return array.ravel()[layout.cells]
        return array.transpose(axes).reshape(maturity.size, -1)

    def from_table(table: Array) -> Array:
        if layout is not None:
            return table.reshape(-1, *table.shape[2:])[layout.places]
        table = table.reshape([shape[axis] for axis in axes] + list(table.shape[2:]))
        return table.transpose(back + list(range(len(shape), table.ndim)))

    return to_table, from_table


def grouped(option: Option, spot: Any) -> Tabulated | None:
    """A chain whose maturities repeat, in rows. Anything but the maturities may be traced."""
    shape = common_shape(option.shape, spot.shape)
    if (layout := group(option.maturity, shape)) is None:
        return None

    def to_table(term: Any) -> Any:
        xp = jnp if is_traced(term) else np
        return arrange(option.maturity, shape, layout, xp)[0](xp.asarray(term))

    maturity, strike, kind, start = map(to_table, _terms(option, spot))
    rows = option._with(maturity=maturity[:, :1], strike=strike, kind=kind)
    return Tabulated(rows, start, arrange(option.maturity, shape, layout)[1])


def standard(option: Option, spot: Array) -> Tabulated | None:
    """The options in a table of a standard size, made and undone by NumPy, which compiles nothing.

    Spare columns repeat a strike. Spare rows have strikes of zero, which need no integral.
    """
    shape = common_shape(option.shape, spot.shape)
    if math.prod(shape) == 0:
        return None
    layout, count = group(option.maturity, shape), option.maturity.size
    to_table, from_table = arrange(option.maturity, shape, layout, np)
    rows, columns = (count, math.prod(shape) // count) if layout is None else layout.cells.shape
    tables = np.empty((4, *padded_table(rows, columns)), spot.dtype)
    for own, term in zip(tables, map(np.asarray, _terms(option, spot)), strict=True):
        own[:rows, :columns] = to_table(term) if term.ndim else term
    tables[:, :rows, columns:] = tables[:, :rows, :1]
    tables[:, rows:] = tables[:, :1]
    tables[1, rows:] = 0
    maturity, strike, kind, start = tables
    table = option._with(maturity=maturity[:, :1].copy(), strike=strike, kind=kind)
    return Tabulated(table, start, lambda found: from_table(found[:rows, :columns]))


def _terms(option: Option, spot: Array) -> tuple[Any, ...]:
    kind = option.kind
    sign = np.asarray(1 if kind == "call" else -1, spot.dtype) if isinstance(kind, str) else kind
    return option.maturity, option.strike, sign, spot
