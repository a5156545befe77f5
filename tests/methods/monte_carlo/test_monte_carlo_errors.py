"""Stated errors cover what is wrong, for prices and for Greeks."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rsjax as rs
from tests.cases import DESK

slow = pytest.mark.slow
BARRIER = DESK["heston-up-and-out"]
FLAT = rs.Model(rs.BlackScholes(0.2), rate=0.05)
SWITCHING = DESK["autocallable"].model
HEDGES = "delta", "gamma", "vega"


def corridor(spots):
    return jnp.mean((spots > 90) & (spots < 110))


def squared_returns(spots):
    return jnp.sum(jnp.diff(jnp.log(spots)) ** 2)


def hedges(model, contract, method):
    return rs.estimate_greeks(model, contract, 100.0, method, only=HEDGES)


def scatter(model, contract, paths, seeds=24):
    """Of each hedge over seeds, as a multiple of its stated error; and its mean."""
    runs = [hedges(model, contract, rs.MonteCarlo(paths, seed=n)) for n in range(seeds)]
    found, error = (
        np.array([[getattr(x, y) for y in HEDGES] for x in z]) for z in zip(*runs, strict=True)
    )
    return found.std(axis=0, ddof=1) / np.sqrt(np.mean(error**2, axis=0)), found.mean(axis=0)


@pytest.mark.parametrize("seed", range(2))
def test_the_gamma_of_a_heston_barrier(seed):
    method = rs.MonteCarlo(10_000, seed=seed, controls=False)
    found, error = hedges(BARRIER.model, BARRIER.contract, method)
    BARRIER.check(found, error)
    assert error.gamma < 0.5 * abs(BARRIER.values["gamma"])


@slow
@pytest.mark.parametrize("name", ["heston-up-and-out", "heston-beside-upper-barrier"])
def test_heston_barriers_at_full_size(name):
    case = DESK[name]
    found, error = rs.estimate_greeks(
        case.model, case.contract, case.spot, rs.MonteCarlo(400_000), only=HEDGES
    )
    case.check(found, error)
    if case is BARRIER:
        assert all(getattr(error, x) < 0.1 * abs(case.values[x]) for x in HEDGES)


@slow
@pytest.mark.parametrize(
    ("model", "contract"),
    [(BARRIER.model, BARRIER.contract), (FLAT, rs.PathPayoff(corridor, 1.0, 252))],
    ids=["heston-barrier", "daily-corridor"],
)
def test_hedges_scatter_as_their_errors_say(model, contract):
    ratios, _ = scatter(model, contract, 20_000)
    assert np.all((ratios > 0.6) & (ratios < 1.5)), ratios


@slow
@pytest.mark.parametrize(
    "contract",
    [
        rs.Asian(100, 1.0, dates=6),
        rs.Lookback(110, 1.0),
        rs.DoubleBarrier(100, 1.0, "call", 80, 130, "out", 6, rebate=1.0),
        rs.Autocallable(1.0, 4, 100, 1.0, 0.02, 0.85, 0.8, memory=True),
        rs.Bermudan(100, 1.0, "put", 6),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_each_kind_of_estimator_scatters_as_its_errors_say(contract):
    ratios, means = scatter(SWITCHING, contract, 4000)
    # A Greek that is zero has only rounding for an error.
    assert np.all((ratios < 1.5) & ((ratios > 0.6) | (abs(means) < 1e-9))), ratios


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_value_that_few_paths_carry(seed):
    model = rs.Model(rs.BlackScholes(0.8), rate=0.05)
    contract = rs.Barrier(100, 10, "call", 99.9, "down-and-out")
    found = rs.estimate(model, contract, 100.0, rs.MonteCarlo(seed=seed, controls=False))
    assert abs(found.price - 0.114626) < 4 * found.error < 0.01


def test_a_payoff_that_no_path_earns_has_an_error():
    rare = rs.PathPayoff(lambda spots: 100.0 * (spots[0] > 230), 1.0, 1)
    found = rs.estimate(FLAT, rare, 100.0, rs.MonteCarlo(1000, seed=1))
    assert found.price == 0 and 4 * found.error > 100 * np.exp(-0.05) * norm.sf(
        (np.log(2.3) - 0.03) / 0.2
    )


@slow
def test_greeks_warns_of_those_that_are_not_significant():
    with pytest.warns(rs.AccuracyWarning, match="not statistically significant"):
        rs.greeks(FLAT, rs.PathPayoff(corridor, 1.0, 252), 100.0, rs.MonteCarlo(40), only=HEDGES)


@slow
def test_the_greeks_of_a_daily_corridor():
    found, error = hedges(FLAT, rs.PathPayoff(corridor, 1.0, 252), rs.MonteCarlo(20_000))
    times = np.arange(1, 253) / 252

    def value(spot):
        forwards = spot * np.exp(0.05 * times)
        calls = [rs.black(0.2, forwards, k + np.array([[-1e-3], [1e-3]]), times) for k in (90, 110)]
        return np.exp(-0.05) * np.mean(np.subtract(*calls[0]) - np.subtract(*calls[1])) / 2e-3

    low, middle, high = (value(100 + x) for x in (-0.1, 0, 0.1))
    delta, gamma = (high - low) / 0.2, (high - 2 * middle + low) / 0.01
    assert abs(found.delta - delta) < 4 * error.delta < abs(delta)
    assert abs(found.gamma - gamma) < 4 * error.gamma < 0.3 * abs(gamma)


@slow
def test_a_variance_swap_written_as_a_payoff_has_no_delta():
    swap = rs.PathPayoff(squared_returns, 1, np.arange(253) / 252)
    found, error = hedges(FLAT, swap, rs.MonteCarlo(10_000))
    assert abs(found.delta) < 1e-9 and abs(found.gamma) < 1e-9
    assert abs(found.vega - 0.4 * np.exp(-0.05)) < 4 * error.vega + 1e-4 < 0.01


@slow
def test_derivatives_by_a_variance_that_reaches_zero():
    model, put = DESK["heston-american-zero-rate"].model, rs.European(100, 1.0, "put")
    found, error = rs.estimate_greeks(model, put, 100.0, rs.MonteCarlo(50_000))
    expected = rs.greeks(model, put, 100.0)
    for name in "vega", "vanna", "volga":
        assert abs(getattr(found, name) - getattr(expected, name)) < 4 * getattr(error, name)
    for name in "v0", "kappa", "theta", "xi", "rho":
        value, mine, stated = (
            getattr(x.parameters.diffusion, name) for x in (expected, found, error)
        )
        assert abs(mine - value) < 4 * stated < 0.3 * max(abs(value), 1), name
    assert abs(found.parameters.rate - expected.parameters.rate) < 4 * error.parameters.rate
