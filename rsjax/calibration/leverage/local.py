"""The objective of local leverage. A quote's loss is (c asinh(r / c))^2.

r is its error in volatility over half its spread. The loss is r^2 inside the spread, and grows so
slowly outside that a stale quote cannot bend L.

Prices come from the forward equation on one rough mesh, with one operator for each period. The
`correction` adds what `ForwardEquation` finds that this mesh is out by, and is renewed until it
stands still. This is defect correction, and it keeps L from learning the mesh's errors.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import loops
from rsjax.calibration.leverage import knots
from rsjax.calibration.leverage.jacobian import DensePricer
from rsjax.calibration.leverage.objective import (
    LeverageObjective,
    Pricer,
    Rows,
    bare_model,
    shared_fields,
)
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Problem
from rsjax.contracts import European
from rsjax.execution.compiling import jit
from rsjax.methods import Estimate
from rsjax.methods.forward import equation
from rsjax.methods.forward.equation import IMPLICIT, REPEAT, Generator
from rsjax.methods.forward.mesh import sinh_nodes
from rsjax.pricing.prices import estimate

_CELLS, _MOST_STEPS = 128, 16
# For each period, what it costs to move a parameter by a factor of e, in squared half-spreads.
_ANCHOR = 25.0
# c, in half-spreads. A quote with no spread is as rough as a typical one: its c is in points.
_KNEE, _KNEE_WITHOUT_SPREAD = 1.5, 1.0
# In points: the half-spread where a chain has none, and about the least and the most that count.
_NO_SPREAD, _NARROWEST, _WIDEST = 0.05, 0.03, 1.5
# Where a whole chain's half-spreads are wider than this, they are scaled down to it.
_USUAL = 0.3
# No price is known better than this share of the forward.
_ROUNDING = 1e-6

_sinh_nodes = jit(sinh_nodes, static_argnums=3)


class LocalObjective(LeverageObjective):
    scale: Any
    """Each quote's half-spread, in points."""
    loss_scale: Any
    """Each quote's c."""
    x: Any
    """The nodes."""
    steps: Any
    """In each period, a power of two."""
    bases: Any
    """For each period, the matrix from log L at the knots to log L at the nodes."""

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
        passed = 1 - np.sqrt(np.append(0, times[:-1]) / times)
        scale, loss_scale = _half_spreads(problem)
        return cls(
            **shared,
            spots=spots,
            roughness=Rows.of(placed.roughness()),
            anchor=_ANCHOR * len(times) + problem.settings.penalty * (scale**-2).sum(),
            scale=scale,
            loss_scale=loss_scale,
            x=nodes,
            steps=2 ** np.ceil(np.log2(np.maximum(_MOST_STEPS * passed, 1))).astype(int),
            bases=np.stack([knots.basis(*pair) for pair in pairs]),
        )

    def root_loss(self, errors: Array) -> Array:
        return self.loss_scale * jnp.arcsinh(errors / self.scale / self.loss_scale)

    def prices(self, point: Array, spot: Array) -> Array:
        model = bare_model(self.family, point[: self.family.size], self.first)
        generator, unit = Generator.on(self.x, model), self.quotes.unit(self.spot)
        nodes = generator.coupling.nodes

        def period(masses: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            time, steps = given

            def stage(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                masses, before = state
                return generator.solve(
                    time, masses + count % 2 * REPEAT * (masses - before)
                ), masses

            masses, _ = loops.repeat(stage, (masses, masses), 2 * steps, 2 * _MOST_STEPS)
            return masses, masses.sum(axis=0)

        today = equation.point_mass(model, nodes, jnp.log(self.quotes.unit(spot) / unit)[0])
        logs = (self.bases * point[self.family.size :].reshape(len(self.times), 1, -1)).sum(axis=-1)
        step = jnp.diff(self.times, prepend=0.0) / self.steps
        times = IMPLICIT * step[:, None] * jnp.exp(2 * logs)
        _, masses = lax.scan(period, today, (times, self.steps))
        table = nodes.table(equation.option_values(nodes, masses))
        places, weight = nodes.locate(jnp.log(jnp.maximum(self.quotes.moneyness(self.spot), 1e-30)))
        values = table[self.period, (self.quotes.side > 0).astype(int), places]
        return unit * (values * weight).sum(axis=0)

    def pricer(self) -> Pricer:
        return DensePricer(self)

    def accurate(self, point: np.ndarray) -> Estimate:
        options = European(self.quotes.strike, self.quotes.maturity, self.quotes.side)
        found = estimate(self.model(point, self.base), options, float(self.spot))
        assert self.base.curves is not None
        return Estimate(*np.asarray(found) / np.asarray(self.base.curves.discount)[self.period])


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
    return half, np.maximum(_KNEE * wider, ~quoted * _KNEE_WITHOUT_SPREAD / half)
