"""`rsjax risk`, on a flat market, where every figure has a closed form."""

import html
import re

import numpy as np
import pytest
from scipy.stats import norm

import rsjax as rs
from rsjax.greeks.table import GREEKS
from tests.command import rsjax

SIGMA = 0.2
BOOK = """\
<b>desk</b>,kind,strike,expiry,quantity
<script>alert(1)</script>,call,100,2026-01-01,1000
Zürich,put,90,6M,-400
"""


def closed_form(spot=100.0, sigma=SIGMA, passed=0.0):
    sign, strike, quantity = np.array([[1, -1], [100, 90], [1000, -400]])
    deviation = sigma * np.sqrt(np.array([1, 0.5]) - passed)
    d1 = np.log(spot / strike) / deviation + deviation / 2
    delta = sign * norm.cdf(sign * d1)
    price = spot * delta - sign * strike * norm.cdf(sign * (d1 - deviation))
    vega = spot * norm.pdf(d1) * deviation / sigma
    return {"value": quantity @ price, "delta": quantity @ delta, "vega": quantity @ vega}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("risk")
    chain = rs.synthetic_chain(rs.Model(rs.BlackScholes(SIGMA)), noise=0)
    rs.save_fit(rs.calibrate(chain, "black-scholes"), folder / "fit")
    (folder / "book.csv").write_text(BOOK, "utf-8")
    return folder


@pytest.fixture(scope="module")
def report(folder):
    options = "--date", "2025-01-01", "--horizon", "3m", "--json", "--out", folder / "pages"
    found = rsjax("risk", folder / "fit", folder / "book.csv", *options).json()
    return found, (folder / "pages" / "risk.html").read_text("utf-8")


def test_the_totals_and_the_buckets(report):
    found, exact = report[0], closed_form()
    exact |= {"sticky_strike_delta": exact["delta"], "quote_vega": exact["vega"]}
    for name, value in exact.items():
        assert found["totals"][name]["total"] == pytest.approx(value, rel=1e-4), name
    assert found["vega"][-1]["Total"] == pytest.approx(exact["vega"], rel=1e-4)


def test_the_scenarios(report):
    rows = report[0]["scenarios"]
    assert len(rows) == 4 * 7
    for row in rows:
        moved = closed_form(100 * (1 + row["spot_move"]), SIGMA + row["vol_move"], row["horizon"])
        assert row["profit"] == pytest.approx(moved["value"] - closed_form()["value"], abs=0.1)


def test_the_page_holds_its_figures_and_pictures_and_text_stays_text(report):
    page, exact = report[1], closed_form()
    assert f"<b>{exact['value']:,.0f}</b>" in page
    assert f"<b>{exact['vega'] / 100:.1f}</b><span>quote vega" in page
    assert "After 3 months" in page and "Volatility -5 points" in page
    assert re.findall(r'(?:src|href)="(\w*)', page) == ["data"] * 3
    assert "<script" not in page and "<b>desk" not in page
    assert html.escape("<script>alert(1)</script>") in page and "Zürich" in page


def test_each_greek_is_on_the_page_with_the_profit_of_its_move(report):
    cells = re.findall(
        r"<th>(.*)</th>.*\n<td>(.*)</td><td class=.words muted line.>(.*)</td>", report[1]
    )
    rows = {name.split()[-1].lower(): (profit, move) for name, profit, move in cells[::-1]}
    assert rows.keys() >= GREEKS.keys()

    def value(spot, vol):
        return closed_form(100 + spot, SIGMA + vol / 100)["value"]

    gamma = (value(1, 0) + value(-1, 0)) / 2 - value(0, 0)
    vanna = (value(1, 1) - value(1, -1) - value(-1, 1) + value(-1, -1)) / 4
    assert float(rows["gamma"][0]) == pytest.approx(gamma, rel=0.01)
    assert float(rows["vanna"][0]) == pytest.approx(vanna, rel=0.01)
    assert rows["gamma"][1] == "the spot rises 1%, beyond delta"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "and a book, or neither"),
        ("absent book.csv", "there is no folder absent"),
        ("book.csv fit", "a fit is the folder"),
        ("fit book.csv", "give today's with --date"),
        ("fit book.csv --date 2027-01-01", "row 2: it needs the close of 2026-01-01"),
        ("fit book.csv --date 2025-01-01 --spot-move -10", "a fall of 10% is -0.1"),
        ("fit book.csv --date 2025-01-01 --paths 10", "the setting paths does not apply"),
        ("fit book.csv --horizon soon", "--horizon is 'soon'"),
        ("fit book.csv --out book.csv/page.html", "not a folder that can be written to"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(folder, monkeypatch, line, message):
    monkeypatch.chdir(folder)
    assert message in rsjax("risk", *line.split()).refusal()
    assert not (folder / "risk.html").exists()


@pytest.mark.slow
def test_the_example_needs_no_arguments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = rsjax("risk", "--json").json()
    page = (tmp_path / "risk.html").read_text("utf-8")
    assert re.search("Switch to regime 1<.*with its jump of -", page)
    assert not found["warnings"]
    vega = found["totals"]["quote_vega"]["total"]
    assert found["vega"][-1]["Total"] == pytest.approx(vega, rel=1e-3)


@pytest.mark.slow
def test_a_fit_with_local_leverage_carries_a_book_of_every_method(shared, tmp_path):
    """The quoted option has Black's vega, and in plus out is that option, by grid and by paths."""
    chain = rs.read_chain(shared / "market" / "dax_2002-07-05.csv")
    fit = rs.calibrate(chain, "rs-merton", leverage="local", holdout=0)
    rs.save_fit(fit, tmp_path / "fit")
    quote = fit.quotes.iloc[45]
    terms = f"{quote.kind},{quote.strike},{float(quote.maturity)!r}"
    (tmp_path / "book.csv").write_text(
        "contract,kind,strike,maturity,barrier,knock,dates\n"
        f"european,{terms},,,\n"
        f"barrier,{terms},3600,down-and-in,\n"
        f"barrier,{terms},3600,down-and-out,\n"
        f"asian,{terms},,,1\n"
    )
    moves = "--spot-move", "0.1", "--vol-move", "0", "--horizon", "1w"
    options = *moves, "--paths", "10000", "--json", "--out", tmp_path
    found = rsjax("risk", tmp_path / "fit", tmp_path / "book.csv", *options).json()

    def black(vol):
        return rs.black(
            vol, quote.forward, quote.strike, quote.maturity, quote.discount, quote.kind
        )

    vega = float(black(quote.implied_vol + 1e-4) - black(quote.implied_vol - 1e-4)) / 2e-4
    assert found["totals"]["value"]["total"] == pytest.approx(3 * quote.model_price, rel=0.01)
    assert all(np.isfinite(row["profit"]) for row in found["scenarios"])
    assert found["totals"]["quote_vega"]["total"] == pytest.approx(3 * vega, rel=0.05)
