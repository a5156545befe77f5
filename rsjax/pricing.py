"""Prices and their errors, by any method."""

import warnings
from collections.abc import Callable
from functools import partial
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
from rsjax._core.compiling import is_top_level, jit
from rsjax._numerics import threads
from rsjax._numerics.loops import forward_only
from rsjax.contracts import Contract, check_contract
from rsjax.methods import Estimate, Method, choose
from rsjax.methods.base import in_full_shape
from rsjax.methods.maturities import by_maturity
from rsjax.models import Model
from rsjax.transform.escrow import check_dividends, depends_on_maturity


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
    prices, excess = run(_price, method, model, contract, spot)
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
    return on_device(run(_estimate, method, model, contract, spot))


def set_up(
    model: Model, contract: Contract, spot: Numbers, method: Method | None
) -> tuple[Method, Model, Array]:
    """Check the arguments and prepare the method: all that happens before compilation.

    A method that goes `by_maturity` is only checked here, and `run` prepares it for each.
    """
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
    prepared = method.prepare(model, contract, spot)
    return method if _goes_by_maturity(method, model, contract) else prepared, model, spot


def _goes_by_maturity(method: Method, model: Model, contract: Contract) -> bool:
    return depends_on_maturity(model) and contract.needs_spot and not method.escrows_by_maturity


def run(
    program: Callable[..., Any],
    method: Method,
    model: Model,
    contract: Contract,
    spot: Array,
    *,
    greeks: bool = False,
) -> Any:
    """A compiled program's results, whose arrays all have the shape of the prices in front.

    They may be NumPy's, so pass what the user gets through `on_device`.
    """
    contract = contract._remainder()
    if _goes_by_maturity(method, model, contract):

        def alone(*given: Any) -> Any:
            return run(program, method.prepare(*given), *given, greeks=greeks)

        return by_maturity(alone, model, contract, spot, shares_work=method.is_sampled)
    contract = method.padded(contract)
    if not is_top_level():
        return program(method, model, contract, spot)
    with forward_only():
        if (table := method.tabulated(model, contract, spot)) is None:
            return program(method, model, contract, spot)
        plan = partial(type(method).planned, greeks=greeks)
        stages = partial(threads.in_stages, plan, program, table.method, model)
        results = threads.on_streams(lambda part: stages(*part), table.parts)
    return jax.tree.map(table.restore, *results)


def on_device(results: Any) -> Any:
    is_host = isinstance(jax.tree.leaves(results)[0], np.ndarray)
    return jax.device_put(results) if is_host else results


def evaluate(method: Method, model: Model, contract: Contract, spot: Array) -> Estimate:
    """A prepared method's result, in the full shape."""
    return in_full_shape(method.evaluate(model, contract, spot), contract, spot)


def checked_price(
    method: Method, model: Model, contract: Contract, spot: Array
) -> tuple[Array, Array | None]:
    """Prices, and their `error_ratio`."""
    result = evaluate(method, model, contract, spot)
    return result.price, error_ratio(result, method, contract, spot)


def error_ratio(result: Estimate, method: Method, contract: Contract, spot: Array) -> Array | None:
    """The errors as multiples of what the method allows, if it makes a promise."""
    allowance = method.allowance(contract, spot)
    return None if allowance is None else jax.lax.stop_gradient(result.error / allowance)


def runs_long(method: Method, *_: Any) -> bool:
    """Paths run 1.6 times slower if compiled quickly, which only their longest programs repay."""
    return method.is_sampled


def _runs_briefly(method: Method, model: Model, contract: Contract, spot: Array) -> bool:
    return method.runs_briefly(spot)


_estimate = jit(evaluate, runs_long, _runs_briefly)
_price = jit(checked_price, runs_long, _runs_briefly)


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
