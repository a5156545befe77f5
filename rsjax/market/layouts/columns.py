"""The columns that are found by what they hold: symbols, kinds and the times of the quotes."""

import datetime as dt
import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from rsjax.market import exchanges, tickers
from rsjax.market.layouts.names import NAMES, SIGNS, TERM_ROLES, has_column
from rsjax.market.sessions import MUMBAI, NEW_YORK, UTC, closing_time
from rsjax.market.symbols import is_description, is_symbol, parse_symbols
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Table, key_of, quoted
from rsjax.tables.tenors import tenor_years

_CLOCK = re.compile(r"(?i)\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?: E[SD]?T)?")
_CBOE_KEYS = {"bid1545", "bideod"}
_HALF_HOUR = np.timedelta64(30, "m")


def first_holding(table: Table, among: Iterable[int], test: Callable[[str], object]) -> int | None:
    return next((column for column in among if table.holds(column, test)), None)


def named(table: Table, role: str) -> list[int]:
    return [table.keys.index(name) for name in NAMES[role] if name in table.keys]


def symbol_columns(table: Table) -> list[int]:
    found = table.holding(is_symbol)
    return [column for column in found if not table.holds(column, is_description)] or found


def symbols_have_expiries(table: Table) -> bool:
    terms = (parse_symbols(table.spread(9).text(column)) for column in symbol_columns(table))
    return any(each["expiry"].notna().any() for each in terms)


def kind_column(table: Table) -> int | None:
    """A column of calls and puts, whatever its name."""
    by_name = named(table, "kind")
    column = first_holding(table, by_name, lambda text: key_of(text) in SIGNS or text == "-1")
    if column is None:
        # One letter in a column of another name may be an exchange's code.
        others = [c for c, key in enumerate(table.keys) if key not in ("bx", "ax", "lx")]
        others = [c for c in others if table.keys[c] not in NAMES["morning"]]
        column = first_holding(table, others, lambda text: key_of(text) in SIGNS)
    return column if column is not None else next(iter(by_name), table.find("iscall"))


def is_value(text: str) -> bool:
    """Whether a cell is data, rather than a label."""
    return any(map(str.isdigit, text))


def is_date(text: str) -> bool:
    """Whether a cell is a date, and could not be a price or a count."""
    number = re.fullmatch(r"[\d.,]+", text) and text.count(".") != 2
    return bool(date_readings(text)) and not (number and not re.fullmatch(r"(19|20)\d{6}", text))


def is_tenor_or_date(text: str) -> bool:
    return tenor_years(text) is not None or is_date(text)


def is_time(text: str) -> bool:
    """Whether a cell could give an expiry: as a date, a tenor or a number."""
    return bool(date_readings(text) or tenor_years(text) or number_readings(text))


def quote_times(table: Table, zone: str | None) -> np.ndarray | None:
    """The time of each row's quote, if a column gives it."""
    column = first_holding(table, named(table, "date"), date_readings)
    if column is None:
        return None
    symbols = symbol_columns(table)
    if table.keys[column] == "date" and _is_the_expiry(table, column, symbols):
        return None
    times = sound_dates(table, column, zone)
    exact = first_holding(table, named(table, "date"), _has_zone)
    if zone and exact is not None and exact != column:
        # The same moments in a known zone show that the others are written in another.
        known = table.dates(exact, zone)
        shift = np.abs(known - times)
        timed = (times != times.astype("datetime64[D]")).any() or zone == UTC
        if timed and ((shift % _HALF_HOUR < _HALF_HOUR / 30) & (shift < 48 * _HALF_HOUR)).all():
            return np.where(shift < _HALF_HOUR, times, known)
    dates_only = (np.isnat(times) | (times == times.astype("datetime64[D]"))).all()
    return _with_times_of_day(table, times, zone) if dates_only else times


def is_download(table: Table) -> bool:
    """Whether the column of times says that they are when the quotes were fetched."""
    column = first_holding(table, named(table, "date"), date_readings)
    return column is not None and table.keys[column].startswith(("capture", "fetch", "download"))


