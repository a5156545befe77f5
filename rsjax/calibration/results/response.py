"""How a fit moves with the market, by the implicit function theorem.

A fit x minimises a cost C(x, q), where q holds the quotes' volatilities and the spot. So C_x = 0
whatever q is, and

    dx/dq = -C_xx^-1 C_xq,    dV/dq = -(C_xx^-1 V_x) . C_xq

for any value V(x). C_xx is the true Hessian: Gauss-Newton's lacks the terms in the residuals. An
unknown at a bound stays there. Leverage is a second stage, whose q includes the first one's x.

A fit of leverage may stop on a saddle, where C_xx is not positive along some direction. There
Gauss-Newton's curvature stands in, and a second row of each result has the part that rests on it.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._numerics import lanczos
from rsjax.calibration.leverage import leverage_objective
from rsjax.calibration.results.expansion import Expansion, is_inside
from rsjax.calibration.search.problem import Problem, require_double_precision
from rsjax.execution import compiling
from rsjax.models import Model

# A curvature below these shares of the cost, or of the largest, is lost in the descent's precision
# or in rounding. Such a direction is held.
_OF_COST, _OF_LARGEST = 1e-5, 1e-11
# Identification is judged as if the cost were at least this, in squared volatility points.
_LEAST_COST = 1e-4


class Derivatives(NamedTuple):
    """By the unknowns of all stages, the quotes' volatilities and the spot. Or a move of them."""

    point: Any
    vols: Any
    spot: Any


class _Curvature(NamedTuple):
    """The principal directions of one stage's cost, as columns over the unknowns of all stages."""

    scaled: np.ndarray
    """Those that move with the market, each scaled to a curvature of about 1."""
    loose: np.ndarray
    """Unit vectors along which the standard error is over 1."""


