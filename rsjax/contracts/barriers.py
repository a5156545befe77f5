"""Contracts that are knocked out or in when the spot reaches a level."""

from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, choice, number
from rsjax._core.pytree import Count
from rsjax.contracts.base import Contract, Option
from rsjax.contracts.bonds import Payment
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import (
    are_over,
    as_dates,
    as_flag,
    as_maturity,
    dates_term,
    require,
    starts_today,
    term,
)
from rsjax.contracts.vanilla import european_at

KNOCKS = ("down-and-out", "down-and-in", "up-and-out", "up-and-in")
_IN_OR_OUT = ("out", "in")
_REBATE = "What a knock-out pays when it is hit, or a knock-in at maturity if it never is."
_HIT = "The barrier was hit before today."


class Knock:
    """What barriers and touches share. The levels are watched at `dates` alone, or always.

    A knock-out pays its `payoff` at maturity unless a level is reached, and then its `rebate` at
    once. A knock-in pays its `payoff` if a level is reached, and else its `rebate` at maturity.
    One that is `hit` reached a level before today, so any rebate has been paid already.
    """

    if TYPE_CHECKING:
        knock: str
        hit: bool
        maturity: Array
        dates: int | Array | None
        rebate: int | Array

    @property
    def levels(self) -> tuple[Array | None, Array | None]:
        """The lower and the upper level."""
        return self._levels_of(vars(self))

    @property
    def is_out(self) -> bool:
        return self.knock.endswith("out")

    @property
    def has_rebate(self) -> bool:
        """Whether there may be a rebate to come. It is known before compilation."""
        return not (self.hit or isinstance(self.rebate, int))

    def is_knocked(self, spot: Array) -> Array:
        """Whether a level was reached before today, or is watched today and reached by `spot`."""
        lower, upper = self.levels
        reached: Any = (lower is not None and spot <= lower) | (upper is not None and spot >= upper)
        if self.dates is not None:
            reached &= starts_today(self.dates, self.maturity)
        return reached | self.hit

    def _remainder(self: Any) -> Contract:
        if not are_over(self.dates):
            return self
        if self.is_out == self.hit:  # It was knocked out, or can no longer be knocked in.
            return Payment(self, 0 if self.hit else self.rebate)
        return european_at(self.strike, self) if isinstance(self, Option) else Payment(self, 1)

    @classmethod
    def _rolled(cls: Any, terms: Terms, closes: Closes) -> Rolled:
        (lower, upper), is_out = cls._levels_of(terms), terms["knock"].endswith("out")
        maturity, rebate, is_hit = terms["maturity"], terms.get("rebate", 0), terms["hit"]
        for time in () if is_hit else closes.watched(terms["dates"], maturity):
            if is_hit := not (lower or 0) < closes.at(time) < (upper or np.inf):
                if is_out:
                    return Rolled(None, [(time, "knock-out", rebate)])
                break
        if not closes.has_passed(maturity):
            return Rolled({**terms, "hit": is_hit})
        lapsed = 0.0 if is_hit else rebate
        return Rolled(
            None, [(maturity, "expiry", lapsed if is_out == is_hit else cls._final(terms, closes))]
        )

    @classmethod
    def _levels_of(cls, terms: Terms) -> tuple[Any, Any]:
        return terms["lower"], terms["upper"]


