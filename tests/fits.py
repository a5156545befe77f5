"""A calibration made up without fitting, for the plots and the report."""

import numpy as np
import pandas as pd
from scipy.stats import norm

import rsjax as rs

MODEL = rs.Model(
    rs.BlackScholes([0.1, 0.3]),
    generator=[[-0.5, 0.5], [4, -4]],
    switch_jumps=np.log([[1, 0.9], [1.05, 1]]),
)


def made_up_fit(*, expiries=3, strikes=5, miss=0.001, text="quotes.csv", **changes):
    """Calls at a volatility of 20% less log(strike / 100), which the model misses by `miss`."""
    maturity = np.repeat(np.arange(1, expiries + 1) / 4, strikes)
    strike = np.tile(np.linspace(90, 110, strikes), expiries)
    vol = 0.2 - np.log(strike / 100)

    def call(vol):
        deviation = vol * np.sqrt(maturity)
        d1 = np.log(100 / strike) / deviation + deviation / 2
        return 100 * norm.cdf(d1) - strike * norm.cdf(d1 - deviation)

    terms = {"expiry": text, "maturity": maturity, "strike": strike, "kind": "call"}
    market = {"spot": 100.0, "forward": 100.0, "discount": 1.0}
    prices = {"bid": call(vol - 0.004), "ask": call(vol + 0.002), "price": call(vol)}
    quotes = pd.DataFrame(terms | market | prices).assign(implied_vol=vol)
    parameters = pd.DataFrame(
        {"value": [0.1, 0.5], "standard_error": [0.0123, np.nan], "lower": 0.0, "upper": 0.5},
        ["sigma[0]", "generator[0][1]"],
    )
    fields = {
        "name": "rs-black-scholes",
        "model": MODEL,
        "chain": rs.Chain(quotes, 100.0, source=text, dropped={text: 1234}, notes=(text,)),
        "quotes": quotes.assign(model_price=call(vol + miss), model_vol=vol + miss),
        "parameters": parameters.assign(status=["", "at bound"]),
        "converged": True,
        "starts": 8,
        "starts_at_best": 3,
        "held_out_rmse_vol": None,
        "warnings": (),
        "seconds": 1.0,
    }
    return rs.Calibration(**fields | changes)
