"""Running trades, rebates, touches, swaps and notes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import rsjax as rs
from tests.cases import DESK, MODELS, market_greeks
from tests.methods.monte_carlo import closed_forms as exact
from tests.methods.monte_carlo.agreement import agree

SWITCHING, NOTE = DESK["autocallable"].model, DESK["autocallable"].contract
PLAIN = rs.MonteCarlo(40_000, controls=False)
QUICK = "running-lookback", "double-no-touch", "variance-swap", "autocallable"
SLOW = "rebate-up-and-out", "rebate-down-and-in", "daily-no-touch"


def agree_with(found, other):
    agree(found, other.price, error=other.error)


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_reference_prices(name):
    case = DESK[name]
    found = rs.estimate(case.model, case.contract, case.spot, PLAIN)
    agree(found, case.values["price"], slack=case.tolerance, cap=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [*(x for x in DESK if "asian" in x), "theta-curves", "cash-dividend-put", "autocallable"],
)
def test_reference_greeks(name):
    case = DESK[name]
    case.check(*market_greeks(case.model, case.contract, case.spot, rs.MonteCarlo(40_000)))


@pytest.mark.slow
def test_levels_that_have_been_reached():
    def price(knock, spot, **terms):
        contract = rs.Barrier(100, 1, "call", 90, knock, rebate=2.0, **terms)
        return rs.price(exact.MODEL, contract, spot)

    assert price("down-and-out", 89.0) == pytest.approx(2)
    assert price("down-and-out", 100.0, hit=True) == pytest.approx(0, abs=1e-9)
    call = exact.european(100, "call")
    assert price("down-and-in", 100.0, hit=True) == pytest.approx(call, abs=1e-4)


@pytest.mark.slow
def test_a_dated_double_barrier_with_a_rebate_against_its_cash_flows():
    def flows(spots):
        outside = (spots <= 85) | (spots >= 120)
        alive = jnp.cumsum(outside) == 0
        first = outside & (jnp.cumsum(outside) == 1)
        return (3.0 * first).at[-1].add(alive[-1] * jnp.maximum(105 - spots[-1], 0))

    model = dataclasses.replace(SWITCHING, rate=[0.15, 0.0])
    contract = rs.DoubleBarrier(105, 1.0, "put", 85, 120, "out", 6, rebate=3.0)
    found = rs.estimate(model, contract, 100.0, PLAIN)
    agree_with(
        found, rs.estimate(model, rs.CashFlows(flows, 1.0, 6), 100.0, rs.MonteCarlo(400_000))
    )


@pytest.mark.slow
def test_a_note_with_memory_against_its_cash_flows():
    note = rs.Autocallable(1.5, 6, 105, 1.0, 0.03, 0.9, 0.8, memory=True, missed=2)
    flows = rs.CashFlows(lambda spots: note.payoff(spots), 1.5, 6)
    found = rs.estimate(SWITCHING, note, 100.0, PLAIN)
    agree_with(found, rs.estimate(SWITCHING, flows, 100.0, rs.MonteCarlo(200_000)))


def test_redemption_against_the_joint_normal_law():
    model = rs.Model(rs.BlackScholes(0.3), rate=0.02)
    dates, spots = np.array([0.5, 1.0, 2.0]), np.array([95.0, 110.0])
    found = rs.redemption(model, rs.Autocallable(2, dates, 100, 1.05, 0.02, 0.8, 0.7), spots)
    for row, spot in enumerate(spots):
        edges = (np.log(105 / spot) + 0.025 * dates[:2]) / (0.3 * np.sqrt(dates[:2]))
        both = multivariate_normal(cov=[[1, 0.5**0.5], [0.5**0.5, 1]]).cdf(edges)
        chance = -np.diff([1, norm.cdf(edges[0]), both, 0])
        gaps = abs(found.chance[row] - chance)
        np.testing.assert_array_less(gaps, 4 * found.chance_error[row] + 2e-5)
        assert abs(found.life[row] - chance @ dates) < 4 * found.life_error[row] + 2e-5
    np.testing.assert_allclose(found.chance.sum(axis=-1), 1, rtol=1e-9)
    with pytest.raises(ValueError, match="contract must be an Autocallable"):
        rs.redemption(model, rs.European(100, 1), 100.0)


@pytest.mark.slow
def test_variance_swaps_against_the_transform():
    model = MODELS["rs-merton"]
    swap = rs.VarianceSwap([0.0, 0.04], 0.5, None, past_variance=0.09, past_time=0.25)
    agree_with(
        rs.estimate(model, swap, 100.0, PLAIN), rs.estimate(model, swap, 100.0, rs.Fourier())
    )
