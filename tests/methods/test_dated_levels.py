"""A level with `dates` is watched on those dates alone, wherever today's spot is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import rsjax as rs

SIGMA, RATE = 0.25, 0.03
MODEL = rs.Model(rs.BlackScholes(SIGMA), rate=RATE)
SPOTS = np.array([70, 79.99, 80, 80.01, 100, 120, 120.01, 130])
METHODS = {"grid": rs.Grid(), "lattice": rs.Lattice(), "monte-carlo": rs.MonteCarlo(40_000)}


def by_method(quick):
    """Every method, of which one is quick, since each compiles anew for each contract."""
    marks = {name: () if name == quick else pytest.mark.slow for name in METHODS}
    methods = [pytest.param(METHODS[name], id=name, marks=marks[name]) for name in METHODS]
    return pytest.mark.parametrize("method", methods)


def d2(spot, level, time, sigma):
    return (jnp.log(spot / level) + (RATE - sigma**2 / 2) * time) / (sigma * jnp.sqrt(time))


@jax.jit
def call(spot, time, sigma):
    d = d2(spot, 100, time, sigma)
    return spot * norm.cdf(d + sigma * jnp.sqrt(time)) - 100 * jnp.exp(-RATE * time) * norm.cdf(d)


@jax.jit
def watched_once(spot, date, lower, upper, sigma=SIGMA):
    """A year's call that needs the spot between the levels at `date`, and the chance of that."""
    low, high = (jnp.clip(-d2(spot, x, date, sigma), -9, 9) for x in (lower, upper))
    nodes, weights = np.polynomial.legendre.leggauss(96)
    z = low + (high - low) * (nodes + 1) / 2
    then = spot * jnp.exp((RATE - sigma**2 / 2) * date + sigma * jnp.sqrt(date) * z)
    mean = (high - low) / 2 * weights @ (norm.pdf(z) * call(then, 1 - date, sigma))
    return jnp.exp(-RATE * date) * mean, norm.cdf(high) - norm.cdf(low)


def close(found, truth, most):
    """Within its errors, which are themselves no more than `most`."""
    assert np.all(found.error <= most)
    assert np.all(np.abs(found.price - truth) <= 4 * found.error + most / 20)


@by_method(quick="grid")
def test_a_barrier_watched_at_expiry_alone_ignores_todays_spot(method):
    option = rs.Barrier(100, 1.0, "call", 80, "down-and-out", dates=[1.0])
    found = rs.estimate(MODEL, option, SPOTS, method)
    close(found, call(SPOTS, 1.0, SIGMA), 0.01)
    assert found.price[1] == pytest.approx(2.763, abs=3e-3)


@by_method(quick="monte-carlo")
@pytest.mark.parametrize("knock", [pytest.param("out", marks=pytest.mark.slow), "in"])
def test_double_barriers_with_a_rebate(method, knock):
    option = rs.DoubleBarrier(100, 1.0, "call", 80, 120, knock, dates=[0.25], rebate=3.0)
    out, chance = jax.vmap(lambda spot: watched_once(spot, 0.25, 80, 120))(SPOTS)
    truth = out + 3 * np.exp(-RATE / 4) * (1 - chance)
    if knock == "in":
        truth = call(SPOTS, 1.0, SIGMA) - out + 3 * np.exp(-RATE) * chance
    close(rs.estimate(MODEL, option, SPOTS, method), truth, 0.05)


@by_method(quick="lattice")
def test_a_touch_with_a_count_of_dates_is_watched_today_only_as_it_expires(method):
    touch = rs.Touch(np.array([[0.0], [0.5]]), upper=120, dates=1)
    truth = [SPOTS >= 120, np.exp(-RATE / 2) * norm.cdf(d2(SPOTS, 120, 0.5, SIGMA))]
    close(rs.estimate(MODEL, touch, SPOTS, method), np.array(truth), 2e-3)


@by_method(quick="grid")
def test_today_counts_if_it_is_listed(method):
    option = rs.DoubleBarrier(100, 1.0, "call", 80, 120, "out", dates=[0.0, 0.25], rebate=3.0)
    found = rs.estimate(MODEL, option, SPOTS, method)
    out, chance = jax.vmap(lambda spot: watched_once(spot, 0.25, 80, 120))(SPOTS)
    is_between = (SPOTS > 80) & (SPOTS < 120)
    close(found, np.where(is_between, out + 3 * np.exp(-RATE / 4) * (1 - chance), 3), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "monte-carlo"])
def test_greeks_on_near_and_beyond_the_level(name):
    def value(spot, sigma, date):
        return watched_once(spot, date, 80, 1e9, sigma)[0]

    spots = np.array([74, 78, 79.99, 80, 80.01, 82, 86])
    for date in (1 / 52, 0.25):
        option = rs.Barrier(100, 1.0, "call", 80, "down-and-out", dates=[date])
        found, error = rs.estimate_greeks(MODEL, option, spots, METHODS[name])
        exact = {"delta": jax.grad(value), "gamma": jax.hessian(value), "vega": jax.grad(value, 1)}
        for greek, function in exact.items():
            truth = jax.vmap(function, (0, None, None))(spots, SIGMA, date)
            estimate = rs.Estimate(getattr(found, greek), getattr(error, greek))
            close(estimate, truth, 0.02 * np.abs(truth).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "monte-carlo"])
def test_under_heston_a_touch_at_expiry_is_a_digital(name):
    model = rs.Model(rs.Heston(0.04, 2, 0.04, 0.5, -0.6), rate=RATE)
    found = rs.estimate(model, rs.Touch(1.0, lower=80, dates=[1.0]), SPOTS, METHODS[name])
    close(found, rs.price(model, rs.Digital(80, 1.0, "put"), SPOTS), 3e-3)


def test_a_running_lookback_counts_today_only_if_it_is_a_date():
    option = rs.Lookback(90, 1.0, "call", dates=[1.0], extreme=100)
    truth = call(SPOTS, 1.0, SIGMA) + 10 * np.exp(-RATE)
    close(rs.estimate(MODEL, option, SPOTS, METHODS["monte-carlo"]), truth, 0.02)
    with pytest.raises(ValueError, match="must not be below the spot"):
        rs.price(MODEL, rs.Lookback(90, 1.0, "call", dates=[0.0, 1.0], extreme=100), SPOTS)


def test_a_floating_lookback_whose_dates_end_early_is_an_option():
    """With today as its only date, it is the call at the money."""
    option = rs.Lookback(None, 1.0, "call", dates=[0.0])
    close(rs.estimate(MODEL, option, 100.0, METHODS["monte-carlo"]), call(100.0, 1.0, SIGMA), 0.02)
