"""The rows of one chain, from a file that also has futures, other underlyings or other times."""

import datetime as dt
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rsjax.market import exchanges, tickers
from rsjax.market.layouts import columns
from rsjax.market.layouts.columns import ChainTable, is_kind
from rsjax.market.layouts.names import TERM_ROLES
from rsjax.market.symbols import is_symbol, parse_symbols
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import listed, wall_clock

_TICKER = re.compile(r"[\^$._]?[A-Za-z][\w.]{0,7}")
_NO_TICKER = re.compile("(?i)(?:opt(?:ion)?|fut(?:ure)?|call|put)s?")
_PAUSE = np.timedelta64(30, "s")  # Rows closer in time than this are of one snapshot.


def _is_ticker(text: str) -> bool:
    return bool(_TICKER.fullmatch(text) or exchanges.zone_of(tickers.bare(text)))


def ticker_column(table: ChainTable) -> int | None:
    for column in table.named("underlying"):
        key = table.keys[column]
        if table.holds(column, is_symbol) or table.holds(column, _NO_TICKER.fullmatch):
            continue
        if key == "secid" or table.holds(column, _is_ticker):
            return column
        # Any other text will do if it repeats, as a code for each option would not.
        is_code = table.named("spot") and table.holds(column, re.compile(r"\d{4,}").fullmatch)
        is_amount = table.holds(column, re.compile(r"[\d.,$ ]+").fullmatch)
        is_level = key == "underlying" and is_amount and not is_code
        if not is_level and 2 * table.body.iloc[:, column].nunique() <= len(table):
            return column if table.holds(column, bool) else None
    # These names are as often those of row numbers or of prices.
    vague = table.find("index", "indexname", "stock")
    if vague is not None and table.holds(vague, _TICKER.fullmatch):
        return vague if 1 < table.body.iloc[:, vague].nunique() <= len(table) / 2 else None
    return None


def tickers_of(table: ChainTable) -> np.ndarray:
    """The ticker of each row, or empty text."""
    if (column := ticker_column(table)) is not None:
        codes, texts = pd.factorize(table.text(column))
        names = ["" if is_blank(text) else tickers.underlying_of(text) for text in texts]
        if _are_futures(table, np.array(names, dtype=object), codes):
            names = [f"/{tickers.future_root(name)}" if name else "" for name in names]
        present = set(names)
        names = [root if (root := tickers.unadjusted(name)) in present else name for name in names]
    elif table.symbols:
        codes, texts = pd.factorize(parse_symbols(table.text(table.symbols[0]))["root"])
        names = [tickers.underlying_of(tickers.unadjusted(root)) for root in texts]
    else:
        return np.full(len(table), "")
    return np.array(names, dtype=object)[codes]


def _are_futures(table: ChainTable, names: np.ndarray, codes: np.ndarray) -> bool:
    """Whether codes such as CLK4 and CLN4 are one product's, each under expiries of its own."""
    roots = {tickers.future_root(name) for name in names if name}
    expiry = table.named("expiry")
    if len(set(names) - {""}) < 2 or len(roots) > 1 or None in roots or not expiry:
        return False
    return bool(pd.Series(codes).groupby(table.text(expiry[0])).nunique().max() == 1)


def are_options(table: ChainTable) -> np.ndarray:
    """False for the futures and shares in an exchange's file: no strike, and no call or put."""
    kind, strike = table.kind, table.column("strike")
    if kind is None or strike is None:
        return np.ones(len(table), dtype=bool)
    struck = table.where(strike, lambda text: not is_blank(text) and text.strip("0.,") != "")
    keep = struck | table.where(kind, is_kind)
    return keep if keep.any() else ~keep


def chosen_underlying(found: set[str], wanted: str | None, name: str) -> str:
    present = sorted(found - {""})
    shown = listed(present, 8)
    if wanted is not None and present:
        for ticker in (wanted.upper(), tickers.underlying_of(wanted)):
            if ticker in present:
                return ticker
        raise ValueError(f"underlying is {wanted!r}, but {name} has only {shown}")
    if len(present) > 1:
        raise ValueError(f"{name} has options on {shown}; pick one with underlying (--underlying)")
    return present[0] if present else tickers.underlying_of(wanted or "")


def by_date(table: ChainTable) -> dict[dt.date | None, np.ndarray]:
    """The positions of each date's rows; the date is None unless a column gives it."""
    times = columns.quote_times(table)
    dates = np.array([]) if times is None else times.astype("datetime64[D]")
    distinct = np.unique(dates[~np.isnan(dates)])
    if len(distinct) <= 1:
        return {distinct[0].item() if len(distinct) else None: np.arange(len(table))}
    if np.isnat(dates).any():
        raise table.error(int(np.isnat(dates).argmax()), "the quote date is blank")
    groups = pd.Series(dates).groupby(dates).indices
    return {pd.Timestamp(day).date(): rows for day, rows in groups.items()}


def one_snapshot(table: ChainTable, wanted: dt.datetime | None) -> ChainTable:
    """Of a day's several snapshots, the last, or the last up to the time that the user gives.

    Quotes from different moments disagree on the forward, so none is borrowed from another.
    """
    times = columns.quote_times(table)
    if times is None or len(np.unique(times[~np.isnat(times)])) < 2:
        return table
    rows = pd.DataFrame({"contract": contracts(table), "time": times}).dropna().sort_values("time")
    if (rows.groupby("contract")["time"].nunique() > 1).mean() < 0.2:
        return table
    first, last = rows["time"].min(), rows["time"].max()
    limit = wanted and wall_clock(wanted, table.zone)
    if limit and limit.date() == last.date() and limit.time() != dt.time():
        if limit < first - _PAUSE:
            raise ValueError(
                f"date is {limit:%Y-%m-%d %H:%M}, but the snapshots in {table.name} on that day "
                f"run from {first:%H:%M} to {last:%H:%M}"
            )
        rows = rows[rows["time"] <= pd.Timestamp(limit) + _PAUSE]
    # Going back, a pause ends the snapshot if what came before it repeats a contract.
    burst = (rows["time"].diff() >= _PAUSE).cumsum()
    repeated = burst < burst.groupby(rows["contract"]).transform("max")
    rows = rows[burst > (burst[repeated].max() if repeated.any() else -1)]
    rows = rows[rows["time"] == rows.groupby("contract")["time"].transform("max")]
    keep = np.isnat(times) | np.isin(np.arange(len(table)), rows.index)
    note = (
        f"The file has snapshots from {first:%H:%M} to {last:%H:%M}, and that of "
        f"{rows['time'].max():%H:%M} is used; for another, give its time in date (--date)."
    )
    return replace(table.keep(keep, "other snapshot"), notes=[*table.notes, note])


def contracts(table: ChainTable) -> pd.Series:
    """A number for each row that only rows of the same contract share."""
    terms = (
        [*table.symbols, table.kind] if table.symbols else [table.column(*TERM_ROLES), table.kind]
    )
    terms += [table.column(role) for role in ("strike", "moneyness", "root", "morning")]
    cells = table.body.iloc[:, sorted({column for column in terms if column is not None})]
    if cells.empty:
        return pd.Series(np.arange(len(table)))
    return cells.groupby(list(cells), dropna=False, sort=False).ngroup().reset_index(drop=True)
