"""Barriers that are watched continuously, where drift swamps diffusion."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from tests.cases import market_greeks
from tests.methods.grid.closed_barriers import knock_out, paid_when_hit, survival

MODEL = rs.Model(rs.BlackScholes(0.015), rate=0.4, dividend=0.05)
TOUCH = rs.Touch(1, upper=42)


def touch(spot=30.0, sigma=0.015, rate=0.4, maturity=1.0):
    return np.exp(-rate * maturity) * (1 - survival(spot, 1.0, 42.0, maturity, sigma, rate, 0.05))


def draw(seed):
    """A model with a Peclet number of 2 to 200, and levels where its price is least sure."""
    rng = np.random.default_rng(seed)
    maturity, drift = 10 ** rng.uniform([-1, -1.7], [0.7, -0.4])
    side, rate = (-1) ** seed, rng.uniform(0, 0.1)
    width = drift * maturity / 10 ** rng.uniform(0.3, 2.3)
    terms = maturity, width / maturity**0.5, rate, rate - side * drift
    ahead = np.maximum(drift * maturity + width * rng.normal(size=6), width / 10)
    behind = width**2 / (drift * maturity) * rng.uniform(0.1, 3, 6)
    ahead[4:], behind[:4] = 12, 12
    strike = 100 * np.exp(side * (drift * maturity - width * rng.uniform(0, 4, 6)))
    levels = np.sort(100 * np.exp(side * np.stack([ahead, -behind])), axis=0)
    return rs.Model(rs.BlackScholes(terms[1]), rate=rate, dividend=terms[3]), strike, levels, terms


@pytest.mark.slow
def test_a_touch_that_the_drift_just_reaches():
    assert_allclose(touch(), 0.550, atol=5e-4)
    assert_allclose(rs.price(MODEL, TOUCH, 30.0), touch(), atol=2e-5)


@pytest.mark.parametrize("seed", range(12))
def test_knock_outs_with_a_rebate_and_touches_match_closed_forms(seed):
    model, strike, levels, terms = draw(seed)
    sign, level = np.array([1, -1] * 3), levels[np.abs(np.log(levels / 100)).argmin(0), range(6)]
    found = rs.estimate(
        model, rs.DoubleBarrier(strike, terms[0], sign, *levels, "out", rebate=2), 100
    )
    exact = knock_out(100, strike, sign, *levels, *terms) + 2 * paid_when_hit(100, level, *terms)
    assert_allclose(found.price, exact, atol=2e-3)
    assert np.all(np.abs(found.price - exact) <= found.error + 1e-5)

    found = rs.estimate(model, rs.Touch(terms[0], *levels, "out"), 100)
    exact = np.exp(-terms[2] * terms[0]) * survival(100, *levels, *terms)
    assert_allclose(found.price, exact, atol=2e-4)
    assert np.all(np.abs(found.price - exact) <= found.error + 1e-6)


@pytest.mark.parametrize("sigma", [0, 1e-6])
def test_without_volatility_the_rebate_is_paid_on_time(sigma):
    model, level = (
        rs.Model(rs.BlackScholes(sigma), rate=0.1),
        np.array([101, 105, 110, 111, 120, 200]),
    )
    calls = rs.DoubleBarrier(np.full(6, 100), 1.0, np.ones(6), 99.9, level, "out", rebate=2)
    exact = np.where(level < 100 * np.exp(0.1), 2 * 100 / level, 100 - 100 * np.exp(-0.1))
    assert_allclose(rs.estimate(model, calls, 100).price, exact, atol=1e-3)


@pytest.mark.slow
def test_the_greeks_match_the_closed_form():
    def slope(function, step):
        return (function(step) - function(-step)) / (2 * step)

    spots = np.array([29.0, 29.4, 30.0, 30.5])
    exact = {
        "delta": slope(lambda h: touch(spots + h), 1e-3),
        "gamma": slope(lambda h: slope(lambda k: touch(spots + h + k), 1e-3), 1e-3),
        "vega": slope(lambda h: touch(spots, 0.015 + h), 1e-5),
        "vanna": slope(lambda h: slope(lambda k: touch(spots + k, 0.015 + h), 1e-3), 1e-5),
        "volga": slope(lambda h: slope(lambda k: touch(spots, 0.015 + h + k), 1e-5), 1e-5),
        "rho": slope(lambda h: touch(spots, rate=0.4 + h), 1e-5),
        "theta": slope(lambda h: touch(spots, maturity=1 - h), 1e-5),
    }
    found, error = market_greeks(MODEL, TOUCH, spots)
    for name, row in exact.items():
        miss, size = np.abs(getattr(found, name) - row), np.abs(row).max()
        assert np.all(miss <= np.minimum(2 * getattr(error, name) + 1e-4 * size, 5e-3 * size)), name


@pytest.mark.slow
def test_a_traced_model_has_the_same_price_and_its_gradient():
    def price(x):
        return rs.price(
            rs.Model(rs.BlackScholes(x[0]), rate=0.4, dividend=0.05), rs.Touch(1, upper=x[1]), 30.0
        )

    both = jax.jit(jax.value_and_grad(price))
    for sigma in 0.015, 0.3:
        value, slopes = both(jnp.array([sigma, 42]))
        model = dataclasses.replace(MODEL, diffusion=rs.BlackScholes(sigma))
        assert_allclose(value, rs.price(model, TOUCH, 30.0), atol=1e-9)
        by_sigma = (touch(sigma=sigma + 1e-5) - touch(sigma=sigma - 1e-5)) / 2e-5
        by_level = (touch(29.999, sigma) - touch(30.001, sigma)) / 0.002 * 30 / 42
        assert_allclose(slopes, [by_sigma, by_level], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"diffusion": rs.BlackScholes([0.015, 0.015]), "generator": [[-1, 1], [2, -2]]},
        {"diffusion": rs.Heston(0.015**2, 2.0, 0.015**2, 1e-5, 0.0)},
        {"rate": 0.0, "curves": rs.Curves([0.4, 2], np.exp([-0.16, -0.8]), np.exp([0.14, 0.7]))},
    ],
    ids=["regimes", "heston", "curves"],
)
def test_black_scholes_in_another_guise(changes):
    spots = np.array([29.0, 29.6, 30.0])
    assert_allclose(
        rs.price(dataclasses.replace(MODEL, **changes), TOUCH, spots), touch(spots), atol=1e-4
    )
