"""Sums over paths, and the price and standard error that follow from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.execution import kernels
from rsjax.methods.base import Estimate

# With fewer independent samples than this, fitting the controls would cost more than it gains.
_LEAST_FOR_CONTROLS = 24
_STEEPEST, _FAINT = 100.0, 1e-3


class Sample(NamedTuple):
    """What the paths of a block pay, discounted. Each array ends in the paths' two axes."""

    value: Array
    weight: Array
    controls: tuple[Array, ...] = ()
    """Variables of mean zero. A last one may instead have a mean that `regress` is told."""


class Moments(NamedTuple):
    """Moments of the weighted value, the weighted controls and the weight, along a first axis."""

    units: Array
    mean: Array
    scatter: Array
    """Sums of products of the deviations from `mean`, along two first axes."""
    extremes: Array
    """The largest weighted value, and the largest of its negative."""


def outcomes(sample: Sample, counted: Array) -> Array:
    """The weighted value, the weighted controls and the weight, before a last axis of units.

    An antithetic pair is one unit, and those that are not `counted` have zeros.
    """
    weight = jnp.atleast_2d(sample.weight)
    columns = kernels.stack([x * weight for x in (sample.value, *sample.controls)] + [weight])
    pairs = (columns[..., 0, :] + columns[..., -1, :]) / jnp.where(counted, 2.0, jnp.inf)
    return jnp.moveaxis(pairs, 0, -2)


def measure(units: Array, counted: Array) -> Moments:
    """The moments of a block's `outcomes`."""
    share = counted.astype(float)
    count = share.sum()
    mean = jnp.matmul(units, share, precision="highest") / jnp.maximum(count, 1)
    spread = lax.stop_gradient((units - mean[..., None]) * share)
    scatter = jnp.einsum("...ip,...jp->...ij", spread, spread, precision="highest")
    value = lax.stop_gradient(units[..., 0, :])
    extremes = jnp.where(counted, jnp.stack([value, -value]), -jnp.inf).max(axis=-1)
    scatter = jnp.moveaxis(scatter, (-2, -1), (0, 1))
    return Moments(count, jnp.moveaxis(mean, -1, 0), scatter, extremes)


def nothing(like: Moments) -> Moments:
    """The moments of no paths, in the shapes of `like`."""
    zeros = Moments(*(jnp.zeros(x.shape, x.dtype) for x in like))
    return zeros._replace(extremes=zeros.extremes - jnp.inf)


def merge(one: Moments, other: Moments) -> Moments:
    """Chan, Golub and LeVeque's update, which loses no digits to a large mean or count."""
    count, gap = one.units + other.units, other.mean - one.mean
    share = other.units / jnp.maximum(count, 1)
    between = lax.stop_gradient(gap[:, None] * gap) * (one.units * share)
    scatter, extremes = one.scatter + other.scatter, jnp.maximum(one.extremes, other.extremes)
    return Moments(count, one.mean + gap * share, scatter + between, extremes)


def pool(groups: Moments, kept: Array, *, as_samples: bool) -> Moments:
    """The moments of the `kept` groups together. `as_samples`, each group is one sample."""
    counts = kept * (groups.units > 0 if as_samples else groups.units)
    counts = counts.reshape((-1,) + (1,) * (groups.mean.ndim - 1))
    first = lax.stop_gradient(groups.mean[0])
    mean = first + ((groups.mean - first) * counts).sum(axis=0) / jnp.maximum(counts.sum(), 1)
    gap = lax.stop_gradient(groups.mean - mean)
    scatter = (gap[:, :, None] * (gap * counts)[:, None]).sum(axis=0)
    if not as_samples:
        scatter = scatter + jnp.tensordot(kept, groups.scatter, 1, precision="highest")
    return Moments(counts.sum(), mean, scatter, groups.extremes.max(axis=0))


def regress(moments: Moments, unit: Array, known: Estimate | None) -> Estimate:
    """The regression estimate of the mean value, with the weights normalised, and its error.

    Args:
        unit: the size of the amounts paid, which sets the rounding error.
        known: the mean of the last control. Its own error lowers the trust put in that control.
    """
    count, eps = moments.units, el.precision().eps
    means = moments.mean[:-1] / moments.mean[-1]
    size = len(means)
    # Linearised, a ratio of means is the mean of (x - ratio * weight) / mean weight.
    ratio, scatter = lax.stop_gradient(means), moments.scatter
    scatter = scatter[:-1] - ratio[:, None] * scatter[-1]
    scatter = (scatter[:, :-1] - ratio * scatter[:, -1:]) / lax.stop_gradient(moments.mean[-1]) ** 2

    # What rounding can hide is added to every variance, so a constant control gets no weight.
    rounding = 2 * eps * lax.stop_gradient(unit + jnp.abs(means))
    raw = jnp.stack([moments.scatter[i, i] for i in range(size)])
    floor = 16 * eps * raw + (count * rounding) ** 2
    # A control that barely varies, as at xi or rho near zero, would get a huge slope. The price
    # can bear that, but not its derivative by xi or rho. Such a control is faded out.
    own = jnp.stack([scatter[i, i] for i in range(size)])
    faint = jnp.minimum(own[0] / _STEEPEST**2, count * (_FAINT * lax.stop_gradient(unit)) ** 2)
    floor = floor.at[1:].add(faint * (faint / (faint + own[1:] + floor[1:])))
    if known is not None:
        trusted = jnp.isfinite(known.price + known.error)
        error = jnp.where(trusted, lax.stop_gradient(known.error), 1e6 * lax.stop_gradient(unit))
        floor = floor.at[-1].add((count * error) ** 2)
        means = means.at[-1].add(-jnp.where(trusted, known.price, 0))
    scatter = scatter + jnp.eye(size).reshape(size, size, *[1] * (ratio.ndim - 1)) * floor

    fitted = count >= _LEAST_FOR_CONTROLS
    for last in range(size - 1, 0, -1):  # Gaussian elimination, one control at a time
        slope = jnp.where(fitted, scatter[:last, last] / scatter[last, last], 0)
        means = means[:last] - slope * means[last]
        scatter = scatter[:last, :last] - slope[:, None] * scatter[last, :last]
    controls = fitted * (size - 1)
    # Fitted slopes use up degrees of freedom and add noise (Lavenberg and Welch 1981).
    inflation = jnp.where(fitted, (count - 2) / (count - controls - 2), 1)
    variance = jnp.abs(scatter[0, 0]) * inflation / (count * (count - 1 - controls))
    return Estimate(means[0], jnp.where(count > 1, jnp.sqrt(variance), jnp.inf))
