"""Lookback options. Without dates, the extreme of each Brownian bridge is drawn from its law."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Lookback
from rsjax.methods.monte_carlo.block import Block, Product, monitoring_of, wide
from rsjax.methods.monte_carlo.brownian import Bridge, gaussian_step, mixture_weight
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Fixing
from rsjax.methods.monte_carlo.smoothing import bandwidth, ramp, smooth_ramp
from rsjax.methods.monte_carlo.steps import Monitor
from rsjax.models import Model


def lookback(model: Model, contract: Lookback) -> Product:
    return Product(
        _lookback,
        monitoring_of(contract),
        is_smoothed=contract.dates is not None,
        has_european=True,
        kinks=_kinks,
    )


def _way(contract: Lookback) -> Array:
    """1 for the highest price, and -1 for the lowest."""
    return -contract.sign if contract.strike is None else contract.sign


def _kinks(contract: Lookback) -> list[tuple[Array, Any]]:
    return [(x, -_way(contract)) for x in (contract.strike, contract.extreme) if x is not None]


def _lookback(contract: Lookback, block: Block) -> Sample:
    """The record is the largest of `way` times the log return."""
    asset, (sign, way) = block.asset, wide(contract.sign, _way(contract))
    spot, so_far = asset.spot, jnp.zeros(way.shape)
    if contract.extreme is not None:
        so_far = way * jnp.log(wide(contract.extreme)[0] / spot)
        so_far = jnp.where((so_far < 0) & wide(jnp.asarray(contract.counts_today))[0], 0, so_far)

    def over_bridge(record: Array, bridge: Bridge) -> Array:
        # The extreme is never short of the start, so its density is smooth only past the record.
        return record + ramp(bridge.extreme(way) - record, bandwidth(bridge.variance), 1.0)

    def at_date(carry: tuple[Array, Array], fixing: Fixing) -> tuple[Array, Array]:
        noise = carry[1] + gaussian_step(fixing.variance, fixing.normal, block.random.coin())
        level = asset.with_escrow(fixing.paths.forward + noise, fixing.paths.escrow)
        gain = smooth_ramp(way * level - carry[0], bandwidth(fixing.integrated_variance))
        return carry[0] + gain, noise

    if contract.dates is None:
        end, record = block.monitored(Monitor(so_far, over_bridge))
        noise, weight = jnp.zeros(()), end.weight
    else:
        start = so_far + jnp.zeros(() if asset.model.cash_dividends is None else spot.shape)
        (record, noise), last = block.fold(contract, at_date, (start, 0.0))
        final_record, noise = at_date((record, noise), last)
        if contract.strike is None:  # Its dates may end early, and then the holder may walk away.
            record = final_record
        end, weight = last.paths, last.paths.weight * mixture_weight(noise)

    extreme, final = spot * el.exp(way * record), block.price(end, noise)
    strike = spot if contract.strike is None else wide(contract.strike)[0]
    width, discount = strike * bandwidth(end.integrated_variance), el.exp(end.discount)
    if contract.strike is None:
        paid = sign * (final - extreme)
    else:
        excess, is_certain = (
            sign * (extreme - strike),
            sign * (spot * el.exp(way * so_far) - strike),
        )
        paid = jnp.where(is_certain > 0, excess, ramp(excess, width, 1.0))
    vanilla = discount * smooth_ramp(sign * (final - strike), width)
    return Sample(discount * paid, weight, (block.forward_control(end.martingale + noise), vanilla))
