"""Which underlying each row of a table is written on."""

import re

import numpy as np
import pandas as pd

from rsjax.market import exchanges, tickers
from rsjax.market.layouts.columns import named, symbol_columns
from rsjax.market.symbols import is_symbol, parse_symbols
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table

_TICKER = re.compile(r"[\^$._]?[A-Za-z][\w.]{0,7}")
_NO_TICKER = re.compile("(?i)(?:opt(?:ion)?|fut(?:ure)?|call|put)s?")


def _is_ticker(text: str) -> bool:
    return bool(_TICKER.fullmatch(text) or exchanges.zone_of(tickers.bare(text)))


def ticker_column(table: Table) -> int | None:
    for column in named(table, "underlying"):
        key = table.keys[column]
        if table.holds(column, is_symbol) or table.holds(column, _NO_TICKER.fullmatch):
            continue
        if key == "secid" or table.holds(column, _is_ticker):
            return column
        # Any other text will do if it repeats, as a code for each option would not.
        is_level = key == "underlying" and table.holds(column, re.compile(r"[\d.,$ ]+").fullmatch)
        is_level &= not (
            named(table, "spot") and table.holds(column, re.compile(r"\d{4,}").fullmatch)
        )
        if not is_level and 2 * table.body.iloc[:, column].nunique() <= len(table):
            return column if table.holds(column, bool) else None
    # These names are as often those of row numbers or of prices.
    vague = table.find("index", "indexname", "stock")
    if vague is not None and table.holds(vague, _TICKER.fullmatch):
        return vague if 1 < table.body.iloc[:, vague].nunique() <= len(table) / 2 else None
    return None


def tickers_of(table: Table) -> np.ndarray:
    """The ticker of each row, or empty text."""
    if (column := ticker_column(table)) is not None:
        codes, texts = pd.factorize(table.text(column))
        names = ["" if is_blank(text) else tickers.underlying_of(text) for text in texts]
        if _are_futures(table, np.array(names, dtype=object), codes):
            names = [f"/{tickers.future_root(name)}" if name else "" for name in names]
        present = set(names)
        names = [root if (root := tickers.unadjusted(name)) in present else name for name in names]
    elif symbols := symbol_columns(table):
        codes, texts = pd.factorize(parse_symbols(table.text(symbols[0]))["root"])
        names = [tickers.underlying_of(tickers.unadjusted(root)) for root in texts]
    else:
        return np.full(len(table), "")
    return np.array(names, dtype=object)[codes]


def _are_futures(table: Table, names: np.ndarray, codes: np.ndarray) -> bool:
    """Whether codes such as CLK4 and CLN4 are one product's, each under expiries of its own."""
    roots = {tickers.future_root(name) for name in names if name}
    expiry = named(table, "expiry")
    if len(set(names) - {""}) < 2 or len(roots) > 1 or None in roots or not expiry:
        return False
    return bool(pd.Series(codes).groupby(table.text(expiry[0])).nunique().max() == 1)
