"""A price's error: its standard error, widened for what a standard error would miss.

    error^2 = (inflation * standard error)^2 + bias^2

The inflation counts the bias of the time steps, and the error of a variance that few paths carry.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.methods.monte_carlo.moments import Moments, pool, regress
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.timeline import clock
from rsjax.models import Model
from rsjax.models.schemes import UNDRAWN

# The jackknife is noisy, so it overrules the regression's own error only past this ratio.
_JACKKNIFE_MARGIN = 1.5
# With fewer paths than this carrying the variance, a larger one may well have been missed.
_FEW = 3


class Result(NamedTuple):
    """A price, with what the errors of its Greeks are made from."""

    price: Array
    standard_error: Array
    deviations: Array
    """The jackknife's, by group. Their root sum of squares is a standard error, as is that of any
    derivative or difference of them."""
    inflation: Array
    missed: Array
    """What a path too rare to have been drawn might add."""
    loss: Array
    """The likely bias of an exercise policy."""

    @property
    def noise(self) -> Array:
        """The deviations along a last axis, scaled to make the inflated standard error."""
        size = jnp.linalg.norm(self.deviations, axis=0)
        scaled = self.deviations * jnp.where(
            size > 0, self.inflation * self.standard_error / size, 0
        )
        return jnp.moveaxis(scaled, 0, -1)

    @property
    def estimate(self) -> Estimate:
        parts = self.inflation * self.standard_error, self.missed, self.loss
        return Estimate(self.price, lax.stop_gradient(jnp.sqrt(sum(x * x for x in parts))))


class Derivative(NamedTuple):
    value: Array
    error: Array
    noise: Array
    """The jackknife's deviations, inflated, along a last axis."""

    @classmethod
    def of(
        cls, value: Array, deviations: Array, inflation: Array, biases: list[Any]
    ) -> "Derivative":
        noise = jnp.moveaxis(deviations, 0, -1) * inflation[..., None]
        error = jnp.sqrt((noise**2).sum(axis=-1) + sum(x**2 for x in biases))
        return cls(value, *lax.stop_gradient((error, noise)))


def summarise(
    groups: Moments,
    unit: Array,
    known: Estimate | None,
    *,
    sobol: bool,
    step_bias: Array,
    typical: Array,
    is_smooth: Array,
) -> Result:
    """The regression estimate from all groups, and from all but each (Efron and Stein 1981).

    Args:
        unit, known: as for `regress`.
        step_bias: the size of the bias of the time steps.
        typical: what one path might pay.
        is_smooth: whether paths that all pay the same may be exact, if that isn't nothing.
    """
    kept = 1 - jnp.eye(GROUPS + 1, GROUPS, -1)
    pooled = jax.vmap(lambda x: pool(groups, x, as_samples=sobol))(kept)
    prices, errors = jax.vmap(regress, (0, None, None))(pooled, unit, known)
    rest = 1 - groups.units / groups.units.sum()
    rest = rest.reshape((-1,) + (1,) * (prices.ndim - 1))
    deviations = jnp.where(rest > 0, (prices[1:] - prices[0]) * jnp.sqrt(rest), 0)
    error = jnp.maximum(errors[0], jnp.linalg.norm(deviations, axis=0) / _JACKKNIFE_MARGIN)

    whole = jax.tree.map(lambda x: x[0], pooled)
    paths = lax.stop_gradient(pool(groups, kept[0], as_samples=False) if sobol else whole)
    # How many paths like the farthest would give the whole variance: for a rare payoff, the hits.
    farthest = jnp.maximum(paths.extremes[0] - paths.mean[0], paths.extremes[1] + paths.mean[0])
    rounding = 64 * el.precision().eps * (unit + jnp.abs(paths.mean[0]))
    varies = farthest > rounding
    carriers = jnp.where(varies, paths.scatter[0, 0] / farthest**2, jnp.inf)
    # With k hits, four of these errors reach about the end of Poisson's interval.
    inflation = jnp.sqrt(1 + 4 / carriers + jnp.nan_to_num(step_bias / error) ** 2)
    is_exact = is_smooth & (jnp.abs(paths.mean[0]) > rounding)
    missed = jnp.where(jnp.where(varies, carriers < _FEW, ~is_exact), typical / paths.units, 0)
    missed = jnp.where(paths.units > 1, missed, jnp.inf)
    error, inflation, missed = lax.stop_gradient((error, inflation, missed))
    return Result(prices[0], error, deviations, inflation, missed, jnp.zeros(()))


class VarianceRates(NamedTuple):
    """Roughly, the log price's variance a year."""

    total: Array
    """That on whose scale prices change with the spot."""
    diffusive: Array
    undrawn: Array
    """In the calmest regime: the diffusion's, and the part of it that is in the Gaussian term."""


def variance_rates(model: Model, maturity: Array, spot: Array) -> VarianceRates:
    """Up to each maturity."""
    model, maturity, spot = lax.stop_gradient((model, jnp.maximum(maturity, 1e-9), spot))
    diffusion, time = model.diffusion, clock(model, maturity)[..., None]
    speed, share = time[..., 0] / maturity, diffusion.conditional_share()
    if model.leverage is not None and is_local(model):
        periods = model.leverage._period(maturity[..., None] * (jnp.arange(8) + 0.5) / 8)
        speed = jnp.exp(2 * model.leverage._log(periods, jnp.log(spot)[..., None])).mean(axis=-1)
        share = jnp.asarray(UNDRAWN)
    by_regime = diffusion.average_variance(jnp.arange(model.regimes), time, spot[..., None])
    # Jumps and other regimes widen the tails more than the centre.
    tails = by_regime.max(axis=-1) - by_regime.min(axis=-1)
    if model.jumps is not None:
        tails = tails + jnp.max(model.jumps.long_run_variance())
    today = (by_regime * model.probabilities).sum(axis=-1)
    calmest = speed * by_regime.min(axis=-1)
    return VarianceRates(speed * (today + tails / 4), calmest, calmest * share)
