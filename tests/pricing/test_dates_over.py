"""Trades whose dates have all passed, and which are not yet paid."""

import jax
import numpy as np
import pytest

import rsjax as rs
from tests.command import rsjax

MODEL = rs.Model(rs.BlackScholes(0.25), rate=0.04)
PAST, LAG = [96.0, 108.0, 117.0], 0.25
BOND = np.exp(-0.04 * LAG)
CALL = float(rs.black(0.25, 100 / BOND, 95, LAG, BOND))


@pytest.mark.parametrize("dates", [[], (), np.zeros(0), 0, None], ids=repr)
@pytest.mark.parametrize(
    ("average", "mean"), [("arithmetic", 107), ("geometric", np.prod(PAST) ** (1 / 3))]
)
def test_an_asian_with_all_its_fixings_is_its_discounted_payoff(dates, average, mean):
    option = rs.Asian([100, 110], LAG, [["call"], ["put"]], dates, average, PAST)
    paid = np.array([[mean - 100, 0], [0, 110 - mean]])
    assert rs.price(MODEL, option, 80.0) == pytest.approx(BOND * paid, abs=1e-12)


@pytest.mark.parametrize("method", [None, rs.MonteCarlo(1000)], ids=["default", "paths"])
def test_its_greeks_are_a_bonds(method):
    found = rs.greeks(MODEL, rs.Asian(100, LAG, past=PAST), 80.0, method)
    value = 7 * BOND
    assert np.array(found[:8]) == pytest.approx(
        [value, 0, 0, 0, 0.04 * value, -LAG * value, 0, 0], abs=1e-6
    )


def test_it_is_differentiated_by_its_terms():
    def price(strike, past):
        return rs.price(MODEL, rs.Asian(strike, LAG, past=past), 80.0)

    by_strike, by_past = jax.jit(jax.grad(price, (0, 1)))(100.0, np.array(PAST))
    assert by_strike == pytest.approx(-BOND) and by_past == pytest.approx(BOND / 3)


def test_under_a_random_rate_it_is_vasiceks_bond():
    r0, alpha, beta, sigma, time = 0.03, 0.5, 0.06, 0.02, 2.0
    b = (1 - np.exp(-alpha * time)) / alpha
    a = (beta - sigma**2 / (2 * alpha**2)) * (b - time) - (sigma * b) ** 2 / (4 * alpha)
    model = rs.Model(rs.BlackScholes(0.25), rate=rs.HullWhite(r0, alpha, beta, sigma))
    found = rs.price(model, rs.Asian(100, time, past=PAST), 80.0)
    assert found == pytest.approx(7 * np.exp(a - b * r0), abs=1e-9)


def barrier(knock, **terms):
    return rs.Barrier(95, LAG, "call", 110, f"down-and-{knock}", [], rebate=2.0, **terms)


LEFT = [
    (barrier("out"), CALL),
    (barrier("out", hit=True), 0),
    (barrier("in"), 2 * BOND),
    (barrier("in", hit=True), CALL),
    (rs.DoubleBarrier(95, LAG, "call", [80, 90], 99, "out", []), [CALL, CALL]),
    (rs.Touch(LAG, upper=90, dates=[]), 0),
    (rs.Touch(LAG, upper=90, dates=[], hit=True), BOND),
    (rs.Touch(LAG, upper=90, knock="out", dates=[]), BOND),
    (rs.Lookback(90, LAG, "call", dates=[], extreme=97), 7 * BOND),
    (rs.Lookback(None, LAG, "call", dates=[], extreme=95), CALL),
    (rs.VarianceSwap(0.04, LAG, [], past_variance=0.03, past_time=1.0), -0.01 * BOND),
    (rs.Bermudan(95, LAG, dates=[]), CALL),
]


@pytest.mark.parametrize(("contract", "value"), LEFT)
def test_what_is_left_of_the_others(contract, value):
    assert rs.price(MODEL, contract, 100.0) == pytest.approx(np.array(value), abs=1e-6)


@pytest.mark.parametrize("contract", [LEFT[5][0], LEFT[8][0], LEFT[10][0]], ids=type)
def test_no_scenario_changes_a_known_payoff(contract):
    table = rs.scenarios(MODEL, contract, 100, spot_moves=[0.2], vol_moves=[0], horizons=[0.1])
    today = float(rs.price(MODEL, contract, 100.0))
    assert table["value"].tolist() == pytest.approx([today * np.exp(0.004)], abs=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rs.Asian(100, 1, dates=[]),
        lambda: rs.Asian(100, 1, past=[]),
        lambda: rs.Lookback(100, 1, dates=[]),
        lambda: rs.VarianceSwap(0.04, 1, dates=[]),
        lambda: rs.Touch(1, upper=120, dates=0),  # It might mean always, today or never.
    ],
)
def test_no_dates_need_a_past(make):
    with pytest.raises(ValueError, match="dates"):
        make()


def test_from_the_command_and_from_a_book(tmp_path):
    rs.save_model(MODEL, model := tmp_path / "model.json")
    (book := tmp_path / "book.csv").write_text(
        "contract,kind,strike,maturity,dates,past\n"
        + "".join(f"asian,call,100,0.25,{dates},96 108 117\n" for dates in ("", "0", "[]"))
    )
    line = "--contract asian --strike 100 --maturity 0.25 --past 96 108 117"
    for options in line.split(), [*line.split(), "--dates", 0], ["--book", book]:
        rows = rsjax("price", model, "--spot", 80, "--json", *options).json()["rows"]
        assert rows and all(row["price"] == pytest.approx(7 * BOND) for row in rows)
