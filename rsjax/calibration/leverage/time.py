"""The objective of leverage in time, with the weights and the loss of the first stage.

Each expiry ends a period, and is priced by Fourier at the time int L^2 dt. The roughness is the
mean over the periods of change (l_j - l_(j-1))^2 + level l_j^2, for l = log L.
"""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import block_diag

from rsjax.calibration.leverage.objective import (
    Jacobian,
    LeverageObjective,
    bare_model,
    shared_fields,
)
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import LOSSES, forward_prices, robust_loss
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import POLISH_NODES
from rsjax.calibration.search.surface import moved_weights, vega_of, weight_powers
from rsjax.execution.compiling import jit
from rsjax.methods import Estimate

# In squared volatility points.
_CHANGE, _LEVEL, _ANCHOR = 0.02, 0.005, 1e-4
_FULL_ACCURACY = 1e-9, 2**17


class TimeObjective(LeverageObjective):
    weight: Any
    weight_powers: tuple[Any, Any]
    loss_kind: Any
    loss_scale: Any
    tolerance: Any
    cells: Any
    """The quote in each cell of the tiles, which have the shape (tiles, rows, columns)."""
    places: Any
    """The flat cell of each quote."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        assert problem.optimum is not None
        settings, surface, tolerance = problem.settings, problem.surface, problem.optimum.tolerance
        shared = shared_fields(problem, 1, floor=3 * tolerance)
        numbered = surface._replace(price=np.arange(surface.price.size))
        table, places = numbered.tiled(problem.width)
        eye, anchor = np.eye(len(shared["times"])), _ANCHOR + settings.penalty
        change = np.diff(eye, axis=0)
        roughness = (_LEVEL * eye + _CHANGE * change.T @ change) / len(eye)
        return cls(
            **shared,
            spots=None,
            penalty=block_diag(anchor * np.eye(problem.space.family.size), roughness),
            weight=surface.weight,
            weight_powers=weight_powers(problem.chain, surface, settings.weights),
            loss_kind=np.int32(LOSSES.index(settings.loss)),
            loss_scale=settings.loss_scale,
            tolerance=tolerance,
            cells=table.price,
            places=places,
        )

    def loss(self, square: Array, vols: Array, spot: Array) -> Array:
        quotes = self.quotes
        vega, before = (
            vega_of(quotes.strike / (quotes.unit(level) + quotes.escrow), x, quotes.maturity, jnp)
            for level, x in ((spot, vols), (self.spot, self.vols))
        )
        weight = moved_weights(self.weight, *self.weight_powers, vega, before)
        return weight * robust_loss(square, self.loss_kind, self.loss_scale)[0]

    def prices(self, point: Array, spot: Array) -> Array:
        model = bare_model(self.family, point[: self.family.size], self.first)
        runs = jnp.diff(self.times, prepend=0.0) * jnp.exp(2 * point[self.family.size :])
        forward, tiles = self._tiles(jnp.cumsum(runs), spot)

        def tile(terms: tuple[Array, Array, Array]) -> Array:
            clock, strike, escrow = terms
            return forward_prices(model, clock, strike, self.tolerance, POLISH_NODES, escrow)[0]

        price = forward * lax.map(tile, tiles).ravel()[self.places]
        # The tiles hold the option out of the money, and a quote keeps its side as the spot moves.
        is_call, strike = tiles[1].ravel()[self.places] >= 1, self.quotes.strike
        return price + (is_call != (self.quotes.side > 0)) * self.quotes.side * (forward - strike)

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        by_quote = functools.partial(self._by_quote, point, self.tolerance, POLISH_NODES)

        def jacobian() -> list[np.ndarray]:
            blocks, runs = self.by_period(by_quote(True)[:, 2:]), self._runs(point)
            return [
                np.hstack([block[:, :-1], block[:, -1:] * 2 * runs[: period + 1]])
                for period, block in enumerate(blocks)
            ]

        return by_quote(False)[:, 0], jacobian

    def accurate(self, point: np.ndarray) -> Estimate:
        tolerance, nodes = _FULL_ACCURACY
        return Estimate(*self._by_quote(point, min(self.tolerance, tolerance), nodes, False).T[:2])

    def _runs(self, point: np.ndarray) -> np.ndarray:
        """How far the model's clock runs in each period."""
        return np.diff(self.times, prepend=0.0) * np.exp(2 * point[self.family.size :])

    def _tiles(self, clock: Any, spot: Any) -> tuple[Any, tuple[Any, Any, Any]]:
        """The forwards, and the tiles' clocks, strikes and escrows in units of them."""
        quotes, leads = self.quotes, self.cells[..., 0]
        forward = quotes.unit(spot) + quotes.escrow
        strike, escrow = quotes.strike / forward, quotes.escrow / forward
        return forward, (clock[self.period[leads]], strike[self.cells], escrow[leads])

    def _by_quote(
        self, point: np.ndarray, tolerance: float, nodes: int, differentiate: bool
    ) -> np.ndarray:
        """`_tile` for each quote, in money."""
        forward, tiles = self._tiles(np.cumsum(self._runs(point)), self.spot)
        given = self.family, point[: self.family.size], self.first, tolerance, nodes, differentiate
        found = np.stack([_tile(*given, *terms) for terms in zip(*tiles, strict=True)])
        return forward[:, None] * found.reshape(self.cells.size, -1)[self.places]


@functools.partial(jit, static="family")
def _tile(
    family: Family,
    parameters: Any,
    first: Array,
    tolerance: float,
    nodes: int,
    differentiate: bool,
    clock: Array,
    strike: Array,
    escrow: Array,
) -> Array:
    """Along a last axis: the price, its error, and its derivatives by parameter and by clock."""

    def prices(unknowns: Array) -> tuple[Array, Array]:
        model = bare_model(family, unknowns[:-1], first)
        return forward_prices(model, clock + unknowns[-1], strike, tolerance, nodes, escrow)

    price, linear, error = jax.linearize(prices, jnp.append(parameters, 0.0), has_aux=True)
    jacobian = lax.cond(
        differentiate,
        lambda: jax.vmap(linear, out_axes=-1)(jnp.eye(family.size + 1)),
        lambda: jnp.zeros((*price.shape, family.size + 1)),
    )
    return jnp.concatenate([price[..., None], error[..., None], jacobian], axis=-1)
