"""Telling a table's layout by its content. A new layout is one module and one line in `_LAYOUTS`.

A layout has `recognises(keys)`, which is shown each row that could be the header,
`read(table, zone)`, which gives a `Listing`, and the `ZONE` of its times if it has one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from types import ModuleType
from typing import Any, NamedTuple

from rsjax.market.layouts import (
    cboe,
    cboe_json,
    deltas,
    deribit,
    grid,
    optionmetrics,
    optionsdx,
    plain,
    yahoo,
)
from rsjax.market.layouts.columns import is_value
from rsjax.market.layouts.names import NAMES, find_column, keys_of, renaming
from rsjax.market.layouts.roles import with_contracts
from rsjax.market.layouts.sides import find_sides
from rsjax.market.options import Options
from rsjax.market.symbols import is_symbol
from rsjax.tables.headers import folded
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, Table, key_of

_LAYOUTS = (deribit, optionmetrics, optionsdx, cboe, cboe_json, yahoo, plain)
_TERMS = {
    name
    for role in ("strike", "moneyness", "expiry", "maturity", "days", "date")
    for name in NAMES[role]
}
_AROUND_A_GRID = _TERMS | {
    NAMES[role][0] for role in ("spot", "forward", "discount", "rate", "dividend", "underlying")
}


class _Header(NamedTuple):
    position: int
    layout: ModuleType
    names: list[str]
    keys: list[str]


def recognise(sheet: Sheet, given: Options) -> tuple[ModuleType, Table] | None:
    top = sheet.top()
    names = renaming(given.columns or {}, top)

    def table_at(position: int, cells: Sheet = sheet) -> Table:
        return cells.table_at(position, decimal=given.decimal, day_first=given.day_first)

    headers = _headers(top, names)
    if first := next(headers, None):
        # A row such as "Symbol, Last" may be a title over the real header.
        sure = (found for found in chain([first], headers) if _is_sure(top, found))
        position, layout, header, keys = next(sure, first)
        table = replace(table_at(position), names=header, keys=keys)
        if layout is plain and cboe.is_title(top[:position]):
            layout = cboe
        return deribit if layout is plain and deribit.has_coins(table) else layout, table
    if names:
        cells = {folded(cell) for row in top for cell in row}
        if not names.keys() <= cells or not set(names.values()) <= _AROUND_A_GRID:
            return None
        sheet = _relabelled(sheet, names)
    if found := deltas.find(sheet):
        return deltas, table_at(found[1], found[0])
    start = grid.find_header(sheet.top())
    return None if start is None else (grid, table_at(start, sheet))


def _relabelled(sheet: Sheet, names: dict[str, str]) -> Sheet:
    """A grid's labels run both ways, so the user's names are changed wherever they stand."""

    def label(cell: Any) -> Any:
        return names.get(folded(cell), cell) if isinstance(cell, str) else cell

    labels = tuple(list(map(label, row)) for row in sheet.labels)
    return replace(sheet, cells=sheet.cells.astype(object).map(label), labels=labels)


def _headers(top: list[list[str]], names: dict[str, str]) -> Iterator[_Header]:
    for position, row in enumerate(top):
        if not any(row) or any(map(_continues_header, top[position + 1 : position + 2])):
            continue
        # Under a banner such as "Calls, Strike, Puts", the banner may be all that names the strike.
        banner = top[position - 1] if position and len(top[position - 1]) == len(row) else row
        in_words = not any(map(number_readings, row))
        header = row
        if in_words and not any(map(is_value, banner)):
            terms = (
                name if key_of(name) in _TERMS or folded(name) in names else "" for name in banner
            )
            header = [below or above for below, above in zip(row, terms, strict=True)]
        named = keys_of(header, names)
        found = with_contracts(named, top[position + 1 : position + 6]) if in_words else named
        for keys in named, found:
            layout = next((layout for layout in _LAYOUTS if layout.recognises(keys)), None)
            if layout and names.keys() <= set(map(folded, header)):
                yield _Header(position, layout, header, keys)
                break


def _is_sure(top: list[list[str]], header: _Header) -> bool:
    struck = any(find_column(header.keys, role) is not None for role in ("strike", "moneyness"))
    below = (row for row in top[header.position + 1 :] if sum(map(bool, row)) > 1)
    return struck or header.layout is not plain or any(map(is_symbol, next(below, [])))


def _continues_header(row: list[str]) -> bool:
    """Whether a row names bids or prices, so that the one above is only a banner."""
    sides = find_sides([key_of(cell) for cell in row])
    return len(sides) == 2 and not any(map(is_value, row))
