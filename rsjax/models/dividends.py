"""Dividends of a known amount, on known dates."""

from typing import Self

import equinox as eqx
from jax import Array

from rsjax._core.checks import Numbers, check_increasing, choice, number, show
from rsjax._core.dated import Dated

ESCROWS = ("maturity", "all")


class _Default(str):
    """An `escrow` that the user did not choose, so that local leverage may."""


_MATURITY = _Default("maturity")


class CashDividends(Dated):
    """The `amounts` by which the price falls at the ex-dividend `times`, in years from today.

    They are escrowed: the price is the present value of those to come, plus a part that follows
    the model. At its own time, a dividend is already out of the price.

    With `escrow="maturity"`, a contract counts only the dividends up to its own maturity. With
    "all" it counts the later ones too, so that every maturity sees one process. Local leverage
    needs that: a model with it takes "all" where `escrow` is left out, and refuses "maturity".

    >>> paying = rs.CashDividends(times=[0.25, 0.75], amounts=[1.5, 1.5])
    >>> model = rs.Model(rs.BlackScholes(0.2), cash_dividends=paying)
    >>> print(f"{rs.price(model, rs.European(0, 0.5), 100.0):.2f}")
    98.50
    """

    times: Array
    amounts: Array
    escrow: str = eqx.field(static=True)

    def __init__(self, times: Numbers, amounts: Numbers, escrow: str = _MATURITY) -> None:
        self.escrow = (
            escrow
            if isinstance(escrow, _Default)
            else choice("cash_dividends.escrow", escrow, ESCROWS)
        )
        hint = ": a dividend that has gone ex is already out of the spot"
        when = number("cash_dividends.times", times, above=0, hint=hint)
        paid = number("cash_dividends.amounts", amounts, at_least=0)
        if when.ndim > 1 or paid.ndim > 1 or when.size != paid.size:
            raise ValueError(
                "cash_dividends must have a list of times and one amount for each, "
                f"got {show(when)} and {show(paid)}"
            )
        self.times, self.amounts = (x if x.ndim else x[None] for x in (when, paid))
        check_increasing("cash_dividends.times", self.times)

    def _dates(self) -> dict[str, Array]:
        return {"times": self.times}

    def _under_local_leverage(self) -> Self:
        if self.escrow != "all" and not isinstance(self.escrow, _Default):
            raise ValueError(
                'local leverage needs cash_dividends with escrow="all", since it describes one '
                f"process for every maturity, got {self.escrow!r}"
            )
        return self._with(escrow="all")


def all_escrowed(paid: CashDividends | None) -> CashDividends | None:
    """The same dividends in one process for every maturity, which is what a fit describes."""
    return paid if paid is None or paid.escrow == "all" else paid._with(escrow="all")
