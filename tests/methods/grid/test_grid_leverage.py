import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ncx2

import rsjax as rs
from tests.cases import market_greeks

slow = pytest.mark.slow
# The knot at 0.75 falls on a step of an option of one year.
IN_TIME = rs.Leverage([0.02, 0.3, 0.75, 2], [2.0, 0.7, 1.3, 0.9])
SWITCHING = {
    "generator": [[-1, 1], [3, -3]],
    "jumps": rs.MertonJumps([0.3, 2], -0.1, 0.1),
    "switch_jumps": [[0, -0.08], [0.03, 0]],
}
MODELS = {
    "rs-merton": rs.Model(rs.BlackScholes([0.14, 0.33]), rate=0.05, dividend=0.01, **SWITCHING),
    "heston": rs.Model(rs.Heston(0.04, 1.5, 0.05, 0.6, -0.7), rate=0.05, dividend=0.01),
}
SPOTS = np.geomspace(2, 1000, 60)
SQUARE_ROOT = rs.Model(
    rs.BlackScholes(0.25), rate=0.05, leverage=rs.Leverage([1], [(SPOTS / 100) ** -0.5], SPOTS)
)


def square_root_call(spot, strike, maturity):
    """Under dS = 0.05 S dt + 2.5 sqrt(S) dW (Cox 1975, in Schroder's form)."""
    growth = np.exp(0.05 * maturity)
    k = 2 * 0.05 / (2.5**2 * (growth - 1))
    x, y = k * spot * growth, k * strike
    return spot * ncx2.sf(2 * y, 4, 2 * x) - strike / growth * ncx2.cdf(2 * x, 2, 2 * y)


@slow
@pytest.mark.parametrize("name", ["heston", "rs-merton"])
def test_leverage_in_time_matches_fourier(name):
    model = dataclasses.replace(MODELS[name], leverage=IN_TIME)
    options = rs.European([85, 100, 115], [0.3, 1, 3], ["put", "call", "call"])
    found = rs.estimate(model, options, 100, rs.Grid())
    gap = np.abs(found.price - rs.price(model, options, 100))
    assert np.all(gap < 1e-3) and np.all(gap < found.error + 1e-5)


@slow
def test_greeks_under_leverage_in_time_match_fourier():
    model, option = dataclasses.replace(MODELS["rs-merton"], leverage=IN_TIME), rs.European(105, 1)
    found, exact = (market_greeks(model, option, 100, x)[0] for x in (rs.Grid(), rs.Fourier()))
    assert_allclose(found[:8], exact[:8], rtol=5e-3)


def test_local_leverage_gives_the_square_root_model():
    strike, maturity = np.array([70, 100, 140]), np.array([[0.1], [2]])
    found = rs.price(SQUARE_ROOT, rs.European(strike, maturity), 100, rs.Grid())
    assert_allclose(found, square_root_call(100, strike, maturity), atol=2e-4, rtol=0)


@slow
def test_gamma_under_local_leverage_is_right_at_every_spot():
    spot, h = np.linspace(80, 120, 41), 0.05
    found = market_greeks(SQUARE_ROOT, rs.European(100, 1), spot, rs.Grid())[0]
    up, middle, down = (square_root_call(spot + x, 100, 1) for x in (h, 0, -h))
    assert_allclose(found.gamma, (up - 2 * middle + down) / h**2, rtol=2e-3)
    later, sooner = (square_root_call(spot, 100, 1 + x) for x in (1e-4, -1e-4))
    assert_allclose(found.theta, (sooner - later) / 2e-4, rtol=2e-3)


@slow
def test_a_level_local_leverage_is_leverage_in_time():
    level = rs.Leverage(IN_TIME.times, np.outer(IN_TIME.values, [1, 1]), [90, 110])
    local, in_time = (
        rs.price(
            dataclasses.replace(MODELS["rs-merton"], leverage=x), rs.American(100, 1, "put"), 100
        )
        for x in (level, IN_TIME)
    )
    assert_allclose(local, in_time, atol=3e-4)


@slow
def test_the_kernels_for_leverage_and_dividends_lower_for_cuda(as_on_a_gpu):
    paying, touch = rs.CashDividends([0.5], [2.0]), rs.Touch(1, [80, 85], 120, "out")
    for model in (SQUARE_ROOT, dataclasses.replace(MODELS["heston"], leverage=IN_TIME)):
        traced = jax.jit(rs.Grid().evaluate).trace(
            dataclasses.replace(model, cash_dividends=paying), touch, np.array(100.0)
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text and "lapack" not in text
