"""The forward equation against closed forms, Fourier and a separate solver."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import ncx2

import rsjax as rs
from tests import markov_chain
from tests.cases import market_greeks

SPOT = 100.0
STRIKES = np.array([60.0, 85, 97, 100, 104, 120])
TIMES = np.array([[0.1], [0.5], [1.5]])
CALLS = rs.European(STRIKES, TIMES)
SKEW = rs.Leverage([0.5, 1], [[1.9, 1.4, 1, 0.7], [1.5, 1.1, 1.2, 0.9]], [60, 85, 100, 125])
FLAT = rs.Leverage([0.5, 1], np.outer([1.3, 0.8], np.ones(4)), SKEW.spots)
IN_TIME = rs.Leverage([0.5, 1], [1.3, 0.8])


def regimes(leverage, **more):
    terms = {
        "generator": [[-2, 2], [5, -5]],
        "jumps": rs.MertonJumps([0.5, 4], [-0.15, -0.05], [0.15, 0.08]),
        "switch_jumps": [[0, -0.08], [0.03, 0]],
        "rate": 0.05,
        "dividend": 0.01,
    }
    return rs.Model(rs.BlackScholes([0.12, 0.3]), leverage=leverage, **terms | more)


def test_level_leverage_gives_fouriers_prices_within_the_stated_error():
    found = rs.estimate(regimes(FLAT), CALLS, SPOT)
    missed = np.abs(found.price - rs.price(regimes(IN_TIME), CALLS, SPOT))
    assert np.all(missed <= found.error) and found.error.max() < 2e-3 and missed.max() < 1e-4


def test_a_separate_solver_agrees():
    expected = markov_chain.prices(regimes(SKEW), STRIKES, TIMES, SPOT)
    np.testing.assert_allclose(rs.estimate(regimes(SKEW), CALLS, SPOT).price, expected, atol=4e-3)


@pytest.mark.slow
def test_one_regime_is_dupires_model():
    """Local volatility in proportion to 1 / sqrt(S) has Schroder's (1989) closed form."""
    spots = np.geomspace(0.01, 1000, 120)
    model = rs.Model(
        rs.BlackScholes(0.3), leverage=rs.Leverage([1], [(spots / 100) ** -0.5], spots)
    )
    x, y = (4 * level / (0.3**2 * 100 * TIMES) for level in (SPOT, STRIKES))
    calls = SPOT * ncx2.sf(y, 4, x) - STRIKES * ncx2.cdf(x, 2, y)
    np.testing.assert_allclose(rs.price(model, CALLS, SPOT), calls, atol=1e-5)
    digitals = rs.price(model, rs.Digital(STRIKES, TIMES), SPOT)
    np.testing.assert_allclose(digitals, ncx2.cdf(x, 2, y), atol=3e-6)
    vols = rs.model_vol(model, STRIKES, TIMES[1:], SPOT)
    np.testing.assert_allclose(vols, rs.implied_vol(calls[1:], SPOT, STRIKES, TIMES[1:]), atol=1e-6)


@pytest.mark.slow
def test_greeks_are_the_differences_of_prices_and_keep_the_pricing_equation():
    model = rs.Model(rs.BlackScholes(0.2), rate=0.05, leverage=SKEW)
    spots, put = 93 + np.array([-0.25, 0, 0.25]), rs.European(97.0, 1.0, "put")
    found, error = market_greeks(model, put, spots)
    np.testing.assert_allclose(found.delta[1], (found.price[2] - found.price[0]) / 0.5, atol=1e-4)
    np.testing.assert_allclose(found.gamma[1], (found.delta[2] - found.delta[0]) / 0.5, rtol=1e-3)
    diffusion = (0.2 * SKEW(0, spots) * spots) ** 2 / 2 * found.gamma
    theta = 0.05 * (found.price - spots * found.delta) - diffusion
    assert np.all(np.abs(found.theta - theta) <= error.theta + 1e-4) and error.theta.max() < 0.01


