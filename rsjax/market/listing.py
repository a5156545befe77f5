"""What every layout is read into: one row an option, not yet cleaned."""

import datetime as dt
import functools
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from rsjax.market.dividends import NONE, Dividends
from rsjax.market.options import Options

_NUMBERS = (
    *("maturity", "strike", "moneyness", "sign", "bid", "ask", "price"),
    *("implied_vol", "bid_vol", "ask_vol", "spot", "forward", "discount", "rate", "dividend"),
    *("morning", "american", "delta", "vendor_vol", "last"),
)
_TIMES = ("time", "expiry", "last_trade")


@functools.lru_cache(maxsize=8)  # The dates of a file tend to be alike.
def _blanks(present: tuple[str, ...], rows: int) -> pd.DataFrame:
    blanks = {"root": "", **dict.fromkeys(_NUMBERS, np.nan)}
    blanks |= dict.fromkeys(_TIMES, np.datetime64("NaT", "s"))
    return pd.DataFrame({x: blanks[x] for x in blanks if x not in present}, pd.RangeIndex(rows))


class Level(NamedTuple):
    """A column with one price at each expiry, by row. `role` is what its name hints at, if any."""

    name: str
    values: pd.Series
    role: str
    could_be_spot: bool


@dataclass(eq=False)
class Listing:
    """One day's options as a file lists them, and the record of what is done to them.

    Attributes:
        name: What messages call the source.
        options: The columns in `_NUMBERS` and `_TIMES`, missing where the file is silent, and
            `row` (in the source) and `root` (of the symbol). `sign` is 1 for a call and -1 for a
            put; `morning` and `american` are 1 or 0. A time of midnight is a date alone.
            `delta`, where it stands for the strike, is negative for a put and 0 at the money.
            `vendor_vol` is the file's volatility beside a price, and only a check on ours.
            `last` is a last price beside a volatility, for when nothing else gives a forward.
        time: When the quotes were taken, if a title says so.
        zone: The time zone of all times, if known.
        underlying: The ticker, if known.
        downloaded: Whether the time is that of a download, perhaps with the market closed.
        usually_american: Whether options from this source are American unless shown otherwise.
        as_given: Whether this is the long form, whose rows are not to be second-guessed.
        undiscounted: Whether the prices are paid at expiry, so that a rate must discount them.
        is_index: Whether the file says that the underlying is an index.
        currency_quotes: Whether the smile is quoted as only currency desks quote it.
        date_is_guessed: Whether the quote date was inferred rather than stated.
        bare_units: How a rate, yield or volatility without a percent sign was read.
        given: What the user says of it.
        american_spot: The spot by which to value early exercise; None for European options.
        cash: The cash dividends to come.
        guessed_cash: One that only the quotes show, for valuing early exercise.
        columns: The file's first columns, for messages.
        unread_dates: The names of columns that hold one date, and were not read.
        unread_prices: Columns that could be the spot or the forwards, and were not read.
    """

    name: str
    options: pd.DataFrame
    time: dt.datetime | None = None
    zone: str | None = None
    underlying: str = ""
    downloaded: bool = False
    usually_american: bool = False
    as_given: bool = False
    undiscounted: bool = False
    is_index: bool = False
    currency_quotes: bool = False
    date_is_guessed: bool = False
    bare_units: dict[str, str] = field(default_factory=dict)
    given: Options = field(default_factory=Options)
    american_spot: float | None = None
    cash: Dividends = NONE
    guessed_cash: Dividends | None = None
    columns: str = ""
    unread_dates: list[str] = field(default_factory=list)
    unread_prices: list[Level] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        options = self.options.reset_index(drop=True)
        self.options = pd.concat([options, _blanks(tuple(options), len(options))], axis=1)

    @property
    def stated_spot(self) -> float | None:
        if self.given.spot is None and self.has("spot"):
            return float(np.nanmedian(self["spot"]))
        return self.given.spot

    @property
    def exercise_cash(self) -> Dividends:
        return self.guessed_cash or self.cash

    @property
    def discounts(self) -> pd.Series:
        """By maturity."""
        return self.options.groupby("maturity")["discount"].median()

    @property
    def nearest(self) -> dict[str, float]:
        """The maturity, forward and discount factor of an option of the first expiry."""
        first = np.nanargmin(self["maturity"])
        return {name: self[name][first] for name in ("maturity", "forward", "discount")}

    def has(self, *columns: str) -> bool:
        """Whether any of these columns has a value."""
        return any(pd.notna(self[column]).any() for column in columns)

    def __getitem__(self, column: str) -> np.ndarray:
        """Not to be written to. On a day's options, NumPy takes a tenth of pandas' time."""
        return self.options[column].values

    def are_distinct(self, *columns: str) -> bool:
        """Whether no two options agree in all of these numbers. Two blanks agree."""
        terms = np.nan_to_num([self[column] for column in columns], nan=np.inf)
        terms = terms[:, np.lexsort(terms)]
        return bool((terms[:, 1:] != terms[:, :-1]).any(axis=0).all())

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def scale_prices(self, factor: pd.Series) -> None:
        for column in ("bid", "ask", "price"):
            self.options[column] *= factor

    def drop(self, unwanted: pd.Series | np.ndarray, reason: str) -> None:
        """Leave out some options, and count them. It is an error to be left with none."""
        unwanted = np.asarray(unwanted, dtype=bool)
        if unwanted.any():
            self.dropped[reason] += int(unwanted.sum())
            self.options = self.options[~unwanted].reset_index(drop=True)
            if self.options.empty:
                counts = ", ".join(f"{count:,} {why}" for why, count in self.dropped.items())
                raise ValueError(f"{self.name} has no usable quotes (dropped: {counts})")

    def require(self, holds: pd.Series | np.ndarray, column: str, rule: str) -> None:
        """Raise an error that names the first row at which a column breaks a rule."""
        if not (holds := np.asarray(holds, dtype=bool)).all():
            broken = self.options[~holds]
            first = broken.loc[broken["row"].idxmin()]
            value = "blank" if pd.isna(first[column]) else f"{first[column]:g}"
            raise ValueError(f"{self.name}, row {first['row']}: {column} is {value}, but {rule}")
