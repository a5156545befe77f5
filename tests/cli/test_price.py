"""`rsjax price`, against Black and Scholes' closed forms."""

import contextlib
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rsjax as rs
from rsjax.book.trades import CONTRACTS, DECLARED, TERMS, contract_of
from rsjax.cli.pricing_options import read_settings
from rsjax.methods import METHODS, settings
from tests.command import rsjax

SIGMA, RATE = 0.2, 0.05
BOOK = """id,contract,kind,strike,maturity,quantity
=1+1,european,call,100.5,0.5,1000
b,european,put,95,1,-250
c,european,put,90,1,1
d,european,call,110,0.5,3
"""


def closed_form(kind, strike, maturity, spot=100):
    sign, deviation = np.where(kind == "call", 1, -1), SIGMA * np.sqrt(maturity)
    d1 = (np.log(spot / strike) + RATE * maturity) / deviation + deviation / 2
    owed = sign * strike * np.exp(-RATE * maturity) * norm.cdf(sign * (d1 - deviation))
    delta, vega = sign * norm.cdf(sign * d1), spot * norm.pdf(d1) * np.sqrt(maturity)
    return {
        "price": spot * delta - owed,
        "delta": delta,
        "gamma": norm.pdf(d1) / (spot * deviation),
        "vega": vega,
        "theta": -vega * SIGMA / (2 * maturity) - RATE * owed,
        "rho": maturity * owed,
    }


@pytest.fixture
def price(tmp_path):
    rs.save_model(rs.Model(rs.BlackScholes(SIGMA), rate=RATE), path := tmp_path / "model.json")
    return lambda line, *more: rsjax("price", *line.split(), path, *more)


@pytest.fixture
def book(price, tmp_path):
    def run(text, line="--spot 100 --no-greeks", encoding="utf-8"):
        (path := tmp_path / "book.csv").write_text(text, encoding=encoding)
        return price(line, "--book", path)

    return run


def test_every_strike_at_every_maturity(price):
    line = "--spot 100 --strike 90 110 --maturity 0.5 --maturity 1"
    rows = price(line).frame()
    assert rows[["maturity", "strike"]].values.tolist() == [
        [0.5, 90],
        [0.5, 110],
        [1, 90],
        [1, 110],
    ]
    for name, values in closed_form(rows.kind, rows.strike, rows.maturity).items():
        np.testing.assert_allclose(rows[name], values, atol=2e-5, err_msg=name)
    assert (rows.error < 1e-6).all()
    assert price(line, "--json").json() == {"rows": rows.to_dict("records")}
    heading, header, first, *_ = price(line, "--table").out.splitlines()
    assert heading == "contract: european, kind: call, spot: 100, method: fourier"
    assert dict(zip(header.split(), first.split(), strict=True))["price"] == "13.49852"


def test_monte_carlo_has_its_settings_and_shows_progress(price, monkeypatch):
    updates = []
    bar = contextlib.nullcontext(lambda stage, share: updates.append(share))
    monkeypatch.setattr(sys.modules["rsjax.cli.price"], "progress", lambda title: bar)
    line = "--spot 100 --strike 100 --maturity 1 --method Monte_Carlo --no-greeks --json"
    line += " --contract asian --dates 2 --set controls=false"
    # Given the first fixing, what is left is half a European call.
    shocks, weights = np.polynomial.hermite_e.hermegauss(80)
    first = 100 * np.exp((RATE - SIGMA**2 / 2) / 2 + SIGMA * np.sqrt(0.5) * shocks)
    rest = closed_form("call", np.maximum(200 - first, 1e-9), 0.5, first)["price"] / 2
    exact = np.exp(-RATE / 2) * np.average(rest + np.maximum(first / 2 - 100, 0), weights=weights)
    few, many = (price(line, "--paths", paths) for paths in ("1e4", 160_000))
    assert updates[0] < updates[1] < updates[-1] == 1
    (few,), (many,) = few.json()["rows"], many.json()["rows"]
    assert abs(many["price"] - exact) < 4 * many["error"]
    assert 2 < few["error"] / many["error"] < 8


