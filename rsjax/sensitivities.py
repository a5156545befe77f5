"""Greeks and their errors, by automatic differentiation."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core import display
from rsjax._core.checks import AccuracyWarning, Numbers, is_traced
from rsjax._core.compiling import is_top_level, jit
from rsjax.contracts import Contract
from rsjax.methods import Estimate, Method
from rsjax.methods.base import Sensitivities, in_full_shape
from rsjax.methods.shifts import Derivatives, Shifts
from rsjax.models import Model
from rsjax.pricing import (
    error_ratio,
    on_device,
    run,
    runs_long,
    set_up,
    within_tolerance,
)

if TYPE_CHECKING:
    import pandas as pd

# An ordinary move of the market: of the spot as a share, of volatility, time and the rate.
_SPOT_MOVE, _VOLATILITY_MOVE, _TIME_MOVE, _RATE_MOVE = 0.05, 0.02, 1 / 52, 0.005


class Greeks(NamedTuple):
    """Sensitivities per unit, not per point, each in the shape of the price.

    Vega, vanna and volga shift `sigma` in every regime, or the square root of `v0`. Theta is the
    passage of time in an unchanged market. Rho shifts the whole short rate in parallel.
    `parameters` is a `Model` of derivatives, whose leaves have the price's shape in front. It
    leaves out the many values of any leverage, for which `jax.grad` of `price` is far cheaper.

    >>> found = rs.greeks(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0), 100.0)
    >>> print(f"{found.delta:.4f} {found.parameters.diffusion.sigma:.2f}")
    0.5398 39.70
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    vanna: Array
    volga: Array
    parameters: Model

    def table(self) -> "pd.DataFrame":
        """A DataFrame with a row for each price."""
        return display.result_table(self)

    def __repr__(self) -> str:
        return display.result_text(self)

    def _repr_html_(self) -> str | None:
        return display.result_html(self)


def greeks(model: Model, contract: Contract, spot: Numbers, method: Method | None = None) -> Greeks:
    """The price and its sensitivities, for any contract and method.

    An `AccuracyWarning` names any Greek that is lost in its error. Under a JAX transformation
    nothing can warn, so use `estimate_greeks` there.

    >>> found = rs.greeks(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0), 100.0)
    >>> print(f"{found.price:.4f} {found.gamma:.4f} {found.theta:.4f}")
    7.9656 0.0198 -3.9695
    """
    method, prepared, spot = set_up(model, contract, spot, method)
    found, error, excess = run(_all_greeks, method, prepared, contract, spot, greeks=True)
    if not is_traced(found) and (message := lost_warning(found, error, spot)):
        warnings.warn(f"{message}; `estimate_greeks` gives each", AccuracyWarning, stacklevel=2)
    return on_device(within_tolerance(_with_regime_of(model, found), excess, method))


def estimate_greeks(
    model: Model, contract: Contract, spot: Numbers, method: Method | None = None
) -> tuple[Greeks, Greeks]:
    """The Greeks, and the error of each, which the caller is left to judge.

    By Monte Carlo the errors are standard errors from the same paths, with any bias counted in.

    >>> found, error = rs.estimate_greeks(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1), 100)
    >>> print(f"{found.delta:.4f}", error.delta < 1e-6)
    0.5398 True
    """
    method, prepared, spot = set_up(model, contract, spot, method)
    found, error, _ = run(_all_greeks, method, prepared, contract, spot, greeks=True)
    return on_device((_with_regime_of(model, found), _with_regime_of(model, error)))


def market_greeks(
    model: Model, contract: Contract, spot: Numbers, method: Method | None = None
) -> tuple[Greeks, Greeks]:
    """`estimate_greeks` without the costly `parameters`, which are None."""
    method, model, spot = set_up(model, contract, spot, method)
    return on_device(run(_market_greeks, method, model, contract, spot, greeks=True)[:2])


