"""The objective of local leverage. A quote's loss is (c asinh(r / c))^2.

r is its error in volatility over half its spread. The loss is r^2 inside the spread, and grows so
slowly outside that a stale quote cannot bend L.

Prices come from the forward equation on one rough mesh, with one operator for each period. The
`correction` adds what `ForwardEquation` finds that this mesh is out by, and is renewed until it
stands still. This is defect correction, and it keeps L from learning the mesh's errors.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.pytree import Count
from rsjax.calibration.leverage import dense, knots
from rsjax.calibration.leverage.jacobians import ByNode
from rsjax.calibration.leverage.objective import (
    LeverageObjective,
    anchored,
    bare_model,
    shared_fields,
)
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Problem
from rsjax.contracts import European
from rsjax.execution.compiling import jit
from rsjax.execution.padding import filled, padded
from rsjax.methods import Estimate
from rsjax.methods.backward.stencils import Nodes, Points
from rsjax.methods.forward import equation
from rsjax.methods.forward.mesh import sinh_nodes
from rsjax.models import Model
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
    places: Any
    shares: Any
    """Each quote's price is these shares of the options at these nodes."""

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
        strikes = np.log(np.maximum(quotes.moneyness(spot), 1e-30))
        places, shares = jax.device_get(_located(nodes, filled(strikes, padded(x.size))))
        scale, loss_scale = _half_spreads(problem)
        penalty = problem.settings.penalty * (scale**-2).sum()
        return cls(
            **shared,
            spots=spots,
            **anchored(problem, _ANCHOR * len(times), penalty, placed.roughness()),
            scale=scale,
            loss_scale=loss_scale,
            x=nodes,
            periods=dense.Periods.of(np.diff(times, prepend=0) / steps, steps, basis),
            places=places[:, : x.size].T,
            shares=(shares[:, : x.size] * quotes.unit(spot)).T,
        )

    def loss(self, square: Array, vols: Array, spot: Array) -> Array:
        return (self.loss_scale * jnp.arcsinh(jnp.sqrt(square) / self.scale / self.loss_scale)) ** 2

    def prices(self, point: Array, spot: Array) -> Array:
        model = self._model_at(point[: self.family.size])
        generator = equation.Generator.on(self.x, model)
        start = jnp.log(self.quotes.unit(spot) / self.quotes.unit(self.spot))[0]
        today = equation.point_mass(model, generator.coupling.nodes, start)

        def solver(time: Array) -> equation.Solve:
            return lambda _, right: generator.solve(time, right)

        times = self.periods.times(point[self.family.size :])
        masses = equation.evolve(solver, today, times, self.periods.steps, dense.MOST_STEPS)
        return self._read(masses)

    def solved(self, point: Array) -> tuple[Array, dense.Stages]:
        parameters, logs = jnp.split(point, [self.family.size])
        found = dense.solve(self._model_at(parameters), self.x, self.periods, logs)
        masses = found.masses[self.periods.last_stages].reshape(len(self.times), -1, len(self.x))
        return self._read(masses.sum(axis=1)), found

    def jacobian(self, point: Array, solution: dense.Stages) -> ByNode:
        given = point[: self.family.size], self.x, self.periods, solution
        # By parity a put moves as its call does, so a stencil may straddle the forward.
        puts, calls = equation.option_values(self._nodes, jnp.eye(len(self.x))).transpose(1, 2, 0)
        options = jnp.where(self.x[:, None] < 0, puts, calls)
        masses = dense.jacobian(self._model_at, *given)
        stencil = Points(self.places.T, self.shares.T)
        return ByNode(self.period, stencil, options, masses, Count(knots.COUNT))

    def accurate(self, point: np.ndarray) -> Estimate:
        own = self.padded()
        model = own.model(np.pad(point, (0, own.point.size - point.size)), own.base)
        options = European(own.quotes.strike, own.quotes.maturity, own.quotes.side)
        found = np.asarray(estimate(model, options, float(self.spot)))[:, : self.vols.size]
        assert self.base.curves is not None
        return Estimate(*found / np.asarray(self.base.curves.discount)[self.period])

    def _own_padded(self, quotes: int, periods: int) -> dict[str, Any]:
        step, steps, basis, _ = self.periods
        step, steps = (np.pad(x, (0, periods - len(x))) for x in (step, steps))
        names = "scale", "loss_scale", "places", "shares"
        by_quote = {name: filled(getattr(self, name), quotes) for name in names}
        return by_quote | {"periods": dense.Periods.of(step, steps, filled(basis, periods))}

    @property
    def _nodes(self) -> Nodes:
        return Nodes.of(self.x, 1)

    def _model_at(self, parameters: Array) -> Model:
        return bare_model(self.family, parameters, self.first)

    def _read(self, masses: Array) -> Array:
        """The quotes' prices, from the probabilities at each period's end."""
        values, is_call = equation.option_values(self._nodes, masses), self.quotes.side > 0
        return (values[self.period, is_call.astype(int), self.places.T] * self.shares.T).sum(axis=0)


@jit
def _located(nodes: Array, x: Array) -> Points:
    return Nodes.of(nodes, 1).locate(x)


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