def _with_times_of_day(table: Table, days: np.ndarray, zone: str | None) -> np.ndarray:
    clocks = [table.keys.index(key) for key in ("time", "timeofday") if key in table.keys]
    if (clock := first_holding(table, clocks + named(table, "date"), _CLOCK.fullmatch)) is not None:
        times = days + table.mapped(clock, _seconds).astype("timedelta64[s]")
        if zone and (written := table.zone_of(clock)):
            moments = pd.DatetimeIndex(times).tz_localize(written, "NaT", "shift_forward")
            return moments.tz_convert(zone).tz_localize(None).to_numpy()
        return times
    if (clock := table.find("msofday")) is not None:
        return days + (np.nan_to_num(table.numbers(clock)) // 1000).astype("timedelta64[s]")
    if "bid1545" in table.keys:  # CBOE takes these 15 minutes before the close, on half days too.
        codes, distinct = pd.factorize(days)
        closes = [closing_time(day.date(), NEW_YORK) for day in pd.to_datetime(distinct)]
        return np.array([*closes, None], dtype="datetime64[s]")[codes] - _HALF_HOUR // 2
    return days


def _seconds(clock: str) -> int:
    moment = date_readings(f"1 Jan 2000 {clock}").get(True) if _CLOCK.fullmatch(clock) else None
    return 3600 * moment.hour + 60 * moment.minute + moment.second if moment else 0


def _has_zone(text: str) -> bool:
    return any(moment.tzinfo for moment in date_readings(text).values())


def zone_of(table: Table, ticker: str) -> str | None:
    """The time zone of the market, if the table shows which market it is."""
    kind = kind_column(table)
    if {"cebidprice", "cebuyprice1", "celastprice", "chnginoi"} & set(table.keys) or (
        kind is not None and table.holds(kind, re.compile("(?i)[cp][ea]").fullmatch)
    ):
        return MUMBAI
    symbols = bool(symbol_columns(table))
    if symbols and ticker in tickers.COINS:
        return UTC
    abroad = exchanges.zone_of(ticker)
    if not abroad and (tickers.is_us_index(ticker) or not tickers.is_european(ticker)):
        east = re.compile(r"\+(?!00)\d\d|[CM]E[SZT]").search
        us_stock = tickers.is_stock(ticker) and ticker.isalpha()
        us_stock &= first_holding(table, named(table, "date"), east) is None
        if symbols or us_stock or tickers.is_us_index(ticker) or _CBOE_KEYS & set(table.keys):
            return NEW_YORK
    # Two exact moments can be compared without knowing where the market is.
    exact = (first_holding(table, named(table, role), _is_exact) for role in ("date", "expiry"))
    return abroad if None in exact else UTC


def _is_exact(text: str) -> bool:
    return any(m.tzinfo and m.time() != dt.time() for m in date_readings(text).values())


def sound_dates(table: Table, column: int, zone: str | None) -> np.ndarray:
    """A column of dates, unless a spreadsheet in another locale has turned some of them round."""
    cells = table.body.iloc[:, column]
    if cells.dtype == object:
        distinct = cells.unique()
        typed = [cell for cell in distinct if isinstance(cell, dt.date) and cell.day != cell.month]
        texts = [
            cell for cell in distinct if isinstance(cell, str) and len(date_readings(cell)) == 1
        ]
        if typed and texts and all(cell.day <= 12 for cell in typed):
            raise table.error(
                int(np.argmax(cells == texts[0])),
                f"{quoted(texts[0])} is text among dates that all fall before the 13th, so a "
                "spreadsheet has probably swapped their days and months; use the original file",
            )
    return table.dates(column, zone)


def _is_the_expiry(table: Table, column: int, symbols: list[int]) -> bool:
    """A bare "date" may be the user's name for the expiry."""
    if symbols:
        sample = table.spread(200)
        expiries = parse_symbols(sample.text(symbols[0]))["expiry"]
        return bool((expiries == sample.dates(column)).all())
    if has_column(table.keys, *TERM_ROLES):
        return False
    others = set(range(len(table.keys))) - {column, *named(table, "last_trade")}
    return first_holding(table, others, is_date) is None