@dataclass(frozen=True, eq=False)
class Response:
    """A stage has `point`, `lower`, `upper`, `model`, `cost`, `quadratic`, as `Expansion` does."""

    stages: tuple[Any, ...]
    base: Model
    """It gives the stages all that they do not fit."""
    at: Derivatives
    names: tuple[str, ...]
    """Of the unknowns."""
    _moves: dict[Any, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, model: Model) -> Self:
        require_double_precision()
        regime = model.regime
        today = np.eye(model.regimes)[regime] if isinstance(regime, int) else regime
        base = model._with(leverage=None, regime=today)
        stages: tuple[Any, ...] = (Expansion.of(problem),)
        if model.leverage is not None:
            stages += (leverage_objective(problem, model),)
        point = np.concatenate([stage.point for stage in stages])
        names = [str(entry) for entry in problem.space.family.parameters] * len(stages)
        names += ["the leverage"] * (point.size - len(names))
        at = Derivatives(point, problem.surface.vol, np.float64(problem.chain.spot))
        return cls(stages, base, at, tuple(names))

    @functools.cached_property
    def linearised(self) -> tuple[Model, list[Array | None]]:
        """The model, and the derivative of each leaf that moves, with the unknowns in front."""
        model, jacobian = _model_jacobian(self.stages, self.base, self.at.point)
        return model, [x if np.asarray(x).any() else None for x in jax.tree.leaves(jacobian)]

    def by_quote(self, gradient: np.ndarray, *, rough: bool = False) -> np.ndarray:
        """dV/dq from V_x, in two rows. With `rough`, Gauss-Newton's Hessian may serve."""
        vega, rows = np.zeros((2, self.at.vols.size)), np.stack([gradient, 0 * gradient])
        for stage in reversed(range(len(self.stages))):
            solved = self._solve(stage, rows[0], rough=rough)
            solved[1] += self._solve(stage, rows[1], rough=True)[0]
            for row in np.flatnonzero(solved.any(axis=1)):
                mixed = self._product(stage, solved[row])
                vega[row], rows[row] = vega[row] - mixed.vols, rows[row] - mixed.point
        return vega

    def move(self, vols: Any, spot: float, *, rough: bool = False) -> np.ndarray:
        """dx, in two rows, for a move of each volatility or of all alike, and one of the spot."""
        if (key := (np.float64(vols).tobytes(), spot, rough)) not in self._moves:
            rows = np.zeros((2, self.at.point.size))
            for stage in range(len(self.stages)):
                pushed = self._product(stage, rows[0], vols, spot).point
                rows -= self._solve(stage, pushed, rough=rough)
            self._moves[key] = rows
        return self._moves[key]

    def undetermined(self, gradient: np.ndarray) -> tuple[float, list[str]]:
        """The most that V changes by a unit move which the quotes allow, and what that moves."""
        parts = np.zeros_like(gradient)
        for stage in reversed(range(len(self.stages))):
            loose = self._curvatures[stage].loose
            parts += loose @ (gradient @ loose)
            if stage:  # The leverage would be fitted again, and take back some of the change.
                solved = self._solve(stage, gradient, rough=True)[0]
                gradient = gradient - self._product(stage, solved).point
        names = np.array(self.names)
        shares = {name: np.linalg.norm(parts[names == name]) for name in dict.fromkeys(self.names)}
        ranked = sorted(shares, key=lambda name: -shares[name])
        size = float(np.linalg.norm(parts))
        return size, [name for name in ranked if shares[name] > 0.2 * size]

    def _solve(self, stage: int, vector: np.ndarray, *, rough: bool = False) -> np.ndarray:
        """C_xx^-1 `vector`, in two rows, within the directions of a stage that can move."""
        scaled = self._curvatures[stage].scaled
        if rough or isinstance(self.stages[stage], Expansion):
            return np.outer([1, 0], scaled @ (vector @ scaled))

        def hessian(direction: np.ndarray) -> np.ndarray:
            return self._product(stage, scaled @ direction).point @ scaled

        return lanczos.solve(hessian, vector @ scaled) @ scaled.T

    def _product(
        self, stage: int, point: np.ndarray, vols: Any = 0.0, spot: float = 0.0
    ) -> Derivatives:
        """The Hessian of a stage's cost, over all its arguments, times a move of them."""
        move = Derivatives(point, np.full_like(self.at.vols, vols), np.float64(spot))
        product = _hessian_product(self.stages[: stage + 1], self.base, self.at, move)
        return Derivatives(*map(np.asarray, product))

    @functools.cached_property
    def _curvatures(self) -> list[_Curvature]:
        found, first, size = [], 0, self.at.point.size
        for stage in self.stages:
            (cost, normal), free = stage.quadratic(), np.flatnonzero(is_inside(stage))
            values, own = np.linalg.eigh(normal[np.ix_(free, free)])
            vectors = np.zeros((size, free.size))
            vectors[first + free] = own
            moves = values > _OF_COST * cost + _OF_LARGEST * values.max(initial=1)
            loose = ~moves | (values < max(cost, _LEAST_COST) / self.at.vols.size)
            scaled = vectors[:, moves] / np.sqrt(2 * values[moves])
            found.append(_Curvature(scaled, vectors[:, loose]))
            first += stage.point.size
        return found


def _model(stages: tuple[Any, ...], base: Model, point: Array) -> tuple[Model, Array]:
    """The model after these stages, and the unknowns that are left for later ones."""
    for stage in stages:
        own, point = jnp.split(point, [stage.point.size])
        base = stage.model(own, base)
    return base, point


@compiling.jit
def _model_jacobian(stages: tuple[Any, ...], base: Model, point: Array) -> tuple[Model, Model]:
    model, linear = jax.linearize(lambda x: _model(stages, base, x)[0], point)
    return model, jax.vmap(linear)(jnp.eye(point.size))


@compiling.jit
def _hessian_product(
    stages: tuple[Any, ...], base: Model, at: Derivatives, move: Derivatives
) -> Derivatives:
    """The Hessian of the cost of the last of `stages`, times `move`."""
    *earlier, last = stages

    def cost(x: Derivatives) -> Array:
        model, rest = _model(tuple(earlier), base, x.point)
        return last.cost(rest[: last.point.size], model, x.vols, x.spot)

    return jax.jvp(jax.grad(cost), (at,), (move,))[1]