@pytest.mark.parametrize("name", CONTRACTS)
def test_every_contract_can_be_spelt(price, monkeypatch, name):
    def show(model, book, *_):
        raise ValueError(repr(contract_of(book.trades, single=TERMS)))

    monkeypatch.setattr(sys.modules["rsjax.cli.price"], "plan", show)
    special = {"maturity": 2, "bond_maturity": 3, "lower": 0.5, "coupon": 0.02, "dates": 4}
    by_form = {"list": [1, 2], "flag": True}
    terms = {
        term: x.choices[-1] if x.choices else special.get(term, by_form.get(x.form, 1))
        for term, x in DECLARED[name].items()
    }
    line = f"--spot 1 --contract {name}"
    for term, value in terms.items():
        words = [] if value is True else np.atleast_1d(value)
        line += " ".join([f" --{term.replace('_', '-')}", *map(str, words)])
    assert price(line).refusal() == f"error: {CONTRACTS[name](**terms)!r}\n"


def test_the_first_columns_keep_their_order(price):
    first = "kind strike maturity barrier knock dates average start bond_maturity"
    assert " ".join(TERMS).startswith(first)
    columns = " ".join(price("--spot 100 --strike 100 --maturity 1").frame())
    assert "price error delta gamma vega theta rho" in columns


def test_cash_dividends_by_time_and_by_date(price):
    line = "--spot 100 --strike 100 --maturity 1 --no-greeks --date 2025-01-01"
    result = price(line, "--cash-dividend", "0.5=2", "2025-03-15=1", "2024-12-01=7")
    rest = 100 - 2 * np.exp(-RATE * 0.5) - np.exp(-RATE * 0.2)
    assert result.frame().price[0] == pytest.approx(closed_form("call", 100, 1, rest)["price"])
    assert "2024-12-01 has gone ex" in result.err


@pytest.mark.parametrize("name", METHODS)
def test_every_setting_of_every_method_can_be_given(name):
    defaults = {k: v for k, v in settings.settings_of(name).items() if v is not None}
    given = read_settings([f"{name}.{k}={v}" for k, v in defaults.items()])
    assert repr(settings.make_methods([name], given)[name]) == repr(METHODS[name]())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--barrier 80", "--barrier does not apply to european, only to barrier"),
        ("--contract barrier --barrier 80", "barrier needs --knock"),
        ("--contract zero-coupon-bond", "--strike does not apply"),
        ("--contract swap", "--contract must be one of european,"),
        ("--contract asian --dates 0.5 0.25", "increasing order"),
        ("--contract asian --dates 4 --method fourier", "Methods that can: MonteCarlo"),
        ("--paths 100", "fourier takes tolerance"),
        ("--set monte-carlo.seed=1", "does not apply"),
        ("--method monte-carlo --set sobol=maybe", "sobol must be true or false"),
        ("--method monte-carlo --paths 0", "paths must be"),
        ("--method monte-carlo --seed 1 --set seed=2", "given twice"),
        ("--set tolerance", "NAME=VALUE"),
        ("--tolerance tight", "tolerance must be"),
        ("--strike -5", "strike must be at least 0, got -5"),
        ("--strike nan", "strike must be finite"),
        ("--spot 0", "spot must be above 0"),
        ("--kind straddle", "--kind must be one of call, put"),
        ("--decimal ,", "--decimal applies only to a --book"),
        ("--book b.csv", "--strike does not apply to a --book"),
        ("--hit", "--hit does not apply to european, only to barrier, double-barrier, touch"),
        ("--contract double-barrier --lower 9 --upper 8 --knock out", "lower must be below upper"),
        ("--contract lookback --extreme 90", "must not be below the spot"),
        ("--cash-dividend 2025-03-15=1", "give today's with --date"),
        ("--cash-dividend 0.5=200", "worth less than the spot"),
        ("--date 2025-03-15", "--date applies only to a --book"),
        ("--csv --json", "only one of"),
        ("--strike" + " 1" * 400 + " --maturity" + " 1" * 400, "past the limit"),
    ],
    ids=lambda text: text[:40],
)
def test_what_does_not_apply_is_refused(price, line, message):
    assert message in price(f"--spot 100 --strike 100 --maturity 1 {line}").refusal()


def test_what_is_missing_is_named(price):
    assert "european needs --spot" in price("--strike 1 --maturity 1").refusal()
    assert "european needs --maturity and --strike" in price("--spot 1").refusal()
    assert "absent.json" in rsjax("price", "absent.json").refusal()


def test_days_given_as_years_get_a_warning(price):
    result = price("--contract zero-coupon-bond --maturity 90 --no-greeks")
    assert result.frame().price[0] == pytest.approx(np.exp(-90 * RATE))
    assert "maturities are in years, and one is 90" in result.err


