"""Columns whose role is shown by their cells, or by the columns beside them, and not by a name."""

import re
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from rsjax.market.layouts import columns, selection, unread
from rsjax.market.layouts.names import NAMES, TERM_ROLES, find_column, has_column
from rsjax.market.options import Options
from rsjax.market.symbols import is_symbol
from rsjax.tables.dates import date_readings, month_of
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Table, listed, mostly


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
    if time is not None and not has_column(keys, "date") and table.holds(time, _is_moment):
        repeats = selection.contracts(table).duplicated().mean() > 0.3
        keys[time] = "timestamp" if repeats else "lastupdated"
    expiry = find_column(keys, "expiry")
    if expiry is None or not any(map(columns.is_time, table.distinct(expiry))):
        likely = (c for c, key in enumerate(keys) if re.search(r"^key\d|expir", key))
        dated = next((c for c in likely if _holds_dates(table, c)), None)
        if dated is not None and not has_column(keys, "maturity"):
            keys = ["" if key in NAMES["expiry"] else key for key in keys]
            keys[dated] = "expiry"
        elif given.expiry is not None and "date" in keys and "lasttradedate" not in keys:
            keys[keys.index("date")] = "date" if columns.symbol_columns(table) else "asof"
    table = replace(table, keys=keys)
    if not has_column(keys, "date") and has_column(keys, *TERM_ROLES, "symbol"):
        return with_quote_dates(table, lambda: selection.contracts(table))
    return table


def with_quote_dates(table: Table, contracts: Callable[[], pd.Series]) -> Table:
    """A column of dates under which the same contracts come again is that of the quotes."""
    for column in range(len(table.keys)):
        if unread.could_date_quotes(table, column) and len(table.distinct(column)) > 1:
            rows = pd.DataFrame({"contract": contracts().to_numpy(), "date": table.text(column)})
            if rows["contract"].duplicated().mean() > 0.3 and rows.duplicated().mean() < 0.05:
                return table.with_key(column, "asof")
    return table


def _of_the_month(table: Table, given: Options) -> Table:
    """Where expiries are months alone, as in Jun-24, the rows of the user's expiry."""
    column = table.find(*NAMES["expiry"], "contractmonth", "expirymonth", "deliverymonth", "mmy")
    if column is None or not table.holds(column, month_of) or _has_other_times(table):
        return table
    if any(_holds_dates(table, c) for c, key in enumerate(table.keys) if "expir" in key):
        return table
    expiry = given.moment("expiry")
    rows = table.where(
        column, lambda text: expiry and month_of(text) == expiry.date().replace(day=1)
    )
    if not rows.any():
        months = listed(table.distinct(column), 8)
        raise ValueError(
            f"{table.name} gives only the months of expiry, {months}; pass the full date of one "
            "of them as expiry (--expiry)"
        )
    return table.take(rows).without_keys(NAMES["expiry"])


def _has_other_times(table: Table) -> bool:
    return has_column(table.keys, "maturity", "days") or columns.symbols_have_expiries(table)


def _is_moment(text: str) -> bool:
    """Whether a cell is a date with a time of day, as a Unix time is."""
    return bool(date_readings(text) and re.search(r":\d\d|^\d{10}", text))


def _holds_dates(table: Table, column: int) -> bool:
    return mostly(columns.is_date, [text for text in table.distinct(column)[:100] if text])
