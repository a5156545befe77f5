"""Cash dividends in escrow, by the methods that use the transform."""

import dataclasses

import numpy as np
import pytest

import rsjax as rs
from tests.cases import DESK, MODELS

PAID = rs.CashDividends([0.2, 0.5, 1.4], [2.5, 1.5, 3.0], escrow="all")
OPTIONS = rs.European(np.array([1.0, 80, 100, 120]), np.array([[0.1], [0.5], [1.0]]))
PUTS = dataclasses.replace(OPTIONS, kind="put")


def paying(model):
    return dataclasses.replace(model, cash_dividends=PAID)


def test_a_european_and_its_greeks_match_the_reference():
    case = DESK["cash-dividend-european"]
    case.check(rs.greeks(case.model, case.contract, case.spot))


@pytest.mark.parametrize(
    "name", ["black-scholes", pytest.param("rs-curves", marks=pytest.mark.slow)]
)
def test_parity_holds_with_the_dividends_that_have_gone_ex(name):
    model = paying(dataclasses.replace(MODELS[name], dividend=0.0))
    times, maturity = np.asarray(PAID.times), np.asarray(OPTIONS.maturity)
    worth = PAID.amounts * rs.price(model, rs.ZeroCouponBond(times), 1.0)
    bond = rs.price(model, rs.ZeroCouponBond(maturity[:, 0]), 1.0)[:, None]
    # What the curves make of a unit of the part that follows the model.
    plain = dataclasses.replace(model, cash_dividends=None)
    prepaid = rs.price(plain, dataclasses.replace(OPTIONS, strike=0 * OPTIONS.strike), 1.0)
    later = np.sum(worth * (times > maturity), axis=1, keepdims=True)
    expected = (100 - worth.sum()) * prepaid + later - OPTIONS.strike * bond
    gap = rs.price(model, OPTIONS, 100.0) - rs.price(model, PUTS, 100.0)
    np.testing.assert_allclose(gap, expected, atol=1e-7)


def test_a_strike_below_the_dividends_to_come_is_sure_to_be_passed():
    model = paying(MODELS["black-scholes"])
    assert np.all(rs.price(model, PUTS, 100.0)[:, 0] == 0)
    digital = rs.price(model, rs.Digital(1.0, 1.0), 100.0)
    np.testing.assert_allclose(digital, np.exp(-0.03), rtol=1e-12)


@pytest.mark.slow
def test_the_papers_methods_see_them():
    model = paying(rs.Model(rs.BlackScholes([0.15, 0.3]), generator=[[-1, 1], [3, -3]], rate=0.03))
    expected = rs.price(model, OPTIONS, 100.0)
    np.testing.assert_allclose(
        rs.price(model, OPTIONS, 100.0, rs.OccupationTime()), expected, atol=1e-5
    )


def test_they_survive_the_model_file(tmp_path):
    rs.save_model(paying(MODELS["heston"]), tmp_path / "model.json")
    assert repr(rs.load_model(tmp_path / "model.json")) == repr(paying(MODELS["heston"]))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rs.CashDividends([0.5, 0.25], [1, 1]), "times must be in increasing order"),
        (lambda: rs.CashDividends([0.5], [1, 1]), "one amount for each"),
        (lambda: rs.CashDividends([-0.1], [1]), "already out of the spot"),
        (lambda: rs.CashDividends([0.5], [-1]), "amounts must be at least 0"),
        (lambda: rs.price(paying(MODELS["black-scholes"]), OPTIONS, 6.0), "less than the spot"),
        (lambda: rs.characteristic_function(paying(MODELS["heston"]), 1.0, 1.0), "cash.dividends"),
    ],
)
def test_bad_dividends_are_refused_with_the_cause(make, words):
    with pytest.raises(ValueError, match=words):
        make()