def lost_warning(found: Greeks, error: Greeks, spot: Numbers) -> str | None:
    """What to tell of Greeks within two errors of zero, unless such an error is of no account.

    It is of none if, over an ordinary move of the market, it comes to under 1% of the price.
    """
    move = _SPOT_MOVE * np.asarray(spot)
    effects = {
        "delta": move,
        "gamma": move**2 / 2,
        "vega": _VOLATILITY_MOVE,
        "theta": _TIME_MOVE,
        "rho": _RATE_MOVE,
        "vanna": move * _VOLATILITY_MOVE,
        "volga": _VOLATILITY_MOVE**2 / 2,
    }
    negligible = np.maximum(0.01 * np.abs(found.price), 1e-7 * np.asarray(spot))
    lost = []
    for name, effect in effects.items():
        value, doubt = np.asarray(getattr(found, name)), np.asarray(getattr(error, name))
        where = (2 * doubt > np.abs(value)) & (doubt * effect > negligible)
        if where.any():
            count = f", on {where.sum()} of {where.size} prices" if where.size > 1 else ""
            lost.append(f"{name} ({value[where][0]:.2g} +/- {doubt[where][0]:.2g}{count})")
    return f"these Greeks are lost in their errors: {', '.join(lost)}" if lost else None


def _with_regime_of(model: Model, result: Greeks) -> Greeks:
    """A regime that was given as an index has no derivative."""
    if not isinstance(model.regime, int):
        return result
    return result._replace(parameters=result.parameters._with(regime=model.regime))


def _greeks(
    method: Method, model: Model, contract: Contract, spot: Array, *, parameters: bool
) -> tuple[Greeks, Greeks, Array | None]:
    if (own := method.sensitivities(model, contract, spot, parameters=parameters)) is not None:
        return _from_own(own, contract, spot)
    zero = jnp.zeros(())
    shifts = Shifts(zero, zero, zero, zero, model._with(leverage=None) if parameters else None)
    shifted = partial(method.shifted, model, contract, spot)
    result, derivatives = method.derivatives(model, contract, spot, shifts) or _automatic(
        shifted, shifts
    )
    result = in_full_shape(result, contract, spot)
    (delta, vega, theta, rho, by_parameter), gamma, vanna, volga = derivatives
    if not method.has_volga(contract):
        volga = jnp.full_like(volga, jnp.nan)
    stacked = delta, gamma, vega, theta, rho, vanna, volga, by_parameter
    found = Greeks(result.price, *jax.tree.map(lambda x: x[0], stacked))
    error = Greeks(result.error, *jax.tree.map(lambda x: jnp.linalg.norm(x[1:], axis=0), stacked))
    if not method.is_sampled:
        error = _with_floors(error, spot)
    return found, jax.lax.stop_gradient(error), error_ratio(result, method, contract, spot)


@jit
def _from_own(own: Sensitivities, contract: Contract, spot: Array) -> tuple[Greeks, Greeks, None]:
    pairs = *(in_full_shape(x, contract, spot) for x in own[:-1]), own.parameters
    found, error = (Greeks._make(x) for x in zip(*pairs, strict=True))
    return found, jax.lax.stop_gradient(error), None


def _all_greeks(method: Method, *given: Any) -> tuple[Greeks, Greeks, Array | None]:
    if method.compiles_greeks and is_top_level():
        return _greeks(method, *given, parameters=True)
    return _compiled_greeks(method, *given)


_compiled_greeks = jit(partial(_greeks, parameters=True))
_market_greeks = jit(partial(_greeks, parameters=False), runs_long)


def _automatic(
    shifted: Callable[[Shifts], tuple[Array, Estimate]], shifts: Shifts
) -> tuple[Estimate, Derivatives]:
    """Forward mode throughout: there are few inputs and many prices.

    Each price depends on its own spot and dates alone, so one shift of them all gives every price's
    derivative.
    """
    slopes, result = jax.jacfwd(shifted, has_aux=True)(shifts)

    def price(market: Array) -> Array:
        return shifted(shifts._replace(spot=market[0], volatility=market[1], model=None))[0]

    def curvature(first: Array, second: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(price, (x,), (first,))[1], (jnp.zeros(2),), (second,))[1]

    first, second = jnp.eye(2)[jnp.array([[0, 0, 1], [0, 1, 1]])]
    return result, Derivatives(slopes, *jax.vmap(curvature)(first, second))


def _with_floors(error: Greeks, spot: Array) -> Greeks:
    """Two resolutions may agree by chance, but no Greek is known better than the price itself."""
    powers = {"delta": 1, "gamma": 2, "vega": 0, "theta": 0, "rho": 0, "vanna": 1, "volga": 0}
    floors = {name: error.price / spot**power for name, power in powers.items()}
    return error._replace(**{name: getattr(error, name) + x for name, x in floors.items()})
