"""Asian options.

Given the factors, the geometric average of X is lognormal, which gives a control under every model
(Kemna and Vorst 1990). The arithmetic average is lognormal in the first step that has any noise,
given the later ones. Past fixings, and dividends in escrow, only move its strike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Asian
from rsjax.methods.monte_carlo.block import SEQUENTIAL, Block, Product, wide
from rsjax.methods.monte_carlo.brownian import gaussian_step, mixture_weight
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Fixing
from rsjax.methods.monte_carlo.payoffs.vanilla import european_value
from rsjax.methods.monte_carlo.smoothing import bandwidth, black, ramp
from rsjax.models import Model


def asian(model: Model, contract: Asian) -> Product:
    is_geometric = contract.average == "geometric"
    return Product(
        _geometric if is_geometric else _arithmetic,
        SEQUENTIAL,
        is_smooth=not is_geometric or model.cash_dividends is None,
        # What the European tells of the average is the factors and the events.
        has_european=bool(model.factors) or model.regimes > 1 or model.jumps is not None,
    )


class _Lognormal(NamedTuple):
    """The mean of the log returns at the dates is Gaussian, given the factors."""

    mean: Array | float = 0.0
    variance: Array | float = 0.0

    def plus(self, drift: Array, variance: Array, share: Array) -> "_Lognormal":
        """With one more step, which comes before this `share` of the dates."""
        return _Lognormal(
            self.mean + share * (drift - variance / 2), self.variance + share**2 * variance
        )

    def option(self, offset: Array, power: Array | float, strike: Array, sign: Array) -> Array:
        """On exp(offset + power times that mean)."""
        variance = power**2 * self.variance + jnp.zeros(())
        return black(offset + power * self.mean + variance / 2, variance, strike, sign)


def _past(contract: Asian) -> tuple[Array, Array, Array]:
    """The count of all fixings, and the sums of the past ones and of their logs. Zeros pad them."""
    past = jnp.zeros(1) if contract.past is None else contract.past
    count = contract.dates.count + jnp.sum(past > 0)  # type: ignore[union-attr]
    return count.astype(float), past.sum(), jnp.log(jnp.where(past > 0, past, 1)).sum()


def _controls(contract: Asian, block: Block, end: Fixing, growth: Array) -> tuple[Array, ...]:
    forward = block.asset.escrowed * growth
    if not asian(block.asset.model, contract).has_european:
        return (forward,)
    return forward, european_value(block, end.paths, *wide(contract.strike, contract.sign))


def _arithmetic(contract: Asian, block: Block) -> Sample:
    (strike, sign), spot = wide(contract.strike, contract.sign), block.asset.escrowed
    coin, each = block.random.coin(), 1 / contract.dates.count.astype(float)  # type: ignore[union-attr]

    def update(sums: tuple, fixing: Fixing) -> tuple:
        whole, given, first, noise, fixed, moving, growth = sums
        paths, share = fixing.paths, 1 - fixing.number * each
        is_first = paths.conditional_variance == fixing.variance
        undrawn = jnp.where(is_first, fixing.variance, 0)
        drawn = gaussian_step(fixing.variance - undrawn, fixing.normal, coin)
        level = each * el.exp(paths.forward + noise + drawn)
        is_known = paths.conditional_variance == 0
        escrow = 0.0 if paths.escrow is None else each * paths.escrow
        return (
            whole.plus(fixing.drift, fixing.variance, share),
            given.plus(fixing.drift + drawn, undrawn, share),
            first + undrawn,
            noise + drawn,
            (fixed[0] + jnp.where(is_known, level, 0), fixed[1] + escrow),
            moving + jnp.where(is_known, 0, level),
            growth + each * (el.exp(paths.martingale) - 1),
        )

    start = _Lognormal(), _Lognormal(), 0.0, 0.0, (0.0, 0.0), 0.0, 0.0
    (whole, given, first, noise, fixed, moving, growth), end = block.fold(contract, update, start)
    count, past, _ = _past(contract)
    strike = (strike * count - past) * each - fixed[1]
    scale = el.exp(end.paths.discount) / (count * each)
    value = black(jnp.log(spot * moving + 1e-20), first, strike - spot * fixed[0], sign)
    known, control = (x.option(jnp.log(spot), 1.0, strike, sign) for x in (whole, given))
    controls = scale * (control - known), *_controls(contract, block, end, growth)
    return Sample(scale * value, end.paths.weight * mixture_weight(noise), controls)


def _geometric(contract: Asian, block: Block) -> Sample:
    """With dividends in escrow it is not lognormal, and the average of X is only a control."""
    (strike, sign), asset = wide(contract.strike, contract.sign), block.asset
    each = 1 / contract.dates.count.astype(float)  # type: ignore[union-attr]
    is_drawn = asset.model.cash_dividends is not None

    def update(sums: tuple, fixing: Fixing) -> tuple:
        law, growth, drawn = sums
        paths = fixing.paths
        law = law.plus(fixing.drift, fixing.variance, 1 - fixing.number * each)
        if paths.escrow is not None:
            noise = drawn[0] + gaussian_step(fixing.variance, fixing.normal, block.random.coin())
            true, today = block.price(paths, noise), asset.escrowed + paths.escrow
            logs = paths.forward + noise, jnp.log(true), jnp.log(today)
            drawn = noise, *(x + each * y for x, y in zip(drawn[1:], logs, strict=True))
        return law, growth + each * (el.exp(paths.martingale) - 1), drawn

    zero = jnp.zeros(asset.spot.shape)
    start = _Lognormal(), 0.0, (0.0, 0.0, zero, zero) if is_drawn else ()
    (law, growth, drawn), end = block.fold(contract, update, start)
    count, _, past = _past(contract)
    power, discount = 1 / (count * each), el.exp(end.paths.discount)
    offset = past / count + power * (drawn[3] if is_drawn else jnp.log(asset.spot))
    value = discount * law.option(offset, power, strike, sign)
    controls = _controls(contract, block, end, growth)
    if not is_drawn:
        return Sample(value, end.paths.weight, controls)
    width = strike * power * bandwidth(end.paths.integrated_variance / 3)
    true, proxy = (
        discount * ramp(sign * (el.exp(x) - strike), width)
        for x in (past / count + power * drawn[2], offset + power * drawn[1])
    )
    return Sample(true, end.paths.weight * mixture_weight(drawn[0]), (proxy - value, *controls))
