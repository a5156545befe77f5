"""All the Greeks of a table from one pass through the transform.

A price is scale f(y), for the moneyness y = K / F. The scale is the prepaid forward, or for a
digital the bond. In Lewis' integral for f, a derivative by log y only multiplies the integrand, by
1 - z or for a digital by -z. A derivative by a parameter replaces the transform with its own.
So they are all integrals over the same nodes, and the chain rule does the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from rsjax._numerics import elementary as el
from rsjax.contracts import Digital, Option
from rsjax.methods.base import Estimate, nan_if_invalid
from rsjax.methods.fourier.lewis import Law, Market, control, from_integral, price_error
from rsjax.methods.fourier.midpoint import integral
from rsjax.methods.fourier.plan import Plan
from rsjax.methods.fourier.tail import settle, sharp_soundness, tapered_integral
from rsjax.methods.layout import Layout, arrange, table_terms
from rsjax.methods.shifts import Derivatives, Shifts
from rsjax.models import Model


def differentiate(
    model: Model,
    contract: Option,
    spot: Array,
    shifts: Shifts,
    layout: Layout | None,
    plans: tuple[Plan, ...],
    tolerances: np.ndarray,
    most_nodes: int,
    tapers: bool,
) -> tuple[Estimate, Derivatives]:
    """At the first of two `tolerances`. The second, in rows of its own, gives the deviations.

    `plans` has one for each tolerance, or none if they are yet to be made.
    """
    digital = isinstance(contract, Digital)
    point, unravel = ravel_pytree(shifts)

    def inputs(point: Array) -> tuple[tuple[Law, Array, Array, Array], tuple[Market, Array, Array]]:
        moved, aged, level = unravel(point).apply(model, contract, spot)
        maturity, strike, sign, start = (
            jnp.concatenate([term, term]) for term in table_terms(moved, aged, level, layout)
        )
        market = Market.of(moved, maturity, strike, start, digital)
        scale = market.bond + jnp.zeros_like(start) if digital else market.prepaid
        moving = market.law, scale, market.cash / market.prepaid, aged.payoff(level)
        return moving, (market, sign, start)

    (_, scale, y, payoff), (d_law, d_scale, d_y, d_payoff), (market, sign, start) = jax.vmap(
        lambda way: jax.jvp(inputs, (point,), (way,), has_aux=True), out_axes=(None, 0, None)
    )(jnp.eye(point.size))

    if plans:
        plan = jax.tree.map(lambda *fields: jnp.concatenate(fields, axis=-1), *plans)
    else:
        plan = market.plan(start, digital, jnp.repeat(tolerances, len(y) // 2), most_nodes, tapers)
    inside = plan.covers(market.k)
    integrands = Partial(partial(_integrands, digital=digital), market.law, d_law, plan.variance)
    gain, stack, settled = jnp.where(inside, market.gain / scale, 0), (point.size + 5,), None
    if plan.is_rough is None:
        sums = integral(integrands, market.k, gain, plan, digital, stack)
    else:
        settled = settle(market.gap(plan), market.k, plan, digital)
        # Two tolerances may settle alike, so the second is held a doubling behind.
        own, looser = jnp.split(settled.doublings, 2)
        doublings = jnp.concatenate([own, jnp.where(own > 0, jnp.minimum(own - 1, looser), looser)])
        sums = tapered_integral(integrands, market.k, gain, plan, doublings, digital, stack)
    value, slope, bend = sums[:3]
    by_shifts = sums[3:] * sign if digital else sums[3:]

    def f(near: Array) -> Array:
        step = jnp.log(jnp.where(inside, near, 1)) - lax.stop_gradient(
            jnp.log(jnp.where(inside, y, 1))
        )
        taylor = value + step * (slope + step * bend / 2)
        return from_integral(taylor, jnp.ones(()), jnp.ones(()), near, sign, plan, digital)

    f0, f1, f2 = _twice(f, y)
    cross, second = by_shifts[:2]
    slopes = d_scale * f0 + scale * (f1 * d_y + by_shifts[2:])
    gamma = scale * (f2 * y**2 + 2 * digital * f1 * y) / start**2
    vanna = scale * ((not digital) * by_shifts[3] - cross) / start
    error = price_error(market, sign, plan, digital, settled)
    is_sound = sharp_soundness(plan, market.k) if settled is None else settled.is_sound
    once, twice = jnp.where(is_sound[:2], 1, jnp.nan)
    slopes, gamma, vanna, second = slopes * once, gamma * twice, vanna * twice, second * twice
    tables = jnp.concatenate([jnp.stack([scale * f0, error, gamma, vanna, scale * second]), slopes])

    # Axes for the result and its deviation, for the prices, and for the results.
    fine, coarse = jnp.split(jnp.moveaxis(el.keep(tables), 0, -1), 2)
    shape = jnp.broadcast_shapes(contract.shape, spot.shape)
    from_table = arrange(contract.maturity, shape, layout)[1]
    at_expiry = jnp.concatenate([payoff[None], jnp.zeros((4, *payoff.shape)), d_payoff])
    expired = (contract.maturity == 0)[..., None]
    found = jnp.stack(
        [
            jnp.where(expired, jnp.moveaxis(at_expiry, 0, -1), from_table(fine)),
            jnp.where(expired, 0, from_table(fine - coarse)),
        ]
    )
    found = el.keep(found * nan_if_invalid(contract, spot)[..., None])
    flat = jax.vmap(unravel)(found[..., 5:].reshape(-1, point.size))
    by_leaf = jax.tree.map(lambda x: x.reshape(2, *shape, *x.shape[1:]), flat)
    result = Estimate(found[0, ..., 0], lax.stop_gradient(found[0, ..., 1]))
    return result, Derivatives(by_leaf, found[..., 2], found[..., 3], found[..., 4])


def _integrands(
    law: Law, d_law: Law, variance: Array, z: Array, row: Array, steps: Array, *, digital: bool
) -> Array:
    """The gap and its two derivatives by log y, then those for vanna, volga and each shift."""
    phi, slopes = jax.vmap(
        lambda way: jax.jvp(lambda x: x.transform(z, row, steps), (law,), (way,)),
        out_axes=(None, 0),
    )(d_law)
    diffusion = law.model.diffusion

    def shifted(shift: Array) -> Array:
        moved = diffusion.shift_volatility(shift)
        if not diffusion.has_state:
            return law._replace(model=law.model._with(diffusion=moved)).transform(z, row, steps)
        # The transform is exponential in today's variance.
        (term,) = diffusion.exponent(z[None]).terms
        change = moved.initial_variance() - diffusion.initial_variance()
        exponent = change * term.at(law.clock[row])[0]
        return phi * (1 + exponent * (1 + exponent / 2))

    phi, slopes = el.keep(phi), el.keep(slopes)
    gap, factor = phi - control(variance[row], z), -z if digital else 1 - z
    volga = _twice(shifted, jnp.zeros(()))[2]
    known = jnp.stack([gap, factor * gap, factor**2 * gap, factor * slopes[1], volga])
    return jnp.concatenate([known, slopes])


def _twice(function: Callable[[Array], Array], x: Array) -> tuple[Any, Any, Any]:
    """An elementwise function with its first two derivatives."""
    one = jnp.ones_like(x)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), (one,)), (x,), (one,))
    return value, first, second
