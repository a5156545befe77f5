import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import rsjax as rs
from rsjax.methods import choose
from tests.cases import CASES, MODELS
from tests.methods.grid.peers import (
    DAYS,
    equal_regimes,
    quantlib_american,
    quantlib_barrier,
    quantlib_bermudan,
)

SIZE = 6


def row(*terms):
    """Terms of one shape, so that the tests share a program."""
    return [np.broadcast_to(np.asarray(term, float), SIZE) for term in terms]


def american(model, spot, strike, maturity, sign, function=rs.estimate):
    spot, *terms = row(spot, strike, maturity, sign)
    return function(model, rs.American(*terms), spot)


def assert_honest(result, exact, tolerance):
    assert_allclose(result.price, exact, atol=tolerance, rtol=0)
    assert np.all(np.abs(result.price - exact) <= result.error + tolerance / 10)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=() if "table11-jumps" in name else pytest.mark.slow)
        for name, case in CASES.items()
        if not case.model.factors and not isinstance(case.contract, rs.European)
    ],
)
def test_reference_prices_by_default(case):
    assert isinstance(choose(case.model, case.contract, None), rs.Grid)
    result = rs.estimate(case.model, case.contract, case.spot)
    assert_allclose(result.price, case.value, atol=case.tolerance / 5, rtol=0)
    assert np.all(result.error < case.tolerance)


@pytest.mark.parametrize("seed", range(8))
def test_americans_match_quantlib(seed):
    rng = np.random.default_rng(seed)
    sigma, rate, dividend = np.exp(rng.uniform(-3, 0)), rng.uniform(0, 0.1), rng.uniform(0, 0.06)
    days, sign = np.array([1, 30, 180, 720, 3600, 10800]), rng.choice([-1, -1, 1], SIZE)
    spot = 100 * np.exp(rng.normal(size=SIZE) * np.minimum(sigma * np.sqrt(days / DAYS), 0.5))
    result = american(equal_regimes(sigma, rate, dividend), spot, 100, days / DAYS, sign)
    assert_honest(result, quantlib_american(spot, 100, days, sign, sigma, rate, dividend), 1e-3)


@pytest.mark.parametrize("days", [360, 3600])
def test_spots_around_the_exercise_boundary(days):
    spot = np.array([20, 79, 80.3, 80.9, 81.3, 83])
    result = american(equal_regimes(0.2, 0.08 if days > 360 else 0.05), spot, 100, days / DAYS, -1)
    exact = quantlib_american(spot, 100, days, -1, 0.2, 0.08 if days > 360 else 0.05, 0.0)
    assert_honest(result, exact, 3e-4)
    assert np.all(result.price >= 100 - spot)
    assert_allclose(result.price[0], 80, rtol=1e-12)


@pytest.mark.parametrize(("sigma", "tolerance"), [(0.01, 1e-4), (1.6, 2e-3), (4.0, 5e-3)])
def test_extreme_volatility(sigma, tolerance):
    spot, days = np.array([99, 100, 101, 190, 50, 100]), np.array([360] * 3 + [3240, 90, 1])
    result = american(equal_regimes(sigma, 0.08), spot, 100, days / DAYS, -1)
    assert_honest(result, quantlib_american(spot, 100, days, -1, sigma, 0.08, 0.0), tolerance)
    assert np.all(result.error < 0.05)


def test_a_call_that_only_drifts_into_the_money():
    result = american(equal_regimes(0.005, 0.05), 100, 110, 2, 1)
    assert_honest(result, rs.black(0.005, 100 * np.exp(0.1), 110, 2, np.exp(-0.1)), 1e-5)
    assert_allclose(result.price, 0.5751, atol=1e-4)


