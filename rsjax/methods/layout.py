"""Options arranged in a table with a row for each maturity, so that a row shares its transform."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import common_shape, is_traced
from rsjax.contracts import Option
from rsjax.methods.base import Estimate, Method, Table
from rsjax.models import Model
from rsjax.transform.escrow import escrow, escrowed_spot

# Dates are filled up to this many, or to a multiple by a power of 4. Repeated dates cost little.
_FEWEST_DATES = 64


class Layout(NamedTuple):
    """A ragged chain's table. Short rows are padded by repeating an option."""

    cells: Array
    """The option in each cell, as a flat index."""
    places: Array
    """The cell of each option, as a flat index."""


def padded(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ..., so that similar chains share a program."""
    power = 1 << max(size - 1, 0).bit_length()
    return 3 * power // 4 if power >= 4 and 4 * size <= 3 * power else power


def padded_dates(dates: Any, maturity: Any) -> Any:
    """With the last repeated. A count of dates stays one if it serves several maturities."""
    if isinstance(dates, int):
        if maturity.size != 1:
            return dates
        dates = np.asarray(maturity).item() * (np.arange(1, dates + 1) / dates)
    size = _FEWEST_DATES
    while size < len(dates):
        size *= 4
    return np.pad(np.asarray(dates, jnp.result_type(float)), (0, size - len(dates)), mode="edge")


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
    return Layout(cells, places.reshape(shape))  # type: ignore[arg-type]


def arrange(
    maturity: Array, shape: tuple[int, ...], layout: Layout | None, xp: Any = jnp
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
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


def tabulate(
    method: Method, contract: Option, spot: Array, layout: Layout | None, *, halved: bool
) -> Table | None:
    """The options in a table of a standard size, made and undone by NumPy, which compiles nothing.

    Spare columns repeat a strike. Spare rows have strikes of zero, which need no integral.
    If `halved`, more than 4 rows are dealt in turn into two parts, for two cores.
    """
    shape = common_shape(contract.shape, spot.shape)
    if math.prod(shape) == 0:
        return None
    to_table, from_table = arrange(contract.maturity, shape, layout, np)
    kind = contract.kind
    sign = (1.0 if kind == "call" else -1.0) if isinstance(kind, str) else kind
    terms = [np.asarray(x) for x in (contract.maturity, contract.strike, sign, spot)]
    count = contract.maturity.size
    rows, columns = (count, math.prod(shape) // count) if layout is None else layout.cells.shape
    tables = np.empty((4, *_standard_size(rows, columns)), spot.dtype)
    for table, term in zip(tables, terms, strict=True):
        table[:rows, :columns] = to_table(term) if term.ndim else term  # type: ignore[arg-type]
    tables[:, :rows, columns:] = tables[:, :rows, :1]
    tables[:, rows:] = tables[:, :1]
    tables[1, rows:] = 0
    shares = 2 if halved and rows > 4 else 1

    def part(first: int) -> tuple[Any, Any]:
        maturity, strike, kind, start = np.ascontiguousarray(tables[:, first::shares])
        return contract._with(maturity=maturity[:, :1].copy(), strike=strike, kind=kind), start

    def restore(*results: Any) -> Any:
        joined: Any = np.concatenate([np.asarray(x)[:, None, :columns] for x in results], axis=1)
        return from_table(joined.reshape(tables.shape[1], *joined.shape[2:])[:rows])

    return Table(method._with(_layout=None), [part(i) for i in range(shares)], restore)


def _standard_size(rows: int, columns: int) -> tuple[int, int]:
    """Small tables take a time that hardly depends on their size, so they are rounded up most."""
    if rows <= 4 and columns <= 128:
        return 4, 128
    height = 4 * -(-rows // 4) if 4 < rows <= 32 else padded(rows)
    width = (
        max(1 << (columns - 1).bit_length(), 64) if height * columns <= 4096 else padded(columns)
    )
    return height, width


def table_terms(
    model: Model, contract: Option, spot: Array, layout: Layout | None
) -> tuple[Array, Array, Array, Array]:
    """A positive maturity of shape (rows,), and the strike, sign and spot in (rows, columns).

    Cash dividends are out of the strike and the spot, so the strike may be negative.
    """
    to_table, _ = arrange(
        contract.maturity, jnp.broadcast_shapes(contract.shape, spot.shape), layout
    )
    maturity = to_table(jnp.where(contract.maturity == 0, 1.0, contract.maturity))[:, 0]
    strike, sign, start = map(
        to_table, (contract.strike, contract.sign, escrowed_spot(model, spot, contract.maturity))
    )
    if model.cash_dividends is not None:
        strike -= escrow(model, maturity, maturity)[:, None]
    return maturity, strike, sign, start


def on_table(
    price_table: Callable[[Array, Array, Array, Array], Estimate],
    model: Model,
    contract: Option,
    spot: Array,
    layout: Layout | None,
) -> Estimate:
    """Price a contract by `price_table` of its `table_terms`."""
    shape = jnp.broadcast_shapes(contract.shape, spot.shape)
    if math.prod(shape) == 0:
        return Estimate(jnp.zeros(shape), jnp.zeros(shape))
    _, from_table = arrange(contract.maturity, shape, layout)
    price, error = map(from_table, price_table(*table_terms(model, contract, spot, layout)))
    expired = contract.maturity == 0
    return Estimate(jnp.where(expired, contract.payoff(spot), price), jnp.where(expired, 0, error))
