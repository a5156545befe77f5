"""In a flat market, each cause is a difference of Black's formula."""

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from tests.command import rsjax

CAUSES = ["time", "spot", "volatility", "rates", "model", "unexplained"]
BOOK = {"id": ["<b>", "b"], "kind": ["put", "call"], "strike": [95, 99], "quantity": [10, -2]}
BOOK |= {"expiry": ["2024-09-02", "2024-03-05"]}


def flat(date, spot, vol, rate):
    strike, maturity = (x.ravel() for x in np.meshgrid([70, 85, 100, 115, 140], [0.25, 0.5, 1]))
    table = pd.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vol})
    return rs.calibrate(
        rs.read_chain(table, spot=spot, rate=rate, dividend=0.0, date=date), "black-scholes"
    )


def put(days, spot, vol, rate):
    discount = np.exp(-rate * days / 365)
    return 10 * float(rs.black(vol, spot / discount, 95, days / 365, discount, "put"))


@pytest.fixture(scope="module")
def fits():
    return flat("2024-03-04", 100, 0.2, 0.03), flat("2024-03-06", 97, 0.23, 0.04)


def test_each_cause_is_its_own_step(fits):
    rows = rs.explain(*fits, pd.DataFrame(BOOK), {"2024-03-05": 103})
    states = [
        (182, 100, 0.2, 0.03),
        (180, 100, 0.2, 0.03),
        (180, 97, 0.2, 0.03),
        (180, 97, 0.23, 0.03),
        (180, 97, 0.23, 0.04),
    ]
    steps = np.diff([put(*state) for state in states])
    np.testing.assert_allclose(rows.loc[0, CAUSES].astype(float), [*steps, 0, 0], atol=2e-3)
    np.testing.assert_allclose(rows[CAUSES].sum(axis=1), rows["total"], atol=1e-12)
    expired = rows.iloc[1]
    assert (expired["cash"], expired["value_after"], expired["volatility"]) == (-8, 0, 0)
    assert expired["spot"] == pytest.approx(-2 * (4 - 1))


def test_a_later_model_that_the_quotes_do_not_call_for_is_put_down_to_the_model(fits):
    held = rs.calibrate(fits[1].chain, "black-scholes", fix={"sigma": 0.25})
    row = rs.explain(fits[0], held, pd.DataFrame(BOOK)[:1]).iloc[0]
    assert row["model"] == pytest.approx(
        put(180, 97, 0.25, 0.04) - put(180, 97, 0.23, 0.04), abs=2e-3
    )


def test_a_fit_beside_itself_explains_nothing(fits):
    assert not rs.explain(fits[0], fits[0], rs.European(100, 0.5))[[*CAUSES, "total"]].any(
        axis=None
    )


def test_the_command_asks_for_the_closes_and_writes_the_page(fits, tmp_path):
    monday, wednesday, book, closes = (tmp_path / x for x in ("a", "b", "book.csv", "closes.csv"))
    for fit, folder in zip(fits, (monday, wednesday), strict=True):
        rs.save_fit(fit, folder)
    pd.DataFrame(BOOK).to_csv(book, index=False)
    closes.write_text("date;close\n05.03.2024;103,0\n15.03.2024;90,5\n")
    line = "explain", monday, wednesday, book, "--out", tmp_path
    assert (
        "row 3: it needs the close of 2024-03-05, so give the closes with --prices"
        in rsjax(*line).refusal()
    )
    found = rsjax(*line, "--prices", closes, "--json").json()
    assert [row["cash"] for row in found["rows"]] == [0, -8]
    page = (tmp_path / "explain.html").read_text("utf-8")
    assert "&lt;b&gt;" in page and "Unexplained" in page
    assert (
        "earlier fit first"
        in rsjax(
            "explain", wednesday, monday, book, "--prices", closes, "--out", tmp_path
        ).refusal()
    )
