"""Zero-coupon bonds, and options on them."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, number
from rsjax.contracts.base import Contract, Option
from rsjax.contracts.closes import Closes, Terms
from rsjax.contracts.terms import as_maturity, check_order, term


class BondOption(Option):
    """A European option on the zero-coupon bond that pays 1 at `bond_maturity`.

    >>> rs.BondOption(0.9, 1.0, "put", bond_maturity=5.0)
    BondOption(maturity=1, strike=0.9, kind='put', bond_maturity=5)
    """

    bond_maturity: Array = term("time", "When a bond option's bond pays.")
    needs_spot: ClassVar[bool] = False

    def __init__(
        self, strike: Numbers, maturity: Numbers, kind: Any = "call", bond_maturity: Numbers = None
    ) -> None:
        super().__init__(strike, maturity, kind)
        self.bond_maturity = number("bond_maturity", bond_maturity, at_least=0)
        check_order("maturity", self.maturity, "bond_maturity", self.bond_maturity)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        raise ValueError("it has expired, and what it paid depends on the price of its bond then")


class ZeroCouponBond(Contract):
    """Pays 1 at maturity.

    >>> model = rs.Model(rs.BlackScholes(0.2), rate=0.05)
    >>> print(f"{rs.price(model, rs.ZeroCouponBond(2.0), spot=1.0):.4f}")
    0.9048
    """

    needs_spot: ClassVar[bool] = False

    def __init__(self, maturity: Numbers) -> None:
        self.maturity = as_maturity(maturity)

    @property
    def notional(self) -> Array:
        """What it pays."""
        return jnp.ones(())

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        return 1.0


class Payment(ZeroCouponBond):
    """The `amount` that a `contract` pays at its maturity, where that is already known."""

    amount: Array = term("number", "What is paid.")

    def __init__(self, contract: Contract, amount: Array | float) -> None:
        self.maturity = contract.maturity
        self.amount = jnp.broadcast_to(jnp.asarray(amount, float), contract.shape)

    @property
    def notional(self) -> Array:
        return self.amount
