"""Contracts whose payoff the user writes, as a JAX function of one path's spots."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, show
from rsjax.contracts.base import Contract
from rsjax.contracts.bonds import ZeroCouponBond
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import as_dates, as_maturity, dates_term, term

Payoff = Callable[[Array], Array]


class _OwnPayoff(Contract):
    payoff: Payoff = term("function", "A JAX function of one path's spots at the dates.")
    dates: int | Array = dates_term()

    def __init__(self, payoff: Payoff, maturity: Numbers, dates: Numbers) -> None:
        if not callable(payoff):
            raise ValueError(f"payoff must be a function of one path's spots, got {show(payoff)}")
        self.payoff = payoff
        self.maturity = as_maturity(maturity)
        self.dates = as_dates(dates, self.maturity)


class PathPayoff(_OwnPayoff):
    """Pays `payoff(spots)` at maturity: a JAX function of one path's spots at `dates`.

    >>> days_above = rs.PathPayoff(lambda spots: jnp.sum(spots > 100), 1.0, dates=252)
    >>> print(days_above.payoff(jnp.array([99, 101, 102])))
    2
    """

    __init__ = _OwnPayoff.__init__

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        seen, maturity = tuple(map(closes.at, closes.passed(terms["dates"]))), terms["maturity"]
        if len(seen) < len(terms["dates"]):
            return Rolled({**terms, "payoff": _After(terms["payoff"], seen)} if seen else terms)
        amount = float(terms["payoff"](jnp.array(seen)))
        if closes.has_passed(maturity):
            return Rolled(None, [(maturity, "expiry", amount)])
        return Rolled({"maturity": maturity}, kind=ZeroCouponBond, scale=amount)


class CashFlows(_OwnPayoff):
    """Pays on each of its `dates` the amount that `payoff(spots)` gives for that date.

    `payoff` is a JAX function from one path's spots at the dates to as many amounts. Each is
    discounted from its own date along its own path, and should depend on no later spot.

    >>> coupons = rs.CashFlows(lambda spots: 0.02 * (spots >= 80), 1.0, dates=4)
    >>> print(coupons.payoff(jnp.array([90, 75, 85, 100])))
    [0.02 0.   0.02 0.02]
    """

    def __init__(self, payoff: Payoff, maturity: Numbers, dates: Numbers) -> None:
        super().__init__(payoff, maturity, dates)
        count = self.dates if isinstance(self.dates, int) else len(self.dates)
        amounts = jax.eval_shape(
            lambda spots: jnp.asarray(payoff(spots)),
            jax.ShapeDtypeStruct((count,), jnp.result_type(float)),
        )
        if amounts.shape != (count,):
            raise ValueError(
                f"payoff must give one amount for each of the {count} dates, got the shape "
                f"{amounts.shape}: for one amount at maturity, use PathPayoff"
            )

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        passed = closes.passed(terms["dates"])
        seen, left = tuple(map(closes.at, passed)), len(terms["dates"]) - len(passed)
        if not seen:
            return Rolled(terms)
        amounts = terms["payoff"](jnp.array(seen + seen[-1:] * left)).tolist()
        paid = [(time, "cash flow", float(x)) for time, x in zip(passed, amounts, strict=False)]
        later = {**terms, "payoff": _After(terms["payoff"], seen, skipped=len(seen))}
        return Rolled(later if left else None, paid)


@dataclass(frozen=True)
class _After:
    """A payoff of the spots that are to come, once some have been `seen`."""

    payoff: Payoff
    seen: tuple[float, ...]
    skipped: int = 0
    """How many of its amounts have been paid."""

    def __call__(self, spots: Array) -> Array:
        amounts = self.payoff(jnp.concatenate([jnp.array(self.seen), spots]))
        return jnp.asarray(amounts)[self.skipped :] if self.skipped else amounts