class Barrier(Knock, Option):
    """A European option that is knocked out or in when the spot reaches `barrier`.

    `knock` is "down-and-out", "down-and-in", "up-and-out" or "up-and-in". The barrier is watched
    at `dates` alone, so today only if 0 is one of them, or without them continuously. A knock-out
    pays the `rebate` when it is hit, and a knock-in at maturity if it never was. With `hit=True`,
    it was hit before today.

    >>> rs.Barrier(100, 1.0, "call", barrier=120, knock="up-and-out", rebate=[0, 3]).shape
    (2,)
    """

    barrier: Array = term("number", "Barrier levels.")
    knock: str = term("word", "What reaching a level does.", choices=KNOCKS)
    dates: int | Array | None = dates_term(required=False)
    rebate: int | Array = term("number", _REBATE, required=False)
    hit: bool = term("flag", _HIT, required=False)

    def __init__(
        self,
        strike: Numbers,
        maturity: Numbers,
        kind: Any = "call",
        barrier: Numbers = None,
        knock: str | None = None,
        dates: Numbers | None = None,
        rebate: Numbers = 0,
        *,
        hit: bool = False,
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.barrier = number("barrier", barrier, above=0)
        self.knock = choice("knock", knock, KNOCKS)
        self.dates = None if dates is None else as_dates(dates, self.maturity, may_be_over=True)
        self.rebate, self.hit = _rebate(rebate), as_flag("hit", hit)

    @property
    def _features(self) -> tuple[str, ...]:
        return ("running trades",) if self.hit else ("rebates",) if self.has_rebate else ()

    @classmethod
    def _levels_of(cls, terms: Terms) -> tuple[Any, Any]:
        level = terms["barrier"]
        return (level, None) if terms["knock"].startswith("down") else (None, level)


class DoubleBarrier(Knock, Option):
    """A European option that is knocked "out" or "in" when the spot reaches `lower` or `upper`.

    `dates`, `rebate` and `hit` are as for a `Barrier`.

    >>> rs.DoubleBarrier(100, 1.0, "call", lower=85, upper=[115, 125], knock="out").shape
    (2,)
    """

    lower: Array = term("number", "Lower barrier levels.")
    upper: Array = term("number", "Upper barrier levels.")
    knock: str = term("word", "What reaching a level does.", choices=_IN_OR_OUT)
    dates: int | Array | None = dates_term(required=False)
    rebate: int | Array = term("number", _REBATE, required=False)
    hit: bool = term("flag", _HIT, required=False)

    def __init__(
        self,
        strike: Numbers,
        maturity: Numbers,
        kind: Any = "call",
        lower: Numbers = None,
        upper: Numbers = None,
        knock: str | None = None,
        dates: Numbers | None = None,
        rebate: Numbers = 0,
        *,
        hit: bool = False,
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.lower, self.upper = number("lower", lower, above=0), number("upper", upper, above=0)
        _check_levels(self.lower, self.upper)
        self.knock = choice("knock", knock, _IN_OR_OUT)
        self.dates = None if dates is None else as_dates(dates, self.maturity, may_be_over=True)
        self.rebate, self.hit = _rebate(rebate), as_flag("hit", hit)


class Touch(Knock, Contract):
    """Pays 1 at maturity if the spot has reached `lower` or `upper`, or with "out" if it has not.

    Either level may be left out. `dates` and `hit` are as for a `Barrier`.

    >>> rs.Touch(0.5, lower=85, upper=115, knock="out", dates=126)
    Touch(maturity=0.5, lower=85, upper=115, knock='out', dates=126, hit=False)
    """

    lower: Array | None = term("number", "Lower barrier levels.", required=False)
    upper: Array | None = term("number", "Upper barrier levels.", required=False)
    knock: str = term("word", "What reaching a level does.", required=False, choices=_IN_OR_OUT)
    dates: int | Array | None = dates_term(required=False)
    hit: bool = term("flag", _HIT, required=False)
    rebate: ClassVar[int] = 0  # type: ignore[misc]

    def __init__(
        self,
        maturity: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        knock: str = "in",
        dates: Numbers | None = None,
        *,
        hit: bool = False,
    ) -> None:
        if lower is None and upper is None:
            raise ValueError("a touch needs a lower level, an upper one, or both")
        self.maturity = as_maturity(maturity)
        self.lower = None if lower is None else number("lower", lower, above=0)
        self.upper = None if upper is None else number("upper", upper, above=0)
        _check_levels(self.lower, self.upper)
        self.knock = choice("knock", knock, _IN_OR_OUT)
        self.dates = None if dates is None else as_dates(dates, self.maturity, may_be_over=True)
        self.hit = as_flag("hit", hit)

    def payoff(self, underlying: Array) -> Array:
        """What it pays if the levels let it."""
        return jnp.ones_like(underlying, float)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        return 1.0


def _rebate(value: Numbers) -> int | Array:
    # A plain 0 is structure, so that an option with no rebate compiles nothing for one.
    return Count(0) if type(value) in (int, Count) and value == 0 else number("rebate", value)


def _check_levels(lower: Array | None, upper: Array | None) -> None:
    if lower is not None and upper is not None:
        require("lower must be below upper", np.less, lower=lower, upper=upper)
