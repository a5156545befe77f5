"""Paths under Levy laws, a Heston that switches throughout, cash dividends and leverage."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2

import rsjax as rs
from tests.cases import MODELS, market_greeks
from tests.methods.monte_carlo.agreement import agree
from tests.models.laws import Gamma, OneSize

slow = pytest.mark.slow
CALLS = rs.European([80.0, 100.0, 120.0], 1.0)
CHAIN = {"generator": [[-1, 1], [3, -3]], "rate": 0.03}


@slow
@pytest.mark.parametrize(
    "law",
    [
        rs.VarianceGamma([0.12, 0.3], 0.2, [-0.14, -0.3]),
        Gamma(shape=[1, 5], scale=0.1),
    ],
    ids=lambda law: type(law).__name__,
)
def test_levy_laws_against_the_transform(law):
    model = rs.Model(rs.BlackScholes(0.05), jumps=law, **CHAIN)
    found = rs.estimate(model, CALLS, 100.0, rs.MonteCarlo(40_000))
    agree(found, rs.price(model, CALLS, 100.0))
    assert found.error.max() < 0.05


def test_a_law_without_a_sampler_is_refused():
    model = rs.Model(rs.BlackScholes(0.1), jumps=OneSize(2.0, -0.1))
    with pytest.raises(ValueError, match=r"OneSize has no method sample\(key, time\)"):
        rs.price(model, rs.Asian(100, 1, dates=4), 100.0)
    with pytest.raises(ValueError, match="cannot be simulated: OneSize has no method sample"):
        rs.simulate(model, 100.0, [1.0])


@slow
def test_a_heston_that_switches_throughout_is_plain_where_the_chain_never_moves():
    terms = np.array([[1.0, 4.0], [0.04, 0.09], [0.4, 0.9], [-0.2, -0.8]])
    still = {"generator": np.zeros((2, 2)), "regime": [0.3, 0.7]}
    found = rs.estimate(rs.Model(rs.Heston(0.05, *terms), **still), CALLS, 100.0, rs.MonteCarlo())
    plain = [rs.price(rs.Model(rs.Heston(0.05, *x)), CALLS, 100.0) for x in terms.T]
    agree(found, 0.3 * plain[0] + 0.7 * plain[1])


PAYING = rs.Model(
    rs.BlackScholes([0.15, 0.35]),
    cash_dividends=rs.CashDividends([0.3, 0.5, 1.0, 1.4], [4.0, 3.0, 3.0, 5.0]),
    **CHAIN,
)


def test_simulated_prices_fall_by_the_dividends():
    times = np.array([0.0, 0.29, 0.3, 1.2])
    paths = rs.simulate(PAYING, 100.0, times, 40_000)
    paid = np.cumsum(np.array([0, 4, 3, 3]) * np.exp(-0.03 * np.array([0, 0.3, 0.5, 1.0])))
    values = np.asarray(paths.spot * paths.discount)
    gaps = abs(values.mean(axis=0) - (100 - paid[[0, 0, 1, 3]]))
    np.testing.assert_array_less(gaps, 4 * values.std(axis=0) / 200 + 1e-9)


def _swap(spots):
    return jnp.sum(jnp.diff(jnp.log(spots), prepend=np.log(100)) ** 2)


WRITTEN_OUT = {
    "digital": (rs.Digital(90, 1.0), lambda x: x[-1] > 90),
    "forward-start": (rs.ForwardStart(0.9, 1.0, start=0.25), lambda x: (x[3] - 0.9 * x[0]).clip(0)),
    "asian": (rs.Asian(95, 1.0, dates=4), lambda x: jnp.maximum(x.mean() - 95, 0)),
    "geometric": (
        rs.Asian(95, 1.0, "put", 4, "geometric", [110.0]),
        lambda x: jnp.maximum(95 - (110 * x.prod()) ** 0.2, 0),
    ),
    "barrier": (
        rs.Barrier(90, 1.0, "call", 85, "down-and-out", 4),
        lambda x: (x.min() > 85) * jnp.maximum(x[-1] - 90, 0),
    ),
    "lookback": (rs.Lookback(None, 1.0, dates=4), lambda x: x[-1] - jnp.minimum(x.min(), 100)),
    "swap": (rs.VarianceSwap(0, 1.0, 4), _swap),
    "note": (
        note := rs.Autocallable(1.0, 4, 100, 1.0, 0.02, 0.85, 0.8),
        lambda x: note.payoff(x) @ np.exp(0.03 * np.array([0.75, 0.5, 0.25, 0])),
    ),
}
SKEWED = rs.Leverage([0.4, 1], [[1.5, 1, 0.8], [1.2, 0.8, 0.7]], spots=[70, 100, 130])
DATED = {
    "dividends-and-leverage": dataclasses.replace(PAYING, leverage=SKEWED),
    "dividends-and-jumps": dataclasses.replace(
        PAYING, jumps=rs.MertonJumps([0.5, 2], -0.1, 0.12), switch_jumps=[[0, -0.08], [0.03, 0]]
    ),
}


@slow
@pytest.mark.parametrize(
    ("model", "name"),
    [("dividends-and-jumps", x) for x in WRITTEN_OUT if x != "asian"]
    + [("dividends-and-leverage", "asian")],
)
def test_contracts_see_the_true_price(model, name):
    (contract, payoff), model = WRITTEN_OUT[name], DATED[model]
    spots = rs.simulate(model, 100.0, [0.25, 0.5, 0.75, 1.0], 100_000, seed=1).spot
    paid = np.exp(-0.03) * np.asarray(jnp.vectorize(payoff, signature="(n)->()")(spots), float)
    found = rs.estimate(model, contract, 100.0, rs.MonteCarlo(20_000, controls=False))
    agree(found, paid.mean(), error=paid.std() / len(paid) ** 0.5)


@slow
def test_a_barrier_under_dividends_against_the_grid():
    contract = rs.Barrier(85, 1.0, "call", 80, "down-and-out", rebate=2.0)
    found = rs.estimate(PAYING, contract, 100.0, rs.MonteCarlo(40_000))
    value, error = rs.estimate(PAYING, contract, 100.0, rs.Grid())
    agree(found, value, error=error)


@pytest.mark.slow
def test_leverage_in_time_against_the_transform():
    model = dataclasses.replace(MODELS["heston"], leverage=rs.Leverage([0.3, 1], [1.6, 0.7]))
    agree(rs.estimate(model, CALLS, 100.0, rs.MonteCarlo(40_000)), rs.price(model, CALLS, 100.0))


def test_a_bridge_follows_leverage_in_time():
    """With no drift, a change of clock leaves a barrier option as it is."""
    model = rs.Model(rs.BlackScholes(0.2), leverage=rs.Leverage([0.25, 1], [2.0, 1.0]))
    contract = rs.Barrier(100, 1, "call", 90, "down-and-out")
    value = rs.black(0.2, 100, 100, 1.75) - rs.black(0.2, 90, 10_000 / 90, 1.75)
    agree(rs.estimate(model, contract, 100.0, rs.MonteCarlo(controls=False)), value)


def _square_root_call(spot, strike, sigma=0.3):
    """Under dS = sigma sqrt(100 S) dW, for a year (Schroder 1989)."""
    x, y = (4 * level / (100 * sigma**2) for level in (spot, np.asarray(strike)))
    return spot * ncx2.sf(y, 4, x) - strike * ncx2.cdf(x, 2, y)


_LEVELS = np.geomspace(5, 500, 40)
SQUARE_ROOT = rs.Model(
    rs.BlackScholes(0.3), leverage=rs.Leverage([1.0], [(100 / _LEVELS) ** 0.5], _LEVELS)
)


def test_local_leverage_against_constant_elasticity():
    spots, strikes = np.array([[100.0], [80.0]]), np.array([50.0, 100.0, 150.0])
    found = rs.estimate(SQUARE_ROOT, rs.European(strikes, 1.0), spots, rs.MonteCarlo(50_000))
    agree(found, _square_root_call(spots, strikes))


@slow
def test_greeks_under_local_leverage():
    found, error = market_greeks(SQUARE_ROOT, rs.European(100, 1.0), 100.0, rs.MonteCarlo(20_000))
    low, middle, high = _square_root_call(np.array([99.9, 100, 100.1]), 100.0)
    vega = (_square_root_call(100, 100, 0.301) - _square_root_call(100, 100, 0.299)) / 0.002
    expected = {"delta": (high - low) / 0.2, "gamma": (high - 2 * middle + low) / 0.01}
    for name, value in (expected | {"vega": vega, "theta": -vega * 0.15}).items():
        agree((getattr(found, name), getattr(error, name)), value, cap=0.05)
