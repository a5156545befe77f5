"""A trade that is rolled along a path pays what its payoff does on that path."""

import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.book.trades import CLASSES
from tests.command import rsjax

DAYS, START = 40, datetime.date(2024, 3, 4)
T, FIXINGS = DAYS / 365, np.array([5, 12, 20, 31])
MODEL = rs.Model(rs.BlackScholes(0.3), rate=0.05, dividend=0.01)


def day(count):
    return START + datetime.timedelta(int(count))


def closes(spots):
    return pd.Series(spots, pd.date_range(START, periods=len(spots)))


def path(seed):
    return 100 * np.exp(np.cumsum(np.append(0, np.random.default_rng(seed).normal(0, 0.02, DAYS))))


def knocked(contract, spots):
    """By the contract's own `payoff` and `levels`, on the days that it watches."""
    lower, upper = contract.levels
    seen = spots if contract.dates is None else spots[FIXINGS]
    is_hit = contract.hit or seen.min() <= (lower or 0) or seen.max() >= (upper or np.inf)
    if is_hit != contract.is_out:
        return contract.payoff(spots[-1])
    return 0 if contract.hit else contract.rebate


def looked_back(contract, spots):
    seen = spots if contract.dates is None else spots[FIXINGS]
    seen = np.append(seen, spots[0] if contract.extreme is None else contract.extreme)
    extreme = seen.max() if contract.is_on_highest else seen.min()
    if contract.strike is None:
        return max(contract.sign * (spots[-1] - extreme), 0)
    return contract.payoff(extreme)


def swapped(contract, spots):
    seen = (
        spots if contract.dates is None else spots[[0, *np.rint(365 * contract.dates).astype(int)]]
    )
    seen = np.append(contract.last_fixing or seen[0], seen[1:])
    return contract.payoff((np.diff(np.log(seen)) ** 2).sum())


def at_the_end(contract, spots):
    return contract.payoff(spots[-1])


def on_dates(contract, spots):
    return contract.payoff(jnp.asarray(spots[10::10])).sum()


def given(book):
    return [{name: x for name, x in trade.terms.items() if x} for trade in book.trades]


dates, ending = FIXINGS / 365, np.append(FIXINGS, DAYS) / 365
NOTE = {"initial": 100, "autocall": 1.08, "coupon": 0.02, "coupon_barrier": 0.98, "knock_in": 0.9}
CASES = [
    (rs.European(100, T, "put"), at_the_end),
    (rs.Digital(101, T), at_the_end),
    (rs.American(100, T), at_the_end),
    (rs.Bermudan(100, T, "put", dates), at_the_end),
    (rs.ZeroCouponBond(T), lambda *_: 1),
    (rs.ForwardStart(0.98, T, "call", 12 / 365), lambda _, s: max(s[-1] - 0.98 * s[12], 0)),
    (
        rs.Asian(100, T, "put", dates, past=[103, 99]),
        lambda c, s: c.payoff(c.average_of(s[FIXINGS])),
    ),
    (rs.Asian(99, T, dates=4, average="geometric"), lambda c, s: c.payoff(c.average_of(s[10::10]))),
    (rs.Barrier(95, T, "call", 110, "up-and-out", rebate=2.0), knocked),
    (rs.Barrier(100, T, "put", 95, "down-and-in", dates, rebate=1.5), knocked),
    (rs.Barrier(100, T, "put", 95, "down-and-in", hit=True), knocked),
    (rs.Barrier(100, T, "put", 95, "down-and-out", rebate=1.0, hit=True), knocked),
    (rs.DoubleBarrier(100, T, "call", 90, 112, "out", dates, rebate=0.5), knocked),
    (rs.DoubleBarrier(100, T, "put", 90, 112, "in"), knocked),
    (rs.Touch(T, upper=108), knocked),
    (rs.Touch(T, 92, 110, "out", dates), knocked),
    (rs.Lookback(None, T), looked_back),
    (rs.Lookback(None, T, "put", dates), looked_back),
    (rs.Lookback(100, T, "call", dates, extreme=104), looked_back),
    (rs.Lookback(100, T, "put"), looked_back),
    (rs.VarianceSwap(0.1, T), swapped),
    (rs.VarianceSwap(0.1, T, dates), swapped),
    (rs.VarianceSwap(0.1, T, ending, past_variance=0.2, past_time=0.1, last_fixing=97), swapped),
    (rs.Autocallable(T, 4, **NOTE), on_dates),
    (rs.Autocallable(T, 4, **NOTE, memory=True, missed=2), on_dates),
    (rs.PathPayoff(lambda s: s[0] * s[-1] - s.mean(), T, dates), lambda c, s: c.payoff(s[FIXINGS])),
    (rs.CashFlows(lambda s: jnp.cumsum(s) * (s > 99), T, 4), on_dates),
]


def test_every_contract_that_closes_can_settle_is_tried():
    assert {type(x) for x, _ in CASES} == set(CLASSES.values()) - {rs.BondOption}


@pytest.mark.parametrize(("contract", "payoff"), CASES, ids=lambda x: type(x).__name__)
def test_rolling_in_any_steps_pays_the_payoff(contract, payoff):
    for seed in range(12):
        spots, random = path(seed), np.random.default_rng([seed, 1])
        book, paid = contract, 0.0
        for stop in [*np.sort(random.choice(DAYS, 4 * seed % DAYS, replace=False)), DAYS]:
            book = rs.roll(book, day(stop), closes(spots[: stop + 1]))
            paid += book.cash["amount"].sum()
            if len(book) and "payoff" not in book.trades[0].terms and seed == 1:
                assert given(rs.read_book(book.table())) == given(book)
        assert not len(book) and paid == pytest.approx(float(payoff(contract, spots)), abs=1e-10)


