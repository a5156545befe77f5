"""Telling a table's layout by its content. A new layout is a row in `_BY_HEADER`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from rsjax.market.layouts import cboe, deltas, deribit, grid, optionmetrics, plain, yahoo
from rsjax.market.layouts.columns import ChainTable, Layout, is_date, is_value
from rsjax.market.layouts.names import (
    LEVEL_ROLES,
    NAMES,
    TERM_ROLES,
    find_sides,
    keys_of,
    renaming,
    roles_by_name,
)
from rsjax.market.options import Options
from rsjax.market.sessions import NEW_YORK, UTC
from rsjax.market.symbols import is_symbol
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, folded, key_of

_TERMS = set(roles_by_name("strike", "moneyness", "date", *TERM_ROLES))
_AROUND_A_GRID = _TERMS | {NAMES[role][0] for role in (*LEVEL_ROLES, "underlying")}


def _having(*patterns: str) -> Callable[[list[str]], bool]:
    return lambda keys: all(any(map(re.compile(each).fullmatch, keys)) for each in patterns)


PLAIN = Layout(plain.read)
GRID, BY_DELTA = Layout(grid.read, is_grid=True), Layout(deltas.read, is_grid=True)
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
    (_having("option", "bid", "ask", "lasttradetime"), Layout(cboe.read_json, NEW_YORK)),
    (_having("lasttradedate", "strike", "bid", "ask"), YAHOO),
    (plain.recognises, PLAIN),
)


class _Header(NamedTuple):
    position: int
    layout: Layout
    names: list[str]
    keys: list[str]


def recognise(sheet: Sheet, given: Options) -> ChainTable | None:
    top = sheet.top()
    names = renaming(given.columns or {}, top)

    def table_at(cells: Sheet, position: int, layout: Layout) -> ChainTable:
        table = cells.table_at(position, decimal=given.decimal, day_first=given.day_first)
        return ChainTable(**vars(table), layout=layout, tab=sheet.tab)

    headers = _headers(top, names)
    if first := next(headers, None):
        # A row such as "Symbol, Last" may be a title over the real header.
        sure = (found for found in chain([first], headers) if _is_sure(top, found))
        position, layout, header, keys = next(sure, first)
        table = replace(table_at(sheet, position, layout), names=header, keys=keys)
        if layout is PLAIN and cboe.is_title(table.title):
            layout = CBOE
        elif layout is PLAIN and deribit.has_coins(table):
            layout = DERIBIT
        return replace(table, layout=layout)
    if names:
        cells = {folded(cell) for row in top for cell in row}
        if not names.keys() <= cells or not set(names.values()) <= _AROUND_A_GRID:
            return None
        sheet = _relabelled(sheet, names)
    if found := deltas.find(sheet):
        return table_at(*found, BY_DELTA)
    start = grid.find_header(sheet.top())
    return None if start is None else table_at(sheet, start, GRID)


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
        found = _with_contracts(named, top[position + 1 : position + 6]) if in_words else named
        for keys in named, found:
            layout = next((layout for test, layout in _BY_HEADER if test(keys)), None)
            if layout and names.keys() <= set(map(folded, header)):
                yield _Header(position, layout, header, keys)
                break


def _with_contracts(keys: list[str], below: list[list[str]]) -> list[str]:
    """A header's keys, with a name for a column of symbols, or of JSON keys that are strikes."""
    for column, key in reversed(list(enumerate(keys))):
        cells = [row[column] for row in below if len(row) == len(keys) and row[column]]
        if any(map(is_symbol, cells)):
            return [*keys[:column], "symbol", *keys[column + 1 :]]
        if re.fullmatch(r"key\d", key) and cells and all(map(_is_amount, cells)):
            return [*keys[:column], "strike", *keys[column + 1 :]]
    return keys


def _is_amount(text: str) -> bool:
    return bool(number_readings(text)) and not is_date(text)


def _is_sure(top: list[list[str]], header: _Header) -> bool:
    struck = not roles_by_name("strike", "moneyness").keys().isdisjoint(header.keys)
    below = (row for row in top[header.position + 1 :] if sum(map(bool, row)) > 1)
    return struck or header.layout is not PLAIN or any(map(is_symbol, next(below, [])))


def _continues_header(row: list[str]) -> bool:
    """Whether a row names bids or prices, so that the one above is only a banner."""
    sides = find_sides([key_of(cell) for cell in row])
    return len(sides) == 2 and not any(map(is_value, row))
