"""A price history as a clean series of log returns."""

import contextlib
import datetime as dt
import os
import re
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import choice, number, show
from rsjax.market.history.columns import Columns, find_columns
from rsjax.market.history.dates import mended
from rsjax.tables.dates import date_readings
from rsjax.tables.files import name_of, read_sheets
from rsjax.tables.table import quoted

TRADING_DAYS = 252
MAX_ROWS = 2_000_000

_DAY = np.timedelta64(86_400, "s")
# The usual number of days between rows, and the periods that then make a year.
_CALENDARS = ((5, 9, 52), (13, 16, 26), (27, 33, 12), (88, 94, 4), (360, 370, 1))

Date = str | dt.date | np.datetime64
Bound = np.datetime64 | None


@dataclass(frozen=True, eq=False)
class History:
    """Log returns, oldest first, each with the price and the date at which its period ends."""

    source: str
    returns: np.ndarray
    prices: np.ndarray
    dates: np.ndarray | None
    periods_per_year: float
    notes: tuple[str, ...]

    @property
    def index(self) -> pd.Index:
        if self.dates is None:
            return pd.RangeIndex(1, len(self.returns) + 1, name="period")
        return pd.DatetimeIndex(self.dates, name="date")


def read_history(
    source: Any,
    *,
    start: Date | None = None,
    end: Date | None = None,
    returns: str | None = None,
    periods_per_year: float | None = None,
    column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> History:
    """The history in a file, a DataFrame, a Series or an array. `fit_returns` has the options."""
    returns = None if returns is None else choice("returns", returns, ("log", "simple"))
    if periods_per_year is not None:
        periods_per_year = positive_number("periods_per_year", periods_per_year)
    first, last = _bound("start", start, day_first), _bound("end", end, day_first)
    if first is not None and last is not None and first > last:
        raise ValueError(f"start (--from) is {first}, but must not be after end (--to), {last}")
    column = None if column is None else str(column)
    raw = _columns(
        source, sheet, column=column, returns=returns, decimal=decimal, day_first=day_first
    )
    if len(raw.values) > MAX_ROWS:
        raise ValueError(f"{raw.source} has {len(raw.values):,} rows; the limit is {MAX_ROWS:,}")

    notes = [f"Read the column {quoted(raw.name)}."] if raw.name else []
    if raw.dates is not None:
        raw = _within(raw, mended(raw.dates, notes), first, last)
    elif first is not None or last is not None:
        raise ValueError(f"{raw.source} has no dates, so start and end cannot apply to it")
    missing = np.isnan(raw.values)
    if missing.any():
        notes.append(f"Skipped {missing.sum():,} of {len(missing):,} rows, which have no value.")
    raw = raw.take(~missing)
    if raw.dates is not None:
        raw = _in_order(raw, raw.dates, periods_per_year is not None, notes)
    log_returns, prices = _log_returns(raw, returns)

    if raw.dates is None:
        period = " and as daily" if periods_per_year is None else ""
        notes.append(f"There are no dates, so the rows are taken as oldest first{period}.")
        frequency, dates = periods_per_year or TRADING_DAYS, None
    else:
        frequency = periods_per_year or _frequency(raw.dates)
        dates = raw.dates[len(raw.dates) - len(log_returns) :]
        notes += _gaps(raw.dates)
    notes += _oddities(log_returns, raw.rows[len(raw.rows) - len(log_returns) :], returns)
    return History(raw.source, log_returns, prices, dates, float(frequency), tuple(notes))


def read_closes(source: Any) -> pd.Series:
    """The prices by day, however few. The Series is named for its source."""
    read = partial(_columns, source, None, returns=None, decimal=None, day_first=None)
    raw = read(column=None)
    if "adj" in raw.name.lower():  # Trades fix at the price that was, whatever was paid out since.
        with contextlib.suppress(ValueError):
            raw = read(column="close")
    if raw.dates is None or np.isnan(raw.values).all():
        raise ValueError(f"{raw.source} must hold closes with their dates")
    raw = _within(raw, mended(raw.dates, []), None, None)
    raw = raw.take(~np.isnan(raw.values))
    assert raw.dates is not None
    raw = _in_order(raw, raw.dates, False, [])
    _log_returns(raw, None)  # It refuses what is no price.
    return pd.Series(raw.values, pd.DatetimeIndex(raw.dates), name=raw.source)


def positive_number(name: str, value: Any) -> float:
    """One number above zero."""
    if number(name, value, above=0).ndim:
        raise ValueError(f"{name} must be one number, got {show(value)}")
    return float(value)


def _bound(name: str, value: Date | None, day_first: bool | None) -> Bound:
    """The day that bounds the history. A year or a month stands for its first or its last day."""
    if value is None:
        return None
    text = str(value).strip()
    if re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2]))?", text):
        return np.datetime64(str(pd.Period(text).asfreq("D", how=name)))
    readings = date_readings(text)
    days = {moment.date() for order, moment in readings.items() if day_first in (None, order)}
    if len(days) != 1:
        flag = "--from" if name == "start" else "--to"
        fault = f"could be {min(days)} or {max(days)}" if days else "is not a date"
        raise ValueError(f"{name} ({flag}) is {quoted(text)}, which {fault}; write it YYYY-MM-DD")
    return np.datetime64(days.pop())


