"""Theta is the change in a trade's price as time passes in an unchanged market."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs
from rsjax.contracts import Contract
from rsjax.greeks.time import contract_after, model_after, with_listed_dates
from tests.cases import DESK, market_greeks

QUARTERS = np.array([0.25, 0.5, 0.75, 1.0])
# Each trade, t years from now. A count of dates stands for those same dates.
TRADES = {
    rs.European: lambda t, dates: rs.European(103, 1 - t, "put"),
    rs.Digital: lambda t, dates: rs.Digital(110, 1 - t),
    rs.ZeroCouponBond: lambda t, dates: rs.ZeroCouponBond(1 - t),
    rs.BondOption: lambda t, dates: rs.BondOption(0.8, 1 - t, bond_maturity=2 - t),
    rs.VarianceSwap: lambda t, dates: rs.VarianceSwap(
        0.04, 1 - t, dates, past_variance=0.03 / (0.5 + t), past_time=0.5 + t
    ),
    rs.American: lambda t, dates: rs.American(103, 1 - t, "put"),
    rs.Bermudan: lambda t, dates: rs.Bermudan(103, 1 - t, "put", dates),
    rs.Barrier: lambda t, dates: rs.Barrier(100, 1 - t, "call", 120, "up-and-out", dates, 2.0),
    rs.DoubleBarrier: lambda t, dates: rs.DoubleBarrier(100, 1 - t, "call", 80, 130, "out"),
    rs.Touch: lambda t, dates: rs.Touch(1 - t, 85, 115, "out", dates),
    rs.Asian: lambda t, dates: rs.Asian(100, 1 - t, "call", dates, past=[97, 104]),
    rs.Lookback: lambda t, dates: rs.Lookback(None, 1 - t, "call", extreme=92),
    rs.ForwardStart: lambda t, dates: rs.ForwardStart(1.05, 1 - t, start=0.3 - t),
    rs.Autocallable: lambda t, dates: rs.Autocallable(1 - t, dates, 100, 1.05, 0.05, 0.9, 0.8),
    rs.PathPayoff: lambda t, dates: rs.PathPayoff(straddle, 1 - t, dates),
    rs.CashFlows: lambda t, dates: rs.CashFlows(calls, 1 - t, dates),
}
QUICK = rs.European, rs.Digital, rs.ZeroCouponBond, rs.BondOption, rs.VarianceSwap
STILL = {"spot_moves": 0, "vol_moves": 0, "regimes": 0}


def slow(*kinds):
    return [pytest.param(kind, marks=pytest.mark.slow) for kind in kinds]


def straddle(spots):
    return jnp.abs(spots[0] - 100)


def calls(spots):
    return jnp.maximum(spots - 100, 0)


def market(t, kind):
    """Curves, dividends and leverage keep their places in the calendar."""
    knots, rates, yields = np.array([0.4, 1.5]), np.array([0.02, 0.06]), np.array([0.05, 0.0])
    periods = np.diff(knots - t, prepend=0)
    discount, carry = (np.exp(np.cumsum(x * periods)) for x in (-rates, rates - yields))
    return rs.Model(
        rs.BlackScholes(0.2 if kind in QUICK else [0.15, 0.3]),
        generator=None if kind in QUICK else [[-1, 1], [3, -3]],
        curves=rs.Curves(knots - t, discount, carry),
        leverage=rs.Leverage(knots - t, [1.3, 0.9]),
        # Without them, a swap has an exact price.
        cash_dividends=None if kind is rs.VarianceSwap else rs.CashDividends([0.6 - t], [2.0]),
    )


def test_every_contract_is_tried():
    public = (getattr(rs, name) for name in rs.__all__ if name[0].isupper())
    assert set(TRADES) == {x for x in public if isinstance(x, type) and issubclass(x, Contract)}


@pytest.mark.parametrize("kind", TRADES)
def test_a_trade_and_its_market_later_are_those_that_one_would_write_then(kind):
    model = market(0, rs.European)
    trade = contract_after(with_listed_dates(TRADES[kind](0, 4)), model, 0.2)._with(_elapsed=None)
    expected = market(0.2, rs.European), TRADES[kind](0.2, QUARTERS - 0.2)
    leaves = map(jax.tree.leaves, ((model_after(model, 0.2), trade), expected))
    for found, written in zip(*leaves, strict=True):
        np.testing.assert_allclose(found, written)


@pytest.mark.parametrize(
    "kind", [rs.European, *slow(rs.American, rs.Barrier, rs.Asian, rs.Lookback, rs.Autocallable)]
)
def test_theta_is_the_price_of_the_same_trade_a_little_later(kind):
    found, error = rs.estimate_greeks(market(0, kind), TRADES[kind](0, 4), 100.0, only="theta")
    step = 0.02
    later, earlier = (
        rs.estimate(market(t, kind), TRADES[kind](t, QUARTERS - t), 100.0).price
        for t in (step, -step)
    )
    assert 4 * error.theta < 0.3 * abs(found.theta)
    assert abs((later - earlier) / (2 * step) - found.theta) < 4 * error.theta + 0.02 * abs(
        found.theta
    )


@pytest.mark.parametrize("kind", [*QUICK, *slow(rs.Barrier)])
def test_a_short_horizons_profit_over_the_horizon_tends_to_theta(kind):
    random, horizons = np.random.default_rng(25), np.array([0.002, 0.004])
    for start, spot in random.uniform([-0.2, 97], [0.2, 110], (3, 2)):
        model, trade = market(start, kind), TRADES[kind](start, 4)
        found, error = rs.estimate_greeks(model, trade, spot, only="theta")
        table = rs.scenarios(model, trade, spot, horizons=horizons, **STILL)
        near, far = table["profit"] / horizons
        assert abs(2 * near - far - found.theta) < 4 * error.theta + 1e-3 * abs(found.theta)


@pytest.mark.parametrize("name", [name for name in DESK if name.startswith("theta-")])
def test_the_reference_thetas(name):
    case = DESK[name]
    case.check(*market_greeks(case.model, case.contract, case.spot))
