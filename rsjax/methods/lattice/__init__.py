"""The multinomial lattice of Costabile, Leccadito, Massabò and Russo (2014), section 4."""

import math
from functools import partial
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.checks import is_traced, whole
from rsjax._numerics.unknown import unknown_curvature
from rsjax.contracts import American, Contract, Knock, Touch
from rsjax.execution.batching import each
from rsjax.execution.compiling import jit
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.method import BATCH, OPTIONS, Backward
from rsjax.methods.lattice.branches import branches
from rsjax.methods.lattice.induction import induct
from rsjax.models import Model

MOST_STEPS = 200_000
_TOLERANCE, _TOUCH_TOLERANCE = 2.5e-3, 0.02


class Lattice(Backward):
    """A recombining lattice for European, American, Bermudan, barrier and touch options.

    Nodes are sigma sqrt(3 dt / 2) apart for the highest volatility, and serve every regime. In a
    step the price either jumps, with probability intensity * dt, or takes one of three branches
    that match the regime's variance and forward. A barrier is a layer of nodes. Prices converge at
    first order, and the error is estimated from a lattice with half the steps. A price whose error
    passes 0.0025 of the spot, or of the strike if that is larger, is flagged.

    Args:
        steps: the time steps. Too few for valid probabilities is a `ValueError` that says how
            many are needed, or under a JAX transformation a price of NaN.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0, rs.Lattice(500)):.2f}")
    7.83
    """

    steps: int = eqx.field(static=True)
    contracts = dict.fromkeys(OPTIONS, _TOLERANCE) | {Touch: _TOUCH_TOLERANCE}
    batching = Backward.batching._replace(mixes_dates=False)
    takes = ("cash dividends", "rebates", "running trades")

    def __init__(self, steps: int = 1000) -> None:
        self.steps = whole("steps", steps, at_least=1, at_most=MOST_STEPS)

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if reason := super().unsupported_reason(model, contract):
            return reason
        if isinstance(contract, Knock) and contract.dates is None:
            rule = "it needs a barrier that is watched continuously to lie on a layer of nodes"
            if all(level is not None for level in contract.levels):
                return f"{rule}, which two cannot"
            if model.cash_dividends is not None:
                return f"{rule}, but cash dividends move it"
        return None

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        dates = getattr(contract, "dates", None)
        count = 0 if dates is None else dates if isinstance(dates, int) else len(dates)
        if isinstance(contract, American) and model.cash_dividends is not None:
            count = len(model.cash_dividends.times)
        if self.steps < count:
            raise ValueError(
                f"steps must be at least {count:,}, one for each date, got {self.steps:,}"
            )
        if is_traced(model, contract, spot):
            return self, contract
        needed = self.steps
        while needed <= MOST_STEPS:
            factor = float(_growth(model, contract, spot, needed))
            if not factor > 1:
                break
            needed = math.ceil(min(needed * factor, MOST_STEPS + 1))
        if needed > MOST_STEPS:
            raise ValueError(
                f"steps would have to be above the limit of {MOST_STEPS:,} for the lattice's "
                f"probabilities to lie between 0 and 1, got {self.steps:,}: a volatility is too "
                "low for its drift, or jumps or switches are too frequent. Grid has no such limit"
            )
        if needed > self.steps:
            raise ValueError(
                f"steps must be at least {needed:,} for the lattice's probabilities to lie "
                f"between 0 and 1 under this model, got {self.steps:,}"
            )
        return self, contract

    def _value(self, model: Model, conditions: Conditions, start: Array) -> Array:
        price = induct(model, conditions, start[0], self.steps)
        deviation = _deviation(model, conditions, start[0], self.steps, price)
        if conditions.is_american:
            price += _unseen_boundary(model, conditions)
        return jnp.stack([price, deviation])[..., None]


def _deviation(
    model: Model, conditions: Conditions, start: Array, steps: int, price: Array
) -> Array:
    """The first-order error and a quarter more: from half the steps if they serve, else twice."""

    def gap(other: int) -> Array:
        return 1.25 * other / (other - steps) * (induct(model, conditions, start, other) - price)

    paid = model.cash_dividends
    dates = conditions.dates if conditions.dates is not None or paid is None else paid.times
    # Each date takes a step of its own, and the rest must outnumber them to shrink in proportion.
    if (half := steps // 2) < (1 if dates is None else 4 * len(dates)):
        return gap(2 * steps)
    is_valid = branches(model, conditions, half)[2] == 1
    return lax.cond(is_valid, partial(gap, half), partial(gap, 2 * steps))


def _unseen_boundary(model: Model, conditions: Conditions) -> Array:
    """A zero with no second derivative by what moves the exercise boundary from node to node."""
    # The strike is the unit, so without dividends it only picks where the values are read.
    amounts = None if model.cash_dividends is None else conditions.strike
    return unknown_curvature((model._with(regime=None), conditions.maturity, amounts))


@partial(jit, static="steps")
def _growth(model: Model, contract: Contract, spot: Array, steps: int) -> Array:
    """By what factor the steps must grow to serve every option."""
    conditions = Conditions.of(model, contract, spot)
    return each(lambda one: branches(model, one, steps)[2], conditions, BATCH).max(initial=1)
