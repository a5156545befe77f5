"""One ticker's rows, from a history that lists several under one another."""

import pandas as pd

from rsjax.tables.table import Table, folded

_NAMES = ("symbol", "ticker", "tic", "ric", "permno", "isin", "asset", "security", "name")


def ticker_column(table: Table, date: int | None, words: list[int]) -> int | None:
    """The column that tells apart the rows of one date, or else one that is named as tickers."""
    named = table.find(*_NAMES)
    body = table.body
    if date is not None and body.iloc[:, date].duplicated().mean() >= 0.1:
        # Codes may be numbers, as in Tokyo, but unlike prices they are few.
        for column in dict.fromkeys([named, *words, *range(body.shape[1])]):
            if column in (None, date):
                continue
            few = 1 < body.iloc[:, column].nunique() <= len(body) / 10
            if few and body.iloc[:, [date, column]].duplicated().mean() < 0.05:
                return column
    return named if named in words else None


def pick(table: Table, column: int, wanted: str) -> tuple[str, str | None] | None:
    """The ticker in `wanted`, and what else that says, as in "AAA Open"."""
    tickers = spellings(table, column)
    if _code(wanted) in tickers:
        return tickers[_code(wanted)], None
    words = wanted.split()
    for cut in range(1, len(words)):
        left, right = " ".join(words[:cut]), " ".join(words[cut:])
        for ticker, rest in (left, right), (right, left):
            if _code(ticker) in tickers:
                return tickers[_code(ticker)], rest
    return None


def rows_of(table: Table, column: int, ticker: str) -> Table:
    return table.take(table.where(column, lambda text: _code(text) == _code(ticker)))


def are_one_series(table: Table, date: int | None) -> bool:
    """Whether tickers follow one another in time, as after a change of name."""
    return date is not None and pd.Series(table.text(date)).duplicated().mean() < 0.1


def spellings(table: Table, column: int) -> dict[str, str]:
    """Each ticker as it is first written."""
    found: dict[str, str] = {}
    for text in filter(None, table.distinct(column)):
        found.setdefault(_code(text), text.removesuffix(".0"))
    return found


def _code(text: str) -> str:
    """A ticker however it is typed. A workbook may hold 7203 as 7203.0."""
    return folded(text).removesuffix(".0").rstrip(".")
