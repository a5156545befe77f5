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
from scipy import sparse

from rsjax._core.pytree import Node
from rsjax.calibration.leverage.descent import Trial, normal_matrix
from rsjax.calibration.leverage.quotes import Quotes, errors_and_slopes
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.problem import Problem
from rsjax.execution.compiling import jit
from rsjax.methods import Estimate
from rsjax.models import Leverage, Model

LEAST_LEVERAGE, MOST_LEVERAGE = 0.02, 20.0

Pricer = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], list[np.ndarray]]]]
"""From a point to the prices, and to a function for their Jacobian as a block for each period."""


class Rows(NamedTuple):
    """A sparse matrix that JAX can apply: the entries of each row, padded with zeros."""

    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Rows":
        matrix.eliminate_zeros()
        counts = np.diff(matrix.indptr)
        used = np.arange(counts.max()) < counts[:, None]
        columns, values = np.zeros(used.shape, int), np.zeros(used.shape)
        columns[used], values[used] = matrix.indices, matrix.data
        return cls(columns, values)

    def __call__(self, vector: Array) -> Array:
        return (self.values * vector[self.columns]).sum(axis=1)

    def gram(self) -> sparse.csr_array:
        """The transpose times the matrix."""
        rows = np.indices(self.columns.shape)[0]
        matrix = sparse.csr_array((self.values.ravel(), (rows.ravel(), self.columns.ravel())))
        return matrix.T @ matrix


class LeverageObjective(Node):
    """`residuals`, whose sum of squares is minimised, with all that they hold constant.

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
    roughness: Rows
    anchor: Any

    @classmethod
    @abc.abstractmethod
    def of(cls, problem: Problem) -> Self:
        """The objective at the optimum of `problem`, with L = 1."""

    @abc.abstractmethod
    def prices(self, point: Array, spot: Array) -> Array:
        """The quotes' undiscounted prices, as a pure function."""

    @abc.abstractmethod
    def pricer(self) -> Pricer:
        """The same `prices` on the host, with their Jacobian."""

    @abc.abstractmethod
    def accurate(self, point: np.ndarray) -> Estimate:
        """The prices at the accuracy that a user gets, with their errors."""

    @abc.abstractmethod
    def root_loss(self, errors: Array) -> Array:
        """The signed square root of each quote's loss."""

    def at_market(self, vols: Array, spot: Array) -> Self:
        """With the weights that the quotes would have there."""
        return self

    def residuals(self, point: Array, base: Model, vols: Array, spot: Array) -> Array:
        """One for each quote, and then the penalties'. Twice differentiable in all four arguments.

        `base` gives x_0. `spot` moves the forwards, while the strikes and the knots stay.
        """
        family, leaves = self.family, self.family.arrays(base)
        values = jnp.stack([leaves[field][index] for field, index in family.parameters])
        moves = point[: family.size] - jnp.arcsinh(values / family.units[: family.size])
        errors = self.quotes.errors(self.prices(point, spot), vols, spot) + self.correction
        penalties = self.roughness(point[family.size :]), self.anchor**0.5 * moves
        return jnp.concatenate([self.at_market(vols, spot).root_loss(errors), *penalties])

    def cost(self, point: Array, base: Model, vols: Array, spot: Array) -> Array:
        return (self.residuals(point, base, vols, spot) ** 2).sum()

    def model(self, point: Any, base: Model) -> Model:
        """The model at a point, with the curves and the dividends of `base`."""
        values = jnp.exp(point[self.family.size :])
        values = values if self.spots is None else values.reshape(self.spots.shape)
        return bare_model(self.family, point[: self.family.size], self.first)._with(
            leverage=Leverage(self.times, values, self.spots),
            curves=base.curves,
            cash_dividends=base.cash_dividends,
        )

    def errors(self, prices: Any) -> tuple[np.ndarray, np.ndarray]:
        """The errors of these prices in points, and the derivative of each by its price."""
        errors, slopes = errors_and_slopes(self.quotes, prices, self.vols, self.spot)
        return np.asarray(errors), np.asarray(slopes)

    def moved_to(self, point: np.ndarray) -> tuple[Self, Estimate]:
        """The objective with its correction renewed at `point`, and the accurate prices there."""
        found = self.accurate(point)
        correction = self.errors(found.price)[0] - self.errors(self.pricer()(point)[0])[0]
        return self._with(point=point, correction=correction), found

    def penalty(self) -> np.ndarray:
        """Half the Hessian of the roughness and the anchor."""
        anchor = self.anchor * sparse.eye_array(self.family.size)
        return sparse.block_diag([anchor, self.roughness.gram()]).toarray()

    def trials(self, counted: np.ndarray | float = 1.0) -> Callable[[np.ndarray], Trial]:
        """`cost` on the host, over the `counted` quotes."""
        pricer, penalty = self.pricer(), sparse.csr_array(self.penalty())
        centre = np.pad(self.first[: self.family.size], (0, self.point.size - self.family.size))
        cuts = np.flatnonzero(np.diff(self.period)) + 1

        def trial(point: np.ndarray) -> Trial:
            prices, by_point = pricer(point)
            errors, slopes = self.errors(prices)
            errors = errors + self.correction
            loss, weight = counted * np.asarray(_loss_and_weight(self, errors))
            pull = penalty @ (point - centre)
            cost = np.nan_to_num(loss.sum() + (point - centre) @ pull, nan=np.inf, posinf=np.inf)

            def jacobian() -> list[np.ndarray]:
                pairs = zip(by_point(), np.split(slopes[:, None], cuts), strict=True)
                return [np.multiply(block, slope, out=block) for block, slope in pairs]

            return Trial(float(cost), errors, weight, pull, jacobian)

        return trial

    def quadratic(self) -> tuple[float, np.ndarray]:
        """The cost at `point`, and half its Gauss-Newton Hessian."""
        trial = self.trials()(self.point)
        return trial.cost, normal_matrix(trial.jacobian(), trial.weight, self.penalty())


@jit
def _loss_and_weight(objective: LeverageObjective, errors: Array) -> Array:
    errors = jnp.maximum(jnp.abs(errors), 1e-9)
    root, slope = jax.jvp(objective.root_loss, (errors,), (jnp.ones_like(errors),))
    return jnp.stack([root**2, root * slope / errors])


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
