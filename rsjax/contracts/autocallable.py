"""A note that pays coupons while the spot holds up, and is redeemed early if it rises."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import Numbers, is_traced, number, show, warn_if_percent
from rsjax.contracts.base import Contract
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import (
    SAME_DATE,
    as_dates,
    as_flag,
    as_maturity,
    dates_term,
    require,
    term,
)


class Autocallable(Contract):
    """Per unit of notional, with the levels as shares of the price `initial`.

    Each date pays `coupon` if the spot is at or above `coupon_barrier`, and redeems 1 if it is at
    or above `autocall`. The last date, which is the maturity, redeems 1 at or above `knock_in`, and
    otherwise spot / `initial`. With `memory`, a coupon also pays all that were missed since the
    last, of which `missed` were before today.

    >>> note = rs.Autocallable(1, 4, 100, autocall=1, coupon=0.02, coupon_barrier=0.8, knock_in=0.7)
    >>> print(note.payoff(jnp.array([95, 75, 105, 60])))
    [0.02 0.   1.02 0.  ]
    """

    dates: int | Array = dates_term()
    initial: Array = term("number", "The price of which a note's levels are shares.")
    autocall: Array = term("number", "The level at or above which a note is redeemed early.")
    coupon: Array = term("number", "What a note pays on a date, per unit of notional.")
    coupon_barrier: Array = term("number", "The level at or above which the coupon is paid.")
    knock_in: Array = term("number", "The level below which a note repays less than 1.")
    memory: bool = term("flag", "A coupon also pays those that were missed.", required=False)
    missed: Array = term("number", "How many coupons were missed before today.", required=False)

    def __init__(
        self,
        maturity: Numbers,
        dates: Numbers,
        initial: Numbers,
        autocall: Numbers,
        coupon: Numbers,
        coupon_barrier: Numbers,
        knock_in: Numbers,
        memory: bool = False,
        *,
        missed: Numbers = 0,
    ) -> None:
        self.maturity = as_maturity(maturity)
        self.dates = as_dates(dates, self.maturity)
        self.initial = number("initial", initial, above=0)
        self.autocall = number("autocall", autocall, above=0)
        self.coupon = number("coupon", coupon, at_least=0)
        self.coupon_barrier = number("coupon_barrier", coupon_barrier, at_least=0)
        self.knock_in = number("knock_in", knock_in, at_least=0)
        self.memory = as_flag("memory", memory)
        self.missed = number("missed", missed, at_least=0)
        warn_if_percent("coupon", self.coupon, 1, "a share of the notional: for 2%, 0.02")
        for name in ("coupon_barrier", "knock_in"):
            warn_if_percent(name, getattr(self, name), 10, "a share of initial: for 80%, 0.8")
        if not is_traced(self.missed):
            if np.any(np.asarray(self.missed) % 1):
                raise ValueError(f"missed must be a count of coupons, got {show(self.missed)}")
            if np.asarray(self.missed).any() and not self.memory:
                raise ValueError("missed coupons are paid later only with memory=True")
        if not isinstance(self.dates, int) and not is_traced(self.dates):
            require(
                "the last of dates must be the maturity, when the note is redeemed",
                lambda last, maturity: np.abs(last - maturity) <= SAME_DATE,
                dates=np.asarray(self.dates)[-1],
                maturity=self.maturity,
            )

    def payoff(self, spots: Array) -> Array:
        """What a note whose terms are single numbers pays on each date, for one path's `spots`."""
        level, index = spots / self.initial, jnp.arange(len(spots))
        is_last = index == len(spots) - 1
        called = (level >= self.autocall) & ~is_last
        alive = jnp.cumsum(called) - called == 0
        earned = level >= self.coupon_barrier
        # With memory, the coupons paid so far are all those up to the last date that earned one.
        paid = lax.cummax(jnp.where(earned, index + 1 + self.missed, 0))
        coupons = jnp.diff(paid, prepend=0) if self.memory else earned
        last = jnp.where(level >= self.knock_in, 1, level)
        return alive * (self.coupon * coupons + jnp.where(is_last, last, called))

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        paid, missed = [], terms["missed"]
        for time in closes.passed(terms["dates"]):
            level = closes.at(time) / terms["initial"]
            if level >= terms["coupon_barrier"]:
                paid.append((time, "coupon", terms["coupon"] * (1 + missed)))
            missed = (missed + 1) * (level < terms["coupon_barrier"] and terms["memory"])
            if time == terms["dates"][-1]:
                redeemed = 1.0 if level >= terms["knock_in"] else level
                return Rolled(None, [*paid, (time, "expiry", redeemed)])
            if level >= terms["autocall"]:
                return Rolled(None, [*paid, (time, "autocall", 1.0)])
        return Rolled({**terms, "missed": float(missed)}, paid)
