"""Greeks by differences on common random numbers (Glasserman 2004, section 7.1).

A path's derivative may have no finite variance: by v0 where Heston's variance reaches zero, and by
anything where the payoff has a step. A difference always has one. Each Greek is the derivative of
the polynomial through the prices in a few nearby markets,

    f^(k)(0) = sum_j w_j (f(n_j h) - f(0)) / h^k,

for nodes n_j. Its standard error comes from the same sum of the jackknife's deviations, and half of
its gap to the polynomial of the next lower order is counted as bias. Where the bumps are narrow,
that lower order is enough. All markets go through one loop, so the pricer is compiled once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rsjax._numerics import elementary as el
from rsjax._numerics import hardware
from rsjax.contracts import Contract
from rsjax.methods.base import Estimate, Sensitivities
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.bumps import Bumps, choose_bumps
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parameters import derivatives, factor_bumps
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model
from rsjax.models.model import shift_rate
from rsjax.transform.escrow import escrowed_spot


class Stencil(NamedTuple):
    """Nodes besides 0, of which the first `lower` give the polynomial of the next lower order."""

    nodes: tuple[int, ...]
    lower: int

    def weights(self, order: int) -> np.ndarray:
        """For the derivative of this order: by all nodes, and in a second row by the lower."""
        weights = np.zeros((2, len(self.nodes)))
        for row, count in zip(weights, (len(self.nodes), self.lower), strict=True):
            powers = np.array(self.nodes[:count], float) ** np.arange(1, count + 1)[:, None]
            row[:count] = np.linalg.inv(powers)[:, order - 1] * math.factorial(order)
        return weights


_CENTRAL, _ONE_SIDED = Stencil((1, -1, 2, -2), 2), Stencil((1, 2, 3, 4), 3)
# Time is turned back, since a date may be nearer than the bump.
_EARLIER = Stencil((-1, -2, -3), 2)
# The bias of a difference of the second order, as a share of its value, per squared relative bump.
_SECOND_ORDER = 1.0
# An exercise policy's loss changes by its whole size over this share of a Greek's scale.
_POLICY_SCALE = 0.2
_FEW_PRICES = 8


class Market(NamedTuple):
    """Shifts from today's."""

    spot: Any = 0.0
    volatility: Any = 0.0
    time: Any = 0.0
    rate: Any = 0.0
    diffusion: Any = 0.0
    """Of each of its parameters."""
    by_likelihood: Any = 0.0
    """1 if the paths stay where today's spot puts them, and are weighted for the shift."""
    is_outer: Any = False
    """Whether only the higher order needs it."""
    policy: Any = 0
    """Which of the fitted exercise policies to follow. The first is today's."""


