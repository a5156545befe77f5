"""Columns whose role is shown by their cells, or by the columns beside them, and not by a name."""

import re
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from rsjax.market.layouts import columns, selection, unread
from rsjax.market.layouts.names import NAMES, find_column
from rsjax.market.options import Options
from rsjax.market.symbols import is_symbol
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Table, quoted

_TIMES = ("expiry", "maturity", "days", "symbol")


def with_contracts(keys: list[str], below: list[list[str]]) -> list[str]:
    """A header's keys, with a name for a column of symbols, or of JSON keys that are strikes."""
    for column, key in reversed(list(enumerate(keys))):
        cells = [row[column] for row in below if len(row) == len(keys) and row[column]]
        if any(map(is_symbol, cells)):
            return [*keys[:column], "symbol", *keys[column + 1 :]]
        if re.fullmatch(r"key\d", key) and cells and all(map(_is_amount, cells)):
            return [*keys[:column], "strike", *keys[column + 1 :]]
    return keys


def _is_amount(text: str) -> bool:
    return bool(number_readings(text)) and not columns.is_date(text)


def with_times(table: Table, given: Options) -> Table:
    """The table, with the keys of its columns of dates changed to say which dates they are."""
    table = _of_the_month(table, given)
    keys = list(table.keys)
    if "tradedate" in keys and "biddate" in keys:  # Then it is each option's last trade.
        keys[keys.index("tradedate")] = ""
    time = table.find("time")
    if time is not None and find_column(keys, "date") is None and _holds_moments(table, time):
        repeats = selection.contracts(table).duplicated().mean() > 0.3
        keys[time] = "timestamp" if repeats else "lastupdated"
    expiry = find_column(keys, "expiry")
    if expiry is None or not any(map(columns.is_time, table.distinct(expiry))):
        likely = (c for c, key in enumerate(keys) if re.search(r"^key\d|expir", key))
        dated = next((c for c in likely if _holds_dates(table, c)), None)
        if dated is not None and find_column(keys, "maturity") is None:
            keys = ["" if key in NAMES["expiry"] else key for key in keys]
            keys[dated] = "expiry"
        elif given.expiry is not None and "date" in keys and "lasttradedate" not in keys:
            keys[keys.index("date")] = "date" if columns.symbol_columns(table) else "asof"
    table = replace(table, keys=keys)
    if find_column(keys, "date") is None and any(find_column(keys, r) is not None for r in _TIMES):
        return with_quote_dates(table, lambda: selection.contracts(table))
    return table


def with_quote_dates(table: Table, contracts: Callable[[], pd.Series]) -> Table:
    """A column of dates under which the same contracts come again is that of the quotes."""
    for column in range(len(table.keys)):
        if unread.could_date_quotes(table, column) and len(table.distinct(column)) > 1:
            rows = pd.DataFrame({"contract": contracts().to_numpy(), "date": table.text(column)})
            if rows["contract"].duplicated().mean() > 0.3 and rows.duplicated().mean() < 0.05:
                return replace(
                    table, keys=[*table.keys[:column], "asof", *table.keys[column + 1 :]]
                )
    return table


def _of_the_month(table: Table, given: Options) -> Table:
    """Where expiries are months alone, as in Jun-24, the rows of the user's expiry."""
    column = table.find(*NAMES["expiry"], "contractmonth", "expirymonth", "deliverymonth", "mmy")
    if column is None or not columns.holds(table, column, _month) or _has_other_times(table):
        return table
    if any(_holds_dates(table, c) for c, key in enumerate(table.keys) if "expir" in key):
        return table
    expiry = given.moment("expiry")
    rows = table.where(column, lambda text: expiry and _month(text) == f"{expiry:%Y%m}")
    if not rows.any():
        months = ", ".join(map(quoted, table.distinct(column)[:8]))
        raise ValueError(
            f"{table.name} gives only the months of expiry, {months}; pass the full date of one "
            "of them as expiry (--expiry)"
        )
    keys = ["" if key in NAMES["expiry"] else key for key in table.keys]
    return replace(table.take(rows), keys=keys)


def _has_other_times(table: Table) -> bool:
    timed = table.find(*NAMES["maturity"], *NAMES["days"]) is not None
    return timed or columns.symbols_have_expiries(table)


def _month(text: str) -> str | None:
    if match := re.fullmatch(r"(20\d\d)[-/]?(0[1-9]|1[0-2])", text):
        return match[1] + match[2]
    day = re.fullmatch(r"[^\W\d]{3,9}[-' ]*(?:20)?\d\d", text) and date_readings(f"1 {text}")
    return f"{day[True]:%Y%m}" if day else None


def _holds_moments(table: Table, column: int) -> bool:
    """Whether a column has dates with times of day. Unix times are such."""
    return columns.holds(
        table, column, lambda text: date_readings(text) and re.search(r":\d\d|^\d{10}", text)
    )


def _holds_dates(table: Table, column: int) -> bool:
    filled = [text for text in table.distinct(column)[:100] if text]
    return 2 * sum(map(columns.is_date, filled)) > len(filled)
