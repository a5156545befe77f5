"""Options priced a row at a time, where a row has one maturity and so one transform."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from rsjax.contracts import Option
from rsjax.execution.tables import arrange
from rsjax.methods.base import Estimate
from rsjax.models import Model
from rsjax.transform.escrow import escrow, escrowed_spot


def table_terms(model: Model, contract: Option, spot: Array) -> tuple[Array, Array, Array, Array]:
    """A positive maturity of shape (rows,), and the strike, sign and spot in (rows, columns).

    Cash dividends are out of the strike and the spot, so the strike may be negative.
    """
    to_table, _ = arrange(contract.maturity, jnp.broadcast_shapes(contract.shape, spot.shape))
    maturity = to_table(jnp.where(contract.maturity == 0, 1.0, contract.maturity))[:, 0]
    strike, sign, start = map(
        to_table, (contract.strike, contract.sign, escrowed_spot(model, spot, contract.maturity))
    )
    if model.cash_dividends is not None:
        strike -= escrow(model, maturity, maturity)[:, None]
    return maturity, strike, sign, start


def on_table(
    price_table: Callable[[Array, Array, Array, Array], Estimate],
    model: Model,
    contract: Option,
    spot: Array,
) -> Estimate:
    """Price a contract by `price_table` of its `table_terms`."""
    shape = jnp.broadcast_shapes(contract.shape, spot.shape)
    if math.prod(shape) == 0:
        return Estimate(jnp.zeros(shape), jnp.zeros(shape))
    _, from_table = arrange(contract.maturity, shape)
    price, error = map(from_table, price_table(*table_terms(model, contract, spot)))
    expired = contract.maturity == 0
    return Estimate(jnp.where(expired, contract.payoff(spot), price), jnp.where(expired, 0, error))