def _columns(source: Any, sheet: str | None, **options: Any) -> Columns:
    if isinstance(source, pd.Series | pd.DataFrame) and isinstance(source.index, pd.PeriodIndex):
        source = source.to_timestamp()
    if isinstance(source, pd.Series) and source.dtype.kind in "fiu":
        index, values = source.index, source.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(index, pd.DatetimeIndex):
            dates = index.tz_localize(None).to_numpy().astype("M8[s]")
            return Columns(name_of(source), "", values, dates, np.arange(len(values)))
        if index.dtype.kind in "iu" and not (index > 1800_00_00).any():  # Not dates as yyyymmdd.
            return Columns(name_of(source), "", values, None, np.arange(len(values)))
    if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        return _from_array(source)

    found, faults = [], []
    for cells in read_sheets(source, sheet=sheet, names=options.get("column")):
        try:
            found.append(find_columns(cells, **options))
        except ValueError as fault:
            faults.append((len(cells.cells), fault))
    # A sheet of notes is passed over, but not a fault in what may be the sheet that was meant.
    found = [columns for columns in found if len(found) == 1 or len(columns.values) > 10] or found
    size, largest_fault = max(faults, key=lambda pair: pair[0], default=(0, None))
    if largest_fault and (not found or size > len(found[0].values)):
        raise largest_fault
    if len(found) > 1:
        raise ValueError(
            f"{name_of(source)} has histories on several sheets ({found[0].source}; "
            f"{found[1].source}); choose one with sheet= (--sheet)"
        )
    return found[0]


def _from_array(source: Any) -> Columns:
    try:
        values = np.asarray(source)
        values = values.astype(float) if values.dtype.kind in "fiuO" else np.empty(())
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim == 0 or values.size not in values.shape:
        got = f"an array of shape {values.shape}" if values.ndim else show(source)
        raise ValueError(
            f"source must be a path, a DataFrame, a Series or one column of numbers, got {got}"
        )
    return Columns("the array", "", values.ravel(), None, np.arange(values.size))


def _within(raw: Columns, dates: np.ndarray, first: Bound, last: Bound) -> Columns:
    undated = np.isnat(dates)
    for row in raw.rows[undated & ~np.isnan(raw.values)]:
        raise ValueError(f"{raw.source}, row {row}: there is a value but no date")
    days = dates.astype("M8[D]")
    keep = ~undated & (first is None or days >= first) & (last is None or days <= last)
    if not keep.any() and not undated.all():
        raise ValueError(
            f"{raw.source} has no observations from {first or 'its start'} to {last or 'its end'}: "
            f"it runs from {days[~undated].min()} to {days[~undated].max()}"
        )
    return raw._replace(dates=dates).take(keep)


