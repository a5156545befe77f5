"""How far to move the market for a difference: far enough for little noise, and no farther.

Where each path's payoff is smooth, a narrow difference is its derivative. Elsewhere the variance of
a difference grows without limit as it narrows, so it spans a share of the scale on which the price
itself is curved.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.greeks.table import Shifts, ordinary_moves
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.block import Product
from rsjax.methods.monte_carlo.dates import observation_times
from rsjax.methods.monte_carlo.differences import Axis
from rsjax.methods.monte_carlo.errors import variance_rates
from rsjax.methods.monte_carlo.pool import Pool
from rsjax.methods.monte_carlo.timeline import steps_per_year
from rsjax.models import Model
from rsjax.models.levy import Levy
from rsjax.transform.escrow import escrowed_spot

# Wide bumps, as shares of the log return's standard deviation, the volatility and the time.
_SPOT, _VOLATILITY, _TIME = 0.15, 0.1, 0.04
# The least share of the variance that the Gaussian term needs, to smooth a payoff.
_SMOOTHING = 0.003


class Bumps(NamedTuple):
    size: Shifts
    """That of the spot is for each price. It is signed where the difference is one-sided."""
    scale: Shifts
    """The shifts over which the price changes its nature."""
    is_central: Array | None
    """For each price, whether the spot has room on both sides, if there are kinks."""
    is_narrow: Array
    """Whether all bumps are so narrow that differences of the second order will do."""
    likelihood: Array
    """For each price, a bump of the spot for a likelihood ratio."""
    is_diffusive: Array
    """Whether that ratio can be trusted."""

    def axis(self, name: str) -> Axis:
        sides = {"spot": True if self.is_central is None else self.is_central, "time": False}
        size, scale = getattr(self.size, name), getattr(self.scale, name)
        return Axis(name, size, scale, is_central=sides.get(name, True))


def smooths(model: Model, maturity: Array, spot: Array) -> Array:
    """Whether the Gaussian term is wide enough to smooth a payoff."""
    rates = variance_rates(model, maturity, spot)
    return rates.undrawn > _SMOOTHING * (rates.total + 1e-6)


def choose_bumps(product: Product, model: Model, contract: Any, spot: Array, times: Array) -> Bumps:
    """`times` are those at which the contract looks, along a first axis."""
    if isinstance(contract, Pool):
        return _common(model, contract, spot)
    variance, _, smoothing = variance_rates(model, contract.maturity, spot)
    volatility, is_diffusive = jnp.sqrt(variance + 1e-6), smooths(model, contract.maturity, spot)
    narrow = max(0.01, float(el.precision().eps) ** (1 / 6))

    def share(wide: float, is_smooth: Array | bool) -> Array:
        return jnp.where(product.is_smooth & is_smooth, min(narrow, wide), wide)

    life = jnp.where(times[-1] > 0, times[-1], 1e-6)
    first = jnp.minimum(jnp.where(times > 0, times, jnp.inf).min(axis=0), life)
    above, below = _room(product, contract, spot)
    horizon = life
    if product.is_curved_early:
        horizon = first
    elif len(times) > 1 and not product.is_smooth:
        count = contract.dates.count if product.monitoring.is_sequential else len(times)
        # A date that is close sets the scale, as does a kink, down to that of the first interval.
        to_kink = (jnp.minimum(above, below) / (4 * _SPOT * volatility * spot)) ** 2
        horizon = jnp.minimum(jnp.minimum(life, count * first), jnp.maximum(to_kink, 7 * first))
    sd = jnp.minimum(volatility * jnp.sqrt(horizon), 0.6)

    moving = escrowed_spot(model, spot)

    # Stay on the spot's own side of any kink.
    bump = share(_SPOT, is_diffusive) * sd * moving
    is_central = jnp.minimum(above, below) >= bump
    central = jnp.minimum(bump, jnp.minimum(above, below) / 2.01)
    one_sided = jnp.minimum(bump, jnp.maximum(above, below) / 4.01)

    def shortest(x: Array) -> Array:
        return jnp.where(times[-1] > 0, x, x.max()).min()

    # A square-root factor and a Levy law's sampler have no smooth derivative by time.
    is_steady = is_diffusive.all() & (not model.factors and not isinstance(model.jumps, Levy))
    time = shortest(share(_TIME, is_steady) * horizon)
    # Events keep their planned times, and the longer first interval is made up by their weights.
    by_events = shortest(jnp.minimum(jnp.sqrt(first * events.highest_rate(model)), 1) / 4)
    time = jnp.fmin(time, by_events / events.highest_rate(model))
    is_pathwise = is_diffusive.all() & (not model.diffusion.has_state)
    # Vega shifts the volatility before leverage.
    unlevered = variance_rates(model._with(leverage=None), contract.maturity, spot)
    bare = jnp.sqrt(unlevered.total + 1e-6)
    rate = share(_SPOT, is_diffusive.all()) * jnp.minimum(sd, 0.2) / life
    # Any other shift is bumped as the volatility is, whose ordinary move is a wide bump.
    scales = jax.tree.map(lambda move: move / _VOLATILITY, ordinary_moves(spot))
    size = jax.tree.map(lambda x: share(_VOLATILITY, is_pathwise) * x, scales)._replace(
        spot=jnp.where(is_central, central, jnp.where(above > below, one_sided, -one_sided)),
        volatility=share(_VOLATILITY, is_pathwise) * bare.mean(),
        # Time is turned back, since a date may be nearer than the bump.
        time=-jnp.minimum(time, 1 / steps_per_year(model)),
        rate=jnp.minimum(rate.min(), 0.005 if product.is_exercised else 0.02),
    )
    scale = scales._replace(
        spot=sd * moving, volatility=bare, time=horizon, rate=bare / jnp.sqrt(horizon)
    )
    return Bumps(
        size=size,
        scale=scale,
        is_central=None if product.kinks is None else is_central,
        is_narrow=product.is_smooth & is_steady & (narrow < _TIME),
        likelihood=narrow * jnp.minimum(jnp.sqrt(smoothing * first + 1e-12), 1) * moving,
        is_diffusive=is_diffusive,
    )


def _common(model: Model, contract: Pool, spot: Array) -> Bumps:
    """The narrowest of its members' bumps, for whatever moves the paths that they share."""

    def own(product: Product, member: Any, spot: Array) -> Bumps:
        bumps = choose_bumps(product, model, member, spot, observation_times(member, spot))
        return bumps._replace(is_central=jnp.asarray(bumps.axis("spot").is_central))

    each = contract.by_price(own, spot)
    size = jax.tree.map(lambda x: x.ravel()[jnp.abs(x).argmin()], each.size)
    size = size if model._reads_spot else size._replace(spot=each.size.spot)
    has_kinks = any(part.product.kinks is not None for part in contract.parts)
    is_central = each.is_central if has_kinks else None
    return each._replace(size=size, is_central=is_central, is_narrow=each.is_narrow.all())


def _room(product: Product, contract: Any, spot: Array) -> tuple[Array, Array]:
    """How far the spot may rise, and fall, before it meets a kink of today's price."""
    above = below = jnp.full(spot.shape, jnp.inf)
    for level, side in [] if product.kinks is None else product.kinks(contract):
        is_under = jnp.where(spot == level, side < 0, spot < level)
        above = jnp.minimum(above, jnp.where(is_under, level - spot, jnp.inf))
        below = jnp.minimum(below, jnp.where(is_under, jnp.inf, spot - level))
    return above, below