def sensitivities(
    run: Run, model: Model, contract: Contract, spot: Array, *, parameters: bool
) -> Sensitivities:
    times = run.times(model, contract, spot)
    bumps = lax.stop_gradient(choose_bumps(run.product, model, contract, spot, times))
    markets, fitted = _markets(run, model, bumps)
    if parameters and model.diffusion.has_state:
        sizes, has_room = lax.stop_gradient(factor_bumps(model.diffusion))
        nodes = (sizes, sizes * jnp.where(has_room, -1, 2))
        markets["factor"] = [Market(diffusion=x * y) for x in jnp.eye(len(sizes)) for y in nodes]
    results = _prices(run, model, contract, spot, markets, fitted, bumps.is_narrow)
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
    slope, curvature = (by_spot(_CENTRAL.weights(n), _ONE_SIDED.weights(n)) for n in (1, 2))
    delta = derivative("spot", slope, h, spot_scale)
    gamma = derivative("spot", curvature, h, spot_scale, 2)
    if "likelihood" in results:
        ratios = (
            derivative("likelihood", _CENTRAL.weights(n), bumps.narrow, spot_scale, n)
            for n in (1, 2)
        )
        delta, gamma = (_better(x, next(ratios), bumps.is_diffusive) for x in (delta, gamma))
    vega = derivative("volatility", _CENTRAL.weights(1), k, scale)
    volga = derivative("volatility", _CENTRAL.weights(2), k, scale, 2)
    if "refitted" in results:  # Each policy is off by a loss of its own.
        refitted = combine(changes("refitted"), [1, 1], (2 * k) ** 2, today.loss / (2 * k) ** 2)
        bias = truncation("volatility", _CENTRAL.weights(2), k**2)
        volga = Estimate(refitted.price, jnp.hypot(refitted.error, 4 * bias))

    # Vanna is the central difference by volatility of a delta from two nodes. Its bias is gauged
    # by those of delta and vega.
    near = by_spot(*(Stencil(x.nodes[:2], 2).weights(1)[0] for x in (_CENTRAL, _ONE_SIDED)))
    moved = changes("cross") - jnp.repeat(changes("volatility")[:2], 2, axis=0)
    biases = (
        4 * truncation("spot", slope, h) / scale,
        4 * truncation("volatility", _CENTRAL.weights(1), k) / spot_scale,
        doubt / (scale * spot_scale),
    )
    vanna = combine(moved, [*near, *-near], 2 * h * k, *biases)
    narrow = bumps.is_narrow * _SECOND_ORDER * (k / scale) ** 2 * vanna.price
    vanna = Estimate(vanna.price, jnp.hypot(vanna.error, narrow))
    theta = derivative("time", _EARLIER.weights(1), bumps.time, bumps.horizon)
    rho = derivative("rate", _CENTRAL.weights(1), bumps.rate, scale / jnp.sqrt(bumps.horizon))
    greeks = today.estimate, delta, gamma, vega, theta, rho, vanna, volga
    if not parameters:
        return Sensitivities(*greeks, (None, None))

    def by_parameter(pair: Array, size: Array, is_central: Array) -> Estimate:
        """The slope changes by `bend` over one bump, and the bias is a small part of that."""
        bend = (pair[1, 0] + jnp.where(is_central, 1, -2) * pair[0, 0]) / size
        weights = jnp.where(is_central, 0.5, 2), -0.5
        return combine(pair, weights, size, bend * jnp.where(is_central, 0.03, 0.06))

    by_factor = None
    if "factor" in results:
        pairs = changes("factor").reshape(len(sizes), 2, *changes("today").shape[1:])
        by_factor = jax.vmap(by_parameter, out_axes=-1)(pairs, sizes, has_room)
    return Sensitivities(*greeks, derivatives(run, model, contract, spot, by_factor))


def _better(difference: Estimate, ratio: Estimate, is_sound: Array) -> Estimate:
    """The likelihood ratio has no bias, so it also wins where the two disagree."""
    gap = jnp.abs(difference.price - ratio.price) / jnp.hypot(difference.error, ratio.error)
    wins = is_sound & ((ratio.error < difference.error) | (gap > 5))
    return Estimate(*(jnp.where(wins, x, y) for x, y in zip(ratio, difference, strict=True)))


def _markets(run: Run, model: Model, bumps: Bumps) -> tuple[dict[str, list[Market]], list[Market]]:
    """The markets to price in, by purpose, and those in which to fit an exercise policy.

    A policy that is held still loses only to second order in a shift, so most markets use today's.
    """
    nodes = zip(_CENTRAL.nodes, _ONE_SIDED.nodes, strict=True)
    spots = [jnp.where(bumps.is_central, x, y) * bumps.spot for x, y in nodes]
    volatilities = [node * bumps.volatility for node in _CENTRAL.nodes[:2]]
    markets = {
        "today": [Market()],
        "spot": [Market(spot=x, is_outer=i > 1) for i, x in enumerate(spots)],
        "volatility": [
            Market(volatility=x * bumps.volatility, is_outer=abs(x) > 1) for x in _CENTRAL.nodes
        ],
        "cross": [Market(spot=x, volatility=y) for y in volatilities for x in spots[:2]],
        "time": [Market(time=x * bumps.time, is_outer=x < -2) for x in _EARLIER.nodes],
        "rate": [Market(rate=x * bumps.rate, is_outer=abs(x) > 1) for x in _CENTRAL.nodes],
    }
    if run.product.has_likelihood:
        markets["likelihood"] = [
            Market(spot=node * bumps.narrow, by_likelihood=1.0) for node in _CENTRAL.nodes
        ]
    fitted = [Market()]

    def refit(market: Market) -> Market:
        fitted.append(market)
        return market._replace(policy=len(fitted) - 1)

    if run.product.is_exercised and not model.diffusion.has_state:  # Otherwise v is a regressor.
        markets["refitted"] = [refit(x) for x in markets["volatility"][2:]]
    if run.exercise_dates and model.curves is not None:  # Its dates slide past the knots.
        markets["time"] = [refit(x) for x in markets["time"]]
    return markets, fitted


