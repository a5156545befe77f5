"""What every pricing method provides."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._core import display
from rsjax._core.pytree import Node
from rsjax.contracts import Contract
from rsjax.methods.shifts import Derivatives, Shifts
from rsjax.models import Model

if TYPE_CHECKING:
    import pandas as pd


class Estimate(NamedTuple):
    """Prices with their error: a standard error for Monte Carlo, an error estimate otherwise.

    >>> price, error = rs.estimate(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0), 100.0)
    >>> print(f"{price:.4f}", error < 1e-6)
    7.9656 True
    """

    price: Array
    error: Array

    def table(self) -> "pd.DataFrame":
        """A DataFrame with a row for each price."""
        return display.result_table(self)

    def __repr__(self) -> str:
        return display.result_text(self)

    def _repr_html_(self) -> str | None:
        return display.result_html(self)


class Sensitivities(NamedTuple):
    """The price and its Greeks, each with its error."""

    price: Estimate
    delta: Estimate
    gamma: Estimate
    vega: Estimate
    theta: Estimate
    rho: Estimate
    vanna: Estimate
    volga: Estimate
    parameters: tuple[Model, Model] | tuple[None, None]
    """The derivatives by all but the leverage, and their errors."""


def nan_if_invalid(contract: Contract, spot: Array) -> Array:
    """1, or NaN for a maturity or a spot that would have been refused had it not been traced."""
    return jnp.where((contract.maturity >= 0) & (spot > 0), 1.0, jnp.nan)


def in_full_shape(result: Estimate, contract: Contract, spot: Array) -> Estimate:
    # A PathPayoff may pay an array, which widens the shape.
    shape = jnp.broadcast_shapes(contract.shape, spot.shape, result.price.shape)
    return Estimate(
        *(jnp.broadcast_to(array * nan_if_invalid(contract, spot), shape) for array in result)
    )


def in_rows(
    result: Estimate, deviations: Array, contract: Contract, spot: Array
) -> tuple[Array, Estimate]:
    """The prices above their deviations, and the result, all in the full shape."""
    result = in_full_shape(result, contract, spot)
    rows = jax.vmap(lambda row: jnp.broadcast_to(row, result.price.shape))(deviations)
    return jnp.concatenate([result.price[None], rows]), result


class Table(NamedTuple):
    """A contract and a spot laid out in rows and columns, with a method prepared for them."""

    method: "Method"
    parts: list[tuple[Contract, Array]]
    """The contract and the spot of each share of the rows. All have one shape."""
    restore: Callable[..., Any]
    """From an array for each part, with its two axes first, to the shape that was asked for."""


class Method(Node):
    """A way to price. Settings that fix a shape are static fields; others may be array leaves.

    `rsjax.pricing` calls `objection` and `prepare`, then where nothing is traced `tabulated` and
    `planned`, and then `evaluate` under `jit`.
    """

    is_sampled: ClassVar[bool] = False
    """Whether the errors are standard errors, each measured for itself."""

    compiles_greeks: ClassVar[bool] = False
    """Whether `sensitivities` compiles its own programs, where nothing is being traced."""

    escrows_by_maturity: ClassVar[bool] = False
    """Whether it gives each maturity its own cash dividends, as `layout.table_terms` does. If not,
    it is given one maturity at a time where they differ."""

    takes: ClassVar[tuple[str, ...]] = ()
    """Which it honours of "time leverage", "local leverage", "cash dividends", "rebates" and
    "running trades". It is never given the others, so it cannot ignore them."""

    def objection(self, model: Model, contract: Contract) -> str | None:
        """The method's `refusal`, or else what it would ignore of the model or the contract."""
        if reason := self.refusal(model, contract):
            return reason
        # Leverage and dividends leave the rate alone.
        features = contract._features + (model._features if contract.needs_spot else ())
        return next((f"it takes no {x}" for x in features if x not in self.takes), None)

    @abc.abstractmethod
    def refusal(self, model: Model, contract: Contract) -> str | None:
        """Why the method doesn't apply, as a clause ("it needs two regimes"), or None if it does.

        The answer depends on types and shapes only, never on values.
        """

    def prepare(self, model: Model, contract: Contract, spot: Array) -> Self:
        """The method with whatever it works out before compilation: sizes, layouts, checks.

        Any input may be traced here. The result must also serve inputs that are infinitesimally
        shifted, with all maturities moving together, since Greeks are taken after this call.
        """
        return self

    def tabulated(self, model: Model, contract: Contract, spot: Array) -> "Table | None":
        """The same work in one of a few shapes, so that others reuse its program, if it has any.

        It is asked of a prepared method, and only where no input is traced.
        """
        return None

    def planned(self, model: Model, contract: Contract, spot: Array, *, greeks: bool) -> Self:
        """With what a compiled program of its own works out for this very model and table.

        It is asked only of a `tabulated` method. The price and the Greeks share that program, and
        a first call compiles it beside theirs.
        """
        return self

    def runs_briefly(self, spot: Array) -> bool:
        """Whether a price takes too little time to share among threads."""
        return False

    def padded(self, contract: Contract) -> Contract:
        """The contract in a form that only this prepared method reads, and many trades share."""
        return contract

    @abc.abstractmethod
    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Estimate:
        """Prices and errors that broadcast to the shape of the contract and the spot.

        Pure, and differentiable twice in forward and in reverse mode.
        """

    def with_deviations(
        self, model: Model, contract: Contract, spot: Array
    ) -> tuple[Estimate, Array]:
        """`evaluate`, and the signed parts of its error along a first axis, for the Greeks' errors.

        The root sum of squares of any derivative of the deviations is the error of that derivative
        of the price. By default there is one: the gap to the `coarser` method.
        """
        result = self.evaluate(model, contract, spot)
        if (coarser := self.coarser()) is None:
            return result, result.error[None]
        return result, (result.price - coarser.evaluate(model, contract, spot).price)[None]

    def shifted(
        self, model: Model, contract: Contract, spot: Array, shifts: Shifts
    ) -> tuple[Array, Estimate]:
        """After the `shifts`: the prices above their deviations on a first axis, and the result."""
        return in_rows(*self.with_deviations(*shifts.apply(model, contract, spot)), contract, spot)

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, shifts: Shifts
    ) -> tuple[Estimate, Derivatives] | None:
        """The derivatives of `with_deviations`, where the method has a shorter way to them."""
        return None

    def sensitivities(
        self, model: Model, contract: Contract, spot: Array, *, parameters: bool
    ) -> Sensitivities | None:
        """The method's own Greeks, where it has better than derivatives of `with_deviations`."""
        return None

    def adjoint(
        self,
        build: Callable[[Any], Model],
        numbers: Any,
        contract: Contract,
        spot: Array,
        quantity: Array,
    ) -> tuple[Any, Estimate] | None:
        """The derivative of the prices' sum by very many `numbers`, where `jax.jacrev` is slow.

        Each array has the derivative, and then its deviations, along a first axis.
        """
        return None

    def coarser(self) -> Self | None:
        """This prepared method with less accurate settings."""
        return None

    def allowance(self, contract: Contract, spot: Array) -> Array | None:
        """The error that the method promises to stay within, if it promises one.

        Past it, `price` and `greeks` warn, or under a JAX transformation give NaN.
        """
        return None

    def has_volga(self, contract: Contract) -> bool:
        """Whether the second derivative by volatility is right. If not, `greeks` gives NaN."""
        return True
