"""`read_chain` and `read_chains`."""

import contextlib
import datetime as dt
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from rsjax.market import clock, dividends
from rsjax.market.chain import Chain
from rsjax.market.cleaning.quotes import clean
from rsjax.market.layouts import Day, days_in
from rsjax.market.options import DateLike, Options
from rsjax.tables.files import Source, name_of

_ONE_SOURCE = str | pd.DataFrame | pd.Series


def read_chain(
    source: Source,
    *,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    date: DateLike | None = None,
    columns: Mapping[str, str] | None = None,
    exercise: str | None = None,
    underlying: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    expiry: DateLike | None = None,
    cash_dividends: dividends.Given | None = None,
    delta_convention: str | None = None,
) -> Chain:
    """One day's clean European quotes, from a path or a DataFrame.

    The layout is recognised by content. Prices become out-of-the-money mids, with forwards and
    discount factors from put-call parity; volatilities are taken as given. `Chain.notes` says
    what was inferred, and `Chain.dropped` what was left out.

    Args:
        source: CSV or other delimited text, xlsx, xls, Parquet or JSON, or a DataFrame.
        spot: Supplies or overrules the price of the underlying.
        rate: A flat, continuously compounded rate, as a decimal. It sets the discount factors.
        dividend: A flat dividend yield, as a decimal. With the spot, it sets the forwards.
        date: Picks a date from a file with several, or else supplies or overrules the quote
            date. A time in it picks one of a day's snapshots.
        columns: The file's own names for columns, such as `{"strike": "K", "expiry": "Verfall"}`.
        exercise: "american" or "european", to overrule what the file says or suggests.
        underlying: Picks a ticker from a file with several.
        sheet: Picks a worksheet from a workbook with several tables of quotes.
        decimal: "." or ",", where the numbers do not show which is the decimal mark.
        day_first: Whether 01/02/2024 is in February, where the dates do not show it.
        expiry: Supplies or overrules the expiry of a file with one at most, or picks one of
            several.
        cash_dividends: `CashDividends`, or the amount for each ex-date or time in years, such as
            `{"2024-05-10": 0.25}`. They are escrowed, and early exercise sees them.
        delta_convention: "spot", "forward", "adjusted-spot" or "adjusted-forward", for
            volatilities by delta. The adjusted deltas allow for a premium paid in the underlying.

    Raises:
        ValueError: Naming the file, the row if there is one, and the cause.

    >>> import pandas as pd
    >>> prices = pd.DataFrame({"strike": [95, 105], "call": [8.8, 3.8], "put": [2.85, 7.7]})
    >>> chain = rs.read_chain(prices, date="2024-03-15", expiry="2024-09-13", rate=0.03)
    >>> chain.quotes[["strike", "kind", "forward", "implied_vol"]].round(2)
       strike  kind  forward  implied_vol
    0    95.0   put   101.04         0.20
    1   105.0  call   101.04         0.19
    """
    given = Options(**{name: value for name, value in locals().items() if name != "source"})
    days = _chosen(source, given)
    if len(days) > 1:
        raise ValueError(
            f"{name_of(source)} holds {_list_dates(days)}; pick one with date (--date), "
            "or read them all with read_chains"
        )
    return clean(days[0].listing(), given)


@dataclass(frozen=True, eq=False)
class PendingChain:
    """One date of a batch, found but not yet cleaned.

    Attributes:
        source: The name of the file.
        date: The date of the quotes; None if the file has none or cannot be read.
    """

    source: str
    date: dt.date | None
    _read: Callable[[], Chain] = field(repr=False)

    def read(self) -> Chain:
        """The chain. A ValueError from here concerns this date, or this file, alone."""
        return self._read()


def read_chains(sources: Source | Iterable[Source], **options: Any) -> list[PendingChain]:
    """Every date in one source or in several, oldest first, to be read one at a time.

    The options are those of `read_chain`. A fault in a file or in one of its dates is raised only
    by that entry's `read()`, so a batch can go on past it, and skip cheaply what it has done.

    >>> import pandas as pd
    >>> days = {"date": ["2024-03-14", "2024-03-15"], "iv": [0.2, 0.21]}
    >>> table = pd.DataFrame(days).assign(tenor="6M", strike=100)
    >>> [(str(day.date), len(day.read())) for day in rs.read_chains(table, spot=100)]
    [('2024-03-14', 1), ('2024-03-15', 1)]
    """
    given = Options(**options)
    several = isinstance(sources, Iterable) and not isinstance(sources, _ONE_SOURCE)
    listed: list[Any] = list(sources) if several else [sources]  # type: ignore[arg-type]

    @functools.lru_cache(maxsize=1)  # A year of daily files need not fit in memory together.
    def days_of(index: int) -> list[Day]:
        return _chosen(listed[index], given)

    def read(index: int, position: int) -> Chain:
        return clean(days_of(index)[position].listing(), given)

    pending = []
    for index, source in enumerate(listed):
        dates: list[dt.date | None] = [None]
        with contextlib.suppress(ValueError):  # `read` will raise it again.
            dates = [day.date for day in days_of(index)]
            if len(dates) == 1:
                time = clock.quote_time(days_of(index)[0].listing(), given.moment())
                dates = [time.date() if time else None]
        for at, date in enumerate(dates):
            pending.append(PendingChain(name_of(source), date, functools.partial(read, index, at)))
    return sorted(pending, key=lambda entry: entry.date or dt.date.max)


def each_chain(sources: Any, **options: Any) -> list[PendingChain]:
    """`read_chains`, of sources that may be chains already, or its own result."""
    listed = [sources] if isinstance(sources, Chain) else sources
    if isinstance(listed, list | tuple):
        if not listed:
            raise ValueError("sources must hold at least one chain, got none")
        if all(isinstance(source, Chain | PendingChain) for source in listed):
            return sorted(map(_as_pending, listed), key=lambda x: x.date or dt.date.max)
    return read_chains(sources, **options)


def _as_pending(source: Chain | PendingChain) -> PendingChain:
    if isinstance(source, PendingChain):
        return source
    return PendingChain(source.source, source.date, lambda: source)


def _chosen(source: Source, given: Options) -> list[Day]:
    days, moment = days_in(source, given), given.moment()
    if moment is None or len(days) == 1:
        return days
    if chosen := [day for day in days if day.date == moment.date()]:
        return chosen
    raise ValueError(f"date is {moment.date()}, but {name_of(source)} holds {_list_dates(days)}")


def _list_dates(days: list[Day]) -> str:
    dates = [str(day.date) for day in days]
    shown = dates if len(dates) <= 8 else [*dates[:4], "...", *dates[-2:]]
    return f"{len(dates)} dates ({', '.join(shown)})"
