"""Options on a zero-coupon bond, by Lewis' integral of the transform phi of its log price Y.

In units of the forward price, and with z = 1/2 + iu,

    E[min(exp(Y), exp(k))] = exp(k / 2) / pi  int Re[exp(-iuk) phi(z)] / (u^2 + 1/4) du.

Under CIR the bond has a highest price, and phi decays only like a power. So the integrand is
tapered smoothly to zero, which converges fast at every strike but that highest one. Under a rate
that depends on the regime alone, the bond has one price in each regime and no integral is needed.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc

from rsjax._numerics.loops import total
from rsjax.contracts import BondOption
from rsjax.execution.tables import arrange
from rsjax.methods.base import Estimate
from rsjax.methods.parity import by_parity, log_strike
from rsjax.models import Model
from rsjax.transform.bonds import FutureBond
from rsjax.transform.characteristic import forwards
from rsjax.transform.ordered import most_steps

_BLOCK = 128
# Chernoff's bounds are tried at the powers -x and 1 + x.
_LADDER = 2.0 ** np.arange(-3, 27, 0.5)


def price_bond_options(
    model: Model, contract: BondOption, *, tolerance: Array | float, most_nodes: int
) -> Estimate:
    """Prices in the contract's shape. Options with the same two dates share a transform."""
    if math.prod(contract.shape) == 0:
        return Estimate(jnp.zeros(contract.shape), jnp.zeros(contract.shape))
    dates = jnp.broadcast_arrays(contract.maturity, contract.bond_maturity)
    to_table, from_table = arrange(dates[0], contract.shape)
    expiry, maturity, strike, sign = (
        to_table(term) for term in (*dates, contract.strike, contract.sign)
    )

    def row(terms: tuple[Array, ...]) -> Estimate:
        times, strike, sign = terms
        bond = FutureBond.of(model, times[0], times[1])
        discount, asset = jnp.exp(forwards(model, times, bond.raw).bond)
        k = log_strike(asset, strike * discount)
        value, error = _time_values(bond, k, tolerance, most_nodes)
        return by_parity(Estimate(value, error + bond.raw.error[0]), asset, strike * discount, sign)

    times = jnp.stack([expiry[:, 0], maturity[:, 0]], axis=1)
    return Estimate(*(from_table(x) for x in lax.map(row, (times, strike, sign))))


def _time_values(bond: FutureBond, k: Array, tolerance: Array | float, most_nodes: int) -> Estimate:
    gains = jnp.where(k >= 0, 1, -1) * (jnp.exp(bond.levels)[:, None] - jnp.exp(k))
    payoffs = jnp.where(gains > 0, gains, 0)
    if not bond.model.short_rate.has_state:
        return Estimate(bond.regime_weights() @ payoffs, jnp.zeros_like(k))

    # The log strikes outside which an option is worth nothing. Their span sets the nodes' spacing.
    frozen = lax.stop_gradient(bond)
    logs = frozen.log_moment_bound(jnp.append(-_LADDER, 1 + _LADDER)).reshape(2, -1)
    negligible = tolerance / 20
    below, above = ((jnp.maximum(logs, 0) - jnp.log(negligible)) / (_LADDER + 0.5)).min(axis=1)
    today = bond.expiry == 0
    inside = (k > -below) & (k < above) & ~today
    near, span = jnp.where(inside, k, 0), below + above

    blocks, steps, error = _refine(
        frozen, lax.stop_gradient(near), inside, span, tolerance / 4, most_nodes
    )
    value = jnp.where(near < 0, jnp.exp(near), 1) - _covered(bond, near, span, blocks, steps)
    value = jnp.where(today, bond.model.probabilities @ payoffs, jnp.where(inside, value, 0))
    return Estimate(value, error + 2 * negligible)


def _refine(
    bond: FutureBond, k: Array, inside: Array, span: Array, target: Array | float, most_nodes: int
) -> tuple[Array, Array, Array]:
    """Blocks of nodes and time steps, each doubled until that changes no price by `target`."""
    limits = jnp.array([max(most_nodes // _BLOCK, 2), most_steps(bond.model.regimes)])
    doublings = np.array([[1, 1], [2, 1], [1, 2]])
    Search = tuple[Array, Array, Array]

    def double(search: Search) -> Search:
        sizes = search[0]
        values = lax.map(lambda x: _covered(bond, k, span, x[0], x[1]), sizes * doublings)
        gaps = jnp.where(inside, jnp.abs(values[1:] - values[0]), 0)
        grow = (gaps.max(axis=1) > target) & (4 * sizes <= limits)
        return jnp.where(grow, 2 * sizes, sizes), gaps.sum(axis=0), grow.any()

    # Equal regimes give the value in one step, but their derivatives need more.
    search = jnp.array([1, 4 if bond.model.regimes == 2 else 8]), jnp.zeros_like(k), jnp.array(True)
    sizes, error, _ = lax.while_loop(lambda search: search[2], double, search)
    return 2 * sizes[0], 2 * sizes[1], error


def _covered(bond: FutureBond, k: Array, span: Array, blocks: Array, steps: Array) -> Array:
    """E[min(exp(Y), exp(k))], by the midpoint rule with nodes 2 pi / span apart."""
    integral = total(_block, blocks, k, bond, k, 2 * jnp.pi / span, blocks, steps)
    # The rule folds in the values from whole spans away, which are 1 or the strike.
    return jnp.exp(k / 2) * integral + (1 + jnp.exp(k)) / (1 + jnp.exp(span / 2))


def _block(
    index: Array, bond: FutureBond, k: Array, spacing: Array, blocks: Array, steps: Array
) -> Array:
    node = index * _BLOCK + jnp.arange(_BLOCK) + 0.5
    u = spacing * node
    taper = erfc(12 * node / (blocks * _BLOCK) - 7.5) / 2 * (index < blocks)
    terms = bond.transform(0.5 + 1j * u, steps) * taper * spacing / jnp.pi / (u * u + 0.25)
    return (terms[:, None] * jnp.exp(-1j * u[:, None] * k)).real.sum(axis=0)
