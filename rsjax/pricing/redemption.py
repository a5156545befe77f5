"""When an autocallable is redeemed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, show
from rsjax.contracts import Autocallable, schedule
from rsjax.execution.maturities import by_maturity
from rsjax.methods.monte_carlo import MonteCarlo
from rsjax.methods.monte_carlo.dates import Dates
from rsjax.methods.monte_carlo.payoffs.autocallable import REDEMPTION
from rsjax.models import Model
from rsjax.pricing.prices import set_up


class Redemption(NamedTuple):
    """When a note ends, under the pricing measure. Dates are on a last axis, after the prices'.

    >>> note = rs.Autocallable(1, 2, 100, autocall=1, coupon=0.02, coupon_barrier=0.8, knock_in=0.7)
    >>> found = rs.redemption(rs.Model(rs.BlackScholes(0.2)), note, 100.0)
    >>> print(found.dates, f"{found.life:.2f}")
    [0.5 1. ] 0.76
    """

    dates: Array
    chance: Array
    """Of being redeemed on each date. The last is that of running to maturity, so they sum to 1."""
    chance_error: Array
    life: Array
    """The expected time to redemption, in years."""
    life_error: Array


def redemption(
    model: Model, contract: Autocallable, spot: Numbers, method: MonteCarlo | None = None
) -> Redemption:
    """The chance that an autocallable is redeemed on each date, and its expected life, with errors.

    >>> note = rs.Autocallable(1, 2, 100, autocall=1, coupon=0.02, coupon_barrier=0.8, knock_in=0.7)
    >>> print(rs.redemption(rs.Model(rs.BlackScholes(0.2)), note, 100.0).chance.round(2))
    [0.47 0.53]
    """
    if not isinstance(contract, Autocallable):
        raise ValueError(f"contract must be an Autocallable, got {show(contract)}")
    if not isinstance(method, MonteCarlo | None):
        raise ValueError(f"method must be a MonteCarlo, got {show(method)}")
    checked, model, spot = set_up(model, contract, spot, method or MonteCarlo())

    def alone(*given: Any) -> Redemption:
        return _redemption(checked.prepare(*given)[0], *given)

    return by_maturity(alone, model, contract, spot)


@jax.jit
def _redemption(method: MonteCarlo, model: Model, note: Autocallable, spot: Array) -> Redemption:
    run = method.run._with(product=REDEMPTION)
    inputs = model, note._with(dates=Dates.of(note.dates, None)), spot
    found = run.marked(run.price(*inputs), *inputs).estimate
    value, error = (jnp.moveaxis(x, 0, -1) for x in found)
    dates = jnp.broadcast_to(schedule(note), value[..., :-1].shape)
    return Redemption(dates, value[..., :-1], error[..., :-1], value[..., -1], error[..., -1])
