"""The stages of the Greeks: as one pure function, or shared among the cores of a CPU.

XLA runs a loop over paths on one core. So where nothing is being traced, the stages are programs
of their own, which threads compile and run side by side. The numbers are the same.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.contracts import Contract
from rsjax.execution import compiling, threads
from rsjax.execution.tracing import is_top_level
from rsjax.greeks.table import PARAMETERS, By
from rsjax.methods.base import Estimate, Sensitivities
from rsjax.methods.monte_carlo.differences import differences
from rsjax.methods.monte_carlo.markets import BumpedMarkets
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parameters import derivatives
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model

_PARTS = 4

# The paths run longest, so only they repay XLA's slower compiler.
_sums = compiling.jit(BumpedMarkets.sums)
_nearby = compiling.jit(BumpedMarkets.of, static_argnames="parameters")
_europeans, _derivatives = compiling.jit(BumpedMarkets.europeans), compiling.jit(derivatives)
_differences, _step_bias = compiling.jit(differences), compiling.jit(BumpedMarkets.step_bias)


def sensitivities(
    run: Run, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
) -> Sensitivities:
    given, parameters = (run, model, contract, spot), PARAMETERS in wanted
    if parameters and is_top_level():
        return _on_threads(*given)
    return _whole(*given, parameters=parameters)


@partial(compiling.jit, static_argnames="parameters")
def _whole(*given: Any, parameters: bool) -> Sensitivities:
    nearby = BumpedMarkets.of(*given, parameters=parameters)
    by_path = derivatives(*given) if parameters else None
    sums = [nearby.sums(jnp.arange(GROUPS))]
    return differences(nearby, sums, nearby.step_bias(), nearby.europeans(), by_path)


def _on_threads(*given: Any) -> Sensitivities:
    def together(*stages: Callable[[], Any]) -> list[Any]:
        return list(threads.programs(lambda stage: jax.block_until_ready(stage()), stages))

    def in_markets() -> tuple[BumpedMarkets, list[Moments], Array, Estimate | None]:
        nearby = _nearby(*given, parameters=True)
        groups = np.arange(GROUPS).reshape(_PARTS if threads.share_programs() else 1, -1)
        sums = (partial(_sums, nearby, part) for part in groups)
        others = partial(_step_bias, nearby), partial(_europeans, nearby)
        bias, europeans, *shares = together(*others, *sums)
        return nearby, shares, bias, europeans

    found, by_path = together(in_markets, partial(_derivatives, *given))
    return _differences(*found, by_path)
