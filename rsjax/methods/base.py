"""What every pricing method provides."""

import abc
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core import display
from rsjax._core.pytree import Node
from rsjax._numerics.rules import by_adjoint
from rsjax.contracts import Contract, Option
from rsjax.execution.tracing import forward_only
from rsjax.greeks.automatic import differentiate, parameter_count
from rsjax.greeks.errors import from_deviations
from rsjax.greeks.table import PARAMETERS, By
from rsjax.models import Model

if TYPE_CHECKING:
    import pandas as pd

# Past so many, a reverse sweep repays its longer compiling.
_MOST_DIRECTIONS = 40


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


class Priced(NamedTuple):
    """What a method finds. The arrays broadcast to the shape of the contract and the spot."""

    price: Array
    error: Array
    deviations: Array | None = None
    """The signed parts of the error, along a first axis, if the method is `for_derivatives`. The
    root sum of squares of any derivative of them is the error of that derivative of the price."""
    tolerance: Array | None = None
    """Any error that the method promises to stay within. Past it, `price` and `greeks` warn, or
    under a JAX transformation give NaN."""

    def in_full_shape(self, contract: Contract, spot: Array) -> "Priced":
        # A PathPayoff may pay an array, which widens the shape.
        shape = jnp.broadcast_shapes(contract.shape, spot.shape, self.price.shape)
        valid = nan_if_invalid(contract, spot)
        price, error = (jnp.broadcast_to(x * valid, shape) for x in self[:2])
        deviations = jax.tree.map(jax.vmap(partial(jnp.broadcast_to, shape=shape)), self.deviations)
        tolerance = None if self.tolerance is None else jnp.broadcast_to(self.tolerance, shape)
        return Priced(price, error, deviations, tolerance)

    @property
    def rows(self) -> Array:
        """The prices above their deviations, once `in_full_shape`."""
        assert self.deviations is not None
        return jnp.concatenate([self.price[None], self.deviations])

    @property
    def error_ratio(self) -> Array | None:
        """The errors as multiples of any tolerance."""
        return None if self.tolerance is None else lax.stop_gradient(self.error / self.tolerance)


class Sensitivities(NamedTuple):
    """Derivatives and their errors, in the shape of the prices. The prices are those by nothing."""

    found: dict[By, Any]
    error: dict[By, Any]
    error_ratio: Array | None = None
    noise: dict[By, Array] | None = None
    """Of a sampled method, the signed parts of each standard error, along a last axis. Those of
    prices on the same paths add up to the parts of their sum's."""


class Merged(NamedTuple):
    """Several contracts as one."""

    members: list[int]
    contract: Contract
    places: np.ndarray
    """Where their prices stand along its last axis, in order."""


class Batching(NamedTuple):
    """How a method's work divides, which is all that `execution` knows of the method."""

    overhead: float
    """The work that a call shares among its prices is worth so many of them."""
    in_rows: tuple[type[Option], ...] = ()
    """The contracts whose options share work by maturity, each with its own cash dividends. Others
    are given one maturity at a time, where their dividends differ."""
    plan: Callable[..., Any] | None = None
    """From a prepared method and such rows, the method with a plan that its price and its Greeks
    share. It plans no work for strikes of zero, so these rows are padded to a standard size."""
    is_sampled: bool = False
    """Whether all prices share random paths, which run for longer than they take to compile."""
    mixes_dates: bool = True
    """Whether the options of one contract may each have their own maturity and row of dates."""
    merge: Callable[..., list[Merged]] | None = None
    """From the method, a model and contracts at one spot, those that it prices sooner as one."""
    solves_each: bool = False
    """Whether each price has a solution of its own, which one reverse sweep differentiates."""
    reads_ladders: bool = False
    """Whether, `for_ladder`, it reads all the spots of an option off one solution."""