def test_terms_at_their_limits_and_leverage_too_fine_for_the_mesh():
    model = rs.Model(rs.BlackScholes(0.2), rate=0.05, leverage=SKEW)
    options = rs.European([0, 90, 1e9, 1e9], [1, 0, 1, 1], ["call", "call", "call", "put"])
    expected = [SPOT, 10, 0, 1e9 * np.exp(-0.05) - SPOT]
    np.testing.assert_allclose(rs.price(model, options, SPOT), expected, rtol=1e-12)
    narrow = rs.Leverage(SKEW.times, [[1, 9, 0.05, 1]] * 2, [120, 121, 122, 123])
    with pytest.warns(rs.AccuracyWarning, match="ForwardEquation missed"):
        options = rs.European([121, 122, 123, 125], options.maturity, options.kind)
        rs.price(dataclasses.replace(model, leverage=narrow), options, SPOT)
    with pytest.raises(ValueError, match="for local leverage alone"):
        rs.price(regimes(IN_TIME), CALLS, SPOT, rs.ForwardEquation())


@pytest.mark.slow
def test_the_scheme_is_of_second_order_before_it_is_extrapolated():
    model = regimes(SKEW)
    method, _ = rs.ForwardEquation().prepare(model, CALLS, spot := np.array(float(SPOT)))
    strike = np.broadcast_to(np.linspace(-0.1, 0.1, 6), (3, 6))
    coarse, middle, fine = jax.jit(method._levels)(model, TIMES.ravel(), spot[None], strike, False)
    assert np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine) == pytest.approx(4, 0.1)


@pytest.mark.slow
def test_every_greek_with_kous_jumps_curves_and_dividends_is_fouriers():
    more = {
        "jumps": rs.KouJumps([1, 30], 0.3, 0.03, [0.1, 0.04]),
        "curves": rs.Curves([0.3, 1], [0.99, 0.95], [1.0, 1.04]),
        "cash_dividends": rs.CashDividends([0.2, 0.9], [2, 3], "all"),
        "regime": [0.7, 0.3],
    }
    for contract in (rs.European([85, 104], 0.75, "put"), rs.Digital([85, 104], 0.75)):
        found, error = rs.estimate_greeks(regimes(FLAT, **more), contract, SPOT)
        expected = rs.greeks(regimes(IN_TIME, **more), contract, SPOT)
        for value, margin, right in zip(
            *map(jax.tree.leaves, (found, error, expected)), strict=True
        ):
            assert np.all(np.abs(value - right) <= margin + 1e-6)
            np.testing.assert_allclose(value, right, rtol=1e-3, atol=2e-4)


@pytest.mark.slow
def test_under_cash_dividends_leverage_reads_the_whole_price():
    model = regimes(SKEW, rate=0.0, dividend=0.0, jumps=rs.KouJumps(2, 0.3, 0.05, 0.1))
    paying = dataclasses.replace(model, cash_dividends=rs.CashDividends(2.0, 15.0))
    expected = markov_chain.prices(model, STRIKES, TIMES, SPOT, escrow=15.0)
    np.testing.assert_allclose(rs.price(paying, CALLS, SPOT), expected, atol=4e-3)
    vols = rs.implied_vol(expected[1:], SPOT, STRIKES, TIMES[1:])
    np.testing.assert_allclose(rs.model_vol(paying, STRIKES, TIMES[1:], SPOT), vols, atol=3e-4)


@pytest.mark.slow
def test_reverse_derivatives_by_the_leverage_and_by_traced_maturities():
    def value(leverage, maturity):
        return rs.price(regimes(leverage), rs.European(97.0, maturity), SPOT).sum()

    maturity = np.array([0.3, 0.3, 0.8])
    by_leverage, by_maturity = jax.grad(value, (0, 1))(SKEW, maturity)
    up, down = (value(SKEW._with(values=SKEW.values + h), maturity) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(by_leverage.values.sum(), (up - down) / 2e-3, rtol=1e-4)
    up, down = (value(SKEW, maturity + h) for h in (1e-3, -1e-3))
    np.testing.assert_allclose(by_maturity.sum(), (up - down) / 2e-3, rtol=1e-3)
    np.testing.assert_allclose(by_maturity[0], by_maturity[1], rtol=1e-3)
