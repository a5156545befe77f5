"""Where a book's table is: its worksheet, its header, and its part of a statement."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rsjax.book.columns import NAMING, Mapped, how_to_map, named_roles, symbol_columns
from rsjax.book.faults import name_rows
from rsjax.book.trades import MOST_TRADES
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Sheet, Table, folded, key_of, listed, quoted, text_of

_TIMES = {"maturity", "expiry"}
_WHEN_DEALT = re.compile(r"(?:trade|exec|run|activity|transaction)?(?:date|time)+(?:placed)?")
_FIGURE = re.compile(r"\W*\d[\d\W]*")


class Found(NamedTuple):
    """A book's table, with every row that is not blank. The `remarks` look like prose."""

    table: Table
    symbols: list[int]
    remarks: set[int]
    notes: list[str]


def find_table(name: str, sheets: list[Sheet], mapped: Mapped, **conventions: Any) -> Found:
    """The one table of trades in the sheets of the source `name`."""
    books = [book for each in sheets if (book := _book_in(each, mapped, conventions))]
    if not books:
        raise ValueError(_no_book(name, sheets, mapped))
    if len(books) > 1:
        raise ValueError(
            f"{name} has a book in {len(books)} worksheets; choose with sheet (--sheet)"
        )
    table = books[0].table
    if len(table) > MOST_TRADES:
        raise ValueError(f"{table.name} has more than the limit of {MOST_TRADES:,} rows; split it")
    return books[0]


def _book_in(sheet: Sheet, mapped: Mapped, conventions: dict[str, Any]) -> Found | None:
    sheet, notes = _positions_in(sheet, mapped)
    ranks = [_rank(row, mapped) for row in sheet.top()]
    if not any(ranks):
        return None
    table = sheet.table_at(ranks.index(max(ranks)), **conventions)
    remarks = table.asides.keys() - set(table.rows.tolist())
    table = replace(table, body=sheet.cells.loc[sorted([*table.rows.tolist(), *remarks])])
    symbols = symbol_columns(table, mapped)
    is_timed = not _TIMES.isdisjoint(named_roles(table.names, mapped))
    return Found(table, symbols, remarks, notes) if symbols or is_timed else None


def _has_terms(roles: set[str | None]) -> bool:
    return not _TIMES.isdisjoint(roles) and len(roles - {None, *NAMING}) > 1


def _rank(row: list[str], mapped: Mapped) -> float:
    """How likely a row is to be the header; 0 if it cannot be."""
    if not mapped.keys() <= set(map(folded, row)):
        return 0
    roles = set(named_roles(row, mapped)) - {None}
    if _has_terms(roles):
        return np.inf
    return len(roles) + ("quantity" in roles) if roles & {"quantity", "symbol"} else 0


def _no_book(name: str, sheets: list[Sheet], mapped: Mapped) -> str:
    rows = [[*filter(None, row)] for sheet in sheets for row in sheet.top()]
    header = max(rows, default=[], key=lambda row: sum(not re.search(r"\d", x) for x in row))
    names = listed(header, most=12)
    if absent := [x for x in mapped if x not in map(folded, header)]:
        return f"columns names {quoted(absent[0])}, but the columns of {name} are {names}"
    return (
        f"{name} is not a book: it needs a header with a maturity or an expiry, such as "
        "contract,kind,strike,maturity,quantity, or options' symbols and their quantity. Its "
        f"columns are {names}: map them with {how_to_map('quantity')}, and likewise kind, strike, "
        "expiry, side or symbol"
    )


def _positions_in(sheet: Sheet, mapped: Mapped) -> tuple[Sheet, list[str]]:
    """A statement's tables of positions as one. Its orders and trades would count them twice."""
    starts = [] if sheet.labels else _headers(sheet, mapped)
    ends = [*starts, len(sheet.cells)][1:]
    parts = [sheet.cells.iloc[start:end] for start, end in zip(starts, ends, strict=True)]
    headers = [tuple(map(text_of, part.iloc[0])) for part in parts]
    if len({tuple(map(folded, header)) for header in headers}) < 2:
        return sheet, []
    roles = [named_roles(header, mapped) for header in headers]
    sized = [
        index for index, own in enumerate(roles) if "quantity" in own and len(parts[index]) > 1
    ]
    held = [
        index
        for index in sized
        if "symbol" not in roles[index]
        or not any(_WHEN_DEALT.fullmatch(key_of(name)) for name in headers[index])
    ]
    if not held and len({headers[index] for index in sized}) > 1:
        where = name_rows(sheet.name, [parts[index].index[0] for index in sized])
        raise ValueError(f"{where}: each starts a table of orders or trades; keep one")
    if not (chosen := held or sized):
        return sheet, []
    labels = {index: _labels(headers[index], roles[index]) for index in chosen}
    cells = pd.concat(parts[index].iloc[1:].set_axis(labels[index], axis=1) for index in chosen)
    spelling = {
        label: name for i in chosen[::-1] for label, name in zip(labels[i], headers[i], strict=True)
    }
    header = [spelling[label] for label in cells.columns]
    others = [part.index[0] for index, part in enumerate(parts) if index not in chosen]
    notes = [f"{name_rows(sheet.name, others)}: another table starts here, and is not read"]
    joined = cells.set_axis(range(len(header)), axis=1)
    return replace(sheet, cells=joined, labels=(header,)), notes if others else []


def _labels(header: tuple[str, ...], roles: list[str | None]) -> list[str]:
    """A label for each column, by which "Qty" in one table falls under "Quantity" in another."""
    names = [role or repr(name) for role, name in zip(roles, header, strict=True)]
    return [f"{name} {names[:column].count(name)}" for column, name in enumerate(names)]


def _headers(sheet: Sheet, mapped: Mapped) -> list[int]:
    """The positions of the rows that start a table.

    Such a row has no figures. It could head a book, or else follows one that could, and names a
    symbol or has a word in the same place, as where each row is tagged "Header" or "Data".
    """
    is_words, filled = np.ones(len(sheet.cells), dtype=bool), np.zeros(len(sheet.cells), dtype=int)
    for _, cells in sheet.cells.items():
        rows = np.flatnonzero(is_words)
        texts = [text_of(cell) for cell in cells.iloc[rows].tolist()]
        is_words[rows] = [not _FIGURE.fullmatch(text) for text in texts]
        filled[rows] += np.array([not is_blank(text) for text in texts], dtype=int)
    found, seen = list[int](), set[tuple[int, str]]()
    for position in np.flatnonzero(is_words & (filled > 1)).tolist():
        if found[-1:] == [position - 1]:  # A second line of the header, as of units.
            continue
        row = [text_of(cell) for cell in sheet.cells.iloc[position]]
        words = {(column, text) for column, text in enumerate(row) if not is_blank(text)}
        is_like = "symbol" in map(key_of, row) or (len(words) > 2 and words & seen)
        roles = set(named_roles(row, mapped))
        if (found and is_like) or "quantity" in roles or _has_terms(roles):
            found.append(position)
            seen |= {(column, text) for column, text in words if column}
    return found