def test_a_book_adds_up_and_reads_back(book):
    result = book(BOOK, "--spot 100")
    frame = result.frame()
    rows, total = frame[:-1], frame.iloc[-1]
    expected = closed_form(rows.kind, rows.strike, rows.maturity)
    np.testing.assert_allclose(rows.price, expected["price"], atol=1e-6)
    for name, values in expected.items():
        name = name.replace("price", "value")
        assert total[name] == pytest.approx(values @ [1000, -250, 1, 3], rel=1e-6)
        assert total[name] == pytest.approx(rows[name].sum())
    assert rows.id[0] == "'=1+1"
    assert book(BOOK, "--spot 100 --json").json()["total"]["value"] == total["value"]
    pd.testing.assert_frame_equal(book(result.out, "").frame(), frame)


def test_labels_come_back_as_they_were_and_none_runs_as_a_formula(book, tmp_path):
    labels = ["-12.5", "a;=2+3", "Łódź 東京", "@x"]
    text = "id,kind,strike,maturity\n" + "".join(f'"{label}",put,95,1\n' for label in labels)
    written = book(text).out
    assert [line.split(",")[0] for line in written.splitlines()[1:5]] == [
        "-12.5",
        '"a;\'=2+3"',
        "Łódź 東京",
        "'@x",
    ]
    (tmp_path / "again.csv").write_text(written, "utf-8")
    assert rs.read_book(tmp_path / "again.csv").labels == {"id": labels}


def test_a_mixed_book_keeps_its_order(book):
    rows = book(BOOK.replace("b,european,put,95", "b,Zero Coupon Bond,,") + "e,european,C,1,0,1")
    rows = rows.frame()
    assert rows.id[1:5].tolist() == ["b", "c", "d", "e"]
    assert rows.price[[1, 4]].tolist() == pytest.approx([np.exp(-RATE), 99])


@pytest.mark.parametrize(
    ("text", "line", "encoding"),
    [
        ("My book\n\nType;Strike;Tenor;Qty\nC;100,5;6M;1.000\nP;95;1Y;-250\n", "", "utf-16"),
        (
            "Side,Type,K,T,Lots\nBuy,CALL,100.5,.5,1000\nSell,Put,95,1,250\nTotal,,,,750",
            "",
            "cp1252",
        ),
        ("cp,strike,maturity,qty,multiplier\nc,100.5,0.5,10,100\np,95,1,-2.5,100", "", "utf-8-sig"),
        (
            "kind,strike,expiry,qty\ncall,100.5,6m,1000\nput,95,31/01/2026,-250",
            "2025-01-31",
            "ascii",
        ),
    ],
)
def test_books_as_people_write_them(book, text, line, encoding):
    line = "--spot 100 --no-greeks --json" + (line and f" --date {line}")
    prices = closed_form(np.array(["call", "put"]), np.array([100.5, 95]), np.array([0.5, 1]))
    total = book(text, line, encoding).json()["total"]
    assert total["value"] == pytest.approx(prices["price"] @ [1000, -250], abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOOK.replace(",90,", ",-90,"), "book.csv, row 4: strike must be at least 0, got -90"),
        (BOOK.replace(",90,", ",ninety,"), "row 4"),
        (BOOK.replace("put,95", ",95"), "row 3: european needs the kind"),
        (BOOK.replace("put,95", "pit,95"), "row 3: kind must be"),
        (BOOK.replace("1,-250", "1,"), "row 3: the quantity is missing"),
        (BOOK.replace("b,european", "b,asian"), "row 3: asian needs the dates"),
        ("Option Style,kind,strike,maturity\nAsian,call,1,1", "row 2: asian needs the dates"),
        ("contract,kind,strike,maturity\nlookback,put,#REF!,1", "row 2: the strike is '#REF!'"),
        (BOOK.replace("id,", "qty,"), "both give the quantity"),
        ("kind,strike,maturity,barrier\ncall,1,1,80", "row 2: the barrier does not apply"),
        ("contract,kind,strike,maturity,dates\nasian,c,1,5,4.0", "a count or a time"),
        ("kind,strike,expiry\ncall,1,2026-01-31", "give today's with --date"),
        ("side,kind,strike,maturity,qty\nbuy,call,1,1,-1", "must not be negative"),
        ("kind,strike,maturity\n", "no trades"),
        ("date,close\n2020-01-01,1", "is not a book"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_bad_book_is_refused_with_its_row(book, text, message):
    assert message in book(text).refusal()
