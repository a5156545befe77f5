"""What a fit of leverage minimises, over the model's parameters x and log L together:

    sum over quotes of loss(error in volatility) + roughness(log L) + anchor |x - x_0|^2.

x_0 is the first stage's fit, without leverage. The parameters must move a little, since L cannot
take back what a jump overprices. The anchor keeps L from taking over what they explain.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.pytree import Node
from rsjax.calibration.leverage.descent import Trial, normal_matrix
from rsjax.calibration.leverage.quotes import Quotes
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.problem import Problem
from rsjax.execution.compiling import jit
from rsjax.methods import Estimate
from rsjax.models import Leverage, Model

LEAST_LEVERAGE, MOST_LEVERAGE = 0.02, 20.0
# Keeps the root of a squared error differentiable.
_TINY = 1e-20

Jacobian = Callable[[], list[np.ndarray]]
"""Works out a block of rows for each period, without the columns of later periods."""


class LeverageObjective(Node):
    """The `cost` that is minimised, with all that it holds constant.

    A point has the model's parameters, each as asinh(value / unit), and then log L, one period
    after another.
    """

    family: Family = eqx.field(static=True)
    point: Any
    lower: Any
    upper: Any
    first: Any
    """The first stage's point: x_0, and then the family's entries that are not parameters."""
    base: Model
    """The first stage's model."""
    quotes: Quotes
    vols: Any
    spot: Any
    correction: Any
    """What `accurate` prices add to each error, in points."""
    period: Any
    """Of each quote."""
    times: Any
    spots: Any
    penalty: Any
    """Half the Hessian of the anchor and the roughness."""

    @classmethod
    @abc.abstractmethod
    def of(cls, problem: Problem) -> Self:
        """The objective at the optimum of `problem`, with L = 1."""

    @abc.abstractmethod
    def prices(self, point: Array, spot: Array) -> Array:
        """The quotes' undiscounted prices, as a pure function."""

    @abc.abstractmethod
    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, Jacobian]:
        """The same `prices` at today's spot, and their Jacobian, quickly enough for a descent."""

    @abc.abstractmethod
    def accurate(self, point: np.ndarray) -> Estimate:
        """The prices at the accuracy that a user gets, with their errors."""

    @abc.abstractmethod
    def loss(self, square: Array, vols: Array, spot: Array) -> Array:
        """That of each squared error, in a market with these `vols` and this `spot`."""

    def cost(self, point: Array, base: Model, vols: Array, spot: Array) -> Array:
        """Twice differentiable in all four arguments.

        `base` gives x_0. `spot` moves the forwards, while the strikes and the knots stay.
        """
        family, leaves = self.family, self.family.arrays(base)
        values = jnp.stack([leaves[field][index] for field, index in family.parameters])
        moves = point.at[: family.size].subtract(jnp.arcsinh(values / family.units[: family.size]))
        errors = self.quotes.errors(self.prices(point, spot), vols, spot) + self.correction
        return self.loss(errors**2 + _TINY, vols, spot).sum() + moves @ self.penalty @ moves

    def model(self, point: Any, base: Model) -> Model:
        """The model at a point, with the curves and the dividends of `base`."""
        values = jnp.exp(point[self.family.size :])
        values = values if self.spots is None else values.reshape(self.spots.shape)
        return bare_model(self.family, point[: self.family.size], self.first)._with(
            leverage=Leverage(self.times, values, self.spots),
            curves=base.curves,
            cash_dividends=base.cash_dividends,
        )

    def point_of(self, parameters: np.ndarray, leverage: Leverage) -> np.ndarray:
        """The point within the bounds that is nearest to these, at whatever knots L has."""
        knots = self.spots
        values = leverage.values if knots is None else leverage(self.times[:, None], knots)
        return np.clip(np.append(parameters, np.log(values)), self.lower, self.upper)

    def misfit(self, prices: Any) -> "Misfit":
        return Misfit(*np.asarray(_misfit(self, prices)))

    def moved_to(self, point: np.ndarray) -> tuple[Self, Estimate]:
        """The objective with its correction renewed at `point`, and the accurate prices there."""
        found, rough = self.accurate(point), self.linearised(point)[0]
        correction = self.misfit(found.price).errors - self.misfit(rough).errors
        return self._with(point=point, correction=correction), found

    def trial(self, point: np.ndarray, counted: np.ndarray | float = 1.0) -> Trial:
        """`cost` on the host, over the `counted` quotes."""
        size, (prices, by_point) = self.family.size, self.linearised(point)
        errors, by_price, loss, weight = self.misfit(prices)
        moves = point - np.pad(self.first[:size], (0, point.size - size))
        pull = self.penalty @ moves
        cost = np.nan_to_num((counted * loss).sum() + moves @ pull, nan=np.inf, posinf=np.inf)

        def jacobian() -> list[np.ndarray]:
            pairs = zip(by_point(), self.by_period(by_price[:, None]), strict=True)
            return [np.multiply(block, own, out=block) for block, own in pairs]

        return Trial(float(cost), errors, counted * weight, pull, jacobian)

    def quadratic(self) -> tuple[float, np.ndarray]:
        """The cost at `point`, and half its Gauss-Newton Hessian."""
        trial = self.trial(self.point)
        return trial.cost, normal_matrix(trial.jacobian(), trial.weight, self.penalty)

    def by_period(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.flatnonzero(np.diff(self.period)) + 1)


class Misfit(NamedTuple):
    """How some prices miss the quotes."""

    errors: np.ndarray
    """In points, with the correction."""
    by_price: np.ndarray
    """The derivative of each by its price."""
    loss: np.ndarray
    weight: np.ndarray
    """The derivative of the loss by the squared error."""


@jit
def _misfit(objective: LeverageObjective, prices: Array) -> Array:
    market, ones = (objective.vols, objective.spot), (jnp.ones_like(prices),)
    errors, by_price = jax.jvp(lambda x: objective.quotes.errors(x, *market), (prices,), ones)
    errors += objective.correction
    loss, weight = jax.jvp(lambda x: objective.loss(x, *market), (errors**2 + _TINY,), ones)
    return jnp.stack([errors, by_price, loss, weight])


def bare_model(family: Family, parameters: Array, first: Array) -> Model:
    """The model without leverage, curves and dividends."""
    return family.model(family.units * jnp.sinh(jnp.append(parameters, first[family.size :])))


def shared_fields(problem: Problem, knots: int, floor: float = 0.0) -> dict[str, Any]:
    """The fields that do not depend on the kind, for so many `knots` in each period."""
    assert problem.optimum is not None
    space, first, surface = problem.space, problem.optimum.point, problem.surface
    base = problem.model(first)
    times, period = np.unique(surface.maturity, return_inverse=True)
    ones = np.ones(times.size * knots)
    return {
        "family": space.family,
        "point": np.append(first[: space.family.size], 0 * ones),
        "lower": np.append(space.point(space.lower), np.log(LEAST_LEVERAGE) * ones),
        "upper": np.append(space.point(space.upper), np.log(MOST_LEVERAGE) * ones),
        "first": first,
        "base": base._with(regime=base.probabilities),
        "quotes": Quotes.of(problem.chain, base, floor),
        "vols": surface.vol,
        "spot": np.float64(problem.chain.spot),
        "correction": np.zeros(period.size),
        "period": period,
        "times": times,
    }
