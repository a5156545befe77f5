"""An option on the highest or the lowest price."""

from typing import Any

import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, is_traced, number
from rsjax.contracts.base import Contract, Option, exercised
from rsjax.contracts.bonds import Payment
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import (
    are_over,
    as_dates,
    as_kind,
    as_maturity,
    dates_term,
    starts_today,
    term,
)
from rsjax.contracts.vanilla import european_at


class Lookback(Option):
    """An option on the extreme of the spot, today and at `dates` or, without them, at all times.

    With a strike, a call is on the highest spot and a put on the lowest. With `strike=None` it
    floats: a call buys at the lowest spot and a put sells at the highest. For a trade that is
    running, `extreme` is that highest or lowest price so far. With it and `dates`, today counts
    only if 0 is one of them.

    >>> print(rs.Lookback(None, 1.0, "call", extreme=92).is_on_highest)
    False
    """

    strike: Array | None = term("number", "Strikes.", required=False)  # type: ignore[assignment]
    dates: int | Array | None = dates_term(required=False)
    extreme: Array | None = term("number", "The highest or lowest price so far.", required=False)

    def __init__(
        self,
        strike: Numbers | None = None,
        maturity: Numbers = None,
        kind: Any = "call",
        dates: Numbers | None = None,
        extreme: Numbers | None = None,
    ) -> None:
        self.strike = None if strike is None else number("strike", strike, at_least=0)
        self.maturity = as_maturity(maturity)
        self.kind = as_kind(kind)
        self.extreme = None if extreme is None else number("extreme", extreme, above=0)
        is_running = extreme is not None
        self.dates = (
            None if dates is None else as_dates(dates, self.maturity, may_be_over=is_running)
        )

    @property
    def is_on_highest(self) -> Array:
        """Whether the extreme is the highest price, and not the lowest."""
        return (self.sign > 0) == (self.strike is not None)

    @property
    def counts_today(self) -> Array | bool:
        """Whether today's spot counts in the extreme."""
        return self.extreme is None or self.dates is None or starts_today(self.dates, self.maturity)

    @property
    def _features(self) -> tuple[str, ...]:
        return () if self.extreme is None else ("running trades",)

    def _side(self) -> np.ndarray:
        """1 on the highest price and -1 on the lowest, in NumPy, which compiles nothing."""
        return np.asarray(self.sign) * (-1 if self.strike is None else 1)

    def _remembered(self, before: np.ndarray, spot: np.ndarray) -> dict[str, Any]:
        so_far = before if self.extreme is None else self.extreme
        is_seen = self.dates is None or starts_today(self.dates, self.maturity)
        return {"extreme": np.where(is_seen & (self._side() * (spot - so_far) > 0), spot, so_far)}

    def _remainder(self) -> Contract:
        if self.extreme is None or not are_over(self.dates):
            return self
        if self.strike is None:
            return european_at(self.extreme, self)
        return Payment(self, self.payoff(self.extreme))

    def _check_spot(self, spot: Array) -> None:
        today = self.counts_today
        if self.extreme is None or is_traced(self.extreme, self.kind, spot, today):
            return
        extreme, level, side, counts = np.broadcast_arrays(self.extreme, spot, self._side(), today)
        if np.any(wrong := counts & (side * (extreme - level) < 0)):
            word, beyond = ("highest", "below") if side[wrong][0] > 0 else ("lowest", "above")
            raise ValueError(
                f"extreme is the {word} price so far, so it must not be {beyond} the spot, "
                f"got {extreme[wrong][0]:g} with spot {level[wrong][0]:g}"
            )

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        seen = list(map(closes.at, closes.watched(terms["dates"], terms["maturity"])))
        if terms["extreme"] is not None or closes.last >= 0:
            seen.append(terms["extreme"] or closes.at(0))
        extreme = max if (terms["kind"] == "call") == (terms["strike"] is not None) else min
        return super()._rolled({**terms, "extreme": extreme(seen)}, closes)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        if terms["strike"] is None:
            return exercised(terms, closes.at(terms["maturity"]), terms["extreme"])
        return exercised(terms, terms["extreme"], terms["strike"])
