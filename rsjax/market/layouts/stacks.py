"""A table for each date, one under another or each on its own sheet, with the date in its title."""

import datetime as dt
import re
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from rsjax.market.layouts import columns, grid
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.recognition import GRID
from rsjax.market.layouts.sections import states_expiries
from rsjax.market.layouts.title import labelled, names_a_ticker, role_of
from rsjax.tables.conventions import UnreadableCell
from rsjax.tables.dates import date_readings, find_date
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, quoted, texts_of

Rows = list[list[str]]


class _Block(NamedTuple):
    """Positions in the sheet. Tables may share one header."""

    title: list[int]
    header: int
    body: list[int]


def split(sheet: Sheet, table: ChainTable) -> list[Sheet]:
    """Each table with its title, if the titles have different dates; or else nothing."""
    is_grid = table.layout.is_grid
    key = grid.corner_of(table) if is_grid else table.column("strike")
    if key is None or not (is_grid or _has_dated_banners(table)):
        return []
    sheet = _with_labels_as_cells(sheet)
    rows = texts_of(sheet.cells)
    first = len(table.title)
    if first >= len(rows):  # A grid by delta that was transposed.
        return []

    def is_header(at: int) -> bool:
        is_same = all(a.lower() == b.lower() for a, b in zip(rows[at], rows[first], strict=True))
        return is_same or (table.layout is GRID and grid.starts_again(rows, at, first))

    def is_datum(at: int) -> bool:
        return at > first and _is_data(rows[at], key) and not is_header(at)

    blocks: list[_Block] = []
    for is_data, run in groupby(range(len(rows)), is_datum):
        lines = list(run)
        header = next((at for at in lines if at >= first and is_header(at)), None)
        is_banner = lines[-1] < len(rows) - 1 and _date_in([rows[at] for at in lines], False)
        if is_data or (header is None and not is_banner):
            blocks[-1].body.extend(lines)
            continue
        title = [at for at in lines if header is None or at < header]
        below = [at for at in lines if header is not None and at > header]
        if _date_in([rows[at] for at in below], False):  # The header is above all the dates.
            title, below = title + below, []
        if blocks:
            footer = _footer_length([rows[at] for at in title])
            blocks[-1].body.extend(title[:footer])
            title = title[footer:]
        blocks.append(_Block(title, first if header is None else header, below))
    dates = [
        _date_in([*(rows[at] for at in block.title), [rows[block.header][key]]], is_grid)
        for block in blocks
    ]
    if len(set(dates) - {None}) < 2:
        return []
    if None in dates:
        row = sheet.cells.index[blocks[dates.index(None)].header]
        raise ValueError(f"{sheet.name}, row {row}: this table has no date, as the others have")
    # What the first title says of the rate, the yield or the ticker may serve for all.
    later = {role for block in blocks[1:] for at in block.title for role in _roles(rows[at])}
    lasting = {"rate", "dividend", "underlying"} - later
    common = [at for at in blocks[0].title if set() < _roles(rows[at]) <= lasting]
    orders = ([*common, *block.title, block.header, *block.body] for block in blocks)
    return [replace(sheet, cells=sheet.cells.iloc[[*dict.fromkeys(order)]]) for order in orders]


def _with_labels_as_cells(sheet: Sheet) -> Sheet:
    """pandas takes a file's first line for the labels, though it be a title."""
    if not sheet.labels:
        return sheet
    top = pd.DataFrame(sheet.labels, range(-len(sheet.labels), 0), dtype=object)
    top = top.replace(r"^Unnamed: .*", "", regex=True)
    return replace(sheet, cells=pd.concat([top, sheet.cells.astype(object)]), labels=())


def _has_dated_banners(table: ChainTable) -> bool:
    """In a table without expiries, a banner's date would be one."""
    inner = [cells for row, cells in table.asides.items() if len(table) and row < table.rows[-1]]
    undated = not table.named("date")
    return bool(_date_in(inner, False)) and undated and states_expiries(table)


def _footer_length(rows: Rows) -> int:
    """Of the lines between two tables, those that a gap leaves with the first."""
    gap = next((at for at, row in enumerate(rows) if not any(row)), 0)
    return gap if _date_in(rows[gap:], is_grid=True) else 0


def _is_data(row: list[str], key: int) -> bool:
    cells = [cell for cell in row if cell]
    numbers = sum(bool(number_readings(cell)) for cell in cells)
    if grid.is_beside(row[key]):
        return 1 < numbers == len(cells) - 1
    return grid.is_label(row[key]) and numbers > 0 and not role_of(re.split("[:=]", cells[0])[0])


def _roles(row: list[str]) -> set[str]:
    named = {"underlying"} if names_a_ticker(row) else set()
    return named | {role for label, _ in labelled([row]) if (role := role_of(label))}


def _date_in(title: Rows, is_grid: bool) -> str | None:
    """A date that is labelled as the quotes'. Over a grid, which has its expiries, any will do."""
    texts = [text for label, text in labelled(title)[::-1] if role_of(label) == "date"]
    if whole := next(filter(date_readings, texts), None):  # Under a label, a number will do.
        return whole
    texts += [cell for row in title[::-1] for cell in row if cell] if is_grid else []
    found = (text if columns.is_date(text) else (m := find_date(text)) and m[0] for text in texts)
    return next(filter(None, found), None)


def by_title(tables: list[ChainTable]) -> dict[dt.date | None, list[ChainTable]]:
    """Tables by the dates in their titles, if each has one and they differ; or else nothing."""
    texts = []
    for table in tables:
        is_grid = table.layout.is_grid
        lines = [[table.tab], *table.title, table.names[:1]] if is_grid else table.title
        texts.append(_date_in(lines, is_grid) or "")
    if len(set(texts)) < 2 or not all(map(date_readings, texts)):
        return {}
    try:  # Read together, one date can show another's order.
        times = tables[0].conventions.dates(texts)
    except UnreadableCell as fault:
        name, text = tables[fault.index].name, quoted(texts[fault.index])
        raise ValueError(f"{name}: {text} in a title {fault}") from None
    days: dict[dt.date | None, list[ChainTable]] = {}
    for table, time in zip(tables, times, strict=True):
        days.setdefault(time.date(), []).append(replace(table, time=time))
    return days if len(days) > 1 else {}
