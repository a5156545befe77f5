"""What a fit of leverage minimises, over the model's parameters x and log L together:

    sum over quotes of loss(error in volatility) + roughness(log L) + anchor |x - x_0|^2.

x_0 is the first stage's fit, without leverage. The parameters must move a little, since L cannot
take back what a jump overprices. The anchor keeps L from taking over what they explain.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from rsjax._core.checks import is_traced
from rsjax._core.pytree import Node
from rsjax.calibration.leverage.descent import Minimum, Trial, descend
from rsjax.calibration.leverage.jacobians import Jacobian
from rsjax.calibration.leverage.quotes import Quotes
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.problem import Problem
from rsjax.execution.compiling import jit
from rsjax.execution.padding import filled, padded
from rsjax.methods import Estimate
from rsjax.models import Curves, Leverage, Model

LEAST_LEVERAGE, MOST_LEVERAGE = 0.02, 20.0
# Keeps the root of a squared error differentiable.
_TINY = 1e-20
# Chains share their programs if they have as many periods, rounded up to a multiple of this.
_PERIODS, _FEWEST_QUOTES = 4, 256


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
    counted: Any
    """1 for each quote that is fitted, and otherwise 0."""
    period: Any
    """Of each quote."""
    times: Any
    spots: Any
    penalty: Any
    """Half the Hessian of the anchor and the roughness."""
    share: Any
    kept: Any
    """This share of the anchor is the user's penalty, which draws to these parameters, not x_0."""

    @classmethod
    @abc.abstractmethod
    def of(cls, problem: Problem) -> Self:
        """The objective at the optimum of `problem`, with L = 1."""

    @abc.abstractmethod
    def prices(self, point: Array, spot: Array) -> Array:
        """The quotes' undiscounted prices, as a pure function."""

    @abc.abstractmethod
    def solved(self, point: Array) -> tuple[Array, Any]:
        """The same `prices` at today's spot, quickly, and what their `jacobian` needs of that."""

    @abc.abstractmethod
    def jacobian(self, point: Array, solution: Any) -> Jacobian: ...

    @abc.abstractmethod
    def accurate(self, point: np.ndarray) -> Estimate:
        """The prices at the accuracy that a user gets, with their errors."""

    @abc.abstractmethod
    def _own_padded(self, quotes: int, periods: int) -> dict[str, Any]:
        """The kind's own fields, for `padded`."""

    @abc.abstractmethod
    def loss(self, square: Array, vols: Array, spot: Array) -> Array:
        """That of each squared error, in a market with these `vols` and this `spot`."""

    def cost(self, point: Array, base: Model, vols: Array, spot: Array) -> Array:
        """Twice differentiable in all four arguments.

        `base` gives x_0. `spot` moves the forwards, while the strikes and the knots stay.
        """
        family, leaves = self.family, self.family.arrays(base)
        values = jnp.stack([leaves[field][index] for field, index in family.parameters])
        moves = self._moves(point, jnp.arcsinh(values / family.units[: family.size]))
        errors = self.quotes.errors(self.prices(point, spot), vols, spot) + self.correction
        return self.loss(errors**2 + _TINY, vols, spot).sum() + moves @ self.penalty @ moves

    def _moves(self, point: Array, first: Array) -> Array:
        return point.at[: self.family.size].subtract(first + self.share * (self.kept - first))

    def model(self, point: Any, base: Model) -> Model:
        """The model at a point, with the curves and the dividends of `base`."""
        values = (jnp if is_traced(point) else np).exp(point[self.family.size :])
        values = values if self.spots is None else values.reshape(self.spots.shape)
        return bare_model(self.family, point[: self.family.size], self.first)._with(
            leverage=Leverage(self.times, values, self.spots),
            curves=base.curves,
            cash_dividends=base.cash_dividends,
        )

    def point_of(
        self, parameters: np.ndarray, leverage: Leverage, age: float = 0.0, scale: float = 1.0
    ) -> np.ndarray:
        """The point within the bounds that is nearest to these, at whatever knots L has.

        L may have been fitted `age` years ago, when prices were on another `scale`.
        """
        times = age + self.times - np.diff(self.times, prepend=0) / 2
        values = leverage(times[:, None], 1.0 if self.spots is None else scale * self.spots)
        return np.clip(np.append(parameters, np.log(values)), self.lower, self.upper)

    def padded(self) -> Self:
        """With quotes that don't count, and later periods in which no time passes for a fit."""
        count = max(padded(self.vols.size), _FEWEST_QUOTES)
        periods, curves = len(self.times) + -len(self.times) % _PERIODS, self.base.curves
        assert curves is not None
        knots = (self.point.size - self.family.size) // len(self.times)
        spare = knots * (periods - len(self.times))
        times = np.append(self.times, self.times[-1] + np.arange(1, periods - len(self.times) + 1))
        penalty = np.pad(self.penalty, (0, spare))
        penalty[self.point.size :, self.point.size :] = np.eye(spare)
        by_quote = {
            name: getattr(self, name) for name in ("quotes", "vols", "correction", "period")
        }
        return self._with(
            **jax.tree.map(lambda x: filled(x, count) if np.ndim(x) else x, by_quote),
            **{x: np.pad(getattr(self, x), (0, spare)) for x in ("point", "lower", "upper")},
            **self._own_padded(count, periods),
            counted=np.pad(self.counted, (0, count - self.vols.size)),
            times=times,
            spots=None if self.spots is None else filled(self.spots, periods),
            penalty=penalty,
            base=self.base._with(
                curves=Curves._on_host(
                    times, filled(curves.discount, periods), filled(curves.carry, periods)
                )
            ),
        )

    def misfit(self, prices: Any) -> "Misfit":
        own = self.padded()._with(base=None, penalty=None)
        found = _misfit(own, filled(prices, own.vols.size))
        return Misfit(*np.asarray(found)[:, : self.vols.size])

    def moved_to(self, minimum: Minimum, found: Estimate) -> Self:
        """With its correction renewed where a descent ended, and `found` the accurate prices."""
        assert minimum.state is not None
        rough = np.asarray(minimum.state.best.prices)[: self.vols.size]
        correction = self.misfit(found.price).errors - self.misfit(rough).errors
        return self._with(point=minimum.point, correction=correction)

    def trial(self, point: Array) -> tuple[Trial, Any]:
        """`cost` today, over the `counted` quotes, and the solution behind it."""
        prices, solution = self.solved(point)
        errors, by_price, loss, weight = _misfit(self, prices)
        moves = self._moves(point, self.first[: self.family.size])
        pull = self.penalty @ moves
        cost = jnp.nan_to_num(self.counted @ loss + moves @ pull, nan=jnp.inf, posinf=jnp.inf)
        return Trial(point, cost, prices, errors, by_price, self.counted * weight, pull), solution

    def at(self, point: np.ndarray) -> Minimum:
        """A descent that has only begun."""
        return descend(self, Minimum(point), precision=0.0, steps=0)

    def quadratic(self) -> tuple[float, np.ndarray]:
        """The cost at `point`, and half its Gauss-Newton Hessian."""
        state, size = self.at(self.point).state, self.point.size
        assert state is not None
        return float(state.best.cost), np.asarray(state.quadratic.normal)[:size, :size]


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


def anchored(
    problem: Problem, anchor: float, penalty: float, roughness: np.ndarray
) -> dict[str, Any]:
    """The fields of the penalty, from the kind's usual `anchor` and its weight for the user's."""
    assert problem.optimum is not None
    size, kept = problem.space.family.size, problem.optimum.kept
    total = anchor * problem.optimum.anchor + penalty
    return {
        "penalty": block_diag(total * np.eye(size), roughness),
        "share": np.float64(0 if kept is None else penalty / total),
        "kept": np.zeros(size) if kept is None else kept,
    }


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
        "counted": np.ones(period.size),
        "period": period,
        "times": times,
    }
