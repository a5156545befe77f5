"""The rows of one chain, from a file that also has futures, other underlyings or other times."""

import datetime as dt
from collections import Counter

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns
from rsjax.market.layouts.names import SIGNS, TERM_ROLES, find_column
from rsjax.market.tickers import underlying_of
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, key_of, listed, wall_clock

_PAUSE = np.timedelta64(30, "s")  # Rows closer in time than this are of one snapshot.


def are_options(table: Table) -> np.ndarray:
    """False for the futures and shares in an exchange's file: no strike, and no call or put."""
    kind, strike = columns.kind_column(table), find_column(table.keys, "strike")
    if kind is None or strike is None:
        return np.ones(len(table), dtype=bool)
    struck = table.where(strike, lambda text: not is_blank(text) and text.strip("0.,") != "")
    keep = struck | table.where(kind, lambda text: key_of(text) in SIGNS)
    return keep if keep.any() else ~keep


def chosen_underlying(tickers: set[str], wanted: str | None, name: str) -> str:
    present = sorted(tickers - {""})
    shown = listed(present, 8)
    if wanted is not None and present:
        for ticker in (wanted.upper(), underlying_of(wanted)):
            if ticker in present:
                return ticker
        raise ValueError(f"underlying is {wanted!r}, but {name} has only {shown}")
    if len(present) > 1:
        raise ValueError(f"{name} has options on {shown}; pick one with underlying (--underlying)")
    return present[0] if present else underlying_of(wanted or "")


def by_date(table: Table, zone: str | None) -> dict[dt.date | None, np.ndarray]:
    """The positions of each date's rows; the date is None unless a column gives it."""
    times = columns.quote_times(table, zone)
    dates = np.array([]) if times is None else times.astype("datetime64[D]")
    distinct = np.unique(dates[~np.isnan(dates)])
    if len(distinct) <= 1:
        return {distinct[0].item() if len(distinct) else None: np.arange(len(table))}
    if np.isnat(dates).any():
        raise table.error(int(np.isnat(dates).argmax()), "the quote date is blank")
    groups = pd.Series(dates).groupby(dates).indices
    return {pd.Timestamp(day).date(): rows for day, rows in groups.items()}


def one_snapshot(
    table: Table, zone: str | None, wanted: dt.datetime | None, notes: list[str], dropped: Counter
) -> Table:
    """Of a day's several snapshots, the last, or the last up to the time that the user gives.

    Quotes from different moments disagree on the forward, so none is borrowed from another.
    """
    times = columns.quote_times(table, zone)
    if times is None or len(np.unique(times[~np.isnat(times)])) < 2:
        return table
    rows = pd.DataFrame({"contract": contracts(table), "time": times}).dropna().sort_values("time")
    if (rows.groupby("contract")["time"].nunique() > 1).mean() < 0.2:
        return table
    first, last = rows["time"].min(), rows["time"].max()
    limit = wanted and wall_clock(wanted, zone)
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
    dropped["other snapshot"] += int((~keep).sum())
    notes.append(
        f"The file has snapshots from {first:%H:%M} to {last:%H:%M}, and that of "
        f"{rows['time'].max():%H:%M} is used; for another, give its time in date (--date)."
    )
    return table.take(keep)


def contracts(table: Table) -> pd.Series:
    """A number for each row that only rows of the same contract share."""
    symbols = columns.symbol_columns(table)
    terms = [*(symbols or [find_column(table.keys, *TERM_ROLES)]), columns.kind_column(table)]
    terms += [find_column(table.keys, role) for role in ("strike", "moneyness", "root", "morning")]
    cells = table.body.iloc[:, sorted({column for column in terms if column is not None})]
    if cells.empty:
        return pd.Series(np.arange(len(table)))
    return cells.groupby(list(cells), dropna=False, sort=False).ngroup().reset_index(drop=True)