def _in_order(raw: Columns, dates: np.ndarray, allow_intraday: bool, notes: list[str]) -> Columns:
    """One row for each date, oldest first."""
    steps = np.diff(np.unique(dates))
    intraday = len(steps) > 0 and 2 * np.count_nonzero(steps < _DAY // 2) > len(steps)
    if intraday and not allow_intraday:
        raise ValueError(
            f"{raw.source} has several rows a day; keep one a day, or say how many make a year "
            "with periods_per_year= (--periods-per-year)"
        )
    if not intraday:
        dates = dates.astype("M8[D]").astype("M8[s]")
    if (dates[1:] > dates[:-1]).any() and (dates[1:] < dates[:-1]).any():
        notes.append("The rows were not in order of date, and have been sorted.")
    order = np.argsort(dates, kind="stable")
    raw, dates = raw._replace(dates=dates).take(order), dates[order]

    repeated = dates[1:] == dates[:-1]
    differs = ~np.isclose(raw.values[1:], raw.values[:-1], rtol=1e-9, atol=0)
    for i in np.flatnonzero(repeated & differs):
        raise ValueError(
            f"{raw.source} has conflicting rows for the date {_written(dates[i])}: "
            f"{raw.values[i]:.10g} in row {raw.rows[i]} and {raw.values[i + 1]:.10g} in row "
            f"{raw.rows[i + 1]}; keep one row a date"
        )
    if repeated.any():
        notes.append(f"Skipped {repeated.sum():,} of {len(dates):,} rows, which repeat another.")
    return raw.take(np.unique(dates, return_index=True)[1])


def _written(date: np.datetime64) -> str:
    return str(date).removesuffix("T00:00:00")


def _log_returns(raw: Columns, returns: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The log returns and the prices after them, which start from 1 if only returns are known."""
    values = raw.values

    def reject(bad: np.ndarray, rule: str) -> None:
        for i in np.flatnonzero(bad):
            date = "" if raw.dates is None else f" on {_written(raw.dates[i])}"
            what = "return" if returns else "price"
            raise ValueError(
                f"{raw.source}, row {raw.rows[i]}: the {what}{date} is {values[i]:.10g}, but {rule}"
            )

    reject(np.isinf(values), "must be finite")
    if returns is None:
        hint = "; if these are returns, pass returns='log' or 'simple' (--returns)"
        many = np.count_nonzero(values < 0) > len(values) / 10
        reject(values <= 0, "prices must be positive, above zero" + (hint if many else ""))
        return np.diff(np.log(values)), values[1:]
    if len(values) > 20 and values.min() > 0 and values.mean() > 0.5:
        raise ValueError(
            f"{raw.source} was to hold returns, but its values are all positive, from "
            f"{values.min():g} to {values.max():g}; for prices, leave out returns= (--returns)"
        )
    percent = "; write 1% as 0.01 or with its sign"
    reject(np.abs(values) > 1e3, "that is too large for a return" + percent)
    if returns == "simple":
        reject(values <= -1, "a simple return must be above -1" + percent)
        values = np.log1p(values)
    return values, np.exp(np.clip(np.cumsum(values), -700, 700))


def _frequency(dates: np.ndarray) -> float:
    """Periods a year, from the spacing of the dates."""
    if len(dates) < 2:
        return TRADING_DAYS
    days = np.diff(dates) / _DAY
    usual = np.median(days)
    if usual == 1:
        return 365 if days.mean() < 1.1 else TRADING_DAYS
    return next((n for low, high, n in _CALENDARS if low <= usual <= high), 365.25 / days.mean())


def _gaps(dates: np.ndarray) -> list[str]:
    days = np.diff(dates) / _DAY
    long = np.count_nonzero(days > max(12, 2.5 * np.median(days))) if len(days) else 0
    if not long:
        return []
    longest = days.argmax()
    return [
        f"Gaps in the dates: {long:,}, the longest {days[longest]:,.0f} days from "
        f"{_written(dates[longest])}. The return across each counts as one period."
    ]


def _oddities(log_returns: np.ndarray, rows: np.ndarray, returns: str | None) -> list[str]:
    """What is probably a fault of the data, though it could be real."""
    if len(log_returns) < 2:
        return []
    notes, sizes = [], np.abs(log_returns)
    if (unchanged := np.mean(sizes == 0)) > 0.05:
        notes.append(
            f"{unchanged:.0%} of the returns are exactly zero. If holidays were filled in, remove "
            "them: they can pass for a regime."
        )
    if returns and np.median(sizes) > 0.2:
        notes.append("The returns are very large. If they are percentages, divide them by 100.")
    elif sizes.max() > max(0.4, 25 * np.median(sizes)):
        notes.append(
            f"The price changes by a factor of {np.exp(min(sizes.max(), 700)):.3g} in row "
            f"{rows[sizes.argmax()]}. If that is a split or a typing error, correct it."
        )
    return notes
