"""The one way from a method and its inputs to a compiled program's results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from rsjax._numerics.loops import kept_double
from rsjax.contracts import Contract
from rsjax.execution import tables, threads
from rsjax.execution.compiling import jit
from rsjax.execution.maturities import by_maturity
from rsjax.execution.tracing import forward_only, is_forward_only, is_top_level
from rsjax.greeks.table import By
from rsjax.methods.base import Estimate, Method, Sensitivities, for_derivatives
from rsjax.models import Model

Program = Callable[[Method, Model, Any, Array], Any]
"""Of a prepared method and its inputs. Its arrays all have the shape of the prices in front."""


def run(program: Program, method: Method, model: Model, contract: Any, spot: Array) -> Any:
    """The program's results, for inputs of any shape.

    They may be NumPy's, so pass what the user gets through `on_device`.
    """
    contract, batching = contract._remainder(), method.batching
    is_top = is_top_level()
    program = program if is_top else partial(kept_double, program)

    def prepared(model: Model, contract: Contract, spot: Array) -> Any:
        ready, form = method.prepare(model, contract, spot)
        return program(ready, model, form, spot)

    with forward_only(is_top or is_forward_only()):
        if not isinstance(contract, batching.in_rows):
            return by_maturity(prepared, model, contract, spot, shares_work=batching.is_sampled)
        plan = batching.plan if is_top else None
        if (table := (tables.standard if plan else tables.grouped)(contract, spot)) is None:
            return prepared(model, contract, spot)
        ready, rows = method.prepare(model, table.contract, table.spot)
        given = ready, model, rows, table.spot
        found = threads.in_stages(plan, program, *given) if plan else program(*given)
    return jax.tree.map(table.restore, jax.device_get(found) if is_top else found)


def evaluate(method: Method, model: Model, contract: Contract, spot: Array) -> tuple[Estimate, Any]:
    """A prepared method's result in the full shape, and its `error_ratio`."""
    result = method.evaluate(model, contract, spot).in_full_shape(contract, spot)
    return Estimate(result.price, result.error), result.error_ratio


estimate = partial(run, jit(evaluate))


def derivatives(
    method: Method, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
) -> Sensitivities:
    """The prices and the `wanted` derivatives. They may be NumPy's."""
    if not wanted and not method.batching.is_sampled:
        (price, error), error_ratio = estimate(method, model, contract, spot)
        return Sensitivities({(): price}, {(): error}, error_ratio)
    # A sampled method compiles the stages of its Greeks apart.
    program: Any = _derivatives if method.batching.is_sampled else _compiled
    return run(
        lambda *given: program(*given, wanted), for_derivatives(method), model, contract, spot
    )


def _derivatives(
    method: Method, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
) -> Sensitivities:
    return method.derivatives(model, contract, spot, wanted)


_compiled = jit(_derivatives, static="wanted")


def on_device(results: Any) -> Any:
    is_host = isinstance(jax.tree.leaves(results)[0], np.ndarray)
    return jax.device_put(results) if is_host else results
