"""Telling a table's layout by its content. A new layout is a row in `_BY_HEADER`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from rsjax.market.layouts import cboe, cboe_json, deltas, deribit, grid, optionmetrics, plain, yahoo
from rsjax.market.layouts.columns import is_value
from rsjax.market.layouts.names import (
    LEVEL_ROLES,
    NAMES,
    TERM_ROLES,
    has_column,
    keys_of,
    renaming,
    roles_by_name,
)
from rsjax.market.layouts.roles import with_contracts
from rsjax.market.layouts.sides import find_sides
from rsjax.market.layouts.underlyings import tickers_of
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.sessions import NEW_YORK, UTC
from rsjax.market.symbols import is_symbol
from rsjax.tables.headers import folded
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, Table, key_of

_TERMS = set(roles_by_name("strike", "moneyness", "date", *TERM_ROLES))
_AROUND_A_GRID = _TERMS | {NAMES[role][0] for role in (*LEVEL_ROLES, "underlying")}


class Layout(NamedTuple):
    """How a kind of table is read, and what holds for every file of that kind.

    Attributes:
        read: From the table and the time zone of its market, to the listing.
        zone: That zone, if the layout shows it.
        american: Whether its options are American unless shown otherwise.
        downloaded: Whether its time is that of a download, perhaps with the market closed.
        underlyings: The ticker of each row.
    """

    read: Callable[[Table, str | None], Listing]
    zone: str | None = None
    american: bool = False
    downloaded: bool = False
    underlyings: Callable[[Table], np.ndarray] = tickers_of

    @property
    def is_grid(self) -> bool:
        return self in (GRID, BY_DELTA)


def _having(*patterns: str) -> Callable[[list[str]], bool]:
    return lambda keys: all(any(map(re.compile(each).fullmatch, keys)) for each in patterns)


PLAIN, GRID, BY_DELTA = Layout(plain.read), Layout(grid.read), Layout(deltas.read)
DERIBIT = Layout(deribit.read, UTC, underlyings=deribit.underlyings)
CBOE = Layout(cboe.read, NEW_YORK, american=True, downloaded=True, underlyings=cboe.underlyings)
OPTIONSDX = Layout(plain.read, NEW_YORK, american=True)
YAHOO = Layout(yahoo.read, NEW_YORK, american=True, downloaded=True)
# Each test is shown the keys of every row that could be the header, and the first to pass decides.
_BY_HEADER = (
    (_having("instrumentname", "bidprice|bestbidprice|markprice"), DERIBIT),
    (optionmetrics.recognises, Layout(optionmetrics.read, NEW_YORK, american=True)),
    (_having("underlyinglast", "strike", "cbid|pbid"), OPTIONSDX),
    (_having("lastsale", "bid", "ask", "calls|puts"), CBOE),
    (_having("option", "bid", "ask", "lasttradetime"), Layout(cboe_json.read, NEW_YORK)),
    (_having("lasttradedate", "strike", "bid", "ask"), YAHOO),
    (plain.recognises, PLAIN),
)


class _Header(NamedTuple):
    position: int
    layout: Layout
    names: list[str]
    keys: list[str]


def recognise(sheet: Sheet, given: Options) -> tuple[Layout, Table] | None:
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
        if layout is PLAIN and cboe.is_title(top[:position]):
            layout = CBOE
        return DERIBIT if layout is PLAIN and deribit.has_coins(table) else layout, table
    if names:
        cells = {folded(cell) for row in top for cell in row}
        if not names.keys() <= cells or not set(names.values()) <= _AROUND_A_GRID:
            return None
        sheet = _relabelled(sheet, names)
    if found := deltas.find(sheet):
        return BY_DELTA, table_at(found[1], found[0])
    start = grid.find_header(sheet.top())
    return None if start is None else (GRID, table_at(start, sheet))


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
            layout = next((layout for test, layout in _BY_HEADER if test(keys)), None)
            if layout and names.keys() <= set(map(folded, header)):
                yield _Header(position, layout, header, keys)
                break


def _is_sure(top: list[list[str]], header: _Header) -> bool:
    struck = has_column(header.keys, "strike", "moneyness")
    below = (row for row in top[header.position + 1 :] if sum(map(bool, row)) > 1)
    return struck or header.layout is not PLAIN or any(map(is_symbol, next(below, [])))


def _continues_header(row: list[str]) -> bool:
    """Whether a row names bids or prices, so that the one above is only a banner."""
    sides = find_sides([key_of(cell) for cell in row])
    return len(sides) == 2 and not any(map(is_value, row))
