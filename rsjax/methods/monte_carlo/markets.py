"""Prices on the same paths in markets near today's, for the Greeks to be read from.

All markets go through one loop, so the pricer is compiled once.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rsjax._core.pytree import Node
from rsjax.contracts import Contract
from rsjax.execution import batching
from rsjax.greeks.table import Shifts
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.bumps import Bumps, choose_bumps
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parameters import bumped_parts, part_bumps
from rsjax.methods.monte_carlo.policy import Policy
from rsjax.methods.monte_carlo.run import Run
from rsjax.methods.monte_carlo.step_bias import step_bias
from rsjax.methods.monte_carlo.timeline import Timeline
from rsjax.models import Model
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


CENTRAL, ONE_SIDED = Stencil((1, -1, 2, -2), 2), Stencil((1, 2, 3, 4), 3)
# Time is turned back, since a date may be nearer than the bump.
EARLIER = Stencil((-1, -2, -3), 2)
_FEW_PRICES = 8


class Bumped(NamedTuple):
    """Shifts from today's."""

    spot: Any = 0.0
    volatility: Any = 0.0
    time: Any = 0.0
    rate: Any = 0.0
    parameters: Any = 0.0
    """Of each number in the `bumped_parts`."""
    by_likelihood: Any = 0.0
    """1 if the paths stay where today's spot puts them, and are weighted for the shift."""
    is_outer: Any = False
    """Whether only the higher order needs it."""
    policy: Any = 0
    """Which of the fitted exercise policies to follow. The first is today's."""


class BumpedMarkets(Node):
    """A run in each of some markets. Their results are along a first axis."""

    run: Run
    model: Model
    contract: Contract
    spot: Array
    bumps: Bumps
    markets: Bumped
    purposes: tuple[str, ...] = eqx.field(static=True)
    is_outer: tuple[bool, ...] = eqx.field(static=True)
    timeline: Timeline
    policies: Policy | None

    @classmethod
    def of(
        cls, run: Run, model: Model, contract: Contract, spot: Array, *, parameters: bool
    ) -> Self:
        times = run.times(model, contract, spot)
        bumps = lax.stop_gradient(choose_bumps(run.product, model, contract, spot, times))
        markets, fitted = _markets(run, model, bumps)
        if parameters and (parts := bumped_parts(run, model)):
            sizes, has_room = lax.stop_gradient(part_bumps(parts))
            nodes = (sizes, sizes * jnp.where(has_room, -1, 2))
            axes = jnp.eye(len(sizes))
            markets["parameters"] = [Bumped(parameters=x * y) for x in axes for y in nodes]
        listed = [x for group in markets.values() for x in group]
        nearby = cls(
            run=run,
            model=model,
            contract=contract,
            spot=spot,
            bumps=bumps,
            markets=_stacked(listed),
            purposes=tuple(name for name, group in markets.items() for _ in group),
            is_outer=tuple(x.is_outer for x in listed),
            timeline=run.timeline(model, contract, spot),
            policies=None,
        )
        if not run.product.is_exercised:
            return nearby
        policies = lax.map(lambda market: run.policy(*nearby._moved(market)), _stacked(fitted))
        return nearby._with(policies=policies)

    def sums(self, groups: Array) -> Moments:
        """Of these groups of paths, along a second axis."""
        run = self.run

        def in_market(market: Bumped, is_outer: Array) -> Moments:
            known = jax.tree.map(lambda x: x[market.policy], self.policies)
            if run.product.has_likelihood:
                share = market.spot / escrowed_spot(self.model, self.spot)
                known = market.by_likelihood * jnp.log1p(share)
            own = run._with(units=jnp.where(is_outer & self.bumps.is_narrow, 0, run.units))
            return own.accumulate(*self._moved(market), self.timeline, known, groups)

        if _shares_events(run, self.model, self.contract, self.spot):
            may_skip = np.array(self.is_outer) & run.product.is_smooth
            return _side_by_side(in_market, self.markets, may_skip)
        return lax.map(lambda market: in_market(market, market.is_outer), self.markets)

    def europeans(self) -> Estimate | None:
        return lax.map(lambda market: self.run.european_price(*self._moved(market)), self.markets)

    def step_bias(self) -> Array:
        """Today's, which is taken to be the same share of the error in every market."""
        policy = jax.tree.map(lambda x: x[0], self.policies)
        return step_bias(self.run, self.model, self.contract, self.spot, self.timeline, policy)

    def results(self, sums: Moments, bias: Array, europeans: Estimate | None) -> dict[str, Result]:
        """By purpose."""

        def price(given: tuple[Bumped, Moments, Estimate | None]) -> Result:
            market, groups, european = given
            result = self.run.conclude_with(*self._moved(market), groups, bias, european)
            is_skipped = market.is_outer & self.bumps.is_narrow
            return jax.tree.map(lambda x: jnp.where(is_skipped, 0, x), result)

        results, names = lax.map(price, (self.markets, sums, europeans)), np.array(self.purposes)
        return {
            name: Result(*(x[np.flatnonzero(names == name)] for x in results))
            for name in dict.fromkeys(self.purposes)
        }

    def _moved(self, market: Bumped) -> tuple[Model, Contract, Array]:
        numbers, rebuild = ravel_pytree(bumped_parts(self.run, self.model))
        model = self.model._with(**rebuild(numbers + market.parameters))
        shifts = Shifts(*(getattr(market, name) for name in Shifts._fields))
        return shifts.apply(model, self.contract, self.spot)


