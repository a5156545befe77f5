"""A step of the price under local leverage, dS / S = sigma L(t, S) dW.

Platen's explicit scheme (Kloeden and Platen 1992, "Numerical solution of stochastic differential
equations", section 15.1) reads L at the log price x, and at x +/- s for the step's deviation s:

    mean L = (L+ + 2 L + L-) / 4,    slope = (L+ - L-) / (2 s mean L),    V = (sigma mean L)^2 dt,
    x' = x + sqrt(V) Z + slope V (Z^2 - 1) / 2 - the constant that keeps the martingale.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from rsjax.execution.kernels import keep
from rsjax.models import Model
from rsjax.models.equation import DiffusionStep
from rsjax.models.leverage import Leverage
from rsjax.models.schemes import root, second_order_term, skewed_growth

_NODES = 1024


def is_local(model: Model) -> bool:
    return model.leverage is not None and model.leverage.kind == "local"


def interpolate(table: Array, place: Array, length: int, row: Array | int = 0) -> Array:
    """Linearly, at a `place` below `length` in one of the rows that `table` lays end to end."""
    place = keep(place)  # Or XLA would work it out again in each look-up, unvectorised.
    cell = jnp.minimum(place.astype(jnp.int32), length - 2)
    left, right = (
        table.at[row * length + cell + x].get(mode="clip", wrap_negative_indices=False)
        for x in (0, 1)
    )
    return left + (place - cell) * (right - left)


class LeverageTable(NamedTuple):
    """L in each period, at equal steps of the log price: quicker to read than its cubic."""

    lowest: Array
    density: Array
    values: Array

    @classmethod
    def of(cls, leverage: Leverage) -> Self:
        assert leverage.spots is not None
        knots = jnp.broadcast_to(jnp.log(leverage.spots), leverage.values.shape)
        lowest, density = knots[:, 0], (_NODES - 1) / (knots[:, -1] - knots[:, 0])
        nodes = lowest[:, None] + jnp.arange(_NODES) / density[:, None]
        logs = leverage._log(jnp.arange(len(knots))[:, None], nodes)
        return cls(lowest, density, jnp.exp(logs).ravel())

    def at(self, period: Array, log_price: Array) -> Array:
        place = jnp.clip((log_price - self.lowest[period]) * self.density[period], 0, _NODES - 1)
        return interpolate(self.values, place, _NODES, period.astype(jnp.int32))

    def over_step(self, period: Array, log_price: Array, variance: Array) -> tuple[Array, Array]:
        """The squared mean L, and the slope, for a step of this `variance` before leverage."""
        here = self.at(period, log_price)
        reach = here * jnp.sqrt(variance + 1e-8)
        above, below = (self.at(period, log_price + x) for x in (reach, -reach))
        # The table's straight pieces have no second derivative of their own.
        convexity = second_order_term(log_price, (above - 2 * here + below) / reach**2)
        mean = (above + 2 * here + below) / 4 + convexity
        return mean**2, (above - below) / (2 * reach * mean)


def skewed_step(
    state: Array, variance: Array, slope: Array, normal: Array, undrawn: Array | float
) -> DiffusionStep:
    drawn = (1 - undrawn) * variance
    growth = skewed_growth(root(drawn), slope * drawn / 2, normal)
    return DiffusionStep(state, growth, undrawn * variance, variance, 2 * slope * variance)
