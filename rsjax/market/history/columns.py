"""Finding the dates and the prices in a table, however its vendor laid it out."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rsjax.market.history import tickers
from rsjax.tables.dates import date_readings, month_of
from rsjax.tables.numerals import is_blank, number_readings
from rsjax.tables.table import Sheet, Table, folded, key_of, listed, mostly, quoted

# Each list is in order of preference.
_DATES = (
    "date", "dates", "datetime", "observationdate", "tradedate", "tradingdate", "datum", "data",
    "fecha",
)  # fmt: skip
_TIMES = ("timestamp", "time", "opentime", "day", "week", "month", "period")
_PRICES = (
    "adjclose", "adjustedclose", "closeadj", "adjusted", "adjprice", "adjustedprice", "close",
    "closelast", "closeprice", "closingprice", "last", "lastprice", "pxlast", "price", "prices",
    "settle", "nav", "schlusskurs", "schluss", "zuletzt", "dernier", "cloture", "cierre", "ultimo",
    "zamkniecie", "value", "level",
)  # fmt: skip
_RETURNS = {
    "log": ("logreturn", "logreturns", "logret", "return", "returns", "ret"),
    "simple": ("simplereturn", "return", "returns", "ret", "pctchange", "changepercent"),
}
_NEVER_PRICES = ("volume", "vol", "openint", "openinterest", "dividends", "stocksplits")
_KNOWN = {*_DATES, *_TIMES, *_PRICES, *_RETURNS["log"], *_RETURNS["simple"], "open", "high", "low"}
_TICKER = "ticker"
_COUNTERS = ("", "index", "unnamed0", "level0", "id", "row", "n", "no", "t", *_TIMES)
# What yfinance and pandas-datareader write at the start of their further header rows.
_LEVELS = ("ticker", "tickers", "symbols", "attributes", "price", "date", "datetime")

Labels = list[list[str]]


class Columns(NamedTuple):
    """A series as its source gives it: in any order, with gaps and repeats."""

    source: str
    name: str
    values: np.ndarray
    dates: np.ndarray | None
    rows: np.ndarray

    def take(self, rows: np.ndarray) -> "Columns":
        dates = None if self.dates is None else self.dates[rows]
        return self._replace(values=self.values[rows], dates=dates, rows=self.rows[rows])


def find_columns(sheet: Sheet, column: str | None, returns: str | None, **style: Any) -> Columns:
    """The dates, if there are any, and the column named or else the one that holds the prices."""
    table, labels = _table(sheet, **style)
    if not len(table):
        raise ValueError(f"{table.name} has a header but no rows")
    table = _with_whole_dates(table)
    samples = _samples(table)
    if sheet.separator == ",":
        _reject_split_numbers(table)
    date = _date_column(table, samples)
    others = [i for i in range(len(samples)) if i != date]
    words = [i for i in others if not mostly(number_readings, samples[i])]
    table, ticker, column = _one_ticker(table, labels, words, date, column)
    # A column named as prices counts even if it is unreadable: that is a fault to report.
    numeric = [i for i in others if i not in words or (samples[i] and table.keys[i] in _PRICES)]
    numeric = [i for i in numeric if table.keys[i] != _TICKER]
    value = _value_column(table, labels, numeric, column, returns)
    dates = None if date is None else _dates(table, date, samples[date])
    name = " ".join([*labels[value], ticker]).strip()
    return Columns(table.name, name, table.numbers(value), dates, table.rows)


def _one_ticker(
    table: Table, labels: Labels, words: list[int], date: int | None, column: str | None
) -> tuple[Table, str, str | None]:
    """The rows of the ticker that `column` names, that ticker, and what is left of `column`."""
    at = tickers.ticker_column(table, date, words)
    if column is not None and not _named(labels, column):
        for each in words if at is None else [at]:
            if found := tickers.pick(table, each, column):
                return found[0].with_key(each, _TICKER), *found[1:]
    if at is None or len(names := [*tickers.spellings(table, at).values()]) < 2:
        return table, "", column
    # Tickers may follow one another in time, as after a change of name.
    are_one_series = date is not None and pd.Series(table.text(date)).duplicated().mean() < 0.1
    if are_one_series and (column is None or _named(labels, column)):
        in_turn = ", then ".join(map(quoted, names[:4])) + ", ..." * (len(names) > 4)
        return table, f"of {in_turn}", column
    raise ValueError(
        ("" if column is None else f"column is {column!r}, but ")
        + f"{table.name} has the histories of {listed(names, 12)} "
        f"under {quoted(' '.join(labels[at]))}; choose one with column= (--column), followed by "
        "the name of its prices if need be"
    )


def _named(labels: Labels, column: str) -> list[int]:
    """The columns of a name: as it is written, or else without regard to case or punctuation."""
    # A key keeps nothing of another script but its digits.
    for form in (str, folded, key_of) if re.search("[a-z]", key_of(column)) else (str, folded):
        forms = ({form(name) for name in (*names, " ".join(names))} for names in labels)
        if found := [i for i, own in enumerate(forms) if form(column) in own]:
            return found
    return []


def _table(sheet: Sheet, **style: Any) -> tuple[Table, Labels]:
    """The table, and each column's names from all the rows of its header."""
    top = sheet.top()
    scores = [_header_score(row) for row in top]
    if scores and max(scores)[0]:
        header = scores.index(max(scores))
    elif sheet.labels:
        header = len(sheet.labels) - 1
    else:
        first = next((i for i, row in enumerate(top) if _is_data(row)), None)
        if first is None:
            raise ValueError(f"{sheet.name} holds no column of prices, such as 'Close'")
        header = first - 1
        if header < 0 or not any(top[header][1:] or top[header]):
            sheet = replace(sheet, cells=sheet.cells.iloc[first:], labels=([""] * len(top[first]),))
            top, header = sheet.top(), 0

    def is_level(position: int) -> bool:
        if not 0 <= position < len(top):
            return False
        return position < len(sheet.labels) or key_of(top[position][0]) in _LEVELS

    first = last = header
    while is_level(first - 1) and len(top[first - 1]) == len(top[header]):
        first -= 1
    while is_level(last + 1):
        last += 1
    table = sheet.table_at(header, **style)
    if last >= len(sheet.labels):
        table = table.take(table.rows > sheet.cells.index[last - len(sheet.labels)])
    levels = zip(*top[first : last + 1], strict=True)
    return table, [[n for n in names if n] or [f"column {i}"] for i, names in enumerate(levels, 1)]


