"""A book on several underlyings is read, but is priced one underlying at a time."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rsjax as rs
from tests.command import rsjax

MODEL = rs.Model(rs.BlackScholes(0.2))
NAMED = r"NDX \(2\), SPX \(2\) and VIX \(1\)"
TERMS = {"kind": "call", "strike": [100, 12_000, 110, 30, 13_000], "maturity": 1.0}
TICKERS = ["SPX", "NDX", "SPXW", "VIX", "NDXP"]
BOOK = pd.DataFrame({"Ticker": TICKERS, **TERMS, "quantity": [1, 2, 3, 4, 5]})


def call(strike):
    d1 = np.log(100 / np.asarray(strike)) / 0.2 + 0.1
    return 100 * norm.cdf(d1) - strike * norm.cdf(d1 - 0.2)


@pytest.fixture(scope="module")
def fit():
    return rs.calibrate(rs.synthetic_chain(MODEL, noise=0), "black-scholes")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        *((name, TICKERS) for name in ("underlying", "Symbol", "Root Symbol", "Product", "标的")),
        ("Und. Ticker", ["^spx", "NDX Index", "$SPXW.X", "VIX Index", "ndxp"]),
        ("Code", [f"{x}260320C{k}" for x, k in zip(TICKERS, TERMS["strike"], strict=True)]),
    ],
)
def test_the_underlying_is_found_and_kept(name, cells):
    book = rs.read_book(pd.DataFrame({name: cells, **TERMS}))
    for each in book, rs.read_book(book.table()):
        assert [trade.underlying for trade in each.trades] == ["SPX", "NDX", "SPX", "VIX", "NDX"]
        assert each.underlyings == ["NDX", "SPX", "VIX"]


def test_neither_an_exchange_nor_a_likeness_hides_an_underlying():
    terms = {"kind": "put", "strike": 90, "tenor": "1Y"}
    for labels in {"Venue": "TSX", "Symbol": ["RY", "TD"]}, {"Underlying": ["S&P 100", "S&P 500"]}:
        assert len(rs.read_book(pd.DataFrame(labels | terms)).underlyings) == 2


def test_banners_name_the_underlying(tmp_path):
    text = "SPX\nkind,strike,maturity,qty\nC,100,1,1\nVIX\nC,30,1,1\nC,40,1,1\n"
    (tmp_path / "book.csv").write_text(text)
    book = rs.read_book(tmp_path / "book.csv")
    assert [trade.underlying for trade in book.trades] == ["SPX", "VIX", "VIX"]


@pytest.mark.parametrize(
    "labels",
    [
        {"Underlying": [99.5, 100.5]},
        {"Underlying Price": [99, 101]},
        {"Symbol": ["leg1", "leg2"]},
        {"Instrument": ["OTC", "OPT"]},
        {"Instrument": ["ATM PUT 1Y", "OTM PUT 1Y"]},
        {"Ticker": ["SPX.", "\uff33\uff30\uff38"]},
        {"Trader": ["AB", "CD"]},
        {"Ticker": ["BRK/B", "BRKB"]},
    ],
    ids=str,
)
def test_what_is_not_several_underlyings(labels):
    book = rs.read_book(pd.DataFrame({**labels, "kind": "put", "strike": 90, "tenor": "1Y"}))
    assert len(book.underlyings) <= 1


def test_one_model_refuses_several_underlyings(fit):
    for book in BOOK, rs.read_book(BOOK), BOOK.assign(spot=100):
        for work in rs.price_book, rs.scenarios:
            with pytest.raises(ValueError, match=NAMED):
                work(MODEL, book, 100.0)
        for work in rs.quote_risk, rs.quote_greeks, rs.book_risk:
            with pytest.raises(ValueError, match=NAMED):
                work(fit, book)


def test_one_underlying_is_picked(fit):
    for book in BOOK, rs.read_book(BOOK):
        rows = rs.price_book(MODEL, book, 100.0, greeks=False, underlying="spxw")
        assert rows["Ticker"].tolist() == ["SPX", "SPXW"]
        np.testing.assert_allclose(rows["value"], call([100, 110]) * [1, 3], atol=1e-5)
    prices = rs.quote_greeks(fit, BOOK, underlying="SPX")["price"]
    np.testing.assert_allclose(prices, call([100, 110]), atol=1e-3)
    moves = {"spot_moves": 0, "vol_moves": 0, "horizons": 0, "underlying": "SPX"}
    risk, value = rs.book_risk(fit, BOOK, **moves), pytest.approx(prices @ [1, 3])
    assert rs.scenarios(fit, BOOK, **moves)["value"][0] == value == risk.trades["value"].sum()
    vega = rs.quote_risk(fit, BOOK, underlying="SPX")["vega"].sum()
    assert vega == pytest.approx(risk.trades["vega"].sum(), rel=1e-3)
    assert "on other underlyings: NDX (2) and VIX (1)" in str(rs.read_book(BOOK).on("SPX"))


def test_a_fit_keeps_its_underlying_and_refuses_another(fit, tmp_path):
    chain = rs.read_chain(fit.chain.quotes.assign(ticker="SPXW"))
    rs.save_fit(rs.calibrate(chain, "black-scholes"), tmp_path)
    named = rs.load_fit(tmp_path)
    assert named.chain.underlying == "SPX"
    for work in rs.scenarios, rs.quote_risk, rs.quote_greeks, rs.book_risk:
        with pytest.raises(ValueError, match="trades on NDX, but the fit is to quotes on SPX"):
            work(named, BOOK, underlying="NDX")
    assert len(rs.quote_greeks(named, BOOK, underlying="SPX")) == 2


def test_a_name_that_may_be_the_fits_underlying_gets_a_warning(fit):
    named = rs.calibrate(dataclasses.replace(fit.chain, underlying="ODAX"), "black-scholes")
    with pytest.warns(UserWarning, match="trades on DAX, but the fit is to quotes on ODAX"):
        rs.quote_greeks(named, BOOK[:1].assign(Ticker="DAX"))


def test_a_pick_passes_over_the_faults_of_other_underlyings():
    assert len(rs.read_book(BOOK.assign(strike=[100, -1, 110, -1, -1]), underlying="SPX")) == 2


def test_a_pick_that_is_in_doubt_is_refused():
    with pytest.raises(ValueError, match=f"underlying is 'RUT', but .* only on {NAMED}"):
        rs.read_book(BOOK, underlying="RUT")
    with pytest.raises(ValueError, match="row 2: the underlying is missing"):
        rs.read_book(BOOK.replace("SPXW", ""), underlying="SPX")


def test_shares_that_the_figures_leave_out_get_a_warning(recwarn):
    rows = {"Symbol": ["ABC", "SPX260320C100"], "Qty": [50, 1]}
    book = rs.read_book(pd.DataFrame(rows), date="2025-03-20")
    with pytest.warns(UserWarning, match="row 0: these figures leave out positions"):
        rs.price_book(MODEL, book, 100.0, greeks=False)
    value = rs.price_book(MODEL, book, 100.0, greeks=False, underlying="SPX")["value"]
    assert value[0] == pytest.approx(100 * call(100), abs=1e-3)
    assert not [x for x in recwarn if "leave out" in str(x.message)]


def test_the_commands_refuse_and_pick(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rs.save_fit(fit, "fit")
    BOOK.rename(columns={"quantity": "Stück"}).to_csv("book.csv", index=False)
    price = "price", "fit/model.json", "--spot", 100, "--book", "book.csv", "--no-greeks"
    risk = "risk", "fit", "book.csv", "--spot-move", 0, "--vol-move", 0, "--horizon", "1w"
    for command in price, risk:
        assert "NDX (2), SPX (2) and VIX (1)" in rsjax(*command).refusal()
    options = "--underlying", "SPX", "--column", "quantity=Stück", "--json"
    expected = pytest.approx(call([100, 110]) @ [1, 3], abs=1e-2)
    assert rsjax(*price, *options).json()["total"]["value"] == expected
    assert rsjax(*risk, *options).json()["totals"]["value"]["total"] == expected
