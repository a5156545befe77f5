"""The derivatives of trades by the unknowns of a fit and by the spot, with their errors.

Arrays of results have a first axis of rows: the value, and then the method's deviations, whose
root sum of squares is its error.
"""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import AccuracyWarning, show
from rsjax.book.batches import Job, plan
from rsjax.book.read import as_book
from rsjax.calibration import Calibration
from rsjax.calibration.results.response import Response
from rsjax.contracts import Contract
from rsjax.execution import compiling, tables
from rsjax.execution.tracing import forward_only
from rsjax.methods import Estimate, Method, choose
from rsjax.methods.base import Priced, for_derivatives, in_rows
from rsjax.models import Model
from rsjax.pricing.prices import set_up, tolerance_warning

# Up to this many unknowns, forward mode is the quicker, and one program serves every question.
_FEW = 100

Leaves = list[Any]
"""Of a model, with None for those that do not move."""


def response_of(fit: Calibration) -> Response:
    if not isinstance(fit, Calibration):
        hint = ": `load_fit` opens the folder that `rsjax calibrate` wrote"
        raise ValueError(f"fit must be the result of calibrate, got {show(fit)}{hint}")
    return fit._response


def fit_warnings(fit: Calibration) -> list[str]:
    """What to tell of any risk through this fit."""
    warning = "The fit did not converge, and risk to its quotes holds only at a minimum."
    return [] if fit.converged else [warning]


def jobs_of(
    fit: Calibration, trades: Any, method: Method | str | None, underlying: str | None = None
) -> list[Job]:
    """The trades at the fit's spot. A contract goes as it is, since it may hold a user's payoff."""
    if not isinstance(trades, Contract) or isinstance(method, str):
        return plan(fit.model, as_book(trades, fit.chain, underlying), fit.chain.spot, method)
    count, method = int(np.prod(trades.shape)), choose(fit.model, trades, method)
    return (
        [Job(list(range(count)), trades, fit.chain.spot, method, np.ones(count))] if count else []
    )


def jvp(response: Response, job: Job, moves: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """A job's prices, and as (rows, trades, moves) their derivatives along (unknowns, spot)."""
    model, jacobian = response.linearised
    size = moves.shape[1]
    basis = np.eye(size) if size <= _FEW else moves
    tangents = [x if x is None else np.tensordot(basis[:, :-1], x, 1) for x in jacobian]
    table = None
    if isinstance(job.contract, job.method.batching.in_rows):
        table = tables.grouped(job.contract, np.asarray(job.spot))
    inputs = _inputs(
        model, job._replace(contract=table.contract, spot=table.spot) if table else job
    )
    with forward_only():
        by_move, result = jax.device_get(_forward(*inputs, tangents, basis[:, -1]))
    found = np.moveaxis(by_move, 0, -1)
    if table:
        cells = np.arange(table.spot.size).reshape(table.spot.shape)
        found = found[:, table.restore(cells).ravel()]
        result = jax.tree.map(table.restore, result._replace(deviations=None))
    found = np.broadcast_to(found, (len(found), job.quantity.size, len(basis)))[:, : len(job.rows)]
    return _checked(job, result, inputs[0]), found @ moves.T if size <= _FEW else found


def gradient(response: Response, job: Job) -> tuple[Estimate, np.ndarray]:
    """A job's prices, and as (rows, unknowns) the derivatives of their sum, by quantity."""
    model, jacobian = response.linearised
    size = response.at.point.size
    if size < _FEW:
        result, found = jvp(response, job, np.eye(size, size + 1))
        return result, job.quantity[: len(job.rows)] @ found
    inputs = _inputs(model, job)
    moving = tuple(block is not None for block in jacobian)
    by_leaf, result = _reverse(*inputs, job.quantity, moving)
    parts = [
        np.reshape(leaf, (len(leaf), -1)) @ np.reshape(block, (size, -1)).T
        for leaf, block in zip(by_leaf, jacobian, strict=True)
        if block is not None
    ]
    return _checked(job, result, inputs[0]), np.sum(parts, axis=0)


def _inputs(model: Model, job: Job) -> tuple[Method, Model, Contract, Array]:
    method, model, spot = set_up(model, job.contract, job.spot, job.method)
    method, contract = for_derivatives(method).prepare(model, job.contract._remainder(), spot)
    return method, model, contract, spot


def _checked(job: Job, result: Priced, method: Method) -> Estimate:
    """The real trades' prices, after telling of any that missed the method's tolerance."""

    def real(values: Any) -> np.ndarray:
        if np.size(values) not in (1, job.quantity.size):
            raise ValueError(
                f"a trade must have one price, but its payoff has the shape {np.shape(values)}"
            )
        return np.broadcast_to(np.ravel(values), job.quantity.size)[: len(job.rows)]

    price, error, tolerance = real(result.price), real(result.error), result.tolerance
    ratios = None if tolerance is None else real(np.asarray(result.error) / np.asarray(tolerance))
    if message := tolerance_warning(price, ratios, type(method).__name__):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return Estimate(price, error)  # type: ignore[arg-type]


def _rows(
    method: Method, model: Model, contract: Contract, spot: Array, leaves: Leaves
) -> tuple[Array, Priced]:
    """The prices above their deviations, with `leaves` in place of the model's own."""
    rows, result = in_rows(method, _merged(model, leaves), contract, spot)
    return rows.reshape(len(rows), -1), result


def _merged(model: Model, leaves: Leaves) -> Model:
    own, tree = jax.tree.flatten(model)
    return jax.tree.unflatten(tree, eqx.combine(leaves, own))


@compiling.jit
def _forward(
    method: Method, model: Model, contract: Contract, spot: Array, tangents: Leaves, shifts: Any
) -> tuple[Array, Any]:
    leaves = eqx.filter(jax.tree.leaves(model), [tangent is not None for tangent in tangents])

    def derivative(tangent: Leaves, shift: Array) -> tuple[Array, Any]:
        rows = functools.partial(_rows, method, model, contract)
        return jax.jvp(rows, (spot, leaves), (jnp.full_like(spot, shift), tangent), True)[1:]

    return jax.vmap(derivative, out_axes=(0, None))(tangents, shifts)


@functools.partial(compiling.jit, static="moving")
def _reverse(
    method: Method,
    model: Model,
    contract: Contract,
    spot: Array,
    quantity: Any,
    moving: tuple[bool, ...],
) -> tuple[Leaves, Any]:
    leaves = eqx.filter(jax.tree.leaves(model), list(moving))
    return method.gradient(functools.partial(_merged, model), leaves, contract, spot, quantity)
