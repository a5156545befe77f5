"""What `Grid` and `Lattice` share about contracts: each option is valued alone, in plain units."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from rsjax.contracts import (
    American,
    Barrier,
    Bermudan,
    DoubleBarrier,
    European,
    Knock,
    Option,
)
from rsjax.execution.batching import each
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.base import Priced
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow, escrowed_spot

Result = TypeVar("Result")

# An accelerator values at most this many options side by side.
BATCH = 256
OPTIONS = European, American, Bermudan, Barrier, DoubleBarrier


class Valuation(NamedTuple):
    """Prices, and along a further first axis the signed parts of their error."""

    price: Array
    deviations: Array

    @classmethod
    def of(cls, price: Array, error: Array) -> "Valuation":
        return cls(price, lax.stop_gradient(error)[None])

    def priced(self, share: float, contract: Any, spot: Array) -> Priced:
        """With a tolerance of this share of the spot or the strike, or of the 1 of a touch."""
        error = jnp.linalg.norm(lax.stop_gradient(self.deviations), axis=0)
        unit = jnp.maximum(spot, contract.strike) if isinstance(contract, Option) else jnp.ones(())
        return Priced(self.price, error, self.deviations, share * unit)


Value = Callable[[Conditions, Array], Valuation]
"""Values one option in every regime, given today's x."""


def unsupported_reason(model: Model, factors: tuple[str, ...] = ()) -> str | None:
    """For a method whose state is the price, the regime and `factors`."""
    if model.jumps is not None and model.jumps.compound_poisson() is None:
        name = type(model.jumps).__name__
        return f"it needs finitely many jumps a year and their partial_moment, which {name} lacks"
    if others := [name for name in model.factors if name not in factors]:
        state = ", the ".join(("price", *factors))
        random = " and ".join(others)
        return f"it needs the {state} and the regime to be the whole state, with no random {random}"
    return None


def map_options(function: Callable[..., Result], *terms: Any, batch: int = BATCH) -> Result:
    """`function` of each option's `terms`, along a first axis."""
    return each(lambda own: function(*own), terms, batch)


def valuation(
    value: Value,
    vanilla: Callable[[European], Valuation],
    model: Model,
    contract: Any,
    spot: Array,
    batch: int = BATCH,
) -> Valuation:
    """Prices of `OPTIONS` and touches. `vanilla` prices what a knock-in turns into."""
    if not isinstance(contract, Knock) or contract.is_out:
        return _each(value, model, contract, spot, batch)
    if isinstance(contract, Option):
        terms = {name: getattr(contract, name) for name in ("strike", "maturity", "kind")}
        plain = vanilla(European(0.0, 0.0)._with(**terms))
    else:
        market = forwards(model, contract.maturity)  # type: ignore[attr-defined]
        plain = Valuation.of(jnp.exp(market.bond), market.error)
    return knock_in(plain, _each(value, model, contract, spot, batch), contract)


def knock_in(plain: Valuation, out: Valuation, contract: Knock) -> Valuation:
    """A knock-in is the plain option, less a knock-out that pays the payoff less the rebate."""
    price = plain.price - out.price
    rows = [jnp.broadcast_to(row, price.shape) for row in (*plain.deviations, *out.deviations)]
    floor = jnp.where(contract.rebate < 0, -jnp.inf, 0)
    return Valuation(jnp.where(price < floor, floor, price), jnp.stack(rows))


def _each(value: Value, model: Model, contract: Any, spot: Array, batch: int) -> Valuation:
    """With any barrier taken as knock-out. What happens today is settled here."""
    shape = jnp.broadcast_shapes(contract.shape, spot.shape)
    if math.prod(shape) == 0 or getattr(contract, "hit", False):
        return Valuation(jnp.zeros(shape), jnp.zeros((1, *shape)))
    conditions = Conditions.of(model, contract, spot)
    price, deviations = map_options(
        value, conditions, _start(model, conditions, spot, shape), batch=batch
    )
    unit = conditions.unit.reshape((*shape, 1))
    price = price.reshape((*shape, -1)) * unit
    deviations = deviations.swapaxes(0, 1).reshape((-1, *price.shape)) * unit

    payoff, floor = contract.payoff(spot), jnp.zeros(())
    if isinstance(contract, Knock):
        floor = jnp.where(contract.rebate * (1 if contract.is_out else -1) < 0, -jnp.inf, floor)
    elif conditions.is_american:
        floor = payoff
    elif conditions.dates is not None:
        floor = jnp.where(conditions.dates[:, 0].reshape(shape) == 0, payoff, 0)
    price = jnp.where(price < floor[..., None], floor[..., None], price)
    # The holder sees the regime at once, so the values in the regimes simply mix.
    price, deviations = price @ model.probabilities, deviations @ model.probabilities

    settled = contract.maturity == 0
    if isinstance(contract, Knock):
        knocked, rebate = contract.is_knocked(spot), contract.rebate
        ends = (rebate, payoff) if contract.is_out else (0, payoff - rebate)
        settled, payoff = settled | knocked, jnp.where(knocked, *ends)
    return Valuation(jnp.where(settled, payoff, price), jnp.where(settled, 0, deviations))


def _start(model: Model, conditions: Conditions, spot: Array, shape: tuple[int, ...]) -> Array:
    """Today's x for each option. Beyond a barrier there are no nodes, so a stand-in serves."""
    start = jnp.log(jnp.broadcast_to(escrowed_spot(model, spot), shape).ravel() / conditions.unit)
    if not conditions.is_bounded:
        return start
    held = None if model.cash_dividends is None else escrow(model, jnp.zeros(())) / conditions.unit
    lower, upper = conditions.edges(held)
    inset = jnp.minimum((upper - lower) / 2, 0.1)
    return jnp.where(start <= lower, lower + inset, jnp.where(start >= upper, upper - inset, start))
