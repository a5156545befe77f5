"""Terms that a banner row, a title or a sheet's name gives to all the rows under it."""

import datetime as dt
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns
from rsjax.market.layouts.names import NAMES, TERM_ROLES, find_column, has_column
from rsjax.market.layouts.sides import find_sides
from rsjax.market.layouts.title import as_line, labelled
from rsjax.market.symbols import is_symbol
from rsjax.tables.dates import date_readings, find_date
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Table, filled_cells, key_of, quoted
from rsjax.tables.tenors import tenor_years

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


def with_sections(table: Table, tab: str, notes: list[str]) -> Table:
    """The table without its banners, and with a column for each term that they give."""
    texts = {
        row: text
        for row, cells in sorted((table.asides | _wide_banners(table)).items())
        if not _is_data(cells) and (_expiry(text := as_line(cells)) or _kind(text))
    }
    table = table.take(~np.isin(table.rows, list(texts)))
    if not len(table):
        return table
    tab = re.sub(r"(?<=\d)_(?=\d)", "-", tab).replace("_", " ")
    above = [as_line(row) for row in table.title if any(row)][::-1]
    if set(find_sides(table.keys)) == {0.0} and columns.kind_column(table) is None:
        kinds = {row: _kind(text) for row, text in texts.items() if _kind(text)}
        first = next(filter(None, map(_kind, [*above[:2], tab])), None)
        if (kinds or first) and not columns.symbol_columns(table):
            notes.append("Banners or the sheet's name say which are calls and which are puts.")
            table = table.with_column("kind", _under(table, {-1: first} | kinds))
    banners = {row: text for row, text in texts.items() if _expiry(text) and row < table.rows[-1]}
    named = (text for text in above if banners or _EXPIRY.search(text) or _DAYS.search(text))
    if opening := next(filter(_expiry, named), None):
        banners = {-1: opening} | banners
    if not states_expiries(table):
        if not banners and not _expiry(tab):
            return _with_labelled_time(table, notes)
        notes.append(
            "The expiry comes from "
            + ("the banner above each row." if banners else f"the sheet's name, as in {tab!r}.")
        )
        expiries = {row: _expiry(text) for row, text in (banners or {-1: tab}).items()}
        table = table.without_keys(NAMES["expiry"]).with_column("expiry", _under(table, expiries))
    return _with_fields(table, banners)


def _with_labelled_time(table: Table, notes: list[str]) -> Table:
    for label, text in labelled(table.title):
        key = key_of(label.rpartition(".")[2])
        if key in (*NAMES["expiry"], *NAMES["days"], "maturity", "tenor") and columns.is_time(text):
            notes.append(f"The expiry comes from the title's {quoted(label)}.")
            return table.without_keys(NAMES["expiry"]).with_column(key, text)
    return table


def _wide_banners(table: Table) -> dict[int, list[str]]:
    """Rows with words or a date for a strike, or "Expiry" first, where no column has the expiry."""
    strike = find_column(table.keys, "strike")
    if strike is None or has_column(table.keys, *TERM_ROLES):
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


def states_expiries(table: Table) -> bool:
    column = find_column(table.keys, "expiry")
    if column is None:
        return has_column(table.keys, *TERM_ROLES) or columns.symbols_have_expiries(table)
    return any(map(columns.is_time, table.distinct(column)))


def _under(table: Table, values: dict[int, str | None]) -> np.ndarray:
    """For each row, the value of the last banner above it."""
    cells = np.array([None, *values.values()], dtype=object)
    return cells[np.searchsorted(list(values), table.rows)]


def _with_fields(table: Table, banners: dict[int, str]) -> Table:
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
