"""A swap of realised variance for a fixed one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, number, warn_if_percent
from rsjax.contracts.base import Contract
from rsjax.contracts.bonds import Payment
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import are_over, as_dates, as_maturity, dates_term, require, term

# A swap that is new has run for this long, in years, so that a move can count in it.
_INSTANT = 1e-9


class VarianceSwap(Contract):
    """Pays the sum of squared log returns from today, over the maturity, less `strike`, a variance.

    The returns are those between today and the `dates`. Without dates, the sum is the quadratic
    variation. For a trade that has run for `past_time` years with the annualised variance
    `past_variance`, that counts in the sum, and the sum is over `past_time + maturity`.
    Between two dates, the next return is from the `last_fixing`, and not from today's spot.
    With `dates=[]` no returns are left, and it pays `past_variance` less `strike`.

    >>> swap = rs.VarianceSwap(0.04, 0.5, past_variance=0.09, past_time=0.5)
    >>> print(f"{swap.payoff(0.02):.3f}")
    0.025
    """

    strike: Array = term("number", "Strikes.")
    dates: int | Array | None = dates_term(required=False)
    past_variance: Array = term("number", "A swap's annualised variance so far.", required=False)
    past_time: Array = term("number", "The years for which a swap has run.", required=False)
    last_fixing: Array | None = term("number", "The price at a swap's last date.", required=False)

    def __init__(
        self,
        strike: Numbers,
        maturity: Numbers,
        dates: Numbers | None = None,
        *,
        past_variance: Numbers | None = None,
        past_time: Numbers | None = None,
        last_fixing: Numbers | None = None,
    ) -> None:
        if (past_variance is None) != (past_time is None):
            raise ValueError("a running swap needs both past_variance and past_time")
        self.strike = number("strike", strike, at_least=0)
        warn_if_percent("strike", self.strike, 4, "a variance: for a volatility of 20%, 0.04")
        self.maturity = as_maturity(maturity)
        is_running = past_time is not None
        self.dates = (
            None if dates is None else as_dates(dates, self.maturity, may_be_over=is_running)
        )
        self.past_variance, self.past_time = (
            number(name, 0.0 if value is None else value, at_least=0)
            for name, value in (("past_variance", past_variance), ("past_time", past_time))
        )
        if last_fixing is not None and dates is None:
            raise ValueError("last_fixing is for a swap with dates")
        self.last_fixing = (
            None if last_fixing is None else number("last_fixing", last_fixing, above=0)
        )
        require(
            "maturity must be above 0 for a swap that has not run",
            lambda maturity, past: maturity + past > 0,
            maturity=self.maturity,
            past_time=self.past_time,
        )

    def payoff(self, squared_returns: Array) -> Array:
        """What it pays for this sum of squared log returns from today."""
        total = self.past_variance * self.past_time + squared_returns
        return total / (self.past_time + self.maturity) - self.strike

    def since_last_fixing(self, spot: Array, first: Array) -> Array:
        """What the move since then adds to the square of a `first` return of this mean."""
        assert self.last_fixing is not None
        move = jnp.log(spot / self.last_fixing)
        return move * (move + 2 * first)

    def _remainder(self) -> Contract:
        return Payment(self, self.past_variance - self.strike) if are_over(self.dates) else self

    def _accrued(self, time: Any, dates: dict[str, Array]) -> dict[str, Any]:
        """The swap keeps its whole term, and a spot that stands still adds nothing to the sum."""
        if are_over(self.dates):
            return {}
        run = self.past_time + (self.maturity - dates["maturity"])
        share = self.past_time / (run + (self.past_time == 0))  # A new swap has no past: not 0 / 0.
        return {"past_time": run, "past_variance": self.past_variance * share}

    def _remembered(self, before: np.ndarray, spot: np.ndarray) -> dict[str, Any]:
        if self.last_fixing is not None:
            return {}
        run = np.maximum(self.past_time, _INSTANT)
        squares = self.past_variance * self.past_time + np.log(spot / before) ** 2
        return {"past_time": run, "past_variance": squares / run}

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        dates, maturity, run = terms["dates"], terms["maturity"], terms["past_time"] or 0.0
        if dates == ():
            return super()._rolled(terms, closes)
        times, squares = closes.watched(dates, maturity), run * (terms["past_variance"] or 0.0)
        first = terms["last_fixing"]
        if closes.last >= 0:
            first = first or closes.at(0)
        elif dates is None or (run and not first):
            raise ValueError("its dates have passed, and the price before them is not known")
        elif not run:  # It lists its whole schedule, which starts at the first date.
            run = -times[0]
        fixings = [first] * bool(first) + list(map(closes.at, times))
        squares += float((np.diff(np.log(fixings)) ** 2).sum())
        is_fixed = closes.has_passed(dates[-1] if dates else maturity)
        later = {
            "past_variance": squares / (run + (maturity if is_fixed else closes.elapsed)),
            "past_time": run + closes.elapsed,
            "last_fixing": None if dates is None or is_fixed else fixings[-1],
        }
        return super()._rolled({**terms, **later}, closes)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        return terms["past_variance"] - terms["strike"]
