"""Which derivatives along the paths would be wrong, so that they can be made NaN.

A path's derivative sees a payoff's steps and kinks only where a Gaussian term spreads them. It
never sees an event come or go, an exercise time move, or a date leave today.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics.unknown import elementwise_unknown_slope, unknown_curvature, unknown_slope
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.block import Product
from rsjax.methods.monte_carlo.dates import Dates
from rsjax.methods.monte_carlo.errors import variance_rates
from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.methods.monte_carlo.timeline import clock
from rsjax.models import Model
from rsjax.models.levy import Levy
from rsjax.models.schemes import Draw

# With less than this share of the variance in the Gaussian term, hardly a path feels a step.
_FAINT = 1e-5


def of_prices(product: Product, model: Model, contract: Any, spot: Array, times: Array) -> Array:
    """Zeros to add to the prices. `times` are those at which the contract looks."""
    inputs = model, contract, spot
    marks = _of_own_law(model, spot, times)
    if product.has_steps and not product.monitoring.breaks_sticks(model):
        with_law = not product.monitoring.is_monitored
        marks += unknown_slope(inputs, _is_faint(product, model, spot, times, with_law=with_law))
    if product.has_kinks:
        # Only payoffs that are smooth given the Gaussian term gain by a Levy law's share of it.
        is_faint = _is_faint(product, model, spot, times, with_law=product.is_smooth)
        marks += unknown_curvature(inputs, is_faint)
    if product.is_exercised or product.monitoring.breaks_sticks(model):
        moves_extremes = not product.is_exercised and model.cash_dividends is not None
        marks += unknown_curvature(inputs if moves_extremes else (model, contract))
    for name in "maturity", "start":
        if (time := getattr(contract, name, None)) is not None:
            marks += elementwise_unknown_slope(time, time == 0)
    dates = getattr(contract, "dates", None)
    dates = dates.listed if isinstance(dates, Dates) else dates
    if isinstance(dates, Array):
        marks += unknown_slope(jnp.where(dates == 0, dates, 0))
    return marks


def of_paths(model: Model, spot: Array, times: Array) -> tuple[Array, Array]:
    """Zeros for unweighted paths, which have no likelihood ratio to carry the events' odds.

    The first is for the price and the discount, and the second for what steps at a switch.
    """
    marks = _of_own_law(model, spot, times)
    if not events.has_events(model):
        return marks, marks
    odds: list[Any] = [model.probabilities, times, model.leverage]
    if (jumps := events.poisson_jumps(model)) is not None:
        draw = Draw(*jnp.ones(3))
        odds += [jumps.intensity, [x for x, _ in jumps.kinds(jnp.arange(model.regimes), draw)]]
    marks += unknown_slope((model, spot, times) if is_local(model) else odds)
    rates = model.switching_rates
    stepwise = marks + unknown_slope(rates)
    if not events.has_smooth_switches(model):
        return stepwise, stepwise
    never_seen = jnp.where(rates == 0, rates, 0)
    return marks + unknown_slope(never_seen) + unknown_curvature(rates), stepwise


def _of_own_law(model: Model, spot: Array, times: Array) -> Array:
    """A sampler with steps in a parameter, as a count of jumps has, has them in its time too."""
    marks = jnp.zeros(())
    if stepping := [part for part in model.diffusion.parts if not part.has_smooth_paths]:
        marks += unknown_slope((stepping, model.leverage, times))
    if not isinstance(model.jumps, Levy) or model.jumps.has_smooth_sample:
        return marks
    is_rough = jnp.stack(jax.tree.leaves(lax.stop_gradient(model.jumps)._rough_parameters()))
    marks += sum(map(unknown_slope, jax.tree.leaves(model.jumps), is_rough))
    timing = (model, spot, times) if is_local(model) else (model.leverage, times)
    return marks + unknown_slope(timing, is_rough.any())


def _is_faint(
    product: Product, model: Model, spot: Array, times: Array, *, with_law: bool
) -> Array:
    """Whether the price is random, and yet has next to no Gaussian term between two `times`."""
    if model.jumps is None and model.regimes == 1 and not model.factors:
        return jnp.asarray(False)
    model, times = lax.stop_gradient((model, times))
    rates = variance_rates(model, times[-1], spot)
    gaussian = rates.diffusive if product.monitoring.is_monitored else rates.undrawn
    if with_law and isinstance(model.jumps, Levy):
        gaps = jnp.diff(clock(model, times), axis=0, prepend=0)
        gaussian += model.jumps._least_variance(jnp.where(gaps > 0, gaps, gaps.max()).min(axis=0))
    return (gaussian <= _FAINT * rates.total) & (times[-1] > 0)
