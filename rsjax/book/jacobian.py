"""The derivatives of trades by the unknowns of a fit and by the spot, with their errors.

Arrays of results have a first axis of rows: the value, and then the method's deviations, whose
root sum of squares is its error.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import AccuracyWarning, show
from rsjax._core.progress import listening
from rsjax.book.batches import Job, merged, plan
from rsjax.book.figures import Report, for_each
from rsjax.book.read import as_book
from rsjax.calibration import Calibration
from rsjax.calibration.results.response import Response
from rsjax.contracts import Contract
from rsjax.execution import compiling, tables
from rsjax.execution.tracing import forward_only
from rsjax.methods import Method, choose
from rsjax.methods.base import Priced, for_derivatives, for_directions, in_rows, with_numbers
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


class Positions(NamedTuple):
    jobs: list[Job]
    quantities: Sequence[float]


def positions_of(
    fit: Calibration, trades: Any, method: Method | str | None, underlying: str | None = None
) -> Positions:
    """The trades at the fit's spot. A contract goes as it is, since it may hold a user's payoff."""
    model, spot = fit.model, fit.chain.spot
    if not isinstance(trades, Contract) or isinstance(method, str):
        book = as_book(trades, fit.chain, underlying)
        return Positions(merged(model, plan(model, book, spot, method)), book.quantities)
    rows, method = np.arange(math.prod(trades.shape)), choose(model, trades, method)
    return Positions(
        [Job(trades, spot, method, rows, rows, 1 + 0 * rows)][: rows.size], [1.0] * rows.size
    )


class Exposure(NamedTuple):
    """A job's prices, and those of its derivatives that were asked for."""

    result: Priced
    by_move: Any = None
    """As (rows, prices, moves)."""
    gradient: Any = None
    """Of the prices' sum by quantity, as (rows, unknowns)."""


def exposures(
    response: Response,
    positions: Positions,
    moves: np.ndarray | None,
    report: Report = None,
    *,
    gradient: bool,
) -> list[Exposure]:
    """Each job's, along any `moves` of (unknowns, spot)."""
    (jobs, quantities), size = positions, response.at.point.size + 1
    _ = response.linearised  # Once, and not by each thread.

    def of_job(index: int) -> Exposure:
        job, held = jobs[index], jobs[index].quantity(quantities)
        if size <= _FEW or job.method.batching.solves_each:
            result, whole = _jvp(response, job, np.eye(size))
            total = held[job.places] @ whole[:, job.places, :-1]
            return Exposure(result, None if moves is None else whole @ moves.T, total)
        if moves is None:
            result, total = _swept(response, job, held)
            return Exposure(result, gradient=total)
        with listening(None):
            found = Exposure(*_jvp(response, job, moves))
        return found._replace(gradient=_swept(response, job, held)[1]) if gradient else found

    found = for_each(of_job, jobs, report)
    for job, exposure in zip(jobs, found, strict=True):
        _warn_of_misses(job, exposure.result)
    return found


def _jvp(response: Response, job: Job, moves: np.ndarray) -> tuple[Priced, np.ndarray]:
    model, jacobian = response.linearised
    tangents = [x if x is None else np.tensordot(moves[:, :-1], x, 1) for x in jacobian]
    table, own = None, job._replace(method=for_directions(job.method, len(moves)))
    if isinstance(job.contract, job.method.batching.in_rows):
        table = tables.grouped(job.contract, np.asarray(job.spot))
    inputs = _inputs(
        model, own._replace(contract=table.contract, spot=table.spot) if table else own
    )
    with forward_only():
        by_move, result = jax.device_get(_forward(*inputs, tangents, moves[:, -1]))
    found = np.moveaxis(by_move, 0, -1)
    if table:
        cells = np.arange(table.spot.size).reshape(table.spot.shape)
        found = found[:, table.restore(cells).ravel()]
        result = jax.tree.map(table.restore, result._replace(deviations=None))
    return _flat(job, result), np.broadcast_to(found, (len(found), job.size, len(moves)))


def _swept(response: Response, job: Job, quantity: np.ndarray) -> tuple[Priced, np.ndarray]:
    model, jacobian = response.linearised
    method, model, contract, spot = _inputs(model, job)
    # A sampled method compiles its stages apart.
    program = _gradient if method.batching.is_sampled else _reverse
    with forward_only():
        by_leaf, result = jax.device_get(
            program(method, _moving(model, jacobian), model, contract, spot, quantity)
        )
    blocks = (np.reshape(block, (len(block), -1)) for block in jacobian if block is not None)
    pairs = zip(jax.tree.leaves(by_leaf), blocks, strict=True)
    return _flat(job, result), np.sum([x.reshape(len(x), -1) @ y.T for x, y in pairs], axis=0)


def _warn_of_misses(job: Job, result: Priced) -> None:
    """Tell of any real prices that missed the method's tolerance."""
    price, error, _, tolerance = jax.tree.map(lambda x: x[job.places], result)
    ratios = None if tolerance is None else error / tolerance
    if message := tolerance_warning(price, ratios, type(job.method).__name__):
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def _inputs(model: Model, job: Job) -> tuple[Method, Model, Contract, Array]:
    method, model, spot = set_up(model, job.contract, job.spot, job.method)
    method, contract = for_derivatives(method).prepare(model, job.contract._remainder(), spot)
    return method, model, contract, spot


def _flat(job: Job, result: Priced) -> Priced:
    if np.size(result.price) not in (1, job.size):
        raise ValueError(
            f"a trade must have one price, but its payoff has the shape {np.shape(result.price)}"
        )
    return jax.tree.map(
        lambda x: np.broadcast_to(np.ravel(x), job.size), result._replace(deviations=None)
    )


def _moving(model: Model, jacobian: Leaves) -> Model:
    """The model with None for each leaf that does not move."""
    leaves, tree = jax.tree.flatten(model)
    return jax.tree.unflatten(
        tree, [x if y is not None else None for x, y in zip(leaves, jacobian, strict=True)]
    )


@compiling.jit
def _forward(
    method: Method, model: Model, contract: Contract, spot: Array, tangents: Leaves, shifts: Any
) -> tuple[Array, Any]:
    def rows(spot: Array, numbers: Model) -> tuple[Array, Priced]:
        found, result = in_rows(method, with_numbers(model, numbers), contract, spot)
        return found.reshape(len(found), -1), result

    def derivative(tangent: Leaves, shift: Array) -> tuple[Array, Any]:
        moves = jnp.full_like(spot, shift), jax.tree.unflatten(jax.tree.structure(model), tangent)
        return jax.jvp(rows, (spot, _moving(model, tangents)), moves, has_aux=True)[1:]

    return jax.vmap(derivative, out_axes=(0, None))(tangents, shifts)


def _gradient(method: Method, *given: Any) -> tuple[Model, Priced]:
    return method.gradient(*given)


_reverse = compiling.jit(_gradient)
