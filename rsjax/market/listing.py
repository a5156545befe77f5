"""What every layout is read into: one row an option, not yet cleaned."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

_NUMBERS = (
    *("maturity", "strike", "moneyness", "sign", "bid", "ask", "price"),
    *("implied_vol", "bid_vol", "ask_vol", "spot", "forward", "discount", "rate", "dividend"),
    *("morning", "american"),
)
_TIMES = ("time", "expiry", "last_trade")


@dataclass(eq=False)
class Listing:
    """One day's options as a file lists them, and the record of what is done to them.

    Attributes:
        name: What messages call the source.
        options: The columns in `_NUMBERS` and `_TIMES`, missing where the file is silent, and
            `row` (in the source) and `root` (of the symbol). `sign` is 1 for a call and -1 for a
            put; `morning` and `american` are 1 or 0. A time of midnight is a date alone.
        time: When the quotes were taken, if a title says so.
        zone: The time zone of all times, if known.
        underlying: The ticker, if known.
        downloaded: Whether the time is that of a download, perhaps with the market closed.
        usually_american: Whether options from this source are American unless shown otherwise.
        as_given: Whether this is the long form, whose rows are not to be second-guessed.
        undiscounted: Whether the prices are paid at expiry, so that a rate must discount them.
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
    notes: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        blanks = {"root": "", **dict.fromkeys(_NUMBERS, np.nan)}
        blanks |= dict.fromkeys(_TIMES, np.datetime64("NaT", "s"))
        absent = {name: blank for name, blank in blanks.items() if name not in self.options}
        self.options = self.options.reset_index(drop=True).assign(**absent)

    def has(self, column: str) -> bool:
        return bool(self.options[column].notna().any())

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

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
        """Refuse the file, naming the first row at which a column breaks a rule."""
        broken = self.options[~np.asarray(holds, dtype=bool)]
        if len(broken):
            first = broken.loc[broken["row"].idxmin()]
            value = "blank" if pd.isna(first[column]) else f"{first[column]:g}"
            raise ValueError(f"{self.name}, row {first['row']}: {column} is {value}, but {rule}")
