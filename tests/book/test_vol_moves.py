"""Scenarios under a fit, against Black's formula at the moved quotes, and against a new fit."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rsjax as rs

SAVED = Path(__file__).parents[1] / "release" / "data" / "0.2.0" / "fits"
STILL = {"spot_moves": 0, "horizons": 0}
EXOTICS = pd.DataFrame(
    {
        "contract": ["barrier", "digital"],
        "kind": ["call", "call"],
        "strike": [95, 110],
        "maturity": 0.75,
        "barrier": [130, None],
        "knock": ["up-and-out", None],
    }
)


def profits(fit, book, vol_moves, **options):
    table = rs.scenarios(fit, book, vol_moves=vol_moves, **STILL | options)
    return table["profit"].to_numpy()


def moved(chain, move):
    quotes = chain.quotes
    return dataclasses.replace(chain, quotes=quotes.assign(implied_vol=quotes.implied_vol + move))


def at_the_money(fit, maturity):
    distance = np.hypot(fit.quotes.maturity - maturity, fit.quotes.strike / fit.quotes.forward - 1)
    return fit.quotes.loc[distance.idxmin()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("cash-dividends", 0.1), ("time-leverage", 0.03), ("local-leverage", 0.005)],
)
def test_a_quoted_option_gains_as_its_quote_moves(name, tolerance):
    fit = rs.load_fit(SAVED / name)
    quote, moves = at_the_money(fit, 1.0), np.array([0, -0.05, 0.001, 0.05])
    option = rs.European(quote.strike, quote.maturity, quote.kind)
    terms = quote.forward, quote.strike, quote.maturity, quote.discount, quote.kind
    black = rs.black(quote.implied_vol + moves, *terms)
    found = profits(fit, option, moves, regimes=int(np.argmax(fit.model.probabilities)))
    assert found[0] == 0
    np.testing.assert_allclose(found, black - black[0], rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "book"),
    [
        ("options", {"weights": "vega", "loss": "huber", "fix": {"kappa": 2}}, EXOTICS[1:]),
        ("time-leverage", {"leverage": "time"}, EXOTICS[1:]),
        ("local-leverage", {"leverage": "local"}, EXOTICS[:1]),
    ],
)
def test_any_trade_gains_what_a_new_fit_gives_it(name, options, book):
    fit, moves = rs.load_fit(SAVED / name), [-0.04, 0.06]
    models = (rs.calibrate(moved(fit.chain, x), fit.name, holdout=0, **options) for x in moves)
    values = [rs.price_book(x.model, book, 100, greeks=False).value.sum() for x in (fit, *models)]
    np.testing.assert_allclose(profits(fit, book, moves), np.subtract(values[1:], values[0]), 0.01)


@pytest.mark.slow
def test_a_switch_after_a_move_is_that_of_the_new_fit():
    switches = {"generator": [[-1, 1], [3, -3]], "switch_jumps": [[0, -0.08], [0.03, 0]]}
    truth, put = rs.Model(rs.BlackScholes([0.15, 0.35]), **switches), rs.European(95, 0.5, "put")
    fit = rs.calibrate(rs.synthetic_chain(truth), truth, holdout=0)
    again = rs.calibrate(moved(fit.chain, 0.05), fit.model, holdout=0).model
    others = {"spot_moves": [-0.1, 0], "horizons": [0, 0.1]}
    found = rs.scenarios(fit, put, vol_moves=0.05, **others)
    expected = rs.scenarios(again, put, 100, vol_moves=0, **others)
    np.testing.assert_allclose(found["value"], expected["value"], rtol=2e-3)


def test_what_cannot_move_is_told():
    chain, call = rs.synthetic_chain(rs.Model(rs.BlackScholes(0.2)), noise=0), rs.European(100, 1.0)
    with pytest.warns(UserWarning, match="0.2 cannot fall by 0.3"):
        (found,) = profits(rs.calibrate(chain, "black-scholes"), call, -0.3)
    assert found == pytest.approx(np.diff(rs.black([0.2, 0.02], 100, 100, 1))[0], 1e-3)
    held = rs.calibrate(chain, "black-scholes", bounds={"sigma": (0.1, 0.21)})
    with pytest.warns(rs.AccuracyWarning, match=r"move by \+5 points, .* moves by \+1:"):
        rs.book_risk(held, call, vol_moves=0.05, **STILL)


def test_the_risk_page_moves_the_quotes():
    """Under a flat volatility of 20% and leverage of 2, the model's own moves twice as far."""
    chain, put = (
        rs.synthetic_chain(rs.Model(rs.BlackScholes(0.2)), noise=0),
        rs.European(100, 1.0, "put"),
    )
    fit = rs.calibrate(chain, "black-scholes", leverage="time", fix={"sigma": 0.1}, holdout=0)
    rows = rs.book_risk(fit, put, vol_moves=0.05, spot_moves=0).scenarios.query("vol_move > 0")
    by_quotes, by_model = (np.diff(rs.black([0.2, x], 100, 100, 1))[0] for x in (0.25, 0.3))
    assert rows["profit"].item() == pytest.approx(by_quotes, 0.01)
    assert profits(fit.model, put, 0.05, spot=100).item() == pytest.approx(by_model, 0.01)
