"""Every first derivative of a table, with gamma, vanna and volga, from one pass of the transform.

A price is V = s f(y), for the moneyness y = K / F. The scale s is the prepaid forward, or for a
digital the bond. In Lewis' integral for f, a derivative by log y only multiplies the integrand, by
1 - z or for a digital by -z. A derivative by an input x replaces the transform with its own. So all
are integrals over the same nodes. With d = 1 for a digital and 0 otherwise, and the volatility v,

    V_x  = s_x f + s (f' y_x + f_x)
    V_SS = s (y^2 f'' + 2 d y f') / S^2
    V_Sv = s ((1 - d) f_v - y f'_v) / S
    V_vv = s f_vv
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from rsjax._numerics import elementary as el
from rsjax.contracts import Digital, Option
from rsjax.execution.tables import arrange
from rsjax.greeks.automatic import inputs_of, moved, series
from rsjax.greeks.table import By
from rsjax.methods.base import Estimate, nan_if_invalid
from rsjax.methods.fourier.lewis import Law, Legs, control, from_integral, price_error
from rsjax.methods.fourier.midpoint import integral
from rsjax.methods.fourier.plan import Plan
from rsjax.methods.fourier.tail import Sum, settle, sharp_soundness, tapered_integral
from rsjax.methods.rows import table_terms
from rsjax.models import Model


class _Terms(NamedTuple):
    """What the inputs move."""

    law: Law
    scale: Array
    y: Array
    payoff: Array


class _Integrals(NamedTuple):
    """Lewis' integral, and its derivatives."""

    value: Array
    by_log_y: Array
    by_log_y_twice: Array
    by_log_y_and_volatility: Array
    by_volatility_twice: Array
    by_inputs: Array
    """Along a first axis, where the volatility comes first."""

    def stacked(self) -> Array:
        *singles, by_inputs = self
        return jnp.concatenate([jnp.stack(singles), by_inputs])


_SINGLES = len(_Integrals._fields) - 1


def differentiate(
    model: Model,
    contract: Option,
    spot: Array,
    wanted: Sequence[By],
    plan_for: Callable[[Legs, Array], Plan],
) -> tuple[Estimate, dict[By, Any]]:
    """The prices, and each derivative above its deviation, which is its gap to a looser tolerance.

    The table's rows come twice, and `plan_for(legs, spot)` has that tolerance for the second.
    """
    digital = isinstance(contract, Digital)
    others = inputs_of(model, [by[0] for by in wanted if len(by) == 1 and by != ("volatility",)])
    today, unravel = ravel_pytree((jnp.zeros(()), others))

    def named(point: Array) -> dict[str, Any]:
        volatility, others = unravel(point)
        return {"volatility": volatility, **others}

    def terms(point: Array) -> tuple[_Terms, tuple[Legs, Array, Array]]:
        shifted, aged, level = moved(named(point), model, contract, spot)
        twice = (jnp.concatenate([x, x]) for x in table_terms(shifted, aged, level))
        maturity, strike, sign, start = twice
        legs = Legs.of(shifted, maturity, strike, start, digital)
        scale = legs.bond + jnp.zeros_like(start) if digital else legs.prepaid
        y = legs.cash / legs.prepaid
        return _Terms(legs.law, scale, y, aged.payoff(level)), (legs, sign, start)

    (_, s, y, payoff), by_x, (legs, sign, start) = jax.vmap(
        lambda direction: jax.jvp(terms, (today,), (direction,), has_aux=True),
        out_axes=(None, 0, None),
    )(jnp.eye(today.size))
    plan = plan_for(legs, start)
    found, settled = _integrate(legs, by_x.law, plan, s, digital, today.size)
    # A digital put is the bond less the call.
    side = sign if digital else 1
    f_x, y_df_v, f_vv = (
        side * x
        for x in (found.by_inputs, found.by_log_y_and_volatility, found.by_volatility_twice)
    )
    f_v = f_x[0]

    def near(other_y: Array) -> Array:
        """f, to second order about y."""
        log_y = jnp.log(jnp.where(plan.covers(legs.k), other_y, 1))
        step = log_y - lax.stop_gradient(log_y)
        taylor = found.value + step * (found.by_log_y + step * found.by_log_y_twice / 2)
        return from_integral(taylor, jnp.ones(()), jnp.ones(()), other_y, sign, plan, digital)

    f, df, ddf = series(near, y)
    is_sound = sharp_soundness(plan, legs.k) if settled is None else settled.is_sound
    first_order, second_order, *_ = jnp.where(is_sound, 1, jnp.nan)
    jacobian = first_order * (by_x.scale * f + s * (df * by_x.y + f_x))
    curvatures = {
        ("spot", "spot"): s * (y**2 * ddf + 2 * digital * y * df) / start**2,
        ("spot", "volatility"): s * ((1 - digital) * f_v - y_df_v) / start,
        ("volatility", "volatility"): s * f_vv,
    }

    error = price_error(legs, sign, plan, digital, settled)
    # All go back to the prices' shape as one array, which takes one kernel.
    singles = jnp.stack([s * f, error, *(second_order * x for x in curvatures.values())])
    at_expiry = jnp.zeros((len(singles), *payoff.shape)).at[0].set(payoff)
    tables, at_expiry = jnp.vstack([singles, jacobian]), jnp.concatenate([at_expiry, by_x.payoff])
    rows = jax.vmap(partial(_above_deviation, contract, spot))(el.keep(tables), at_expiry)
    ((price, _), (error, _), *twice), once = jnp.split(el.keep(rows), [len(singles)])

    def by_input(derivatives: Array) -> dict[By, Any]:
        return {(name,): x for name, x in named(derivatives).items()}

    for _ in once.shape[1:]:
        by_input = jax.vmap(by_input, in_axes=1)
    derivatives = dict[By, Any](zip(curvatures, twice, strict=True)) | by_input(once)
    return Estimate(price, lax.stop_gradient(error)), derivatives


