"""The likelihood of returns under regimes and jumps, and the probabilities of the regimes.

The model is equation (4) of Costabile, Leccadito, Massabo and Russo (2014). In regime i a return
is mu_i + sigma_i Z plus a Poisson number of normal jumps, and the regime follows a Markov chain
that starts from its stationary distribution. Time is the last axis of every array here.
"""

import functools
import math
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from rsjax.estimation.parameters import Parameters


def log_densities(process: Parameters, returns: Array, terms: int) -> Array:
    """ln f(return | regime), of shape (regimes, time), from `terms` terms of the Poisson sum."""
    mu, sigma = process.mu, process.sigma
    intensity, jump_mean, jump_std = process.intensity, process.jump_mean, process.jump_std
    if intensity is None:
        return _log_normal(returns, mu, sigma**2, 0.0)
    count = np.arange(terms)[:, None]
    log_factorial = np.cumsum(np.log(np.maximum(count, 1)), axis=0)
    log_weight = jnp.log(intensity) * count - intensity - log_factorial
    logs = _log_normal(returns, mu + count * jump_mean, sigma**2 + count * jump_std**2, log_weight)
    peak = stop_gradient(logs.max(axis=0))
    return peak + jnp.log(jnp.exp(logs - peak).sum(axis=0))


def _log_normal(x: Array, mean: Array, variance: Array, log_weight: Array | float) -> Array:
    height = log_weight - 0.5 * jnp.log(2 * math.pi * variance)
    return height[..., None] - (0.5 / variance)[..., None] * (x - mean[..., None]) ** 2


def stationary(transition: Array) -> Array:
    """The stationary distribution, by the elimination of Grassmann, Taksar and Heyman (1985).

    It subtracts nothing, so it stays accurate when regimes almost never end.
    """
    columns = []
    for last in range(len(transition) - 1, 0, -1):
        leaving = transition[last, :last]
        columns.append(transition[:last, last] / leaving.sum())
        transition = transition[:last, :last] + columns[-1][:, None] * leaving
    weights = jnp.ones(1, transition.dtype)
    for column in reversed(columns):
        weights = jnp.append(weights, (weights * column).sum())
    return weights / weights.sum()


def hamilton_filter(transition: Array, logs: Array) -> tuple[Array, Array]:
    """ln f(return | earlier returns) and P(regime | returns so far), as in Hamilton (1989)."""
    peak, densities = _rescale(logs)

    def step(before: Array, density: Array) -> tuple[Array, tuple[Array, Array]]:
        joint = (before[:, None] * transition).sum(axis=0) * density
        after = joint / joint.sum()
        return after, (joint.sum(), after)

    steps = jax.lax.scan(step, stationary(transition), densities.T)[1]
    evidence, filtered = steps
    return peak + jnp.log(evidence), filtered.T


def kim_smoother(transition: Array, filtered: Array) -> Array:
    """P(regime | all returns), by the backward recursion of Kim (1994)."""

    def step(later: Array, now: Array) -> tuple[Array, Array]:
        joint = now[:, None] * transition
        smoothed = (joint * (later / joint.sum(axis=0))).sum(axis=1)
        return smoothed, smoothed

    _, smoothed = jax.lax.scan(step, filtered[:, -1], filtered.T[:-1], reverse=True)
    return jnp.concatenate([smoothed.T, filtered[:, -1:]], axis=1)


def log_likelihood(transition: Array, logs: Array) -> Array:
    """The sum of `hamilton_filter`'s log densities, in about 2 sqrt(time) sequential steps.

    The filter is linear up to its scale, so blocks of time are filtered side by side, each from
    every regime, and then chained. The scales cancel in the result: no derivative needs them.
    """
    regimes, length = logs.shape
    if regimes == 1:
        return logs.sum()
    peak, densities = _rescale(logs)
    steps = math.gcd(length, 2 ** (length.bit_length() // 2 - 1) if length > 1 else 1)
    densities = densities.reshape(regimes, -1, steps).transpose(2, 0, 1)

    def within_blocks(product: Array, density: Array) -> tuple[Array, Array]:
        product = _add(product[:, k, None] * transition[k, :, None] for k in range(regimes))
        product = product * density
        scale = stop_gradient(_add(product[0]))
        return product / scale, scale

    def across_blocks(before: Array, product: Array) -> tuple[Array, Array]:
        after = _add(before[k] * product[k] for k in range(regimes))
        scale = stop_gradient(_add(after))
        return after / scale, scale

    identity = jnp.broadcast_to(jnp.eye(regimes)[..., None], (regimes, regimes, length // steps))
    products, inner = jax.lax.scan(within_blocks, identity, densities)
    last, outer = jax.lax.scan(across_blocks, stationary(transition), products.transpose(2, 0, 1))
    return peak.sum() + jnp.log(inner).sum() + jnp.log(outer).sum() + jnp.log(last.sum())


def _add(terms: Iterable[Array]) -> Array:
    """A short sum written out, which XLA fuses with its neighbours as it does not a reduction."""
    return functools.reduce(jnp.add, terms)


def _rescale(logs: Array) -> tuple[Array, Array]:
    """Densities relative to each day's largest, since on a crash day all of them underflow."""
    peak = stop_gradient(logs.max(axis=0))
    return peak, jnp.exp(logs - peak)
