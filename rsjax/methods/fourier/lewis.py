"""Lewis' integral with a Black-Scholes control, on a table of maturities by strikes.

With k = log(K / F), z = 1/2 + iu and the gap d = phi - phi_control between the two transforms,

    option / (P F)     = control's + exp(k / 2) / pi  int Re[exp(-iuk) d / (z (z - 1))] du
    digital call / P   = control's + exp(-k / 2) / pi int Re[exp(-iuk) d / z] du

(Lewis 2001). The gap vanishes at z = 0 and z = 1, so the integrand has no poles there and the
midpoint rule converges as fast as the tails of the law allow.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from rsjax._core.pytree import Count
from rsjax._numerics import elementary as el
from rsjax._numerics.rules import with_value
from rsjax._numerics.unknown import elementwise_unknown
from rsjax.methods.base import Estimate
from rsjax.methods.fourier.midpoint import Gap, integral
from rsjax.methods.fourier.plan import Plan, plan_quadrature
from rsjax.methods.fourier.tail import Sum, settle, sharp_soundness, tapered_integral
from rsjax.methods.parity import log_strike
from rsjax.models import Model
from rsjax.transform.characteristic import Forwards, chain_rounding, on_clock, raw_transform


class Law(NamedTuple):
    """Of log(S_T / F) in the forward measure, at each maturity."""

    model: Model
    clock: Array
    raw: Forwards

    def transform(self, z: Array, row: Array, steps: Array) -> Array:
        """phi, where the last axis of `z` goes with the maturities `row`."""
        phi = raw_transform(self.model, z, self.clock[row], steps)
        scale = Forwards(*(field[row] for field in self.raw)).log_scale(z)
        return el.exp(el.keep(phi.log - scale)) * phi.factor


class Legs(NamedTuple):
    """What a table's options exchange at maturity: a bond, the underlying and the strike."""

    law: Law
    bond: Array
    prepaid: Array
    cash: Array
    error: Array
    """Of those three, relative to them."""
    k: Array
    gain: Array
    """An error in the integral, times this, is the error in the price."""

    @classmethod
    def of(cls, model: Model, maturity: Array, strike: Array, spot: Array, digital: bool) -> Self:
        clock, raw, market = on_clock(model, maturity)
        bond, prepaid = jnp.exp(market.bond)[:, None], spot * jnp.exp(market.prepaid)[:, None]
        k = log_strike(prepaid, strike * bond)
        gain = bond * jnp.exp(-k / 2) if digital else prepaid * jnp.exp(k / 2)
        law = Law(model._with(curves=None, leverage=None, cash_dividends=None), clock, raw)
        return cls(law, bond, prepaid, strike * bond, market.error[:, None], k, gain)

    def plan(
        self, spot: Array, digital: bool, tolerance: Array | float, most_nodes: int, tapers: bool
    ) -> Plan:
        strictness = jnp.clip((self.gain if digital else self.gain / spot).max(axis=1), 1.5, 1e4)
        target = jnp.maximum(tolerance / 8 / strictness, el.precision().eps)
        return plan_quadrature(*self.law, target, digital, most_nodes, tapers)

    def gap(self, plan: Plan) -> Gap:
        return Partial(_gap, self.law, plan.variance)


def price_table(
    model: Model,
    maturity: Array,
    strike: Array,
    sign: Array,
    spot: Array,
    *,
    digital: bool,
    tolerance: Array | float,
    most_nodes: int,
    tapers: bool = False,
    is_strict: bool = False,
    plan: Plan | None = None,
    room: Count | None = None,
) -> Estimate:
    """Prices for a positive `maturity` of shape (rows,), and the rest of shape (rows, columns).

    If it `is_strict`, a derivative that the nodes can't resolve is NaN.
    """
    legs = Legs.of(model, maturity, strike, spot, digital)
    plan = plan or legs.plan(spot, digital, tolerance, most_nodes, tapers)._replace(room=room)
    gap, k, gain, settled = legs.gap(plan), legs.k, legs.gain, None
    if plan.is_rough is None:
        found, is_sound = integral(gap, k, gain, plan, digital), sharp_soundness(plan, k)
    else:
        settled = settle(gap, k, plan, digital)
        twin = tapered_integral(gap, k, gain, plan, settled.doublings, digital)
        found, is_sound = with_value(gain * settled.value, twin), settled.is_sound
    if is_strict:
        found += elementwise_unknown(found, ~is_sound)
    price = from_integral(found, legs.bond, legs.prepaid, legs.cash, sign, plan, digital)
    return Estimate(price, price_error(legs, sign, plan, digital, settled))


def control(variance: Array, z: Array) -> Array:
    """The Black-Scholes transform on the line Re z = 1/2."""
    return jnp.exp(-variance / 2 * (z.imag**2 + 0.25))


def _gap(law: Law, variance: Array, z: Array, row: Array, steps: Array) -> Array:
    return law.transform(z, row, steps) - control(variance[row], z)


def from_integral(
    correction: Array,
    bond: Array,
    prepaid: Array,
    cash: Array,
    sign: Array,
    plan: Plan,
    digital: bool,
) -> Array:
    """Price the option that is out of the money, where nothing cancels, then apply parity."""
    k = log_strike(prepaid, cash)
    inside, side = plan.covers(k), jnp.where(k >= 0, 1.0, -1.0)
    width = jnp.sqrt(plan.variance)[:, None]
    both = jnp.array([-0.5, 0.5])[:, None, None]
    exercised, delta = el.keep(lax.erfc(side * (k / width - both * width) / math.sqrt(2)) / 2)
    if digital:
        cheap = _clip(bond * exercised + side * correction, bond)
        parity = bond - 2 * cheap
    else:
        black = side * (prepaid * delta - cash * exercised)
        cheap = _clip(black + correction, jnp.where(k >= 0, prepaid, cash))
        parity = sign * (prepaid - cash)
    # Outside the range the option is worth less than the error, and is taken as zero.
    price = jnp.where(inside, cheap + jnp.where(sign == side, 0, parity), 0)
    return price + jnp.where(inside | (sign == side), 0, bond if digital else parity)


def price_error(legs: Legs, sign: Array, plan: Plan, digital: bool, settled: Sum | None) -> Array:
    (model, clock, raw), bond, prepaid, cash, market_error, k, gain = lax.stop_gradient(legs)
    rounding = 4 * float(el.precision().eps)
    edge = jnp.clip(k, plan.lowest[:, None], plan.highest[:, None])
    beyond = 2 * plan.target[:, None] * gain * jnp.exp(-jnp.abs(k - edge) / 2)
    inside = plan.error + jnp.maximum(raw.error, chain_rounding(model, clock)) + rounding
    inside = inside[:, None] if settled is None else inside[:, None] + settled.error
    error = jnp.where(plan.covers(k), inside * gain, beyond)
    scale = bond if digital else jnp.where((sign > 0) == (k >= 0), 0, prepaid + jnp.abs(cash))
    return error + (rounding + market_error) * scale


def _clip(value: Array, most: Array) -> Array:
    """Noise clipped off the value, but not off its derivative, which then has no need of it."""
    return lax.stop_gradient(jnp.clip(value, 0, most)) + (value - lax.stop_gradient(value))
