"""An option on an average of fixings."""

import math
from numbers import Number
from statistics import fmean, geometric_mean
from typing import Any

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, choice, number, show
from rsjax.contracts.base import Contract, Option, exercised
from rsjax.contracts.bonds import Payment
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import are_over, as_dates, dates_term, term

_AVERAGES = ("arithmetic", "geometric")
# An official fixing may differ from the close by this share.
_SAME_FIXING = 2e-3


class Asian(Option):
    """A European option on the "arithmetic" or "geometric" `average` of the spots at `dates`.

    For a trade that is running, `past` lists the fixings already made, and `dates` are those to
    come. All count equally. With `past` and no `dates`, the payoff is known and waits to be paid.

    >>> print(rs.Asian(100, 0.5, dates=2, past=[96, 104]).average_of(jnp.array([110, 90])))
    100.0
    """

    dates: int | Array = dates_term(unless="past")
    average: str = term("word", "The mean of the fixings.", required=False, choices=_AVERAGES)
    past: Array | None = term("list", "The fixings already made.", required=False)

    def __init__(
        self,
        strike: Numbers,
        maturity: Numbers,
        kind: Any = "call",
        dates: Numbers = None,
        average: str = "arithmetic",
        past: Numbers | None = None,
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.average = choice("average", average, _AVERAGES)
        fixings = None if past is None else number("past", past, above=0)
        if fixings is not None and fixings.ndim != 1:
            raise ValueError(f"past must be a list of the fixings so far, got {show(fixings)}")
        self.past = fixings if fixings is not None and fixings.size else None
        if self.past is not None and (dates is None or (isinstance(dates, Number) and dates == 0)):
            dates = []
        self.dates = as_dates(dates, self.maturity, may_be_over=self.past is not None)

    @property
    def _features(self) -> tuple[str, ...]:
        return () if self.past is None else ("running trades",)

    def _remainder(self) -> Contract:
        if not are_over(self.dates):
            return self
        return Payment(self, self.payoff(self.average_of(jnp.zeros(0))))

    def average_of(self, spots: Array) -> Array:
        """The average of the past fixings and of one path's `spots` at the dates."""
        fixings = spots if self.past is None else jnp.concatenate([self.past, spots])
        return fixings.mean() if self.average == "arithmetic" else jnp.exp(jnp.log(fixings).mean())

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        past, passed = tuple(terms["past"] or ()), closes.passed(terms["dates"] or ())
        if closes.last < 0 and _are_those(past, passed, closes):
            passed = passed[len(past) :]
        past += tuple(map(closes.at, passed))
        return super()._rolled({**terms, "past": past or None}, closes)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        mean = fmean if terms["average"] == "arithmetic" else geometric_mean
        return exercised(terms, mean(terms["past"]), terms["strike"])


def _are_those(past: tuple[float, ...], passed: list[float], closes: Closes) -> bool:
    """Whether the fixings are of these dates, in a trade that lists its whole schedule."""
    if len(past) >= len(passed):
        return len(past) == len(passed)
    pairs = zip(past, map(closes.at, passed), strict=False)
    return all(math.isclose(*pair, rel_tol=_SAME_FIXING) for pair in pairs)
