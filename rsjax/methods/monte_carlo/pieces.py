"""A long run in pieces, so that its progress can be told."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from rsjax.contracts import Contract
from rsjax.execution import devices
from rsjax.execution.compiling import jit
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo.method import MonteCarlo, is_empty
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model

_planned, _sums, _result = jit(Run.planned), jit(Run.sums), jit(Run.result)


def estimate_in_pieces(
    model: Model,
    contract: Contract,
    spot: Array,
    method: MonteCarlo,
    progress: Callable[[int, int], Any],
) -> Estimate:
    """What `estimate` gives for checked inputs, with `progress(done, total)` after each piece."""
    method, contract = method.prepare(model, contract, spot)
    if is_empty(contract, spot):
        return Estimate(*method.evaluate(model, contract, spot)[:2])
    inputs = model, contract, spot
    progress(0, GROUPS)
    run, pieces = _planned(method.run, *inputs), []
    for groups in np.array_split(np.arange(GROUPS), -(-GROUPS // devices.count())):
        pieces.append(jax.device_get(_sums(run, *inputs, groups)))
        progress(int(groups[-1]) + 1, GROUPS)
    return _result(run, *inputs, jax.tree.map(lambda *x: np.concatenate(x, 1), *pieces)).estimate