def _header_score(row: list[str]) -> tuple[int, int]:
    known = sum(key_of(cell) in _KNOWN for cell in row)
    if not known or any(map(_is_written_date, row)) or _is_data(row):
        return 0, 0
    return known, sum(map(bool, row))


def _is_written_date(text: str) -> bool:
    is_month = month_of(text) and not re.fullmatch(r"[^\W\d]+\d+", text)  # Dec24 names a future.
    return not number_readings(text) and bool(date_readings(text) or is_month)


def _is_data(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    if cells == ["0"]:  # The header that pandas writes for a Series with no name.
        return False
    numbers = sum(bool(number_readings(cell)) for cell in cells)
    if any(map(_is_written_date, cells)):
        return numbers > 0 or any(map(is_blank, cells))
    return 0 < numbers == len(cells)


def _with_whole_dates(table: Table) -> Table:
    """Columns of the year, the month and the day become one of dates, in the place of the day."""
    if not {"year", "month", "day"} <= set(table.keys) or "date" in table.keys:
        return table
    columns = [table.keys.index(key) for key in ("year", "month", "day")]
    parts = ([text.removesuffix(".0") for text in table.text(column)] for column in columns)
    days = [" ".join(day).strip() for day in zip(*parts, strict=True)]
    return _with_cells(table, columns[2], days)


def _with_cells(table: Table, column: int, cells: list[str]) -> Table:
    body = table.body.copy()
    body.isetitem(column, cells)
    return replace(table, body=body)


def _samples(table: Table) -> list[list[str]]:
    """Some of each column's filled cells, from all along it."""
    sample = table.take(np.arange(0, len(table), len(table) // 200 + 1))
    filled = ([t for t in sample.text(i) if not is_blank(t)] for i in range(len(table.names)))
    return [cells[:: len(cells) // 20 + 1] for cells in filled]


def _reject_split_numbers(table: Table) -> None:
    """An unquoted 1,234.5 spills into a column that the header does not have."""
    named = [i for i, name in enumerate(table.names) if name]
    if named and named[-1] + 1 < len(table.names):
        for position, text in enumerate(table.text(named[-1] + 1)):
            if text and number_readings(text):
                problem = "it has more fields than the header; a number with a comma needs quotes"
                raise table.error(position, problem)


def _date_column(table: Table, samples: list[list[str]]) -> int | None:
    def holds_dates(column: int) -> bool:
        # A bare number may be a price or a count, unless its column's name says otherwise.
        named = table.keys[column] in (*_TIMES, *_DATES)

        def is_date(text: str) -> object:
            may_be_bare = named or re.fullmatch(r"\d{8}", text)
            return _is_written_date(text) or (may_be_bare and date_readings(text))

        return mostly(is_date, samples[column]) and len(samples) > 1

    named = [table.keys.index(key) for key in (*_DATES, *_TIMES) if key in table.keys]
    return next(filter(holds_dates, [*named, *range(len(samples))]), table.find("date"))


def _dates(table: Table, column: int, sample: list[str]) -> np.ndarray:
    if sample and all(map(month_of, sample)):
        texts = table.text(column)
        # Jan 20 followed by Jan 21 are days, which lack their year.
        words = [text[:-2] for text in texts if re.fullmatch(r"\D+\d\d", text)]
        if 2 * sum(one == other for one, other in pairwise(words)) <= len(words):
            table = _with_cells(table, column, [str(month_of(text) or text) for text in texts])
    return table.dates(column, is_series=True)


def _value_column(
    table: Table, labels: Labels, numeric: list[int], column: str | None, returns: str | None
) -> int:
    keys = [{key_of(name) for name in (*names, " ".join(names))} for names in labels]
    # Copied from Yahoo's page, the name runs on into its explanation.
    keys = [own | {key[:8] for key in own if key.startswith("adjcloseadjusted")} for own in keys]

    def shown(columns: Iterable[int]) -> str:
        return listed((" ".join(labels[i]) for i in columns), 12)

    if column is not None:
        named = _named(labels, column)
        named = named or [i for i, own in enumerate(keys) if key_of(column) == "adjclose" in own]
        if not named:
            raise ValueError(f"column is {column!r}, but {table.name} has only {shown(numeric)}")
        candidates = [i for i in named if i in numeric] or named
    else:
        candidates = [i for i in numeric if keys[i].isdisjoint(_NEVER_PRICES)]
        if len(candidates) > 1 and candidates[0] == 0 and table.keys[0] in _COUNTERS:
            candidates = candidates[1:]

    wanted = _RETURNS[returns] if returns else _PRICES
    exact = ([i for i in candidates if key in keys[i]] for key in wanted)
    # As in "SPY Close" and "AAPL.Adjusted".
    suffixed = (
        [i for i in candidates if any(k.endswith(key) and "prev" not in k for k in keys[i])]
        for key in (wanted[:2] if returns else ("adjclose", "adjustedclose", "adjusted", "close"))
    )
    found = next(filter(None, (*exact, *suffixed)), candidates)
    if len(found) == 1:
        return found[0]
    what = "returns" if returns else "prices"
    if not found:
        raise ValueError(f"{table.name} has no column of {what} among {shown(range(len(labels)))}")
    raise ValueError(
        f"{table.name} has several columns that could be the {what}: {shown(found)}; "
        "choose one with column= (--column)"
    )