def _prices(
    run: Run,
    model: Model,
    contract: Contract,
    spot: Array,
    markets: dict[str, list[Market]],
    fitted: list[Market],
    is_narrow: Array,
) -> dict[str, Result]:
    """The results in each list of `markets`, along a first axis."""

    numbers, rebuild = ravel_pytree(model.diffusion)

    def stacked(markets: list[Market]) -> Market:
        return Market(*(jnp.stack(jnp.broadcast_arrays(*x)) for x in zip(*markets, strict=True)))

    def moved(market: Market) -> tuple[Model, Contract, Array]:
        aged = model._aged(market.time)
        diffusion = rebuild(numbers + market.diffusion).shift_volatility(market.volatility)
        aged = aged._with(diffusion=diffusion)
        return shift_rate(aged, market.rate), contract._aged(market.time), spot + market.spot

    timeline, policies = run.timeline(model, contract, spot), None
    if run.product.is_exercised:
        policies = lax.map(lambda market: run.policy(*moved(market)), stacked(fitted))

    def sums(market: Market, is_outer: Array) -> Moments:
        known = jax.tree.map(lambda x: x[market.policy], policies)
        if run.product.has_likelihood:
            known = market.by_likelihood * jnp.log1p(market.spot / escrowed_spot(model, spot))
        own = run._with(units=jnp.where(is_outer & is_narrow, 0, run.units))
        return own.accumulate(*moved(market), timeline, known, jnp.arange(GROUPS))

    def price(market: Market, groups: Moments | None) -> Result:
        groups = sums(market, market.is_outer) if groups is None else groups
        result = run.conclude(*moved(market), timeline, groups)
        return jax.tree.map(lambda x: jnp.where(market.is_outer & is_narrow, 0, x), result)

    listed = [x for group in markets.values() for x in group]
    everywhere, shared = stacked(listed), None
    if _shares_events(run, model, contract, spot):
        may_skip = np.array([x.is_outer and run.product.is_smooth for x in listed])
        shared = _side_by_side(sums, everywhere, may_skip)
    results = lax.map(lambda given: price(*given), (everywhere, shared))
    names = np.repeat(list(markets), [len(group) for group in markets.values()])
    return {name: Result(*(x[np.flatnonzero(names == name)] for x in results)) for name in markets}


def _shares_events(run: Run, model: Model, contract: Contract, spot: Array) -> bool:
    """Whether drawing the events, which are the same in every market, is most of a price's cost."""
    product, prices = run.product, math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))
    is_plain = not (product.monitoring.is_monitored or product.is_exercised)
    return hardware.is_cpu() and events.explain_all(model) and is_plain and prices <= _FEW_PRICES


def _side_by_side(
    sums: Callable[[Market, Array], Moments], markets: Market, may_skip: np.ndarray
) -> Moments:
    """`sums` under `vmap`, which does once what no market moves. Any to skip go separately."""
    order, width = np.argsort(may_skip, stable=True), np.count_nonzero(~may_skip)
    batches = np.resize(order, (-(-len(order) // width), width))
    given = jax.tree.map(lambda x: x[batches], markets), np.arange(len(batches)) > 0
    found = lax.map(lambda batch: jax.vmap(sums, (0, None))(*batch), given)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[np.argsort(order)], found)