def _stacked(markets: list[Bumped]) -> Bumped:
    return Bumped(*(jnp.stack(jnp.broadcast_arrays(*x)) for x in zip(*markets, strict=True)))


def _markets(run: Run, model: Model, bumps: Bumps) -> tuple[dict[str, list[Bumped]], list[Bumped]]:
    """The markets to price in, by purpose, and those in which to fit an exercise policy.

    A policy that is held still loses only to second order in a shift, so most markets use today's.
    """
    nodes = zip(CENTRAL.nodes, ONE_SIDED.nodes, strict=True)
    spots = [jnp.where(bumps.is_central, x, y) * bumps.spot for x, y in nodes]
    volatilities = [node * bumps.volatility for node in CENTRAL.nodes[:2]]
    markets = {
        "today": [Bumped()],
        "spot": [Bumped(spot=x, is_outer=i > 1) for i, x in enumerate(spots)],
        "volatility": [
            Bumped(volatility=x * bumps.volatility, is_outer=abs(x) > 1) for x in CENTRAL.nodes
        ],
        "cross": [Bumped(spot=x, volatility=y) for y in volatilities for x in spots[:2]],
        "time": [Bumped(time=x * bumps.time, is_outer=x < -2) for x in EARLIER.nodes],
        "rate": [Bumped(rate=x * bumps.rate, is_outer=abs(x) > 1) for x in CENTRAL.nodes],
    }
    if run.product.has_likelihood:
        markets["likelihood"] = [
            Bumped(spot=node * bumps.narrow, by_likelihood=1.0) for node in CENTRAL.nodes
        ]
    fitted = [Bumped()]

    def refit(market: Bumped) -> Bumped:
        fitted.append(market)
        return market._replace(policy=len(fitted) - 1)

    if run.product.is_exercised and not model.diffusion.has_state:  # Otherwise v is a regressor.
        markets["refitted"] = [refit(x) for x in markets["volatility"][2:]]
    if run.exercise_dates and model.curves is not None:  # Its dates slide past the knots.
        markets["time"] = [refit(x) for x in markets["time"]]
    return markets, fitted


def _shares_events(run: Run, model: Model, contract: Contract, spot: Array) -> bool:
    """Whether drawing the events, which are the same in every market, is most of a price's cost."""
    product, prices = run.product, math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))
    is_plain = not (product.monitoring.is_monitored or product.is_exercised)
    return events.explain_all(model) and is_plain and prices <= batching.width(_FEW_PRICES, 0)


def _side_by_side(
    sums: Callable[[Bumped, Array], Moments], markets: Bumped, may_skip: np.ndarray
) -> Moments:
    """`sums` under `vmap`, which does once what no market moves. Any to skip go separately."""
    order, width = np.argsort(may_skip, stable=True), np.count_nonzero(~may_skip)
    batches = np.resize(order, (-(-len(order) // width), width))
    given = jax.tree.map(lambda x: x[batches], markets), np.arange(len(batches)) > 0
    found = lax.map(lambda batch: jax.vmap(sums, (0, None))(*batch), given)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[np.argsort(order)], found)
