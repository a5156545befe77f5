"""The laws of the log return and of the regime at a horizon.

The log return log(S_T / S_0) is taken in the forward measure, whose numeraire is the bond that
matures at T: its density, times that bond, prices any payoff at T. Where the rate neither switches
nor diffuses, this is the risk-neutral measure. Nothing here is a real-world forecast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.checks import Numbers, broadcast_shape, number
from rsjax._numerics.exponentials import expm
from rsjax.contracts import Digital
from rsjax.execution.compiling import jit
from rsjax.execution.executor import evaluate, on_device, run
from rsjax.methods import Method
from rsjax.methods.fourier import Fourier
from rsjax.models import Model
from rsjax.pricing.prices import set_up, within_tolerance
from rsjax.transform.characteristic import Forwards, forwards, on_clock, proportional
from rsjax.transform.cumulants import Cumulants


class Moments(NamedTuple):
    """Of the log return. A normal law has a skewness and an excess kurtosis of zero."""

    mean: Array
    variance: Array
    skewness: Array
    excess_kurtosis: Array


def density(model: Model, log_return: Numbers, maturity: Numbers) -> Array:
    """The density of log(S_T / S_0) in the forward measure, with the two arguments broadcast.

    It is the derivative of a digital put by its log strike, over the bond. On an atom, as when a
    volatility is zero, there is none: that gives NaN and an `AccuracyWarning`.

    >>> print(f"{rs.density(rs.Model(rs.BlackScholes(0.2)), log_return=-0.02, maturity=1.0):.4f}")
    1.9947
    """
    log_return, maturity = number("log_return", log_return), number("maturity", maturity, above=0)
    broadcast_shape(log_return=log_return, maturity=maturity)
    puts = Digital(jnp.exp(jnp.clip(log_return, -69, 69)), maturity, "put")
    method, model, spot = set_up(proportional(model), puts, 1.0, Fourier(1e-10))
    values, excess = run(_density, method, model, puts, spot)
    return on_device(within_tolerance(values, excess, method))


@jit
def _density(method: Method, model: Model, puts: Digital, spot: Array) -> tuple[Array, Array]:
    def prices(shift: Array) -> tuple[Array, Array | None]:
        found, excess = evaluate(method, model, puts._with(strike=puts.strike * (1 + shift)), spot)
        return found.price, excess

    slope, excess = jax.jacfwd(prices, has_aux=True)(jnp.zeros(()))
    # The digital was asked for more digits than are promised, since a derivative loses some.
    return jnp.maximum(slope, 0) * jnp.exp(-forwards(model, puts.maturity).bond), excess / 100


def moments(model: Model, maturity: Numbers) -> Moments:
    """The first four moments of log(S_T / S_0) in the forward measure, in `maturity`'s shape.

    They are the derivatives at zero of the exact cumulant generating function.

    >>> found = rs.moments(rs.Model(rs.BlackScholes(0.2)), 1.0)
    >>> print(f"{found.mean:.4f} {found.variance:.4f}")
    -0.0200 0.0400
    """
    return _moments(proportional(model), number("maturity", maturity, above=0))


@jit
def _moments(model: Model, maturity: Array) -> Moments:
    def derivatives(row: tuple[Array, Forwards]) -> Array:
        cumulants, zero = Cumulants(model, *row), jnp.zeros(1)
        slope = lax.stop_gradient(cumulants).tangent(zero, zero)[1]
        radius = cumulants.radius(zero, slope)
        series = cumulants.series(zero, radius, slope)[1:5, 0] / radius ** jnp.arange(1, 5)
        return (series * jnp.array([1, 2, 6, 24])).at[0].add(slope[0])

    times, raw, market = on_clock(model, maturity.ravel())
    first, second, third, fourth = lax.map(derivatives, (times, raw)).T
    result = first + market.prepaid - market.bond, second, third / second**1.5, fourth / second**2
    return Moments(*(x.reshape(maturity.shape) for x in result))


def regime_probabilities(model: Model, horizon: Numbers) -> Array:
    """The probability of each regime at `horizon`, p exp(Q t), with the regimes along a last axis.

    They are risk-neutral: those of the model's own generator.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(rs.regime_probabilities(model, 10.0).round(2))
    [0.75 0.25]
    """
    model = proportional(model._with(cash_dividends=None) if isinstance(model, Model) else model)
    return _regime_probabilities(model, number("horizon", horizon, at_least=0))


@jit
def _regime_probabilities(model: Model, horizon: Array) -> Array:
    rates = model.switching_rates[..., None] * model._clock(horizon.ravel())
    weights = jnp.einsum("i,ijt->tj", model.probabilities, expm(-rates.sum(axis=1), rates)[1])
    return (weights / weights.sum(axis=1, keepdims=True)).reshape(*horizon.shape, model.regimes)
