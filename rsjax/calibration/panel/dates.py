"""The dates of a panel: read, selected and weighted. One that fails is named and left out."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax._core.progress import Progress
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.surface import Surface, select, surface_of
from rsjax.market.chain import Chain
from rsjax.market.read import each_chain
from rsjax.models import CashDividends, Curves

MOST_DATES, MOST_QUOTES = 50_000, 50_000_000
_ODD = 20

Label = datetime.date | int
"""A date, or the place of a chain where none has one."""


class Day(NamedTuple):
    """What a date's model takes from its market."""

    label: Label
    spot: float
    curves: Curves
    cash_dividends: CashDividends | None


class Dates(NamedTuple):
    days: list[Day]
    surfaces: list[Surface]
    left_out: dict[str, str]
    """The reason, by date or file."""
    source: str
    underlying: str

    def take(self, chosen: Any) -> "Dates":
        places = np.arange(len(self.days))[chosen]
        return self._replace(
            days=[self.days[i] for i in places], surfaces=[self.surfaces[i] for i in places]
        )

    def without(self, unwanted: np.ndarray, reason: str) -> "Dates":
        named = {str(self.days[i].label): reason for i in np.flatnonzero(unwanted)}
        return self.take(~unwanted)._replace(left_out=self.left_out | named)

    @property
    def counts(self) -> np.ndarray:
        """Of each date's quotes."""
        return np.array([surface.strike.size for surface in self.surfaces], int)

    @property
    def levels(self) -> np.ndarray:
        return np.array([surface.level() for surface in self.surfaces])

    def weighted(self) -> list[Surface]:
        """The surfaces, in which a date weighs as much as it has quotes."""
        shares = self.counts / self.counts.sum()
        return [x._replace(weight=x.weight * w) for x, w in zip(self.surfaces, shares, strict=True)]

    def description(self) -> list[tuple[str, str]]:
        """What decides a search, to fewer digits than machines may differ in."""
        sums = (f"{(x.vol * x.strike * x.maturity * x.weight).sum():.8g}" for x in self.surfaces)
        return list(zip((str(day.label) for day in self.days), sums, strict=True))

    def explained(self) -> str:
        """For an error that ends a run: why the first of those left out was."""
        if not self.left_out:
            return ""
        name, reason = next(iter(self.left_out.items()))
        return f" ({len(self.left_out):,} left out, such as {name}: {reason})"


def read_dates(sources: Any, settings: Settings, progress: Progress | None = None) -> Dates:
    entries = each_chain(sources)
    if len(entries) > MOST_DATES:
        raise ValueError(f"a panel takes at most {MOST_DATES:,} dates, got {len(entries):,}")
    has_dates = any(entry.date for entry in entries)
    found: dict[Label, tuple[Day, Surface]] = {}
    left_out, underlyings, quotes = {}, set(), 0
    for place, entry in enumerate(entries):
        if progress:
            progress("Reading", place / len(entries))
        label = entry.date or place
        try:
            chain = entry.read()
            if has_dates and not entry.date:
                raise ValueError("it has no quote date, and the others have")
            if label in found:
                raise ValueError("an earlier chain has the same date")
            found[label] = _day(label, chain, settings)
        except (ValueError, OSError) as error:
            is_plain = entry.date and label not in found and str(label) not in left_out
            left_out[str(label) if is_plain else f"{entry.source} ({label})"] = str(error)
            continue
        underlyings |= {chain.underlying} - {""}
        if len(underlyings) > 1:
            both = " and ".join(sorted(underlyings))
            raise ValueError(f"a panel is of one underlying, but these are of {both}")
        if (quotes := quotes + found[label][1].strike.size) > MOST_QUOTES:
            raise ValueError(
                f"a panel takes at most {MOST_QUOTES:,} quotes: choose fewer by maturity or delta"
            )
    days, surfaces = [day for day, _ in found.values()], [own for _, own in found.values()]
    source = _named([entry.source for entry in entries])
    dates = Dates(days, surfaces, left_out, source, "".join(underlyings))
    if not days:
        return dates
    is_odd = np.abs(np.log(dates.levels / np.median(dates.levels))) > np.log(_ODD)
    reason = (
        f"its volatilities differ from most dates' by a factor of over {_ODD}: check their unit"
    )
    return dates.without(is_odd, reason)


def _day(label: Label, chain: Chain, settings: Settings) -> tuple[Day, Surface]:
    if not len(chosen := select(chain, settings)):
        raise ValueError(f"the selection leaves none of its {len(chain):,} quotes")
    surface, curves = surface_of(chosen, settings.weights)
    return Day(label, float(chain.spot), curves, chain.cash_dividends), surface


def _named(sources: Sequence[str]) -> str:
    first, *others = dict.fromkeys(sources)
    return f"{first} and {len(others):,} more" if others else first