class Method(Node):
    """A way to price. Settings that fix a shape are static fields; others may be array leaves."""

    contracts: ClassVar[Mapping[type, Any]]
    """The contracts that it prices, each with whatever the method needs to know of it."""
    takes: ClassVar[tuple[str, ...]] = ()
    """Which it honours of "time leverage", "local leverage", "cash dividends", "rebates" and
    "running trades". It is never given the others, so it cannot ignore them."""
    batching: ClassVar[Batching]
    rough: ClassVar[Mapping[str, Any]] = {}
    """The settings that serve a page's many scenarios, in place of its defaults."""

    _deviates: bool = eqx.field(static=True, init=False, default=False)
    _has_ladder: bool = eqx.field(static=True, init=False, default=False)
    _by_adjoint: bool = eqx.field(static=True, init=False, default=False)

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        """Why the method doesn't apply, as a clause ("it needs two regimes"), or None if it does.

        The answer depends on types and shapes only, never on values.
        """
        if self.contracts.keys().isdisjoint(type(contract).__mro__):
            public = (x for x in self.contracts if x.__module__.startswith("rsjax.contracts"))
            return f"it prices only {', '.join(kind.__name__ for kind in public)}"
        # Leverage and dividends leave the rate alone.
        features = contract._features + (model._features if contract.needs_spot else ())
        return next((f"it takes no {x}" for x in features if x not in self.takes), None)

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        """The method with its sizes and checks done, and the contract in the form that it reads.

        This comes before compilation, but any input may be traced. The result must also serve
        inputs that are infinitesimally shifted, with all maturities moving together.
        """
        return self, contract

    @abc.abstractmethod
    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        """Pure, and differentiable twice in forward and in reverse mode."""

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        """The prices and the `wanted` derivatives, of a method that is `for_derivatives`."""
        return by_autodiff(self, model, contract, spot, wanted)

    def gradient(
        self, numbers: Model, model: Model, contract: Contract, spot: Array, quantity: Array
    ) -> tuple[Model, Priced]:
        """The derivative of the prices' sum, by `quantity`, by those of the model's `numbers` that
        are not None. Each array has the derivative, and then its deviations, along a first axis."""

        def totals(numbers: Model) -> tuple[Array, Priced]:
            rows, result = in_rows(self, with_numbers(model, numbers), contract, spot)
            return (rows.reshape(len(rows), -1) * quantity).sum(axis=1), result

        with forward_only(False):
            return jax.jacrev(totals, has_aux=True)(numbers)

    def _swept(self, solve: Callable[..., tuple[Array, Any]]) -> Callable[..., tuple[Array, Any]]:
        """A solver with few results, which `by_autodiff` may have run backwards."""
        return partial(by_adjoint, solve) if self._by_adjoint else solve


def for_derivatives(method: Method) -> Method:
    """The method, yet to be prepared, such that it gives its deviations."""
    return method._with(_deviates=True)


def for_directions(method: Method, count: int) -> Method:
    """The method, for first derivatives in forward mode along so many directions at once."""
    return method._with(_by_adjoint=method.batching.solves_each and count > _MOST_DIRECTIONS)


def for_ladder(method: Method) -> Method:
    """The method, for spots whose first axis has moves from the first, and is theirs alone."""
    return method._with(_has_ladder=method.batching.reads_ladders)


def with_numbers(model: Model, numbers: Model) -> Model:
    """The model with these numbers in place of its own. A number or a part of None is left."""
    return jax.tree.map(
        lambda x, own: own if x is None else x, numbers, model, is_leaf=lambda x: x is None
    )


def entry(method: Method, contract: Contract) -> Any:
    """What the method's table holds for the contract."""
    return next(method.contracts[x] for x in type(contract).__mro__ if x in method.contracts)


def nan_if_invalid(contract: Contract, spot: Array) -> Array:
    """1, or NaN for a maturity or a spot that would have been refused had it not been traced."""
    return jnp.where((contract.maturity >= 0) & (spot > 0), 1.0, jnp.nan)


def in_rows(method: Method, model: Model, contract: Contract, spot: Array) -> tuple[Array, Priced]:
    """The prices above their deviations, to be differentiated, and the result."""
    result = method.evaluate(model, contract, spot).in_full_shape(contract, spot)
    return result.rows, result


def by_autodiff(
    method: Method,
    model: Model,
    contract: Contract,
    spot: Array,
    wanted: tuple[By, ...],
    known: Mapping[By, Any] = {},
    result: Priced | None = None,
    adjoint_cost: float = math.inf,
) -> Sensitivities:
    """By differentiating `evaluate`, but for any rows, and any result, that are `known`.

    Running the method's `_swept` solvers backwards costs as much as so many forward directions.
    """
    inputs, missing = (model, contract, spot), [by for by in wanted if by not in known]
    if PARAMETERS in missing and parameter_count(model) > adjoint_cost:
        backwards = partial(in_rows, method._with(_by_adjoint=True))
        firsts = [by for by in missing if len(by) == 1]
        rows, own = differentiate(backwards, *inputs, firsts, at_once=True)
        return by_autodiff(method, *inputs, wanted, {**known, **rows}, result or own)
    rows, own = differentiate(partial(in_rows, method), *inputs, missing)
    result = result or own or in_rows(method, model, contract, spot)[1]
    found, error = from_deviations({by: {**known, **rows}[by] for by in wanted}, result.error, spot)
    return Sensitivities({(): result.price} | found, {(): result.error} | error, result.error_ratio)