def _above_deviation(contract: Option, spot: Array, table: Array, at_expiry: Array) -> Array:
    """From the table at both tolerances to the prices' shape, after an axis of two."""
    _, from_table = arrange(contract.maturity, jnp.broadcast_shapes(contract.shape, spot.shape))
    fine, coarse = map(from_table, jnp.split(table, 2))
    expired = contract.maturity == 0
    rows = jnp.stack([jnp.where(expired, at_expiry, fine), jnp.where(expired, 0, fine - coarse)])
    return rows * nan_if_invalid(contract, spot)


def _integrate(
    legs: Legs, by_inputs: Law, plan: Plan, scale: Array, digital: bool, inputs: int
) -> tuple[_Integrals, Sum | None]:
    """In units of the `scale`, and for a rough transform with how its taper settled."""
    integrands = Partial(partial(_integrands, digital=digital), legs.law, by_inputs, plan.variance)
    gain, stack = jnp.where(plan.covers(legs.k), legs.gain / scale, 0), (_SINGLES + inputs,)
    if plan.is_rough is None:
        sums, settled = integral(integrands, legs.k, gain, plan, digital, stack), None
    else:
        settled = settle(legs.gap(plan), legs.k, plan, digital)
        # Two tolerances may settle alike, so the second is held a doubling behind.
        own, looser = jnp.split(settled.doublings, 2)
        doublings = jnp.concatenate([own, jnp.where(own > 0, jnp.minimum(own - 1, looser), looser)])
        sums = tapered_integral(integrands, legs.k, gain, plan, doublings, digital, stack)
    return _Integrals._make([*sums[:_SINGLES], sums[_SINGLES:]]), settled


def _integrands(
    law: Law, by_inputs: Law, variance: Array, z: Array, row: Array, steps: Array, *, digital: bool
) -> Array:
    """Those of the `_Integrals`, stacked."""
    phi, phi_x = jax.vmap(
        lambda direction: jax.jvp(lambda x: x.transform(z, row, steps), (law,), (direction,)),
        out_axes=(None, 0),
    )(by_inputs)
    phi, phi_x, diffusion = el.keep(phi), el.keep(phi_x), law.model.diffusion

    def with_volatility(shift: Array) -> Array:
        shifted = diffusion.shift_volatility(shift)
        if diffusion.factor() is None:
            return law._replace(model=law.model._with(diffusion=shifted)).transform(z, row, steps)
        # The transform is exponential in today's variance.
        (term,) = diffusion.exponent(z[None], law.clock[row]).terms
        change = shifted.initial_variance() - diffusion.initial_variance()
        exponent = change * term.at(law.clock[row])[0]
        return phi * (1 + exponent * (1 + exponent / 2))

    gap, factor = phi - control(variance[row], z), -z if digital else 1 - z
    phi_v, (_, _, phi_vv) = phi_x[0], series(with_volatility, jnp.zeros(()))
    return _Integrals(gap, factor * gap, factor**2 * gap, factor * phi_v, phi_vv, phi_x).stacked()
