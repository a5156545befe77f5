"""Options that pay on the spot at one time: at maturity, or when the holder chooses."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, number
from rsjax.contracts.base import Contract, Option
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import are_over, as_dates, check_order, dates_term, term


class European(Option):
    """Pays the excess of the spot over the strike at maturity, or for a put the shortfall.

    >>> rs.European(strike=[90, 100, 110], maturity=[[0.5], [1.0]], kind="put").shape
    (2, 3)
    """

    __init__ = Option.__init__  # Or type checkers would make one up from the fields.


def european_at(strike: Array, option: Option) -> European:
    """The European option with this strike, and the maturity, kind and shape of `option`."""
    return European(jnp.broadcast_to(strike, option.shape), option.maturity)._with(kind=option.kind)


class Digital(Option):
    """Pays 1 at maturity if the spot ends above the strike, or for a put at or below it.

    >>> print(rs.Digital(100, 1.0, "put").payoff(np.array([99, 100, 101])))
    [1. 1. 0.]
    """

    __init__ = Option.__init__

    def payoff(self, underlying: Array) -> Array:
        return ((underlying > self.strike) == (self.sign > 0)).astype(float)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        return float((closes.at(terms["maturity"]) > terms["strike"]) == (terms["kind"] == "call"))


class American(Option):
    """May be exercised at any time up to maturity.

    >>> rs.American(100, 1.0, "put")
    American(maturity=1, strike=100, kind='put')
    """

    __init__ = Option.__init__


class Bermudan(Option):
    """May be exercised at `dates` and at maturity.

    `dates` is a count of equal steps up to maturity, or the times.

    >>> rs.Bermudan(100, 1.0, "put", dates=[0.25, 0.5])
    Bermudan(maturity=1, strike=100, kind='put', dates=[0.25, 0.5])
    """

    dates: int | Array = dates_term()

    def __init__(
        self, strike: Numbers, maturity: Numbers, kind: Any = "call", dates: Numbers = None
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.dates = as_dates(dates, self.maturity, may_be_over=True)

    def _remainder(self) -> Contract:
        return european_at(self.strike, self) if are_over(self.dates) else self


class ForwardStart(Option):
    """A European option whose strike is the fraction `strike` of the spot at `start`.

    >>> rs.ForwardStart(1.1, 1.0, start=0.25)
    ForwardStart(maturity=1, strike=1.1, kind='call', start=0.25)
    """

    start: Array = term("time", "When a forward start is struck.")

    def __init__(
        self, strike: Numbers, maturity: Numbers, kind: Any = "call", start: Numbers = None
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.start = number("start", start, at_least=0)
        check_order("start", self.start, "maturity", self.maturity)

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        if not closes.has_passed(terms["start"]):
            return Rolled(terms)
        struck = {name: terms[name] for name in ("maturity", "kind")}
        struck["strike"] = terms["strike"] * closes.at(terms["start"])
        return European._rolled(struck, closes)._replace(kind=European)
