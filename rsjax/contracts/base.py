"""What every contract has. Its array terms broadcast against each other and the spot."""

import functools
from typing import Any, ClassVar, dataclass_transform

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, broadcast_shape, kind_sign, number, show
from rsjax._core.dated import Dated
from rsjax.contracts.closes import Closes, Rolled, Terms
from rsjax.contracts.terms import as_kind, as_maturity, dates_term, term, terms_of


@dataclass_transform(field_specifiers=(term, dates_term, eqx.field))
class _HasTerms(Dated):
    """Tells type checkers that `term` declares a field and gives it no default."""


class Contract(_HasTerms):
    """Something that can be priced. Times are in years from today."""

    maturity: Array = term("time", "Maturities, in years.")
    # The time that has passed since a count of dates was laid out.
    _elapsed: Array | None = eqx.field(init=False, default=None)

    needs_spot: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the prices, before the spot is broadcast in."""
        terms = {name: getattr(self, name) for name in _broadcasting(type(self))}
        return broadcast_shape(**{name: x for name, x in terms.items() if hasattr(x, "shape")})

    @property
    def _features(self) -> tuple[str, ...]:
        """What a method must say that it `takes`, lest it price the contract without."""
        return ()

    def __check_init__(self) -> None:
        _ = self.shape

    def _check_spot(self, spot: Array) -> None:
        """Refuse a spot that contradicts the terms."""

    def _remainder(self) -> "Contract":
        """What is priced: the contract itself or, once its dates are over, a simpler one."""
        return self

    def _dates(self) -> dict[str, Array]:
        names = (name for name, x in terms_of(self).items() if x.form in ("time", "dates"))
        return {name: x for name in names if hasattr(x := getattr(self, name), "shape")}

    def _remembered(self, before: np.ndarray, spot: np.ndarray) -> dict[str, Any]:
        """The terms that record a move of the spot, now, from `before`. All are in NumPy."""
        return {}

    @classmethod
    def _rolled(cls, terms: Terms, closes: Closes) -> Rolled:
        """What has become of one trade. By default, it only pays at its maturity."""
        if not closes.has_passed(maturity := terms["maturity"]):
            return Rolled(terms)
        return Rolled(None, [(maturity, "expiry", cls._final(terms, closes))])

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        """What it pays at its maturity, by terms that record all that came before."""
        raise ValueError(f"a {cls.__name__} cannot be settled by the closes of the underlying")


@functools.cache
def _broadcasting(kind: Any) -> tuple[str, ...]:
    return tuple(name for name, declared in terms_of(kind).items() if declared.broadcasts)


class Option(Contract):
    """A call or a put. `kind` is "call", "put" or an array of them, kept as +1 and -1."""

    strike: Array = term("number", "Strikes.")
    kind: str | Array = term("kind", "call (the default), put or both.", choices=("call", "put"))

    def __init__(self, strike: Numbers, maturity: Numbers, kind: Any = "call") -> None:
        self.strike = number("strike", strike, at_least=0)
        self.maturity = as_maturity(maturity)
        self.kind = as_kind(kind)

    @property
    def sign(self) -> Array:
        """+1 for a call and -1 for a put."""
        return kind_sign(self.kind)

    def payoff(self, underlying: Array) -> Array:
        """What exercise pays."""
        return jnp.maximum(self.sign * (underlying - self.strike), 0)

    @classmethod
    def _final(cls, terms: Terms, closes: Closes) -> float:
        return exercised(terms, closes.at(terms["maturity"]), terms["strike"])


def exercised(terms: Terms, underlying: float, strike: float) -> float:
    """What one trade's exercise pays."""
    return max(underlying - strike if terms["kind"] == "call" else strike - underlying, 0.0)


def schedule(contract: Any) -> Array:
    """The times of the contract's dates, on a last axis after its maturity's shape.

    A book's batch may list a row of dates for each maturity.
    As a contract ages, counted dates keep their distances, so only the first interval shrinks.
    """
    dates, maturity, elapsed = contract.dates, contract.maturity, contract._elapsed
    if not isinstance(dates, int):
        return jnp.broadcast_to(dates, maturity.shape + dates.shape[-1:])
    shares = jnp.arange(1, dates + 1) / dates
    times = maturity[..., None] * shares
    return times if elapsed is None else times - elapsed * (1 - shares)


def check_contract(contract: Any) -> None:
    """Refuse what is no contract, and a subclass whose own `payoff` the methods would not see."""
    if not isinstance(contract, Contract):
        raise ValueError(f"contract must be a contract such as European, got {show(contract)}")
    for kind in type(contract).__mro__:
        if "payoff" in vars(kind) and not kind.__module__.startswith("rsjax."):
            raise ValueError(
                f"{kind.__name__} overrides payoff, but the methods price each contract by its "
                "terms and would ignore that: write it as a PathPayoff(payoff, maturity, dates)"
            )
