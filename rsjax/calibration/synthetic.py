"""A made-up market, for trying things without a file and for testing a fit against the truth."""

import dataclasses

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rsjax._core.checks import show, whole
from rsjax.calibration.search.regimes import variances
from rsjax.calibration.search.settings import one_number
from rsjax.contracts import European
from rsjax.implied.black import black, implied_vol
from rsjax.market.chain import QUOTE_COLUMNS, Chain
from rsjax.methods.fourier import Fourier
from rsjax.methods.monte_carlo import simulate
from rsjax.models import BlackScholes, Heston, MertonJumps, Model
from rsjax.models.dividends import all_escrowed
from rsjax.pricing.prices import price

_SPOT = 100.0
_DAYS = (14, 30, 61, 91, 182, 365, 547, 730)
_STRIKES = 16
_TRADING_DAYS, _LEAST_VARIANCE = 252, 1e-3


def two_regime_market() -> Model:
    """Calm for a year on average, then a fall of 8% and three months of stress."""
    return Model(
        BlackScholes([0.12, 0.32]),
        generator=[[-1.0, 1.0], [4.0, -4.0]],
        switch_jumps=[[0.0, -0.08], [0.03, 0.0]],
        jumps=MertonJumps(intensity=[0.6, 2.0], mean=[-0.04, -0.12], std=[0.04, 0.12]),
        rate=0.03,
        dividend=0.01,
    )


def synthetic_chain(model: Model | None = None, *, noise: float = 0.001, seed: int = 0) -> Chain:
    """128 quotes from two weeks to two years on a spot of 100, priced by `model`.

    Args:
        model: the truth. By default, a calm and a stressed regime, with a fall at the switch.
            As in a fit, all its cash dividends are escrowed.
        noise: the standard deviation of the errors added to the volatilities, as a decimal. The
            bid and the ask lie two of them to either side.
        seed: of the noise.

    >>> chain = rs.synthetic_chain()
    >>> len(chain), chain.spot
    (128, 100.0)
    """
    model = two_regime_market() if model is None else model
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    model = model._with(cash_dividends=all_escrowed(model.cash_dividends))
    noise = one_number("noise", noise, at_least=0, at_most=0.05, hint=": one point is 0.01")
    random = np.random.default_rng(whole("seed", seed, at_least=0))
    maturity = np.array(_DAYS)[:, None] / 365

    def value(strike: np.ndarray, sign: np.ndarray | float) -> np.ndarray:
        options = European(strike, maturity, np.broadcast_to(sign, strike.shape))
        return np.asarray(price(model, options, _SPOT, Fourier(1e-10)))

    # Put-call parity gives the model's discounts and forwards from the program that prices it.
    probe = np.tile(np.linspace(1, 2, _STRIKES) * _SPOT, (maturity.size, 1))
    parity = value(probe, 1.0) - value(probe, -1.0)
    discount = (parity[:, :1] - parity[:, -1:]) / _SPOT
    forward = _SPOT + parity[:, :1] / discount

    level = max(np.sqrt(variances(model)[1].mean()), 0.01)
    quantiles = ndtri(np.linspace(0.01, 0.9, _STRIKES))
    strike = np.round(forward * np.exp(level * np.sqrt(maturity) * quantiles), 2)
    sign = np.where(strike >= forward, 1.0, -1.0)
    terms = forward, strike, maturity, discount, sign
    vol = np.asarray(implied_vol(value(strike, sign), *terms))
    vol = np.maximum(vol + noise * random.standard_normal(vol.shape), vol / 2)
    bid, mid, ask = (np.asarray(black(np.maximum(vol + n * noise, 0), *terms)) for n in (-2, 0, 2))
    if not noise:
        bid = ask = np.full_like(mid, np.nan)
    kind = np.where(sign > 0, "call", "put")
    columns = "", maturity, strike, kind, _SPOT, forward, discount, bid, ask, mid, vol
    flat = (column.ravel() for column in np.broadcast_arrays(*columns))
    quotes = pd.DataFrame(dict(zip(QUOTE_COLUMNS, flat, strict=True)))
    note = f"These quotes are synthetic: a known model's, with {100 * noise:g} points of noise."
    quotes = quotes[quotes["price"] > 1e-8 * _SPOT].reset_index(drop=True)
    paid = model.cash_dividends
    return Chain(quotes, _SPOT, source="the synthetic chain", notes=(note,), cash_dividends=paid)


def synthetic_chains(
    days: int, model: Model | None = None, *, noise: float = 0.001, seed: int = 0
) -> list[Chain]:
    """A `synthetic_chain` for each of so many weekdays from 2024 on, along one path of `model`.

    The spot, the regime and any variance follow the path. By default the model is Heston's.

    >>> [str(chain.date) for chain in rs.synthetic_chains(2)]
    ['2024-01-02', '2024-01-03']
    """
    if model is None:
        model = Model(Heston(0.04, 2.0, 0.04, 0.5, -0.7), rate=0.03, dividend=0.01)
    if not isinstance(model, Model) or model._features or set(model.factors) - {"variance"}:
        raise ValueError(
            "model must be a Model whose state is its regime and its variance, with no leverage "
            f"or cash dividends, got {show(model)}"
        )
    dates = pd.bdate_range("2024-01-02", periods=whole("days", days, at_least=1, at_most=100_000))
    path = simulate(model, _SPOT, np.arange(days) / _TRADING_DAYS, paths=1, seed=seed)
    chains = []
    for day, date in enumerate(dates):
        today = model._with(regime=np.eye(model.regimes)[int(path.regime[0, day])])
        if model.factors:
            variance = np.maximum(np.asarray(path.variance[0, day]), _LEAST_VARIANCE)
            today = today._with(diffusion=model.diffusion._with(v0=variance))
        chain = synthetic_chain(today, noise=noise, seed=seed * days + day)
        scale, money = (
            float(path.spot[0, day]) / _SPOT,
            ["strike", "spot", "forward", "bid", "ask", "price"],
        )
        quotes = chain.quotes.assign(**(chain.quotes[money] * scale))
        chains.append(
            dataclasses.replace(chain, quotes=quotes, spot=scale * _SPOT, date=date.date())
        )
    return chains
