"""Rows that are not options: totals, remarks, and the terms that they give to the rows around.

A banner, a title or a sheet's name gives its terms to all the rows under it.
"""

import datetime as dt
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns
from rsjax.market.layouts.columns import ChainTable, is_kind
from rsjax.market.layouts.names import NAMES, TERM_ROLES, find_sides
from rsjax.market.layouts.title import as_line, labelled, role_of
from rsjax.market.symbols import is_symbol
from rsjax.tables.dates import date_readings, find_date
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import filled_cells, key_of, quoted
from rsjax.tables.tenors import tenor_years

_LONGEST_FOOTER = 200
_TOTAL = re.compile(r"(?i)(?:sub|grand )?tot(?:als?\b|$)")
_EXPIRY = re.compile(r"(?i)\b(?:exp(?:ir[a-z]*)?|maturity)(?![a-z])")
_LABEL = re.compile(r"(?i)(?!(?:call|put)s?$)[a-z][a-z .]{2,}:?")
_MOST_BANNERS = 5_000
_DAYS = re.compile(r"(?i)\((\d+) ?(?:d|dte|days?)?[ )]")
_QUOTE_DATE = re.compile(r"(?i)\b(?:as o[fn]|as at|download|export|generat|print|updat|quote date)")
# Bloomberg's banners read "28-Dec-23 (47d); CSize 50; R 5.35; IFwd 17296.97", and thinkorswim's
# "19 JAN 24 (73) 100 (Weeklys)", with a size such as 20/100 after a split.
_FIELDS = {
    "dte": _DAYS,
    "forward": re.compile(r"(?i)\b(?:i?fwd|forward):? +([\d.,]*\d)"),
    "rate": re.compile(r"(?i); *r +(-?[\d.,]*\d)"),
    "amsettlement": re.compile(r"(?i)\) +\d+ +\(?(am|pm|weeklys|quarterlys)\b"),
    "nonstandard": re.compile(r"\) +(\d+/\d+)"),
}


def without_footer(table: ChainTable) -> ChainTable:
    """The table without its totals and its footer, whose labelled values join the title."""
    strike = table.column("strike")
    if strike is not None and not table.layout.is_grid:
        unstruck = table.take(~table.where(strike, re.compile(r"\$?\d").match))
        totals = [unstruck.where(column, _TOTAL.match) for column in range(len(table.keys))]
        table = table.take(~np.isin(table.rows, unstruck.rows[np.any(totals, axis=0)]))
    footer: dict[int, list[str]] = {}
    for row, cells in reversed(filled_cells(table.body.tail(_LONGEST_FOOTER)).items()):
        is_labelled = len(cells) == 2 and role_of(cells[0])
        if not is_labelled and (table.layout.is_grid or not _is_remark(cells, table)):
            break
        footer[row] = cells
    table = table.take(np.arange(len(table) - len(footer)))
    if len(table):
        footer |= {row: cells for row, cells in table.asides.items() if row > table.rows[-1]}
    values = [cells for cells in footer.values() if role_of(re.split("[:=]", cells[0])[0])]
    return replace(table, title=values + table.title, asides=table.asides | footer)


