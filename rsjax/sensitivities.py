"""Greeks by automatic differentiation."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax import display
from rsjax.checks import Numbers
from rsjax.contracts import Contract
from rsjax.methods import Method
from rsjax.models import Model
from rsjax.models.model import shift_rate
from rsjax.pricing import checked_price, evaluate, set_up, vouch

if TYPE_CHECKING:
    import pandas as pd


class Greeks(NamedTuple):
    """Sensitivities per unit, not per point, each in the shape of the price.

    Vega, vanna and volga shift `sigma` in every regime, or the square root of `v0`. Theta is minus
    the derivative by maturity. Rho shifts the whole short rate in parallel. `parameters` is a
    `Model` of derivatives, whose leaves have the price's shape in front of their own.
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    vanna: Array
    volga: Array
    parameters: Model

    def table(self) -> "pd.DataFrame":
        """A DataFrame with a row for each price."""
        return display.result_table(self)

    def __repr__(self) -> str:
        return display.result_text(self)

    def _repr_html_(self) -> str | None:
        return display.result_html(self)


def greeks(model: Model, contract: Contract, spot: Numbers, method: Method | None = None) -> Greeks:
    """The price and its sensitivities, for any contract and method."""
    regime = getattr(model, "regime", None)
    method, model, spot = set_up(model, contract, spot, method)
    result, excess = _greeks(method, model, contract, spot)
    if isinstance(regime, int):
        result = result._replace(parameters=result.parameters._with(regime=regime))
    return vouch(result, excess, method)


@jax.jit
def _greeks(
    method: Method, model: Model, contract: Contract, spot: Array
) -> tuple[Greeks, Array | None]:
    """Forward mode throughout: there are few inputs and many prices.

    Each price depends on its own spot and maturity alone, so one shift of them all gives every
    price's derivative.
    """

    def shifted(market: Array, time: Array, rate: Array, model: Model) -> Array:
        moved = model._with(diffusion=model.diffusion.shift_volatility(market[1]))
        later = contract._postponed(time)
        return evaluate(method, shift_rate(moved, rate), later, spot + market[0]).price

    zero, market = jnp.zeros(()), jnp.zeros(2)
    first, parameters = jax.jacfwd(shifted, (0, 1, 2))(market, zero, zero, model), None
    second = jax.jacfwd(jax.jacfwd(shifted))(market, zero, zero, model)
    parameters = jax.jacfwd(lambda m: evaluate(method, m, contract, spot).price)(model)
    price, excess = checked_price(method, model, contract, spot)
    result = Greeks(
        price=price,
        delta=first[0][..., 0],
        gamma=second[..., 0, 0],
        vega=first[0][..., 1],
        theta=-first[1],
        rho=first[2],
        vanna=second[..., 0, 1],
        volga=second[..., 1, 1],
        parameters=parameters,
    )
    return result, excess