@pytest.mark.parametrize("sigma", [0, 1e-4, 0.001, 0.005, 0.01])
@pytest.mark.parametrize(
    ("rate", "dividend"),
    [(0.05, 0), (0, 0.05), (-0.03, 0), (0.02, -0.04), (0.08, 0.03), (0.03, 0.08)],
)
def test_americans_where_drift_swamps_diffusion(sigma, rate, dividend):
    """The strikes are at the spot, at the forward, and just past it."""
    forward, sign = 100 * np.exp(2 * (rate - dividend)), np.repeat([1, -1], 3)
    strike = np.tile([100, forward, forward * 1.004], 2)
    result = american(equal_regimes(sigma, rate, dividend), 100, strike, 2, sign)
    # Exercise on the best day that can be named today. Waiting for news adds nothing to that
    # without volatility, or if exercise is never early.
    t = np.linspace(0, 2, 721)[:, None]
    growth, discount = np.exp((rate - dividend) * t), np.exp(-rate * t)
    exact = np.array(rs.black(sigma, 100 * growth, strike, t, discount, sign)).max(axis=0)
    earns = np.where(sign > 0, max(dividend, -rate), max(rate, -dividend)) > 0
    if sigma >= 0.005 and min(rate, dividend) >= 0:
        peer = quantlib_american(100, strike, 720, sign, sigma, rate, dividend)
        exact, earns = np.where(earns, peer, exact), np.zeros(SIZE, bool)
    known = ~earns | (sigma <= 1e-4)
    assert_honest(rs.Estimate(result.price[known], result.error[known]), exact[known], 1e-3)
    assert np.all(result.price > exact - 1e-3) and np.all(result.error < 0.01)


def test_no_volatility_and_no_strike():
    strike = np.array([0, 50, 95, 120, 1e4, 105])
    result = american(equal_regimes(0.0, 0.05), 100, strike, 1, 1)
    assert_honest(result, np.maximum(100 - strike * np.exp(-0.05), 0), 5e-3)


def test_expiry_today_is_the_payoff():
    strike, sign = np.array([90, 100, 110] * 2), np.repeat([1, -1], 3)
    result = american(equal_regimes(0.2, 0.05), 100, strike, 0, sign)
    assert_allclose(result.price, [10, 0, 0, 0, 0, 10], atol=0)
    assert not result.error.any()


def test_a_fast_chain_averages_its_regimes():
    """The gap to the average closes as 1 / speed, which one extrapolation removes."""
    strike = np.linspace(90, 115, SIZE)
    slow, fast = (
        american(equal_regimes([0.1, 0.4], [0.02, 0.08], speed=speed), 100, strike, 0.5, -1).price
        for speed in (150, 300)
    )
    average = quantlib_american(100, strike, 180, -1, np.sqrt(0.085), 0.05, 0.0)
    assert_allclose(2 * fast - slow, average, atol=3e-3)


def test_put_call_symmetry_under_negative_rates():
    """A put with two boundaries is a call with the spot, the strike and the two yields swapped."""
    spot = np.array([15, 25, 60, 85, 100, 120])
    put = american(equal_regimes(0.08, -0.005, -0.02), spot, 100, 5, -1).price
    call = american(equal_regimes(0.08, -0.02, -0.005), 100, spot, 5, 1).price
    assert_allclose(put, call, atol=3e-4)
    assert list(put > 100 - spot + 1e-3) == [True, True, False, False, True, True]


def test_a_price_that_is_badly_off_warns():
    coarse, model = rs.Grid(nodes=32, steps=8), rs.Model(rs.BlackScholes(0.002), rate=-0.05)
    with pytest.warns(rs.AccuracyWarning, match="Grid missed"):
        rs.price(model, rs.Barrier(50, 1, "call", 95, "down-and-out"), 100, coarse)