def _is_remark(cells: list[str], table: ChainTable) -> bool:
    """Whether a row has few cells or no numbers, and a phrase but none of an option's terms."""
    is_full = len(cells) > max(1, sum(map(bool, table.names)) // 2)
    if is_full and any(map(number_readings, cells)):
        return False
    is_term = (is_symbol(cell) or is_kind(cell) for cell in cells)
    return any(map(_is_phrase, cells)) and not any(is_term)


def _is_phrase(cell: str) -> bool:
    date = find_date(cell)
    words = re.search(r"[^\W\d]{3,}[^\w\"]+\w|\w\W+[^\W\d]{3,}|:$", cell)
    return words is not None and not (date and len(cell) - len(date[0]) < 6)


def with_sections(table: ChainTable) -> ChainTable:
    """The table without its banners, and with a column for each term that they give."""
    texts = {
        row: text
        for row, cells in sorted((table.asides | _wide_banners(table)).items())
        if not _is_data(cells) and (_expiry(text := as_line(cells)) or _kind(text))
    }
    table = table.take(~np.isin(table.rows, list(texts)))
    if not len(table):
        return table
    tab = re.sub(r"(?<=\d)_(?=\d)", "-", table.tab).replace("_", " ")
    above = [as_line(row) for row in table.title if any(row)][::-1]
    if set(find_sides(table.keys)) == {0.0} and table.kind is None:
        kinds = {row: _kind(text) for row, text in texts.items() if _kind(text)}
        first = next(filter(None, map(_kind, [*above[:2], tab])), None)
        if (kinds or first) and not table.symbols:
            table.note("Banners or the sheet's name say which are calls and which are puts.")
            table = table.with_column("kind", _under(table, {-1: first} | kinds))
    banners = {row: text for row, text in texts.items() if _expiry(text) and row < table.rows[-1]}
    named = (text for text in above if banners or _EXPIRY.search(text) or _DAYS.search(text))
    if opening := next(filter(_expiry, named), None):
        banners = {-1: opening} | banners
    if not states_expiries(table):
        if not banners and not _expiry(tab):
            return _with_labelled_time(table)
        table.note(
            "The expiry comes from "
            + ("the banner above each row." if banners else f"the sheet's name, as in {tab!r}.")
        )
        expiries = {row: _expiry(text) for row, text in (banners or {-1: tab}).items()}
        table = table.without("expiry").with_column("expiry", _under(table, expiries))
    return _with_fields(table, banners)


def _with_labelled_time(table: ChainTable) -> ChainTable:
    for label, text in labelled(table.title):
        key = key_of(label.rpartition(".")[2])
        if key in (*NAMES["expiry"], *NAMES["days"], "maturity", "tenor") and columns.is_time(text):
            table.note(f"The expiry comes from the title's {quoted(label)}.")
            return table.without("expiry").with_column(key, text)
    return table


def _wide_banners(table: ChainTable) -> dict[int, list[str]]:
    """Rows with words or a date for a strike, or "Expiry" first, where no column has the expiry."""
    strike = table.column("strike")
    if strike is None or table.has(*TERM_ROLES):
        return {}
    odd = table.where(strike, lambda text: re.search("[A-Za-z]{3}", text) or columns.is_date(text))
    return filled_cells(table.body[odd | table.where(0, _EXPIRY.match)].head(_MOST_BANNERS))


def _is_data(cells: list[str]) -> bool:
    """Whether a row has a symbol, or a number that has no label before it."""
    return any(
        is_symbol(cell)
        or (number_readings(cell) and not columns.is_date(cell) and not _LABEL.fullmatch(before))
        for before, cell in pairwise(["", *cells])
    )


def _expiry(text: str) -> str | None:
    """The date or tenor in a banner."""
    label = _EXPIRY.search(text)
    if not label and _QUOTE_DATE.search(text):
        return None
    rest = text[label.end() :].strip(" :=") if label else text
    date = find_date(rest) or (label and not _QUOTE_DATE.search(text) and find_date(text))
    if date:
        return date[0]
    if days := re.match(r"[A-Za-z]{3}[ -]\d\d \((\d+d)\)", text):  # A month, and the days to run.
        return days[1]
    return rest if tenor_years(rest) and rest.lower() != "on" else None


def _kind(text: str) -> str | None:
    words = set(re.findall(r"(?<![a-z])(call|put)s?(?![a-z])", text.lower()))
    return words.pop() if len(words) == 1 and len(text) < 60 else None


def states_expiries(table: ChainTable) -> bool:
    column = table.column("expiry")
    if column is None:
        return table.has(*TERM_ROLES) or table.symbols_have_expiries()
    return any(map(columns.is_time, table.distinct(column)))


def _under(table: ChainTable, values: dict[int, str | None]) -> np.ndarray:
    """For each row, the value of the last banner above it."""
    cells = np.array([None, *values.values()], dtype=object)
    return cells[np.searchsorted(list(values), table.rows)]


def _with_fields(table: ChainTable, banners: dict[int, str]) -> ChainTable:
    for key, pattern in _FIELDS.items():
        found = {row: (m := pattern.search(text)) and m[1] for row, text in banners.items()}
        if key == "rate":  # One that is missing could not be supplied.
            found = {row: f"{rate}%" for row, rate in found.items()} if all(found.values()) else {}
        elif key == "forward":
            found = {row: x if x and x.strip("0.,") else None for row, x in found.items()}
        if any(found.values()) and key not in table.keys:
            table = table.with_column(key, _under(table, found))
    days = [
        date - dt.timedelta(days=int(count[1][:5]))
        for text in banners.values()
        if (count := _DAYS.search(text))
        and len(dates := set(date_readings(_expiry(text) or "").values())) == 1
        for date in dates
    ]
    if days:
        sentence = f"The days are counted as of {pd.Series(days).mode()[0]:%Y-%m-%d}"
        table = replace(table, title=[*table.title, [sentence]])
    return table
