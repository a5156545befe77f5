"""An option on an average of fixings."""

from numbers import Number
from typing import Any

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, choice, number, show
from rsjax.contracts.base import Contract, Option
from rsjax.contracts.bonds import Payment
from rsjax.contracts.terms import are_over, as_dates, dates_term, term

_AVERAGES = ("arithmetic", "geometric")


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
