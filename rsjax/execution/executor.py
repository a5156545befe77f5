"""The one way from a method and its inputs to a compiled program's results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from rsjax.contracts import Contract
from rsjax.execution import compiling, tables, threads
from rsjax.execution.maturities import by_maturity
from rsjax.execution.tracing import forward_only, is_forward_only, is_top_level
from rsjax.methods.base import Method
from rsjax.models import Model

Program = Callable[[Method, Model, Any, Array], Any]
"""Of a prepared method and its inputs. Its arrays all have the shape of the prices in front."""


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A `Program`, compiled with the settings that suit its method."""

    def runs_long(method: Method, *_: Any) -> bool:
        return method.batching.is_sampled

    def runs_briefly(method: Method, model: Model, contract: Contract, spot: Array) -> bool:
        return bool(getattr(method, "_plans", ())) and spot.size <= 2048

    return compiling.jit(function, runs_long, runs_briefly, **options)


def run(program: Program, method: Method, model: Model, contract: Any, spot: Array) -> Any:
    """The program's results, for inputs of any shape.

    They may be NumPy's, so pass what the user gets through `on_device`.
    """
    contract, batching = contract._remainder(), method.batching
    is_top = is_top_level()

    def prepared(model: Model, contract: Contract, spot: Array) -> Any:
        ready, form = method.prepare(model, contract, spot)
        return program(ready, model, form, spot)

    with forward_only(is_top or is_forward_only()):
        if not isinstance(contract, batching.in_rows):
            return by_maturity(prepared, model, contract, spot, shares_work=batching.is_sampled)
        if not (is_top and batching.pads_freely):
            if (table := tables.grouped(contract, spot)) is None:
                return prepared(model, contract, spot)
            found = prepared(model, *table.parts[0])
            return jax.tree.map(table.restore, jax.device_get(found) if is_top else found)
        # Only an ordered product takes long enough to repay the dispatch of a second part.
        is_halved = model.regimes > 1 and bool(model.factors) and threads.has_streams()
        if (table := tables.standard(contract, spot, 1 + is_halved)) is None:
            return prepared(model, contract, spot)
        ready: Any = method.prepare(model, contract, spot)[0]
        stages = partial(threads.in_stages, type(ready).planned, program, ready, model)
        results = threads.on_streams(lambda part: stages(*part), table.parts)
    return jax.tree.map(table.restore, *results)


def on_device(results: Any) -> Any:
    is_host = isinstance(jax.tree.leaves(results)[0], np.ndarray)
    return jax.device_put(results) if is_host else results
