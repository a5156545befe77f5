"""Contracts rewritten so that many share a compiled program, at the same price."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rsjax._core.checks import is_traced
from rsjax.contracts import Barrier, Contract, DoubleBarrier, Knock, Option
from rsjax.execution.padding import padded_dates
from rsjax.methods.backward.conditions import both_levels


def common_form(contract: Contract) -> Contract:
    """Calls and puts, single and double barriers, and similar counts of dates look alike in it."""
    if is_traced(contract):
        return contract
    dtype = jnp.result_type(float)
    terms: dict[str, Any] = {"maturity": contract.maturity}
    if isinstance(contract, Option):
        kind = contract.kind
        terms |= {"strike": contract.strike, "kind": kind}
        if isinstance(kind, str):
            terms["kind"] = np.asarray(1 if kind == "call" else -1, dtype)
    if (dates := getattr(contract, "dates", None)) is not None:
        terms["dates"] = padded_dates(dates, contract.maturity)
    if isinstance(contract, Knock):
        levels = (x if x is None else np.asarray(x) for x in contract.levels)
        numbers = dict(zip(("lower", "upper"), both_levels(*levels), strict=True))
        if isinstance(contract, Option):
            numbers["rebate"] = contract.rebate
        terms |= {
            k: np.broadcast_to(np.asarray(x, dtype), contract.shape) for k, x in numbers.items()
        }
        if isinstance(contract, Barrier):
            return _double_barrier()._with(
                **terms, knock=contract.knock.split("-")[-1], hit=contract.hit
            )
    return contract._with(**terms)


@functools.cache
def _double_barrier() -> DoubleBarrier:
    with jax.ensure_compile_time_eval():
        return DoubleBarrier(1.0, 1.0, lower=1.0, upper=2.0, knock="out")
