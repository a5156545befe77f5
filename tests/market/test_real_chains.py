import json

import numpy as np
import pandas as pd
import pytest

from rsjax import read_chain, read_chains
from rsjax.market.history.read import read_history
from tests.conftest import SHARED


@pytest.mark.parametrize(
    ("name", "date", "expiry", "forward", "vol"),
    [
        ("cboe_spx_2011-01-24.csv", "2011-01-24", "2011-03-18", 1287.52, 0.1489),
        pytest.param(
            "cboe_spx_2020-03-20.dat",
            "2020-03-20",
            "2020-06-30",
            2287.82,
            0.5085,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "cboe_spx_2022-06-10.csv",
            "2022-06-10",
            "2022-09-30",
            3912.23,
            0.2551,
            marks=pytest.mark.slow,
        ),
        ("yfinance_spx_2026-01-30.csv", "2026-01-30", "2026-03-31", 6966.14, 0.1454),
        ("deribit_btc_2026-08-01.json", "2026-08-01", "2026-09-25", 63075, None),
    ],
)
def test_the_forward_and_volatility(shared, name, date, expiry, forward, vol):
    chain = read_chain(shared / "market" / name)
    smile = chain.quotes[chain.quotes.expiry == expiry]
    assert str(chain.date) == date
    np.testing.assert_allclose(smile.forward, forward, rtol=1e-3)
    if vol:
        assert np.interp(forward, smile.strike, smile.implied_vol) == pytest.approx(vol, abs=0.005)
    assert chain.quotes.discount.is_monotonic_decreasing


def test_the_american_file_is_five_dates(shared):
    pending = read_chains(shared / "market" / "optionsdx_aapl_2016-01.csv")
    assert [entry.date.day for entry in pending] == [4, 5, 6, 7, 8]
    chain = pending[-1].read()
    assert any("converted to European" in note for note in chain.notes)
    assert chain.spot == 96.96
    assert chain.quotes.discount.between(0.96, 1).all()


def test_the_typed_grid_is_the_long_form(shared):
    given = pd.read_csv(shared / "market" / "dax_2002-07-05.csv")
    long = read_chain(shared / "market" / "dax_2002-07-05.csv").quotes
    grid = read_chain(
        shared / "market" / "dax_2002-07-05_grid.csv", spot=4468.17, rate=0.036
    ).quotes
    np.testing.assert_allclose(long[list(given)], given, rtol=1e-15)
    columns = ["maturity", "strike", "implied_vol"]
    np.testing.assert_allclose(grid[columns], long[columns], rtol=0, atol=1e-10)


TRUTHS = SHARED / "market" / "awkward" / "truths.json"
# Their layouts have small samples in `shapes.py`.
LARGE = (
    *("ameritrade_msft.json", "barchart_es.csv", "barchart_spy.csv", "bloomberg_hsi.xlsx"),
    *("broker_ups.csv", "datashop_vix.csv", "thinkorswim_spy.csv"),
)


@pytest.mark.parametrize(
    "truth",
    [
        pytest.param(truth, id=truth["file"], marks=[pytest.mark.slow] * (truth["file"] in LARGE))
        for truth in (json.loads(TRUTHS.read_text()) if TRUTHS.exists() else [{"file": "absent"}])
    ],
)
def test_the_awkward_files(shared, truth):
    folder = shared / "market" / "awkward"
    if "refusal" in truth:
        with pytest.raises(ValueError, match=truth["refusal"]):
            read_chain(folder / truth["file"], **truth["options"])
        return
    chain = read_chain(folder / truth["file"], **truth["options"])
    quotes = chain.quotes
    maturity = quotes.maturity[(quotes.maturity - truth["maturity"]).abs().idxmin()]
    smile = quotes[quotes.maturity == maturity]
    assert maturity == pytest.approx(truth["maturity"], rel=0.03)
    np.testing.assert_allclose(smile.forward, truth["forward"], rtol=truth.get("within", 1e-3))
    vol = np.interp(truth["forward"], smile.strike, smile.implied_vol)
    assert vol == pytest.approx(truth["vol"], rel=0.03)
    assert truth.get("note", "") in " ".join(chain.notes)


def test_the_spot_under_another_name(shared):
    assert read_chain(shared / "market/awkward/made_price_of_underlying.csv").spot == 5000


@pytest.mark.parametrize("ticker", ["AAA", "BBB"])
def test_the_history_in_long_form(shared, ticker):
    path = shared / "market/awkward/made_history_long_form.csv"
    prices = pd.read_csv(path).query("symbol == @ticker").close
    assert read_history(path, column=ticker).prices.tolist() == prices.tolist()[1:]
