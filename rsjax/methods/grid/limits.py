"""Grids that are refused before any work is done."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import is_traced
from rsjax.execution import batching
from rsjax.methods.grid.splitting import MOST_EVENTS
from rsjax.models import Model

# About how many arrays of each size a price keeps at once.
_VALUES, _VARIANCE_MATRICES, _JUMP_MATRICES = 24, 12, 8
_LEVELS, _DIRECTIONS = 4, 16
# Derivatives and the rest of the program need room too.
_SHARE_OF_MEMORY = 0.5


def size(model: Model, nodes: int, variance_nodes: int, directions: int = 1) -> int:
    """The bytes that one option needs on one level."""
    lines = model.regimes * (variance_nodes + 1 if model.diffusion.has_state else 1)
    numbers = directions * (_VALUES * lines * (nodes + 1) + _VARIANCE_MATRICES * lines**2)
    if model.jumps is not None:
        numbers += _JUMP_MATRICES * model.regimes * (nodes + 1) ** 2
    return numbers * jnp.result_type(float).itemsize


def side_by_side(model: Model, nodes: int, variance_nodes: int, has_derivatives: bool) -> int:
    """How many options an accelerator has room for, with all their levels at once."""
    directions = _DIRECTIONS if has_derivatives else 1
    return batching.fitting(_LEVELS * size(model, nodes, variance_nodes, directions))


def check_memory(model: Model, nodes: int, variance_nodes: int) -> None:
    if size(model, nodes, variance_nodes) <= _SHARE_OF_MEMORY * batching.memory():
        return
    variances = f" by {variance_nodes:,} variance_nodes" if model.diffusion.has_state else ""
    raise ValueError(
        f"a grid of {nodes:,} nodes{variances} in {model.regimes} regimes needs "
        f"{size(model, nodes, variance_nodes) / 1e9:,.1f} GB, over half of the "
        f"{batching.memory() / 1e9:,.1f} GB of memory here: take fewer nodes, or MonteCarlo"
    )


def check_events(model: Model, maturity: Array) -> None:
    """Under a JAX transformation nothing can be refused, and such a price is NaN."""
    has_jumps = model.jumps is not None or model.switch_jumps is not None
    if not (model.diffusion.has_state and has_jumps) or is_traced(model, maturity):
        return
    rate = 0.0
    if model.jumps is not None and (jumps := model.jumps.compound_poisson()) is not None:
        rate += np.max(np.asarray(jumps.intensity))
    if model.switch_jumps is not None:
        rate += np.max(-np.diag(np.asarray(model.generator)))
    if (events := rate * np.max(np.asarray(maturity), initial=0)) > MOST_EVENTS:
        raise ValueError(
            f"under Heston, Grid takes up to {MOST_EVENTS:,} jumps of the price before maturity, "
            f"but this model may make {events:,.0f}: use MonteCarlo"
        )
