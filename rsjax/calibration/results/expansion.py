"""The objective of a finished fit, as a function of its parameters, its quotes and the spot.

    cost = sum_i w_i loss(r_i^2) + penalty |x - anchor|^2,    r_i = v_i(x, spot) - vol_i

Each of the model's volatilities v_i is replaced by its expansion to second order at the fit. That
keeps every second derivative of the cost exact, and calls the pricer only once.
"""

import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.pytree import Node
from rsjax.calibration.search import objective
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import POINTS, TiledQuotes
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.surface import moved_weights, vega_of, weight_powers
from rsjax.execution import compiling
from rsjax.execution.tracing import forward_only
from rsjax.models import Model

# Second derivatives need prices at least this good, whatever the fit made do with.
_TOLERANCE, _MOST_NODES = 1e-8, 2**13
# As a share of the cost: the damping of the step that the descent left untaken.
_DAMPING = 0.01


class Expansion(Node):
    """The arrays over quotes are in their order. Derivatives are by (x, relative move of spot)."""

    family: Family = eqx.field(static=True)
    point: Any
    lower: Any
    upper: Any
    held: Any
    """The rest of the family's vector."""
    residual: Any
    jacobian: Any
    hessians: Any
    spot: Any
    growth: Any
    """The relative move of each forward, over that of the spot."""
    maturity: Any
    strike: Any
    vol: Any
    weight: Any
    powers: Any
    places: Any
    """Each weight goes as these powers of the vegas at these places."""
    loss: Any
    loss_scale: Any
    anchor: Any
    penalty: Any

    @classmethod
    def of(cls, problem: Problem) -> Self:
        assert problem.optimum is not None
        space, surface, settings = problem.space, problem.surface, problem.settings
        family, (point, tolerance, *_), (table, places) = (
            space.family,
            problem.optimum,
            problem.tiled,
        )
        carry = np.repeat(np.asarray(problem.curves.carry), surface.expiries()[1])
        forward = problem.chain.quotes["strike"].to_numpy(float) / surface.strike
        growth = carry * problem.chain.spot / forward
        by_row = np.interp(table.maturity, surface.maturity, growth)
        with forward_only():
            tiles = [
                _expand(family, point, table.tile(i), row, tolerance)
                for i, row in enumerate(by_row)
            ]
        residual, jacobian, hessians = (np.concatenate(x)[places] for x in zip(*tiles, strict=True))
        return cls(
            family,
            point[: family.size],
            *space.box,
            point[family.size :],
            residual,
            jacobian,
            hessians,
            np.float64(problem.chain.spot),
            growth,
            surface.maturity,
            surface.strike,
            surface.vol,
            surface.weight,
            *weight_powers(problem.chain, surface, settings.weights),
            np.int32(objective.LOSSES.index(settings.loss)),
            np.float64(settings.loss_scale),
            space.anchor,
            np.float64(problem.penalty),
        )._settled()

    def model(self, point: Array, base: Model) -> Model:
        """The model at `point`, with the curves and dividends of `base`."""
        model = self.family.at(jnp.append(point, self.held))
        fitted = {entry.field.partition(".")[0] for entry in self.family.parameters}
        parts = ("jumps", "rate", "generator", "switch_jumps", "regime")
        moved = {name: getattr(model, name) for name in parts if name in fitted}
        return base._with(diffusion=model.diffusion, **moved)

    def cost(self, point: Array, base: Model | None, vols: Array, spot: Array) -> Array:
        move = jnp.append(point - self.point, spot / self.spot - 1)
        rise = (self.jacobian + self.hessians @ move / 2) @ move
        residual = self.residual + rise - POINTS * (vols - self.vol)
        strike = self.strike / (1 + self.growth * move[-1])
        vega, before = (
            vega_of(k, vol, self.maturity, jnp)
            for k, vol in ((strike, vols), (self.strike, self.vol))
        )
        weight = moved_weights(self.weight, self.powers, self.places, vega, before)
        loss, _ = objective.robust_loss(residual**2, self.loss, self.loss_scale)
        return weight @ loss / weight.sum() + self.penalty * ((point - self.anchor) ** 2).sum()

    def quadratic(self) -> tuple[float, np.ndarray]:
        """The cost, and half its Hessian by the parameters."""
        cost, _, hessian = map(np.asarray, _newton(self))
        return float(cost), hessian / 2

    def _settled(self) -> Self:
        """With the residuals after one more step of Newton's method.

        In a curved valley, the small gradient that a descent leaves across it would pass for a
        curvature along it, and could outweigh the true one.
        """
        cost, gradient, hessian = map(np.asarray, _newton(self))
        free = is_inside(self)
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        damped = np.abs(values) + _DAMPING * cost + 1e-10 * values.max(initial=1)
        step = -vectors @ (gradient[free] @ vectors / damped)
        settled = self.residual + self.jacobian[:, :-1][:, free] @ step
        return self._with(residual=settled)


def is_inside(stage: Any) -> np.ndarray:
    """Which of its unknowns are neither fixed nor at a bound."""
    point = np.asarray(stage.point)
    return (point > np.asarray(stage.lower) + 1e-9) & (point < np.asarray(stage.upper) - 1e-9)


@compiling.jit
def _newton(expansion: Expansion) -> tuple[Array, Array, Array]:
    def cost(point: Array) -> Array:
        return expansion.cost(point, None, expansion.vol, expansion.spot)

    (value, gradient), linear = jax.linearize(jax.value_and_grad(cost), expansion.point)
    return value, gradient, jax.vmap(linear)(jnp.eye(gradient.size))[1]


@functools.partial(compiling.jit, static="family")
def _expand(
    family: Family, point: Any, tile: TiledQuotes, growth: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """One tile's residuals, with their first and second derivatives on the last axes."""
    size, accuracy = family.size + 1, jnp.minimum(tolerance, _TOLERANCE)

    def volatility(price: Array, strike: Array) -> Array:
        price = objective.floored(price, strike, tolerance)
        return POINTS * objective.black_vols(price, tile.maturity, strike).ravel()

    def vols(move: Array) -> tuple[Array, Array]:
        model = family.at(point.at[: family.size].add(move[:-1]))
        forward = 1 + growth * move[-1]
        strike, escrow = tile.strike / forward[:, None], tile.escrow / forward
        terms = tile.maturity, strike, accuracy, _MOST_NODES, escrow
        found = volatility(objective.forward_prices(model, *terms)[0], strike)
        return found, found

    def along(direction: Array) -> tuple[Array, Array, Array]:
        first = jax.jacfwd(vols, has_aux=True)
        return jax.jvp(first, (jnp.zeros(size),), (direction,), has_aux=True)

    # One direction at a time keeps the memory to that of the fit's own Jacobian.
    jacobian, hessians, vol = lax.map(along, jnp.eye(size))
    residual = vol[0] - volatility(tile.price, tile.strike)
    return residual, jacobian[0], jnp.moveaxis(hessians, 0, -1)
