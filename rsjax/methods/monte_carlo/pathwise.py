"""Greeks by automatic differentiation along the paths, all from one pass over them.

A price is a function of the groups' means and of its European control's mean. So those two are
differentiated apart, and the price is differentiated on their Taylor polynomials.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Contract
from rsjax.greeks.automatic import by_shifts, moved, taylor
from rsjax.greeks.table import By
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo.block import related_european
from rsjax.methods.monte_carlo.bumps import choose_bumps, smooths
from rsjax.methods.monte_carlo.errors import Derivative, Result
from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model
from rsjax.models.levy import Levy

# The bias of a kernel, as a share of the second derivative that it gives.
_KERNEL_BIAS = 0.005
# A control whose mean is off by more errors than this varies by little but rounding.
_PLAUSIBLE = 6
# In each group, for its mean to be about Gaussian.
_LEAST_UNITS = 100

Sums = tuple[dict[By, Array], Moments]
"""The derivatives of the means, and the moments."""


def may_apply(run: Run, model: Model) -> bool:
    """Random factors, Levy laws and local leverage give a path's derivatives heavy tails."""
    product = run.product
    if model.factors or is_local(model) or isinstance(model.jumps, Levy):
        return False
    # A floating strike's control must be proportional to the spot.
    is_smoothed = product.is_smoothed and model.cash_dividends is None
    return (product.is_smooth or is_smoothed) and not product.monitoring.is_monitored


def applies(model: Model, maturity: Array, spot: Array) -> Array:
    return smooths(model, maturity, spot).all()


def sums(
    run: Run, model: Model, contract: Contract, spot: Array, groups: Array, wanted: tuple[By, ...]
) -> Sums:
    """Of these groups of a planned run's paths, along a second axis."""

    def at(shifts: dict[str, Array]) -> tuple[Array, Moments]:
        found = run.sums(*moved(shifts, model, contract, spot), groups)
        return found.mean, found

    return by_shifts(at, wanted)


def conclude(
    run: Run,
    model: Model,
    contract: Contract,
    spot: Array,
    sums: Sums,
    european: tuple[Mapping[By, Array], Array] | None,
    wanted: tuple[By, ...],
) -> tuple[Result, dict[By, Derivative]]:
    """From the `sums` of all groups, and the European's derivatives and error."""
    means, moments = sums

    def rows(shifts: dict[str, Array]) -> tuple[Array, Result]:
        known = None
        if european is not None:
            known = Estimate(_european(european[0], shifts, contract, spot), european[1])
        groups = jax.tree.map(lambda x: x[0], moments._replace(mean=taylor(means, shifts)))
        result = run.conclude(model, contract, spot, groups, run.step_bias(moments, spot), known)
        return jnp.concatenate([result.price[None], result.deviations]), result

    found, today = by_shifts(rows, wanted)
    if not wanted:
        return today, {}
    scale = choose_bumps(run.product, model, contract, spot, run.times(model, contract, spot)).scale
    rounding = 64 * el.precision().eps * (run.unit(spot) + jnp.abs(today.price))

    def derivative(by: By, rows: Array) -> Derivative:
        value, size = rows[0], math.prod(getattr(scale, name) for name in by)
        kernel = _KERNEL_BIAS * (len(by) - 1) * ~run.traits.is_smooth * value
        # What the price may have missed is taken to change by its whole size over the scales.
        biases = [kernel, jnp.hypot(today.missed, rounding) / size]
        return Derivative.of(value, rows[1:], today.inflation, biases)

    known = None if european is None or not run.controls else Estimate(european[0][()], european[1])
    controlled = partial(_controlled, jax.tree.map(lambda x: x[0], moments), known)
    each = jax.vmap(controlled)(jnp.stack([found[by] for by in wanted]))
    return today, dict(zip(wanted, map(derivative, wanted, each), strict=True))


def _controlled(groups: Moments, known: Estimate | None, rows: Array) -> Array:
    """A derivative above its deviations, less what the controls explain of them.

    The slopes that suit the price leave noise in a derivative. So the groups' own derivatives are
    regressed on the groups' controls, one control at a time.
    """
    means = groups.mean[:, 1:-1] / groups.mean[:, -1:]
    if known is not None:
        means = means.at[:, -1].add(-known.price)
    means = jnp.nan_to_num(jnp.moveaxis(means, 1, 0))
    # In the rows' form, to first order: the mean above the jackknife's deviations.
    centres = means.mean(axis=1, keepdims=True)
    left = list(jnp.concatenate([centres, (centres - means) / (GROUPS * (GROUPS - 1)) ** 0.5], 1))
    floors = (jnp.sqrt(el.precision().eps) * jnp.abs(x[1:]).sum(axis=0) for x in left.copy())
    used = jnp.zeros(())
    for floor in floors:
        control = left.pop(0)
        square = (control[1:] ** 2).sum(axis=0)
        is_used = (square > floor**2) & (control[0] ** 2 < _PLAUSIBLE**2 * square)
        is_used &= groups.units.min() >= _LEAST_UNITS
        unit = jnp.where(is_used, control[1:] / square, 0)
        rows, *left = (x - (unit * x[1:]).sum(axis=0) * control for x in (rows, *left))
        used += is_used
    # Fitted slopes use up degrees of freedom and add noise, as in `regress`.
    inflation = (GROUPS - 1) * (GROUPS - 2) / ((GROUPS - 1 - used) * (GROUPS - 2 - used))
    return rows.at[1:].multiply(jnp.sqrt(inflation))


def _european(
    derivatives: Mapping[By, Array], shifts: dict[str, Any], contract: Contract, spot: Array
) -> Array:
    """Where its strike floats with the spot, it is proportional to the spot."""
    move = shifts.get("spot", 0.0)
    floats = jax.jvp(
        lambda x: related_european(contract, x).strike, (spot,), (jnp.ones_like(spot),)
    )[1]
    own = taylor(derivatives, shifts | {"spot": move * (1 - floats)})
    return own * (1 + floats * move / spot)
