"""A table of options, in which a column has a role by its name or by what it holds."""

import datetime as dt
import functools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from rsjax.market import exchanges, tickers
from rsjax.market.layouts.names import NAMES, SIGNS, TERM_ROLES, find_column, roles_by_name
from rsjax.market.listing import Listing
from rsjax.market.sessions import MUMBAI, NEW_YORK, UTC, closing_time
from rsjax.market.symbols import is_description, is_symbol, parse_symbols
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Table, key_of, quoted
from rsjax.tables.tenors import tenor_years

_CLOCK = re.compile(r"(?i)\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?: E[SD]?T)?")
_CBOE_KEYS = {"bid1545", "bideod"}
_NSE_KEYS = {"cebidprice", "cebuyprice1", "celastprice", "chnginoi"}
# One letter in these columns is the code of an exchange or of a time of settlement.
_NOT_KINDS = {"bx", "ax", "lx", *NAMES["morning"]}
_HALF_HOUR = np.timedelta64(30, "m")


class Layout(NamedTuple):
    """How a kind of table is read, and what holds for every file of that kind.

    Attributes:
        zone: The time zone of its market, if the layout shows it.
        american: Whether its options are American unless shown otherwise.
        downloaded: Whether its time is that of a download, perhaps with the market closed.
        underlyings: The ticker of each row, if the layout has its own way to tell it.
    """

    read: Callable[["ChainTable"], Listing]
    zone: str | None = None
    american: bool = False
    downloaded: bool = False
    is_grid: bool = False
    underlyings: Callable[["ChainTable"], np.ndarray] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainTable(Table):
    """A table in a known layout, and what has been decided about its rows so far.

    `tab` is its worksheet's name, and `time` is from a title that tells it from other tables.
    """

    layout: Layout
    tab: str
    ticker: str = ""
    zone: str | None = None
    time: dt.datetime | None = None
    notes: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    def column(self, *roles: str) -> int | None:
        return find_column(self.keys, *roles)

    def has(self, *roles: str) -> bool:
        return self.column(*roles) is not None

    def named(self, role: str, test: Callable[[str], object] | None = None) -> list[int]:
        """The columns with a role's names, best first; or those of them that hold such cells."""
        found = [self.keys.index(name) for name in NAMES[role] if name in self.keys]
        return self.holding(test, found) if test else found

    @functools.cached_property
    def symbols(self) -> list[int]:
        """The columns of option symbols, whatever their names."""
        found = self.holding(is_symbol)
        return [column for column in found if not self.holds(column, is_description)] or found

    @functools.cached_property
    def kind(self) -> int | None:
        """The column of calls and puts, whatever its name."""
        others = (column for column, key in enumerate(self.keys) if key not in _NOT_KINDS)
        found = self.named("kind", lambda text: is_kind(text) or text == "-1")
        found = found or self.holding(is_kind, others) or self.named("kind")
        return found[0] if found else self.find("iscall")

    def symbols_have_expiries(self) -> bool:
        terms = (parse_symbols(self.spread(9).text(column)) for column in self.symbols)
        return any(each["expiry"].notna().any() for each in terms)

    def without(self, *roles: str) -> Self:
        """The table in which no column is known by the names of these roles."""
        names = roles_by_name(*roles)
        return replace(self, keys=["" if key in names else key for key in self.keys])

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def keep(self, rows: np.ndarray, reason: str) -> Self:
        """The table of the rows in a mask, with the others counted as dropped."""
        dropped = Counter({reason: int((~rows).sum())})
        if rows.all():
            return self
        return replace(self.take(rows), dropped=self.dropped + dropped)


def is_kind(text: str) -> bool:
    return key_of(text) in SIGNS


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


def quote_times(table: ChainTable) -> np.ndarray | None:
    """The time of each row's quote, if a column gives it."""
    dated, zone = table.named("date", date_readings), table.zone
    if not dated or _is_the_expiry(table, dated[0]):
        return None
    times = sound_dates(table, dated[0])
    exact = table.named("date", _has_zone)
    if zone and exact and exact[0] != dated[0]:
        # The same moments in a known zone show that the others are written in another.
        known = table.dates(exact[0], zone)
        shift = np.abs(known - times)
        timed = (times != times.astype("datetime64[D]")).any() or zone == UTC
        if timed and ((shift % _HALF_HOUR < _HALF_HOUR / 30) & (shift < 48 * _HALF_HOUR)).all():
            return np.where(shift < _HALF_HOUR, times, known)
    dates_only = (np.isnat(times) | (times == times.astype("datetime64[D]"))).all()
    return _with_times_of_day(table, times) if dates_only else times


def _with_times_of_day(table: ChainTable, days: np.ndarray) -> np.ndarray:
    clocks = [table.keys.index(key) for key in ("time", "timeofday") if key in table.keys]
    if clocks := table.holding(_CLOCK.fullmatch, clocks + table.named("date")):
        times = days + table.mapped(clocks[0], _seconds).astype("timedelta64[s]")
        if table.zone and (written := table.zone_of(clocks[0])):
            moments = pd.DatetimeIndex(times).tz_localize(written, "NaT", "shift_forward")
            return moments.tz_convert(table.zone).tz_localize(None).to_numpy()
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


def market_zone(table: ChainTable) -> str | None:
    """The time zone of the market, if the table shows which market it is."""
    ticker, keys = table.ticker, set(table.keys)
    indian = re.compile("(?i)[cp][ea]").fullmatch
    if keys & _NSE_KEYS or (table.kind is not None and table.holds(table.kind, indian)):
        return MUMBAI
    if table.symbols and ticker in tickers.COINS:
        return UTC
    abroad = exchanges.zone_of(ticker)
    if not abroad and (tickers.is_us_index(ticker) or not tickers.is_european(ticker)):
        east = table.named("date", re.compile(r"\+(?!00)\d\d|[CM]E[SZT]").search)
        us_stock = tickers.is_stock(ticker) and ticker.isalpha() and not east
        if table.symbols or us_stock or tickers.is_us_index(ticker) or keys & _CBOE_KEYS:
            return NEW_YORK
    # Two exact moments can be compared without knowing where the market is.
    return UTC if table.named("date", _is_exact) and table.named("expiry", _is_exact) else abroad


def _is_exact(text: str) -> bool:
    return any(m.tzinfo and m.time() != dt.time() for m in date_readings(text).values())


def sound_dates(table: ChainTable, column: int) -> np.ndarray:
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
    return table.dates(column, table.zone)


def _is_the_expiry(table: ChainTable, column: int) -> bool:
    """A bare "date" may be the user's name for the expiry."""
    if table.keys[column] != "date":
        return False
    if table.symbols:
        sample = table.spread(200)
        expiries = parse_symbols(sample.text(table.symbols[0]))["expiry"]
        return bool((expiries == sample.dates(column)).all())
    others = set(range(len(table.keys))) - {column, *table.named("last_trade")}
    return not table.has(*TERM_ROLES) and not table.holding(is_date, others)
