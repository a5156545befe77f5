"""A model's Black volatilities."""

import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.checks import Numbers
from rsjax.contracts import European
from rsjax.execution.compiling import jit
from rsjax.execution.executor import evaluate, on_device, run
from rsjax.implied.black import implied_vol
from rsjax.methods import Method
from rsjax.methods.fourier import Fourier
from rsjax.models import Model
from rsjax.pricing.prices import set_up
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow, escrowed_spot

# The most that the error of a price may move its volatility, in double and in single precision.
_RESOLUTION = {"float64": 1e-4, "float32": 1e-2}
_ON_A_MESH = 1e-3


def model_vol(
    model: Model, strike: Numbers, maturity: Numbers, spot: Numbers, *, tolerance: float = 1e-10
) -> Array:
    """The Black volatilities of the model's European options, on its own forwards and discounts.

    The arguments broadcast, and `jit`, `grad` and `vmap` work over all of them. The result is NaN
    where the price is too small to tell the volatility to 0.0001, and at expiry. Such an entry has
    derivatives of zero, so it does not spoil those of a `nansum` or a `nanmean`. A smaller
    `tolerance`, which is that of `Fourier`, reaches further into the wings. Under local leverage
    the prices are `ForwardEquation`'s, and the volatility must be known to 0.001.

    >>> model = rs.Model(rs.Heston(v0=0.04, kappa=2.0, theta=0.04, xi=0.5, rho=-0.7))
    >>> np.round(np.asarray(rs.model_vol(model, [80, 100, 1000], 1.0, 100.0)), 3)
    array([0.23 , 0.181,   nan])
    """
    contract = European(strike, maturity)
    is_local = isinstance(model, Model) and "local leverage" in model._features
    method, model, spot = set_up(model, contract, spot, None if is_local else Fourier(tolerance))
    return on_device(run(_model_vol, method, model, contract, spot))


@jit
def _model_vol(method: Method, model: Model, contract: European, spot: Array) -> Array:
    strike, maturity = contract.strike, contract.maturity
    market = forwards(model, jnp.where(maturity > 0, maturity, 1))
    carry, discount = jnp.exp(market.prepaid - market.bond), jnp.exp(market.bond)
    forward = escrowed_spot(model, spot, maturity) * carry + escrow(model, maturity, maturity)
    # Out of the money, all of the price is time value.
    sign = jnp.where(strike >= forward, 1.0, -1.0)
    (price, error), _ = evaluate(method, model, contract._with(kind=sign), spot)

    def volatility(price: Array) -> Array:
        return implied_vol(price, forward, strike, maturity, discount, sign)

    least, most = lax.stop_gradient(volatility(jnp.stack([price - error, price + error])))
    resolution = max(
        _RESOLUTION[price.dtype.name], 0 if isinstance(method, Fourier) else _ON_A_MESH
    )
    resolved = (least > 0) & (most - least < 2 * resolution)
    return jnp.where(resolved, volatility(jnp.where(resolved, price, 0)), jnp.nan)
