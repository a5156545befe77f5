"""Greeks by differences on common random numbers (Glasserman 2004, section 7.1).

A path's derivative may have no finite variance: by v0 where Heston's variance reaches zero, and by
anything where the payoff has a step. A difference always has one. Each Greek is the derivative of
the polynomial through the prices in a few nearby markets,

    f^(k)(0) = sum_j w_j (f(n_j h) - f(0)) / h^k,

for nodes n_j. Its standard error comes from the same sum of the jackknife's deviations, and half of
its gap to the polynomial of the next lower order is counted as bias. Where the bumps are narrow,
that lower order is enough.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.greeks.table import GREEKS, PARAMETERS
from rsjax.methods.base import Estimate, Priced, Sensitivities
from rsjax.methods.monte_carlo.markets import CENTRAL, EARLIER, ONE_SIDED, BumpedMarkets, Stencil
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parameters import bumped_parts, inflated, part_bumps, with_parts
from rsjax.models import Model

# The bias of a difference of the second order, as a share of its value, per squared relative bump.
_SECOND_ORDER = 1.0
# An exercise policy's loss changes by its whole size over this share of a Greek's scale.
_POLICY_SCALE = 0.2


def differences(
    nearby: BumpedMarkets,
    shares: list[Moments],
    step_bias: Array,
    europeans: Estimate | None,
    by_path: tuple[Model, Model] | None,
) -> Sensitivities:
    """From the `shares` that make up `nearby.sums`, and any `derivatives` by the parameters."""
    run, model, spot, bumps = nearby.run, nearby.model, nearby.spot, nearby.bumps
    sums = jax.tree.map(lambda *x: jnp.concatenate(x, 1), *shares)
    results = nearby.results(sums, step_bias, europeans)
    today = jax.tree.map(lambda x: x[0], results["today"])
    rounding = 4 * el.precision().eps * (run.unit(spot) + jnp.abs(today.price))
    doubt = jnp.hypot(today.missed, today.loss / _POLICY_SCALE)

    def changes(name: str) -> Array:
        """By node, the change of the price and then of each of its deviations."""
        moved = results[name]
        price = (moved.price - today.price)[:, None]
        return jnp.concatenate([price, moved.deviations - today.deviations], axis=1)

    def combine(changes: Array, weights: Any, size: Array, *biases: Array) -> Estimate:
        rows = sum(w * change for w, change in zip(weights, changes, strict=True)) / size
        noise = jnp.linalg.norm(rows[1:], axis=0) * today.inflation
        floor = rounding * sum(abs(w) for w in weights) / size
        error = jnp.sqrt(noise**2 + floor**2 + sum(bias**2 for bias in biases))
        return Estimate(rows[0], lax.stop_gradient(error))

    def truncation(name: str, weights: Any, size: Array) -> Array:
        gaps = zip(*weights, changes(name), strict=True)
        gap = sum((high - low) * change[0] for high, low, change in gaps) / size / 2
        return jnp.where(bumps.is_narrow, 0, gap)

    def derivative(name: str, weights: Any, bump: Array, scale: Array, order: int = 1) -> Estimate:
        """The price's own biases are taken to change by their whole size over the `scale`."""
        used, size = jnp.where(bumps.is_narrow, weights[1], weights[0]), bump**order
        found = combine(changes(name), used, size, truncation(name, weights, size))
        narrow = bumps.is_narrow * _SECOND_ORDER * (bump / scale) ** 2 * found.price
        error = jnp.sqrt(found.error**2 + narrow**2 + (doubt / scale**order) ** 2)
        return Estimate(found.price, error)

    def by_spot(central: np.ndarray, one_sided: np.ndarray) -> Array:
        axes = (..., *[None] * bumps.is_central.ndim)
        return jnp.where(bumps.is_central, central[axes], one_sided[axes])

    h, k, spot_scale, scale = bumps.spot, bumps.volatility, bumps.spot_scale, bumps.volatility_scale
    slope, curvature = (by_spot(CENTRAL.weights(n), ONE_SIDED.weights(n)) for n in (1, 2))
    delta = derivative("spot", slope, h, spot_scale)
    gamma = derivative("spot", curvature, h, spot_scale, 2)
    if "likelihood" in results:
        ratios = (
            derivative("likelihood", CENTRAL.weights(n), bumps.narrow, spot_scale, n)
            for n in (1, 2)
        )
        delta, gamma = (_better(x, next(ratios), bumps.is_diffusive) for x in (delta, gamma))
    vega = derivative("volatility", CENTRAL.weights(1), k, scale)
    volga = derivative("volatility", CENTRAL.weights(2), k, scale, 2)
    if "refitted" in results:  # Each policy is off by a loss of its own.
        refitted = combine(changes("refitted"), [1, 1], (2 * k) ** 2, today.loss / (2 * k) ** 2)
        bias = truncation("volatility", CENTRAL.weights(2), k**2)
        volga = Estimate(refitted.price, jnp.hypot(refitted.error, 4 * bias))

    # Vanna is the central difference by volatility of a delta from two nodes. Its bias is gauged
    # by those of delta and vega.
    near = by_spot(*(Stencil(x.nodes[:2], 2).weights(1)[0] for x in (CENTRAL, ONE_SIDED)))
    moved = changes("cross") - jnp.repeat(changes("volatility")[:2], 2, axis=0)
    biases = (
        4 * truncation("spot", slope, h) / scale,
        4 * truncation("volatility", CENTRAL.weights(1), k) / spot_scale,
        doubt / (scale * spot_scale),
    )
    vanna = combine(moved, [*near, *-near], 2 * h * k, *biases)
    narrow = bumps.is_narrow * _SECOND_ORDER * (k / scale) ** 2 * vanna.price
    vanna = Estimate(vanna.price, jnp.hypot(vanna.error, narrow))
    theta = derivative("time", EARLIER.weights(1), bumps.time, bumps.horizon)
    rho = derivative("rate", CENTRAL.weights(1), bumps.rate, scale / jnp.sqrt(bumps.horizon))
    greeks = today.estimate, delta, gamma, vega, theta, rho, vanna, volga
    in_shape = (Priced(*x).in_full_shape(nearby.contract, spot)[:2] for x in greeks)
    found = dict(zip([(), *GREEKS.values()], in_shape, strict=True))

    def with_parameters(by_parameter: Any) -> Sensitivities:
        both = found if by_parameter is None else found | {PARAMETERS: by_parameter}
        values, errors = ({by: x[i] for by, x in both.items()} for i in range(2))
        return Sensitivities(values, lax.stop_gradient(errors))

    if by_path is None:
        return with_parameters(None)
    by_path, parts = (by_path[0], inflated(by_path[1], today.inflation)), bumped_parts(run, model)
    if not parts:
        return with_parameters(by_path)

    def by_parameter(pair: Array, size: Array, is_central: Array) -> Estimate:
        """The slope changes by `bend` over one bump, and the bias is a small part of that."""
        bend = (pair[1, 0] + jnp.where(is_central, 1, -2) * pair[0, 0]) / size
        weights = jnp.where(is_central, 0.5, 2), -0.5
        return combine(pair, weights, size, bend * jnp.where(is_central, 0.03, 0.06))

    sizes, has_room = lax.stop_gradient(part_bumps(parts))
    pairs = changes("parameters").reshape(len(sizes), 2, *changes("today").shape[1:])
    by_number = jax.vmap(by_parameter, out_axes=-1)(pairs, sizes, has_room)
    return with_parameters(with_parts(by_path, parts, by_number))


def _better(difference: Estimate, ratio: Estimate, is_sound: Array) -> Estimate:
    """The likelihood ratio has no bias, so it also wins where the two disagree."""
    gap = jnp.abs(difference.price - ratio.price) / jnp.hypot(difference.error, ratio.error)
    wins = is_sound & ((ratio.error < difference.error) | (gap > 5))
    return Estimate(*(jnp.where(wins, x, y) for x, y in zip(ratio, difference, strict=True)))