def test_cash_is_dated_and_scaled_and_labels_stay_with_their_trades():
    trades = {"id": ["a", "b"], "kind": "call", "strike": 100, "quantity": [-3, 5]}
    book = rs.read_book(pd.DataFrame(trades | {"expiry": ["2024-03-06", "2024-04-03"]}), date=START)
    later = rs.roll(book, "2024-03-07", {"2024-03-06": 104, "2024-03-07": 90})
    assert later.cash.to_numpy().tolist() == [[day(2), 0, "european", "expiry", -12.0]]
    assert later.table()[["id", "quantity"]].to_numpy().tolist() == [["b", 5]]
    assert later.today == day(3) and later.trades[0].terms["maturity"] == pytest.approx(27 / 365)


def test_a_file_of_closes_fixes_at_the_close_and_not_at_the_adjusted_one(tmp_path):
    file = tmp_path / "closes.csv"
    file.write_text("Date,Close,Adj Close\n2024-03-05,104,99\n2024-03-04,100,95\n")
    assert rs.roll(rs.European(100, 1 / 365), day(1), file).cash["amount"].to_list() == [4]


@pytest.mark.parametrize(
    ("contract", "date", "prices", "words"),
    [
        (rs.European(100, 3 / 365), day(4), closes([100, 101]), "needs the close of 2024-03-07"),
        (rs.Touch(1.0, 80), day(14), {START: 100, day(14): 99}, "needs the close of 2024-03-07"),
        (rs.European(100, 1.0), day(-1), closes([100]), "must not be before"),
        (rs.European(100, 1.0), "soon", closes([100]), "YYYY-MM-DD"),
        (rs.European(100, 1.0), day(1), [100, 101], "closes with their dates"),
        (rs.European(100, 1.0), day(1), closes([100, -1]), "must be positive"),
        (rs.BondOption(0.9, 1 / 365, "call", 1), day(1), closes([100, 101]), "price of its bond"),
    ],
)
def test_what_the_closes_cannot_settle_is_refused(contract, date, prices, words):
    with pytest.raises(ValueError, match=words):
        rs.roll(contract, date, prices)


def test_a_day_without_a_close_takes_the_one_before():
    weekdays = closes([100, 101, 102, 103, 104, 0, 0, 107]).drop(pd.date_range(day(5), day(6)))
    assert rs.roll(rs.European(100, 6 / 365), day(7), weekdays).cash["amount"].to_list() == [4]


SCHEDULE = "2024-03-05 2024-03-06 2024-03-13 2024-03-20"
ASIAN = {
    "contract": "asian",
    "kind": "call",
    "strike": 100,
    "expiry": "2024-03-20",
    "dates": SCHEDULE,
}


@pytest.mark.parametrize(
    ("past", "prices", "fixings"),
    [
        ("101 102", None, (101, 102)),
        ("", closes([100, 101, 102]), (101, 102)),
        ("101", closes([100, 101, 102]), (101, 102)),
        ("95", closes([100, 101, 102]), (95, 101, 102)),
    ],
)
def test_an_asian_may_list_its_whole_schedule(past, prices, fixings):
    (trade,) = rs.read_book(
        pd.DataFrame([ASIAN | {"past": past}]), date=day(3), prices=prices
    ).trades
    assert trade.terms["past"] == fixings
    assert trade.terms["dates"] == pytest.approx((6 / 365, 13 / 365))


def test_dates_that_have_passed_need_the_option_that_settles_them(tmp_path):
    book, prices, model = (tmp_path / x for x in ("book.csv", "closes.csv", "model.json"))
    expired = {"contract": "european", "kind": "call", "strike": 100, "expiry": "2024-03-05"}
    pd.DataFrame([expired, ASIAN]).to_csv(book, index=False)
    closes([100, 101, 102]).rename("close").rename_axis("date").to_csv(prices)
    rs.save_model(MODEL, model)
    line = "price", model, "--spot", 100, "--book", book, "--date", day(3), "--no-greeks"
    refusal = rsjax(*line).refusal()
    assert "2 bad rows" in refusal and "--prices FILE" in refusal and "2024-03-05" in refusal
    done = rsjax(*line, "--prices", prices, "--json")
    assert "row 2: left out, as trades that were over" in done.err
    left = rs.Asian(100, 13 / 365, dates=[6 / 365, 13 / 365], past=[101, 102])
    value = float(rs.price(MODEL, left, 100.0))
    assert done.json()["total"]["value"] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("method", [rs.Fourier(), rs.MonteCarlo(1000)], ids=["fourier", "paths"])
def test_a_swap_between_two_dates_counts_the_move_since_the_last(method):
    swap = rs.VarianceSwap(
        0.04, 0.5, [0.1, 0.5], past_variance=0.1, past_time=0.5, last_fixing=[90, 105]
    )
    times, move = np.array([0.1, 0.4]), np.log(100 / np.array([90, 105]))
    means = (0.04 - 0.045) * times
    squares = (move + means[0]) ** 2 + means[1] ** 2 + 0.09 * 0.5
    found = rs.greeks(MODEL, swap, 100.0, method, only=["delta"])
    np.testing.assert_allclose(found.price, np.exp(-0.025) * (0.05 + squares - 0.04), rtol=1e-8)
    np.testing.assert_allclose(found.delta, np.exp(-0.025) * 2 * (move + means[0]) / 100, rtol=1e-5)
