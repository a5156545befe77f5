"""The closes that a trade has seen, from which each contract says what has become of it."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Terms = Mapping[str, Any]
"""Those of one trade, as plain numbers. Its dates are listed."""

# Markets are seldom shut for more weekdays in a row than this.
_HOLIDAYS = 2


class Rolled(NamedTuple):
    """What is left of a trade, with its times still counted from the start, and what it paid."""

    terms: Terms | None
    """None if it is over."""
    paid: Sequence[tuple[float, str, float]] = ()
    """Each payment's time, its reason, and its amount for one unit."""
    kind: type | None = None
    """The contract that it has turned into, if any."""
    scale: float = 1.0
    """The units of that, for one of the trade."""


class Closes(NamedTuple):
    """A time falls on the nearest day, and a day without a close takes the one before it."""

    start: datetime.date
    """The day from which times count."""
    days: np.ndarray
    prices: np.ndarray
    """The close on each of the `days`, which are counted from the `start`."""
    last: int
    """The last day that is over. It is -1 where only what came before the start is settled."""
    missing: str
    """What to say of a close that is needed and is not there."""
    holidays: int = _HOLIDAYS

    def date(self, time: float) -> datetime.date:
        return self.start + datetime.timedelta(round(365 * time))

    @property
    def elapsed(self) -> float:
        return max(self.last, 0) / 365

    def has_passed(self, time: float) -> bool:
        return round(365 * time) <= self.last

    def passed(self, dates: Sequence[float]) -> list[float]:
        return [time for time in dates if self.has_passed(time)]

    def at(self, time: float) -> float:
        day = round(365 * time)
        place = int(np.searchsorted(self.days, day, "right")) - 1
        if place >= 0 and self.days[place] == day:
            return float(self.prices[place])
        if place >= 0:
            after, end = (self.date((x + 1) / 365) for x in (self.days[place], day))
            is_last = place == len(self.days) - 1
            if np.busday_count(after, end) <= (0 if is_last else self.holidays):
                return float(self.prices[place])
        raise ValueError(f"it needs the close of {self.date(time)}, {self.missing}")

    def watched(self, dates: Sequence[float] | None, maturity: float) -> list[float]:
        """The times that have passed of these `dates` or, without any, of all the days."""
        if dates is not None:
            return self.passed(dates)
        first, end = int(not (self.days <= 0).any()), min(self.last, round(365 * maturity))
        return [day / 365 for day in range(first, end + 1)] or self.passed([maturity])
