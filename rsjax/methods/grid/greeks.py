"""The derivatives of a grid's prices, with no more solutions than they need.

The spot only picks the point at which a solution is read. So delta and gamma are taken first and
alone, where differentiation can see that they need no solution of their own.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from rsjax.greeks.automatic import series
from rsjax.greeks.table import By, Shifts

# Of vega over the volatility, which is the size of the terms that cancel in volga.
_VOLGA_NOISE = 0.01


def by_spot_and_volatility(rows: Callable[[Shifts], Array]) -> dict[By, Array]:
    """The first and second derivatives of the prices above their deviations."""
    zero = jnp.zeros(())

    def by_spot(volatility: Array) -> tuple[Array, Array, Array]:
        return series(lambda spot: rows(Shifts(spot, volatility)), zero)

    (_, delta, gamma), (vega, vanna, _), (volga, _, _) = series(by_spot, zero)
    return {
        ("spot",): delta,
        ("spot", "spot"): gamma,
        ("volatility",): vega,
        ("spot", "volatility"): vanna,
        ("volatility", "volatility"): volga,
    }


def with_volga_noise(found: dict[By, Array], volatility: Array) -> dict[By, Array]:
    """An exercise boundary's place in its cell moves volga, at times alike on every level."""
    noise = _VOLGA_NOISE * found["volatility",][:1] / jnp.maximum(volatility, 1e-3)
    twice = "volatility", "volatility"
    return found | {twice: jnp.concatenate([found[twice], noise])}
