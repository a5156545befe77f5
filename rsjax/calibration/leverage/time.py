"""The objective of leverage in time, with the weights and the loss of the first stage.

Each expiry ends a period, and is priced by Fourier at the time int L^2 dt. The roughness is the
mean over the periods of change (l_j - l_(j-1))^2 + level l_j^2, for l = log L.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.calibration.leverage.jacobians import ByQuote
from rsjax.calibration.leverage.objective import (
    LeverageObjective,
    anchored,
    bare_model,
    shared_fields,
)
from rsjax.calibration.search.objective import LOSSES, TILES_AT_ONCE, forward_prices, robust_loss
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import POLISH_NODES
from rsjax.calibration.search.surface import moved_weights, vega_of, weight_powers
from rsjax.execution.batching import each
from rsjax.execution.compiling import jit
from rsjax.execution.padding import filled, padded
from rsjax.execution.tracing import forward_only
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
        eye = np.eye(len(shared["times"]))
        change = np.diff(eye, axis=0)
        roughness = (_LEVEL * eye + _CHANGE * change.T @ change) / len(eye)
        return cls(
            **shared,
            spots=None,
            **anchored(problem, _ANCHOR, settings.penalty, roughness),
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
        forward, tiles = self._tiles(point, spot)

        def tile(terms: tuple[Array, Array, Array]) -> Array:
            clock, strike, escrow = terms
            return forward_prices(model, clock, strike, self.tolerance, POLISH_NODES, escrow)[0]

        price = forward * lax.map(tile, tiles).ravel()[self.places]
        # The tiles hold the option out of the money, and a quote keeps its side as the spot moves.
        is_call, strike = tiles[1].ravel()[self.places] >= 1, self.quotes.strike
        return price + (is_call != (self.quotes.side > 0)) * self.quotes.side * (forward - strike)

    def solved(self, point: Array) -> tuple[Array, None]:
        return self._by_quote(point, self.tolerance, POLISH_NODES)[:, 0], None

    def jacobian(self, point: Array, solution: None) -> ByQuote:
        found = self._by_quote(point, self.tolerance, POLISH_NODES, differentiate=True)
        is_reached = np.arange(len(self.times)) <= self.period[:, None]
        by_leverage = found[:, -1:] * 2 * self._runs(point) * is_reached
        return ByQuote(jnp.hstack([found[:, :-1], by_leverage]))

    def accurate(self, point: np.ndarray) -> Estimate:
        own, (tolerance, nodes) = self.padded()._with(base=None), _FULL_ACCURACY
        point = np.pad(point, (0, own.point.size - point.size))
        found = _by_quote(own, point, min(self.tolerance, tolerance), nodes)
        return Estimate(*np.asarray(found)[: self.vols.size].T)

    def _own_padded(self, quotes: int, periods: int) -> dict[str, Any]:
        by_quote = {name: getattr(self, name) for name in ("weight", "weight_powers", "places")}
        cells = filled(self.cells, padded(len(self.cells)))
        return jax.tree.map(lambda x: filled(x, quotes), by_quote) | {"cells": cells}

    def _runs(self, point: Array) -> Array:
        """How far the model's clock runs in each period."""
        return jnp.diff(self.times, prepend=0.0) * jnp.exp(2 * point[self.family.size :])

    def _tiles(self, point: Array, spot: Any) -> tuple[Any, tuple[Any, Any, Any]]:
        """The forwards, and the tiles' clocks, strikes and escrows in units of them."""
        quotes, leads, clock = self.quotes, self.cells[..., 0], jnp.cumsum(self._runs(point))
        forward = quotes.unit(spot) + quotes.escrow
        strike, escrow = quotes.strike / forward, quotes.escrow / forward
        return forward, (clock[self.period[leads]], strike[self.cells], escrow[leads])

    def _by_quote(
        self, point: Array, tolerance: Any, nodes: Any, differentiate: bool = False
    ) -> Array:
        """Each quote's price and error, or else the price's derivatives by parameter and clock."""
        forward, tiles = self._tiles(point, self.spot)

        def tile(terms: tuple[Array, Array, Array]) -> Array:
            def prices(unknowns: Array) -> Array:
                model = bare_model(self.family, unknowns[:-1], self.first)
                clock, strike, escrow = terms
                found = forward_prices(
                    model, clock + unknowns[-1], strike, tolerance, nodes, escrow
                )
                return found[0] if differentiate else jnp.stack(found, axis=-1)

            unknowns = jnp.append(point[: self.family.size], 0.0)
            return (jax.jacfwd(prices) if differentiate else prices)(unknowns)

        with forward_only():
            found = each(tile, tiles, TILES_AT_ONCE)
        return forward[:, None] * found.reshape(self.cells.size, -1)[self.places]


_by_quote = jit(TimeObjective._by_quote)
