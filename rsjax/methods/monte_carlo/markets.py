"""Prices on the same paths in the bumped markets that some derivatives need.

All markets, and the pilot of the steps' bias, go through one loop, so the paths are compiled once.
"""

import math
from collections.abc import Callable
from functools import partial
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
from rsjax.greeks.table import PARAMETERS, By, Shifts
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.bumps import Bumps, choose_bumps
from rsjax.methods.monte_carlo.differences import TODAY, Difference, Point, difference, refitted
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parameters import bumped_parts, part_axis
from rsjax.methods.monte_carlo.policy import Policy
from rsjax.methods.monte_carlo.run import Run, differentiable
from rsjax.models import Model
from rsjax.transform.escrow import escrowed_spot

_FEW_PRICES = 8


class Move(NamedTuple):
    """From today's market to a bumped one."""

    shifts: Shifts
    parameters: Any = 0.0
    """Of each number in the `bumped_parts`."""
    by_likelihood: Any = False
    policy: Any = 0
    """Which of the fitted exercise policies to follow. The first is today's."""


def formulas(run: Run, model: Model, bumps: Bumps, by: By) -> list[Difference]:
    """For a derivative by shifts: its difference, and then any by the likelihood ratio."""
    plain = difference(*map(bumps.axis, by))
    if run.product.has_likelihood and set(by) == {"spot"}:
        ratio = bumps.axis("spot")._replace(bump=bumps.likelihood, way="likelihood")
        return [plain, difference(*[ratio] * len(by))]
    # A policy that is held still loses to second order in any shift but of its regressors.
    regressors = {"spot", "volatility"} if model.diffusion.has_state else {"spot"}
    if run.product.is_exercised and len(by) == 2 and regressors.isdisjoint(by):
        return [refitted(plain)]
    return [plain]


class BumpedMarkets(Node):
    """A run in each of some markets. Their results are along a first axis."""

    run: Run
    model: Model
    contract: Contract
    spot: Array
    bumps: Bumps
    moves: Move
    """To each of the `points`, and then to the two nodes of any bumped parameters."""
    points: tuple[Point, ...] = eqx.field(static=True)
    is_outer: tuple[bool, ...] = eqx.field(static=True)
    """Whether only wide bumps need the market."""
    policies: Policy | None = None

    @classmethod
    def of(
        cls, run: Run, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Self:
        times = run.times(model, contract, spot)
        bumps = lax.stop_gradient(choose_bumps(run.product, model, contract, spot, times))
        needed = [x for by in wanted if by != PARAMETERS for x in formulas(run, model, bumps, by)]
        points = tuple(dict.fromkeys([TODAY, *(point for x in needed for point in x.points)]))
        inner = {TODAY, *(point for x in needed for point in x.lower)}
        axes = {(name, "plain"): bumps.axis(name) for name in bumps.size._fields}
        axes |= {(axis.name, axis.way): axis for x in needed for axis in x.axes}
        still = jax.tree.map(lambda _: 0.0, bumps.size)

        def move(point: Point) -> Move:
            shifts = {name: axes[name, point.way].node(index) for name, index in point.nodes}
            return Move(still._replace(**shifts), by_likelihood=point.way == "likelihood")

        def fitted_at(point: Point) -> Point:
            """As time passes, an American's dates slide past the knots of any curves."""
            slides = run.exercise_dates and model.curves is not None
            in_time = Point(tuple((x, j) for x, j in point.nodes if slides and x == "time"))
            return point if point.way == "refitted" else in_time

        fitted = list(dict.fromkeys(map(fitted_at, points)))
        moves = [move(x)._replace(policy=fitted.index(fitted_at(x))) for x in points]
        if PARAMETERS in wanted and (parts := bumped_parts(run, model)):
            axis = part_axis(parts)
            moves += [Move(still, row) for index in range(2) for row in jnp.diag(axis.node(index))]
        is_outer = [x not in inner for x in points] + [False] * (len(moves) - len(points))
        run = run.with_timeline(model, contract, spot)
        markets = cls(run, model, contract, spot, bumps, _stacked(moves), points, tuple(is_outer))
        if not run.product.is_exercised:
            return markets
        refits = _stacked(list(map(move, fitted)))
        return markets._with(policies=lax.map(lambda x: run.policy(*markets._moved(x)), refits))

    def sums(self, groups: Array) -> Moments:
        """Of these groups of paths, along a second axis. Any pilot comes last."""
        run, count = self.run, len(self.is_outer)

        def in_market(index: Array, is_outer: Array, is_pilot: Any = False) -> Moments:
            move = jax.tree.map(lambda x: x[index], self.moves)
            known = jax.tree.map(lambda x: x[move.policy], self.policies)
            if run.product.has_likelihood:
                share = move.shifts.spot / escrowed_spot(self.model, self.spot)
                known = move.by_likelihood * jnp.log1p(share)
            own = run._with(units=jnp.where(is_outer & self.bumps.is_narrow, 0, run.units))
            own = own._with(known=known).or_pilot(is_pilot)
            model, contract, spot = self._moved(move)
            return differentiable(partial(own.accumulate, model, groups=groups), contract, spot)

        if _shares_events(run, self.model, self.contract, self.spot):
            return _side_by_side(in_market, np.array(self.is_outer) & run.product.is_smooth)
        most = run.block_size(self.model, self.contract, self.spot)[1]
        markets = np.arange(count), np.array(self.is_outer)
        return run.then_pilot(lambda x, is_pilot: in_market(x[0], x[1], is_pilot), markets, most)

    def europeans(self) -> Estimate | None:
        return batching.each(lambda move: self.run.european_price(*self._moved(move)), self.moves)

    def results(self, sums: Moments, europeans: Estimate | None) -> Result:
        """Today's bias of the steps is taken to be that of every market."""
        bias = self.run.step_bias(sums, self.spot)

        def price(given: tuple[Array, Move, Array, Estimate | None]) -> Result:
            index, move, is_outer, european = given
            groups = jax.tree.map(lambda x: x[index], sums)
            result = self.run.conclude(*self._moved(move), groups, bias, european)
            return jax.tree.map(lambda x: jnp.where(is_outer & self.bumps.is_narrow, 0, x), result)

        is_outer = np.array(self.is_outer)
        return batching.each(price, (np.arange(len(is_outer)), self.moves, is_outer, europeans))

    def _moved(self, move: Move) -> tuple[Model, Contract, Array]:
        numbers, rebuild = ravel_pytree(bumped_parts(self.run, self.model))
        model = self.model._with(**rebuild(numbers + move.parameters))
        return move.shifts.apply(model, self.contract, self.spot)


def _stacked(moves: list[Move]) -> Move:
    return jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *moves)


def _shares_events(run: Run, model: Model, contract: Contract, spot: Array) -> bool:
    """Whether drawing the events, which are the same in every market, is most of a price's cost.

    Such a run takes no steps, and so has no pilot.
    """
    product, prices = run.product, math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))
    is_plain = not (product.monitoring.is_monitored or product.is_exercised)
    return events.explain_all(model) and is_plain and prices <= batching.width(_FEW_PRICES, 0)


def _side_by_side(sums: Callable[[Array, Array], Moments], may_skip: np.ndarray) -> Moments:
    """`sums` under `vmap`, which does once what no market moves. Any to skip go separately."""
    order, width = np.argsort(may_skip, stable=True), np.count_nonzero(~may_skip)
    batches = np.resize(order, (-(-len(order) // width), width))
    given = batches, np.arange(len(batches)) > 0
    found = lax.map(lambda batch: jax.vmap(sums, (0, None))(*batch), given)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[np.argsort(order)], found)
