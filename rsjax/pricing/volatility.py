"""A model's Black volatilities."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import Numbers
from rsjax._numerics.loops import kept_double
from rsjax.contracts import European
from rsjax.execution.compiling import jit
from rsjax.execution.executor import evaluate, on_device, run
from rsjax.execution.padding import filled
from rsjax.execution.tracing import forward_only, is_top_level
from rsjax.implied.black import implied_vol
from rsjax.methods import Estimate, Method
from rsjax.methods.fourier import Fourier
from rsjax.methods.fourier.wings import wing_prices
from rsjax.models import Model
from rsjax.pricing.prices import set_up
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow, escrowed_spot

# The most that the error of a price may move its volatility, in double and in single precision.
_RESOLUTION = {"float64": 1e-4, "float32": 1e-2}
_BY_OTHER_METHODS = 1e-3
# The options in the wings that one call prices, and the most nodes of each.
_WINGS, _WING_NODES = 128, 2**18


def model_vol(
    model: Model, strike: Numbers, maturity: Numbers, spot: Numbers, *, tolerance: float = 1e-10
) -> Array:
    """The Black volatilities of the model's European options, on its own forwards and discounts.

    The arguments broadcast, and `jit`, `grad` and `vmap` work over all of them. `tolerance` is that
    of `Fourier`, and options too cheap for it are priced to a relative accuracy instead. The result
    is NaN where the volatility can't be told to 0.0001, and at expiry. Such an entry has
    derivatives of zero, so it does not spoil those of a `nansum` or a `nanmean`. Under local
    leverage, or with no transform, the best other method prices, and 0.001 will do.

    >>> model = rs.Model(rs.Heston(v0=0.04, kappa=2.0, theta=0.04, xi=0.5, rho=-0.7))
    >>> np.round(np.asarray(rs.model_vol(model, [80, 100, 1000], 1.0, 100.0)), 3)
    array([0.23 , 0.181, 0.246])
    """
    contract = European(strike, maturity)
    fourier = Fourier(tolerance)
    applies = isinstance(model, Model) and fourier.unsupported_reason(model, contract) is None
    is_other = isinstance(model, Model) and (model._reads_spot or model.diffusion.has_equation)
    method, model, spot = set_up(
        model, contract, spot, None if is_other and not applies else fourier
    )
    vols = run(_model_vol, method, model, contract, spot)
    if applies and model.diffusion.is_exact and vols.dtype == np.float64 and vols.size:
        vols = _with_wings(vols, model, contract, spot)
    return on_device(vols)


def _with_wings(vols: Any, model: Model, contract: European, spot: Array) -> Any:
    """Outside a transformation, only the entries that are missing are worked on."""
    if not is_top_level():
        terms = jnp.broadcast_arrays(contract.strike, contract.maturity, spot, jnp.isnan(vols))
        wings = kept_double(_wing_vols, model, *map(jnp.ravel, terms)).reshape(vols.shape)
        return jnp.where(jnp.isnan(vols), wings, vols)
    vols = np.array(vols)
    strike, maturity, spot_, _ = np.broadcast_arrays(contract.strike, contract.maturity, spot, vols)
    missing = np.flatnonzero(np.isnan(vols) & (maturity > 0) & (strike > 0))
    for first in range(0, missing.size, _WINGS):
        chosen = missing[first : first + _WINGS]
        own = (filled(x.ravel()[chosen], _WINGS) for x in (strike, maturity, spot_))
        with forward_only():
            wings = _wing_vols(model, *own, np.arange(_WINGS) < chosen.size)
        vols.flat[chosen] = np.asarray(wings)[: chosen.size]
    return vols


@jit
def _wing_vols(
    model: Model, strike: Array, maturity: Array, spot: Array, is_wanted: Array
) -> Array:
    is_wanted &= maturity > 0
    maturity = jnp.where(maturity > 0, maturity, 1)
    moving, struck = (
        escrowed_spot(model, spot, maturity),
        strike - escrow(model, maturity, maturity),
    )
    is_wanted &= struck > 0
    nodes = _WING_NODES // (1 if model.regimes == 1 else 4 if model.regimes == 2 else 16)
    found = wing_prices(
        model, maturity, jnp.where(is_wanted, struck, moving), moving, is_wanted, nodes
    )
    return _resolved(found, _market(model, strike, maturity, spot), _RESOLUTION["float64"])


@jit
def _model_vol(method: Method, model: Model, contract: European, spot: Array) -> Array:
    market = _market(model, contract.strike, contract.maturity, spot)
    found, _ = evaluate(method, model, contract._with(kind=market[-1]), spot)
    least = 0 if isinstance(method, Fourier) else _BY_OTHER_METHODS
    return _resolved(found, market, max(_RESOLUTION[found.price.dtype.name], least))


def _market(model: Model, strike: Array, maturity: Array, spot: Array) -> tuple[Array, ...]:
    """The terms of `implied_vol`, out of the money, where all of the price is time value."""
    market = forwards(model, jnp.where(maturity > 0, maturity, 1))
    carry, discount = jnp.exp(market.prepaid - market.bond), jnp.exp(market.bond)
    forward = escrowed_spot(model, spot, maturity) * carry + escrow(model, maturity, maturity)
    return forward, strike, maturity, discount, jnp.where(strike >= forward, 1.0, -1.0)


def _resolved(found: Estimate, market: tuple[Array, ...], resolution: float) -> Array:
    price, error = found
    least, most = lax.stop_gradient(implied_vol(jnp.stack([price - error, price + error]), *market))
    is_resolved = (least > 0) & (most - least < 2 * resolution)
    return jnp.where(is_resolved, implied_vol(jnp.where(is_resolved, price, 0), *market), jnp.nan)