@pytest.mark.parametrize(
    "knock",
    [
        "down-and-out",
        "up-and-out",
        pytest.param("up-and-in", marks=pytest.mark.slow),
        pytest.param("down-and-in", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize(("sigma", "days"), [(0.25, 360), (0.25, 1), (0.05, 720), (0.9, 10800)])
def test_barriers_match_quantlib(knock, sigma, days):
    side = -1 if knock.startswith("down") else 1
    distance = np.array([-0.1, 1e-5, 0.01, 0.3, 1, 30]) * min(sigma * np.sqrt(days / DAYS), 0.5)
    barrier, model = 100 * np.exp(side * distance), rs.Model(rs.BlackScholes(sigma), rate=0.03)
    strike, sign = np.array([[90], [101]]), np.array([[[1]], [[-1]]])
    result = rs.estimate(model, rs.Barrier(strike, days / DAYS, sign, barrier, knock), 100)
    terms = 100, strike, days, sign, sigma, 0.03, 0.0
    live = rs.Estimate(result.price[..., 1:-1], result.error[..., 1:-1])
    assert_honest(live, quantlib_barrier(knock, barrier[1:-1], *terms), 5e-4)

    discount = np.exp(-0.03 * days / DAYS)
    vanilla = rs.black(sigma, 100 / discount, strike, days / DAYS, discount, sign)[..., 0]
    crossed = vanilla * knock.endswith("in")
    assert_allclose(result.price[..., 0], crossed, atol=1e-6)
    if days <= 720:
        assert_allclose(result.price[..., -1], vanilla - crossed, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.003, 0.01])
@pytest.mark.parametrize(("rate", "dividend"), [(0.05, 0), (-0.01, 0.02)])
def test_barriers_where_drift_swamps_diffusion(sigma, rate, dividend):
    barrier = np.array([50, 95, 96.5, 97.2, 99, 99.9])
    strike, sign = np.array([[90], [101]]), np.array([[[1]], [[-1]]])
    model = rs.Model(rs.BlackScholes(sigma), rate=rate, dividend=dividend)
    result = rs.estimate(model, rs.Barrier(strike, 1, sign, barrier, "down-and-out"), 100)
    terms = 100, strike, DAYS, sign, sigma, rate, dividend
    live = rs.Estimate(result.price[..., 1:], result.error[..., 1:])
    exact = quantlib_barrier("down-and-out", barrier[1:], *terms)
    known = np.isfinite(exact)  # Its formula overflows far from the barrier.
    assert known.sum() >= 8
    assert_honest(rs.Estimate(live.price[known], live.error[known]), exact[known], 5e-4)


def test_bermudans_match_quantlib():
    strike, sign = np.array([90, 110, 140, 95]), np.array([-1, -1, -1, 1])
    model = rs.Model(rs.BlackScholes(0.25), rate=0.06, dividend=0.04)
    result = rs.estimate(model, rs.Bermudan(strike, 1, sign, dates=4), 100)
    exact = quantlib_bermudan(4, 100, strike, 360, sign, 0.25, 0.06, 0.04)
    assert_allclose(result.price, exact, atol=2e-4)


@pytest.mark.slow
def test_a_barrier_watched_once_is_a_spread_of_europeans():
    """Watched at half time only, and struck at zero, it pays the share if that ended above."""
    model, barrier = rs.Model(rs.BlackScholes(0.3), rate=0.04), np.array([80, 99.9, 100])
    result = rs.estimate(model, rs.Barrier(0, 1, "call", barrier, "down-and-out", [0.5]), 100)
    above = (np.log(100 / barrier) + (0.04 + 0.045) * 0.5) / (0.3 * np.sqrt(0.5))
    assert_honest(result, 100 * ndtr(above), 2e-4)


@pytest.mark.parametrize("method", [rs.Grid(), rs.Lattice()])
def test_refusals_say_why(method):
    with pytest.raises(ValueError, match=r"no random .*rate.*MonteCarlo"):
        rs.price(MODELS["rs-cir-rate"], rs.American(100, 1, "put"), 100, method)
    with pytest.raises(ValueError, match=r"only European, American.*Fourier"):
        rs.price(MODELS["black-scholes"], rs.Digital(100, 1), 100, method)


@pytest.mark.parametrize("setting", [{"nodes": 8}, {"nodes": 10**6}, {"steps": 2.5}, {"steps": 0}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        rs.Grid(**setting)
