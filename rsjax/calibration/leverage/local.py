"""The objective of local leverage. A quote's loss is (c asinh(r / c))^2.

r is its error in volatility over half its spread. The loss is r^2 inside the spread, and grows so
slowly outside that a stale quote cannot bend L.

Prices come from the forward equation on one rough mesh, with one operator for each period. The
`correction` adds what `ForwardEquation` finds that this mesh is out by, and is renewed until it
stands still. This is defect correction, and it keeps L from learning the mesh's errors.
"""

from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from rsjax.calibration.leverage import dense, knots
from rsjax.calibration.leverage.objective import (
    Jacobian,
    LeverageObjective,
    bare_model,
    shared_fields,
)
from rsjax.calibration.leverage.quotes import Quotes
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Problem
from rsjax.contracts import European
from rsjax.execution.compiling import jit
from rsjax.methods import Estimate
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.forward import equation
from rsjax.methods.forward.mesh import sinh_nodes
from rsjax.pricing.prices import estimate

_CELLS = 128
# For each period, what it costs to move a parameter by a factor of e, in squared half-spreads.
_ANCHOR = 25.0
# c, in half-spreads. A quote with no spread is as rough as a typical one: its c is in points.
_LOSS_SCALE, _LOSS_SCALE_WITHOUT_SPREAD = 1.5, 1.0
# In points: the half-spread where a chain has none, and about the least and the most that count.
_NO_SPREAD, _NARROWEST, _WIDEST = 0.05, 0.03, 1.5
# Where a whole chain's half-spreads are wider than this, they are scaled down to it.
_USUAL = 0.3
# No price is known better than this share of the forward.
_ROUNDING = 1e-6

_sinh_nodes = jit(sinh_nodes, static="cells")


class LocalObjective(LeverageObjective):
    scale: Any
    """Each quote's half-spread, in points."""
    loss_scale: Any
    """Each quote's c."""
    x: Any
    """The nodes."""
    periods: dense.Periods
    payoffs: Any
    """What a probability at each node adds to each quote's price."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        shared, spot = shared_fields(problem, knots.COUNT), problem.chain.spot
        quotes, times, period = shared["quotes"], shared["times"], shared["period"]
        x = np.log(np.maximum(quotes.moneyness(spot), 1e-4))
        deviation = knots.deviations(times, period, x, problem.surface.vol)
        placed, firsts = knots.Knots.of(period, x, deviation), problem.surface.expiries()[0]
        unit, held = quotes.unit(spot)[firsts, None], quotes.escrow[firsts, None]
        spots = unit * np.exp(placed.x) + held

        wide = deviation.max()
        low, high = min(x.min() - 2 * wide - 0.5, -6 * wide), max(x.max() + 1.5 * wide, 4 * wide)
        nodes = np.asarray(_sinh_nodes(deviation.min(), max(low, -16), min(high, 16), _CELLS))
        # L stands still in the price while the forward moves, so it is read in mid-period.
        unit = np.sqrt(unit * np.vstack([spot - quotes.escrow_today, unit[:-1]]))
        held = (held + np.vstack([quotes.escrow_today, held[:-1]])) / 2
        pairs = zip(np.log(spots), np.log(unit * np.exp(nodes) + held), strict=True)
        basis = np.stack([knots.basis(*pair) for pair in pairs])
        passed = 1 - np.sqrt(np.append(0, times[:-1]) / times)
        steps = 2 ** np.ceil(np.log2(np.maximum(dense.MOST_STEPS * passed, 1))).astype(int)
        scale, loss_scale = _half_spreads(problem)
        anchor = _ANCHOR * len(times) + problem.settings.penalty * (scale**-2).sum()
        return cls(
            **shared,
            spots=spots,
            penalty=block_diag(anchor * np.eye(problem.space.family.size), placed.roughness()),
            scale=scale,
            loss_scale=loss_scale,
            x=nodes,
            periods=dense.Periods(np.diff(times, prepend=0) / steps, steps, basis),
            payoffs=np.asarray(_payoffs(nodes, quotes, spot)),
        )

    def loss(self, square: Array, vols: Array, spot: Array) -> Array:
        return (self.loss_scale * jnp.arcsinh(jnp.sqrt(square) / self.scale / self.loss_scale)) ** 2

    def prices(self, point: Array, spot: Array) -> Array:
        model = bare_model(self.family, point[: self.family.size], self.first)
        generator = equation.Generator.on(self.x, model)
        start = jnp.log(self.quotes.unit(spot) / self.quotes.unit(self.spot))[0]
        today = equation.point_mass(model, generator.coupling.nodes, start)

        def solver(time: Array) -> equation.Solve:
            return lambda _, right: generator.solve(time, right)

        times = self.periods.times(point[self.family.size :])
        masses = equation.evolve(solver, today, times, self.periods.steps, dense.MOST_STEPS)
        return (self.payoffs * masses[self.period]).sum(axis=1)

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        size, payoffs = self.family.size, self.by_period(self.payoffs)
        chain_at = partial(_markov_chain, self.family, self.first, self.x)
        given = chain_at(point[:size]), self.periods, point[size:]

        def jacobian() -> list[np.ndarray]:
            # Differences need no program of their own, whose compiling would outlast a fit's steps.
            bumped = list(map(chain_at, point[:size] + dense.BUMP * np.eye(size)))
            found = np.asarray(dense.jacobian(*given, bumped))
            so_far = (x[:, : size + knots.COUNT * count] for count, x in enumerate(found, 1))
            return list(map(np.matmul, payoffs, so_far))

        masses = np.asarray(dense.masses(*given))
        return np.concatenate(list(map(np.matmul, payoffs, masses))), jacobian

    def accurate(self, point: np.ndarray) -> Estimate:
        options = European(self.quotes.strike, self.quotes.maturity, self.quotes.side)
        found = estimate(self.model(point, self.base), options, float(self.spot))
        assert self.base.curves is not None
        return Estimate(*np.asarray(found) / np.asarray(self.base.curves.discount)[self.period])


@partial(jit, static="family")
def _markov_chain(family: Family, first: Array, x: Array, parameters: Array) -> dense.MarkovChain:
    return dense.MarkovChain.of(bare_model(family, parameters, first), x)


@jit
def _payoffs(x: Array, quotes: Quotes, spot: float) -> Array:
    nodes, strike = Nodes.of(x, 1), jnp.log(jnp.maximum(quotes.moneyness(spot), 1e-30))
    options = equation.option_values(nodes, jnp.eye(len(x)))
    line = ..., (quotes.side > 0).astype(int)
    return (quotes.unit(spot) * nodes.interpolate(options, strike, line)).T


def _half_spreads(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """What each quote's error is measured in, and its c."""
    quotes, vega = problem.chain.quotes, problem.surface.vega / POINTS
    spread = (quotes["ask"] - quotes["bid"]) / quotes["forward"] / quotes["discount"]
    half = spread.to_numpy(float) / 2 / vega
    quoted = half > 0
    half = np.where(quoted, half, np.median(half[quoted]) if quoted.any() else _NO_SPREAD)
    # The middle of a wide spread is still the best guess, and no tight one may take over the fit.
    wider = np.hypot(1, np.median(half) / _USUAL)
    half = 1 / np.hypot(wider / half, 1 / _WIDEST)
    half = np.sqrt(half**2 + _NARROWEST**2 + (_ROUNDING / vega) ** 2)
    return half, np.maximum(_LOSS_SCALE * wider, ~quoted * _LOSS_SCALE_WITHOUT_SPREAD / half)
