"""Small markets whose truth is known, priced without the code under test where a peer can."""

import dataclasses
import datetime
import functools

import numpy as np
import pandas as pd
import QuantLib as ql

import rsjax as rs

HESTON = {"v0": 0.05, "kappa": 2.0, "theta": 0.07, "xi": 0.7, "rho": -0.6}
SPOT, RATE, DIVIDEND = 250.0, 0.03, 0.01
DAYS = (21, 60, 120, 240, 480, 730)
TWO_REGIMES = {
    "generator": [[-1.5, 1.5], [3.0, -3.0]],
    "switch_jumps": [[0, -0.07], [0.03, 0]],
    "rate": 0.02,
}


def two_regimes(sigma, regime):
    """Of the default family, whose program these tests share."""
    jumps = rs.MertonJumps([0.5, 0.5], [-0.1, -0.1], [0.1, 0.1])
    return rs.Model(rs.BlackScholes(sigma), regime=regime, jumps=jumps, **TWO_REGIMES)


@functools.cache
def heston_quotes(strikes=9, days=DAYS, **changes):
    """A long table of volatilities from QuantLib's Heston engine."""
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (RATE, DIVIDEND)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    model = ql.HestonModel(ql.HestonProcess(*curves, spot, *(HESTON | changes).values()))
    surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(model))
    rows = []
    for maturity in np.array(days) / 365:
        forward, discount = SPOT * np.exp((RATE - DIVIDEND) * maturity), np.exp(-RATE * maturity)
        for strike in forward * np.exp(0.25 * np.sqrt(maturity) * np.linspace(-2, 1.3, strikes)):
            vol = surface.blackVol(maturity, strike)
            rows.append((maturity, strike, vol, forward, discount, SPOT))
    return pd.DataFrame(
        rows, columns=["maturity", "strike", "implied_vol", "forward", "discount", "spot"]
    )


def heston_chain(noise=0.0, seed=0, day=None, **changes):
    quotes = heston_quotes(**changes).copy()
    quotes["implied_vol"] += noise * np.random.default_rng(seed).standard_normal(len(quotes))
    return rs.read_chain(quotes, date=day and datetime.date(2024, 3, day).isoformat())


def repriced_errors(model, quotes, spot):
    """The volatility errors of a model, in points, by the public pricer alone."""
    strike, maturity, kind = (quotes[name].to_numpy() for name in ("strike", "maturity", "kind"))
    prices = rs.price(model, rs.European(strike, maturity, kind), spot)
    forward, discount = quotes["forward"].to_numpy(), quotes["discount"].to_numpy()
    vols = rs.implied_vol(prices, forward, strike, maturity, discount, kind)
    return 100 * (np.asarray(vols) - quotes["implied_vol"].to_numpy())


def refitted_value(chain, start, contract, vols=0.0, spot=0.0, **options):
    """The price after moving the quotes' volatilities and the spot, and calibrating again."""
    quotes = chain.quotes
    curves = rs.calibrate(chain, "black-scholes").model.curves if spot else None
    carry = np.interp(quotes["maturity"], curves.maturity, curves.carry) if spot else 0
    moved = {
        "implied_vol": quotes["implied_vol"] + vols,
        "forward": quotes["forward"] + carry * spot,
    }
    chain = dataclasses.replace(chain, spot=chain.spot + spot, quotes=quotes.assign(**moved))
    model = rs.calibrate(chain, start, holdout=0, **options).model
    return float(rs.price(model, contract, chain.spot))
