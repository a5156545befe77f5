"""Zero-coupon bonds and their options."""

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import BondOption, ZeroCouponBond
from rsjax.methods.monte_carlo.block import Block, Product, at, by_regime, wide
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import PathGenerator
from rsjax.methods.monte_carlo.smoothing import ramp
from rsjax.models import Model
from rsjax.models.schemes import in_regime
from rsjax.transform.bonds import FutureBond
from rsjax.transform.characteristic import curve_shift

# The change in the short rate over which a bond option's kink is spread.
_RATE_BANDWIDTH = 0.002


def bond(model: Model, contract: ZeroCouponBond) -> Product:
    return Product(_bond, is_smooth=True, has_kinks=False, pays_cash=True)


def bond_option(model: Model, contract: BondOption) -> Product:
    # Its kink is in the rate alone, by which `greeks` takes no second derivative.
    return Product(
        _bond_option, is_smooth=True, has_kinks=False, pays_cash=True, set_up=_future_bond
    )


def _bond(contract: ZeroCouponBond, block: Block) -> Sample:
    end = at(block.paths(), -1)
    return Sample(wide(contract.notional)[0] * el.exp(end.discount), end.weight)


def _future_bond(generator: PathGenerator, contract: BondOption) -> tuple[Array, Array, Array]:
    """The bond's log price at expiry by regime at today's rate, its duration, and its price now."""
    model = generator.model

    def one(expiry: Array, maturity: Array) -> tuple[Array, Array, Array]:
        future = FutureBond.of(model, expiry, maturity)
        logs = future.raw.bond + curve_shift(model, jnp.stack([expiry, maturity]))[0]
        return future.levels + logs[1] - logs[0], future.duration, jnp.exp(logs[1])

    return jnp.vectorize(one, signature="(),()->(r),(),()")(
        contract.maturity, contract.bond_maturity
    )


def _bond_option(contract: BondOption, block: Block) -> Sample:
    end, (levels, *rest) = at(block.paths(), -1), block.known
    duration, today, strike, sign = wide(*rest, contract.strike, contract.sign)
    rise = end.rate - in_regime(block.asset.model.short_rate.initial_level(), end.regime)
    price, discount = el.exp(by_regime(levels, end.regime) - duration * rise), el.exp(end.discount)
    paid = ramp(sign * (price - strike), strike * duration * _RATE_BANDWIDTH)
    return Sample(discount * paid, end.weight, (discount * price - today,))
