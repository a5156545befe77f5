"""Scenarios, against Black's formula in a chain that never moves by itself."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rsjax as rs
from rsjax.book.batches import plan
from rsjax.book.scenarios import _jobs_after, _with_hits
from rsjax.book.trades import Trade

SIGMA, JUMP = np.array([0.15, 0.35]), -0.08
KNOTS, RATES = np.array([0.1, 0.6, 2.0]), np.array([0.01, 0.04, 0.06])
DIVIDENDS = {0.05: 1.0, 0.8: 2.0}
BOOK = pd.DataFrame(
    {"kind": ["call", "put", "put"], "strike": [100, 90, 103], "maturity": [1, 1, 0.2]}
).assign(quantity=[10, -4, 3])


def discount(time):
    return np.exp(-np.interp(time, [0, *KNOTS], [0, *np.cumsum(np.diff(KNOTS, prepend=0) * RATES)]))


MODEL = rs.Model(
    rs.BlackScholes(SIGMA),
    generator=np.zeros((2, 2)),
    switch_jumps=[[0, JUMP], [0.03, 0]],
    curves=rs.Curves(KNOTS, discount(KNOTS), 1 / discount(KNOTS)),
    cash_dividends=rs.CashDividends(list(DIVIDENDS), list(DIVIDENDS.values())),
)


def value(regime=0, horizon=0.0, vol_move=0.0, spot_move=0.0, rule="maturity"):
    def escrow(now, after):
        """At `now`, of the dividends after a time. Those before `now` are paid at once."""
        counted = {t: x for t, x in DIVIDENDS.items() if after < t <= last}
        return sum(x * discount(max(t, now)) / discount(now) for t, x in counted.items())

    total = 0
    for kind, strike, maturity, quantity in BOOK.itertuples(index=False):
        spot, last = 100 * (1 + spot_move), np.inf if rule == "all" else maturity
        spot += np.expm1(JUMP * regime) * (spot - escrow(0, 0))
        rest = spot - escrow(horizon, 0)
        sign, end = 1 if kind == "call" else -1, max(maturity, horizon)
        owed = strike * discount(end) / discount(horizon) - escrow(horizon, maturity)
        deviation = (SIGMA[regime] + vol_move) * np.sqrt(end - horizon) + 1e-12
        d = np.log(rest / owed) / deviation + deviation * np.array([0.5, -0.5])
        total += quantity * sign * norm.cdf(sign * d) @ [rest, -owed]
    return total


@pytest.mark.parametrize("rule", ["maturity", pytest.param("all", marks=pytest.mark.slow)])
def test_profit_over_the_spot_the_volatility_time_and_the_regime(rule):
    paid = rs.CashDividends(list(DIVIDENDS), list(DIVIDENDS.values()), rule)
    model = dataclasses.replace(MODEL, cash_dividends=paid)
    table = rs.scenarios(model, BOOK, 100, horizons=[0, 0.1, 0.3, 0.9])
    assert len(table) == 2 * 4 * 3 * 7
    exact = np.array([value(*row, rule) for row in table.iloc[:, :4].itertuples(index=False)])
    np.testing.assert_allclose(table["value"], exact, atol=2e-4)
    np.testing.assert_allclose(table["profit"], exact - value(rule=rule), atol=2e-4)
    today = table.query("regime == horizon == vol_move == spot_move == 0")
    assert today[["profit", "error"]].values.tolist() == [[0, 0]]


def test_an_uncertain_regime_has_rows_of_its_own():
    model = dataclasses.replace(MODEL, regime=[0.75, 0.25])
    options = {"vol_moves": 0, "horizons": 0, "switch_jumps": False}
    table = rs.scenarios(model, BOOK, 100, **options).query("spot_move == 0")
    assert table["regime"].isna().tolist() == [True, False, False]
    assert table["profit"].to_numpy() @ [0, 0.75, 0.25] == pytest.approx(0, abs=1e-6)
    assert table["value"].iloc[1] == pytest.approx(value())


def test_a_volatility_cannot_fall_below_zero():
    with pytest.warns(UserWarning, match="0.15 cannot fall by 0.2, so .* falls to 0.015"):
        table = rs.scenarios(MODEL, BOOK, 100, vol_moves=-0.2, horizons=0, regimes=0)
    assert table["value"][3] == pytest.approx(value(vol_move=0.015 - 0.15))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spot_moves": [-10, 10]}, "a fall of 10% is -0.1"),
        ({"vol_moves": 5}, "5 points are 0.05"),
        ({"horizons": -1}, "horizons must be at least 0"),
        ({"regimes": [2]}, "regimes must be at most 1"),
        ({"spot_moves": []}, "0 scenarios"),
    ],
)
def test_bad_moves_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rs.scenarios(MODEL, BOOK, 100, **options)


def after(contract, horizon, spot, **terms):
    book = rs.Book.of([Trade(contract, {"maturity": 1.0, **terms}, 100.0)])
    model = rs.Model(rs.BlackScholes(0.2))
    jobs = plan(model, _with_hits(book), as_given=False)
    (job,) = _jobs_after(model, jobs, [spot / 100 - 1], horizon, 1.0)
    return {name: np.ravel(x)[0] for name, x in vars(job.contract).items()}


def test_a_trade_remembers_the_spot_before_the_move():
    assert after("lookback", 0, 90, kind="put")["extreme"] == 100
    assert after("lookback", 0, 90, kind="call")["extreme"] == 90
    assert after("lookback", 0, 110, kind="call", strike=100.0, extreme=120.0)["extreme"] == 120
    assert after("lookback", 0, 90, kind="call", dates=4)["extreme"] == 100
    assert after("lookback", 0, 90, kind="call", dates=(0.0, 1.0))["extreme"] == 90
    assert after("touch", 0, 110, lower=101.0)["hit"]
    assert not after("touch", 0, 110, lower=101.0, dates=4)["hit"]
    assert not after("touch", 0, 90, lower=95.0)["hit"]
    swap = after("variance-swap", 0.25, 90, strike=0.04, past_time=1.0, past_variance=0.09)
    assert (swap["maturity"], swap["past_time"]) == (0.75, 1.25)
    assert swap["past_variance"] == pytest.approx((0.09 + np.log(0.9) ** 2) / 1.25)


@pytest.mark.slow
def test_fixings_and_coupons_on_the_way_are_at_the_moved_spot():
    model, method = rs.Model(rs.BlackScholes(0.2), rate=0.03), rs.MonteCarlo(20_000)
    terms = {"initial": 100, "autocall": 1, "coupon": 0.02, "coupon_barrier": 0.8, "knock_in": 0.7}
    options = {"spot_moves": [-0.1, 0.1], "vol_moves": 0, "horizons": 0.6}

    # Half of this average is fixed, so it is half an option on the other half.
    table = rs.scenarios(model, rs.Asian(100, 1.0, dates=2), 100, method, **options)
    rest = rs.price(model, rs.European([110, 90], 0.4), [90, 110]) / 2
    assert np.all(np.abs(table["value"] - np.asarray(rest)) < 4 * table["error"] + 0.01)

    table = rs.scenarios(model, rs.Autocallable(1.0, 4, **terms), 100, method, **options)
    later, error = rs.estimate(model, rs.Autocallable(0.4, [0.15, 0.4], **terms), 90, method)
    assert table["value"][0] == pytest.approx(0.04 + float(later), abs=6 * float(error))
    assert table["value"][1] == pytest.approx(1.02, abs=1e-5)


def black_call(spot, strike, time, trigger=None):
    """Under a volatility of 25% and no rates, paid only if the spot ends above the trigger."""
    d = np.log(spot / (trigger or strike)) / (0.25 * time**0.5) + time**0.5 * np.array([1, -1]) / 8
    return norm.cdf(d) @ [spot, -strike]


@pytest.mark.parametrize(
    ("dates", "horizon", "is_seen"),
    [([1.0], 0, False), ([1.0], 0.3, False), ([0, 1.0], 0, True), ([0.3, 1.0], 0.3, True)],
)
def test_a_dated_barrier_sees_a_moved_spot_only_on_its_dates(dates, horizon, is_seen):
    option = rs.Barrier(70, 1.0, "call", barrier=80, knock="down-and-out", dates=dates)
    options = {"spot_moves": [-0.21, -0.19], "vol_moves": 0, "horizons": horizon}
    table = rs.scenarios(rs.Model(rs.BlackScholes(0.25)), option, 100, **options)
    below, above = (black_call(spot, 70, 1 - horizon, trigger=80) for spot in (79, 81))
    np.testing.assert_allclose(table["value"], [0 if is_seen else below, above], atol=5e-3)


def test_a_spot_beyond_a_dated_barrier_between_its_dates_has_not_hit_it():
    assert not after("touch", 0.6, 110, lower=101.0, dates=2)["hit"]
    assert after("touch", 0.6, 110, lower=101.0, dates=(0.0, 1.0))["hit"]


def test_an_asian_whose_last_fixing_passes_is_its_discounted_payoff():
    model = rs.Model(rs.BlackScholes(0.25), rate=0.04)
    options = {"spot_moves": [-0.1, 0.1], "vol_moves": 0, "horizons": 0.3}
    for dates, averages in (([0.2], [97, 107]), ([], [104, 104])):
        option = rs.Asian(95, 1.0, dates=dates, past=[104])
        table = rs.scenarios(model, option, 100, **options)
        exact = np.subtract(averages, 95) * np.exp(-0.04 * 0.7)
        np.testing.assert_allclose(table["value"], exact, atol=1e-3)
