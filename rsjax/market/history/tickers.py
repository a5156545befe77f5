"""One ticker's rows, from a history that lists several under one another."""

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


def pick(table: Table, column: int, wanted: str) -> tuple[Table, str, str | None] | None:
    """The rows of the ticker in `wanted`, that ticker, and what else it says, as in "AAA Open"."""
    tickers, words = spellings(table, column), wanted.split()
    readings: list[tuple[str, str | None]] = [(wanted, None)]
    for cut in range(1, len(words)):
        left, right = " ".join(words[:cut]), " ".join(words[cut:])
        readings += [(left, right), (right, left)]
    for ticker, rest in readings:
        if (code := _code(ticker)) in tickers:
            return table.take(table.mapped(column, _code) == code), tickers[code], rest
    return None


def spellings(table: Table, column: int) -> dict[str, str]:
    """Each ticker as it is first written."""
    found: dict[str, str] = {}
    for text in filter(None, table.distinct(column)):
        found.setdefault(_code(text), text.removesuffix(".0"))
    return found


def _code(text: str) -> str:
    """A ticker however it is typed. A workbook may hold 7203 as 7203.0."""
    return folded(text).removesuffix(".0").rstrip(".")
