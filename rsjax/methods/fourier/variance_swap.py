"""A variance swap is linear in the sum of squared returns, so it needs only that sum's mean."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.contracts import VarianceSwap, schedule
from rsjax.methods.base import Priced
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.realised_variance import realised_variance

# The rounding of the matrix exponentials, in units of the last place.
_ROUNDING = 100


def price_variance_swaps(model: Model, swap: VarianceSwap, spot: Array) -> Priced:
    shape = swap.maturity.shape
    dates = None if swap.dates is None else schedule(swap).reshape(swap.maturity.size, -1)
    with_offset = partial(realised_variance, model, swap.maturity.ravel(), dates)
    if swap.last_fixing is None:
        total, deviations = with_offset()
        total = total.reshape(shape)
    else:  # The sum is a quadratic in an offset, whose slope is twice the first return's mean.
        (total, offset), (deviations, _) = jax.vmap(with_offset)(jnp.arange(2.0))
        first = (offset - total - 1).reshape(shape) / 2
        total = total.reshape(shape) + swap.since_last_fixing(spot, first)
    market = forwards(model, swap.maturity)
    bond = jnp.exp(market.bond)
    price = bond * swap.payoff(total)
    gaps = jax.vmap(lambda gap: bond * swap.payoff(total + gap.reshape(shape)) - price, 1)(
        deviations
    )
    size = jnp.abs(price) + bond * swap.strike
    error = jnp.linalg.norm(lax.stop_gradient(gaps), axis=0)
    error += size * (market.error + _ROUNDING * el.precision().eps)
    return Priced(price, lax.stop_gradient(error), gaps)
