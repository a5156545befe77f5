"""The derivatives of a grid's prices, with no more solutions than they need.

The spot only picks the point at which a solution is read. So delta and gamma are taken first and
alone, where differentiation can see that they need no solution of their own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rsjax.methods.base import Estimate
from rsjax.methods.shifts import Derivatives, Shifts

# Of vega over the volatility, which is the size of the terms that cancel in volga.
_VOLGA_NOISE = 0.01


def derivatives(
    shifted: Callable[[Shifts], tuple[Array, Estimate]], shifts: Shifts
) -> tuple[Estimate, Derivatives]:
    """`shifted` gives the prices above their deviations, and the result."""

    def by_spot(volatility: Array) -> tuple[Array, Array, Array]:
        moved = shifts._replace(volatility=volatility, model=None)
        return _series(lambda spot: shifted(moved._replace(spot=spot))[0])

    def others(time: Array, rate: Array, model: Any) -> tuple[Array, Estimate]:
        return shifted(shifts._replace(time=time, rate=rate, model=model))

    (_, delta, gamma), (vega, vanna, _), (volga, _, _) = _series(by_spot)
    slopes, result = jax.jacfwd(others, (0, 1, 2), has_aux=True)(*shifts[2:])
    return result, Derivatives(Shifts(delta, vega, *slopes), gamma, vanna, volga)


def with_volga_noise(found: Derivatives, volatility: Array) -> Derivatives:
    """An exercise boundary's place in its cell moves volga, at times alike on every level."""
    noise = _VOLGA_NOISE * found.slopes.volatility[:1] / jnp.maximum(volatility, 1e-3)
    return found._replace(volga=jnp.concatenate([found.volga, noise]))


def _series(function: Callable[[Array], Any]) -> tuple[Any, Any, Any]:
    """The function's value at zero, and its first two derivatives there."""
    zero, one = (jnp.zeros(()),), (jnp.ones(()),)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(function, (x,), one), zero, one)
    return value, slope, bend
