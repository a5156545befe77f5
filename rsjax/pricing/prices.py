"""Prices and their errors, by any method."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rsjax._core.checks import (
    AccuracyWarning,
    Numbers,
    broadcast_shape,
    float_type,
    is_traced,
    number,
    show,
)
from rsjax.contracts import Contract, check_contract
from rsjax.execution import executor
from rsjax.execution.executor import on_device
from rsjax.methods import Estimate, Method, choose
from rsjax.methods.monte_carlo import MonteCarlo
from rsjax.models import Model
from rsjax.transform.escrow import check_dividends


def price(model: Model, contract: Contract, spot: Numbers, method: Method | None = None) -> Array:
    """Prices, in the shape that the contract's terms and the spot broadcast to.

    With no `method`, the best that applies is used. The function is pure: `jit`, `grad`, `jacfwd`,
    `hessian` and `vmap` work over the model, the contract and the spot.

    Where a method misses its tolerance, this warns with an `AccuracyWarning`. Under a JAX
    transformation nothing can warn, so such a price is NaN; `estimate` still gives it.

    >>> calls = rs.European(strike=[90, 100, 110], maturity=1.0)
    >>> print(rs.price(rs.Model(rs.BlackScholes(0.2)), calls, spot=100.0).round(3))
    [13.589  7.966  4.292]
    """
    method, model, spot = set_up(model, contract, spot, method)
    if isinstance(method, MonteCarlo):
        method = method._with(_has_pilot=False)
    (prices, _), excess = executor.estimate(method, model, contract, spot)
    return on_device(within_tolerance(prices, excess, method))


def estimate(
    model: Model, contract: Contract, spot: Numbers, method: Method | None = None
) -> Estimate:
    """Like `price`, with `.price` and its `.error`, which the caller is left to judge.

    >>> found = rs.estimate(rs.Model(rs.BlackScholes(0.2)), rs.Digital(100, 1.0), 100.0)
    >>> print(f"{found.price:.4f}", found.error < 1e-8)
    0.4602 True
    """
    method, model, spot = set_up(model, contract, spot, method)
    return on_device(executor.estimate(method, model, contract, spot)[0])


def set_up(
    model: Model, contract: Contract, spot: Numbers, method: Method | None
) -> tuple[Method, Model, Array]:
    """Check the arguments, and choose the method."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    check_contract(contract)
    if type(spot) in (int, float) and 0 < spot < 1e30:  # `jit` moves this to the device faster.
        spot = np.asarray(spot, float_type())
    else:
        spot = number("spot", spot, above=0)
    if spot.ndim:
        broadcast_shape(contract=np.broadcast_to(0, contract.shape), spot=spot)
    method, contract = choose(model, contract, method), contract._remainder()
    if contract.needs_spot:
        contract._check_spot(spot)
        check_dividends(model, spot, contract.maturity)
    if isinstance(model.regime, int):  # As probabilities, every regime shares one program.
        model = model._with(regime=np.eye(model.regimes, dtype=spot.dtype)[model.regime])
    return method, model, spot


def within_tolerance(results: Any, excess: Array | None, method: Method) -> Any:
    """`results`, whose first leaf is the price, after telling of any that missed the tolerance."""
    if excess is None:
        return results
    if is_traced(results, excess):
        # A product, unlike a `where`, spoils the derivatives too.
        spoilt = jnp.where(excess <= 1, 1.0, jnp.nan)
        return jax.tree.map(lambda x: (x.T * spoilt.T).T, results)
    prices = jax.tree.leaves(results)[0]
    if message := tolerance_warning(prices, excess, type(method).__name__):
        warnings.warn(
            f"{message}; `estimate` gives the error of each", AccuracyWarning, stacklevel=3
        )
    return results


def tolerance_warning(prices: ArrayLike, excess: ArrayLike | None, name: str) -> str | None:
    """What to tell of prices whose `error_ratio` is over 1, or which are not numbers."""
    prices, ratios = np.asarray(prices), np.asarray(0.0 if excess is None else excess)
    if ratios.max(initial=0) <= 1 and np.isfinite(prices).all():
        return None
    ratios = ratios if ratios.shape == prices.shape else np.broadcast_to(ratios, prices.shape)
    if failed := np.count_nonzero(~np.isfinite(prices)):
        return f"{name} gave no number for {failed} of {ratios.size} prices"
    share = f"{np.count_nonzero(~(ratios <= 1))} of {ratios.size} prices"
    return f"{name} missed its tolerance on {share}, by up to {ratios.max():.2g} times"
