"""A column of one date, or of one price near the forwards, is used or named."""

import numpy as np
import pandas as pd
import pytest

from rsjax import read_chain, read_chains
from tests.market.samples import DAY, RATE, SPOT, assert_recovers, out_of_the_money
from tests.market.shapes import ALL, CURVES, DATED, ONE

PRICES = ALL[["expiry", "strike", "kind", "bid", "ask"]]
VOLS = out_of_the_money(ALL)[["expiry", "strike", "vol"]]
FORWARDS = out_of_the_money(ALL).forward


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("Effective Date", "03/13/2024"),
        ("Handelstag", "13.03.2024"),
        ("交易日期", "2024年3月13日"),
        ("COB", 20240313),
        ("Run Date", 45364),
        ("when", f"{DAY} 16:00"),
    ],
)
def test_one_date_before_the_expiries_is_that_of_the_quotes(name, cell):
    chain = read_chain(PRICES.assign(**{name: cell}))
    assert_recovers(chain, ALL)
    assert chain.date == DAY and f"dated by {name!r}" in str(chain)


def test_a_column_of_one_date_comes_before_the_last_trade():
    trades = np.where(PRICES.strike == 4000, "2024-03-14", "2024-03-12")
    frame = PRICES.assign(last_trade_date=trades, Stichtag=DAY)
    assert_recovers(read_chain(frame, exercise="european"), ALL)


@pytest.mark.parametrize(
    ("frame", "name"),
    [
        (PRICES.assign(ex_dividend="2024-03-20"), "ex_dividend"),
        (PRICES.assign(Stichtag=DAY, Emission="2024-01-02"), "Stichtag"),
        (PRICES.assign(Zahltag="2024-07-01"), "Zahltag"),
        (PRICES.loc[ONE.index].assign(Handelsende="2024-06-27"), "Handelsende"),
    ],
)
def test_a_date_of_unclear_meaning_is_named(frame, name):
    with pytest.raises(ValueError, match=f"no quote date.*--column date={name}"):
        read_chain(frame)
    chain = read_chain(frame, date="2024-03-12")
    assert f"--column date={name}" in str(chain) and str(chain.date) == "2024-03-12"


def test_dates_under_which_the_contracts_come_again_are_days():
    frame = pd.concat([VOLS.assign(Tag=DAY), VOLS.assign(Tag="2024-03-12", vol=VOLS.vol + 0.01)])
    before, today = read_chains(frame, **CURVES)
    assert (str(before.date), today.date) == ("2024-03-12", DAY)
    assert_recovers(today.read(), ALL)


@pytest.mark.parametrize("name", ["Price of Underlying", "Basiswertkurs", "标的价格", "Close"])
def test_one_price_that_the_quotes_confirm_is_the_spot(name):
    chain = read_chain(PRICES.assign(**{name: SPOT, "Contract size": 100}), **DATED)
    assert chain.spot == SPOT and f"{name!r} is read as the spot" in str(chain)


@pytest.mark.parametrize(
    "columns",
    [
        {"Prev Close": 4010.0},
        {"Kurs": 4200.0},
        {"Kurs": SPOT, "Vortag": 4011.0},
        {"Termin": ALL.forward},
    ],
)
def test_other_prices_near_the_forwards_are_named(columns):
    chain = read_chain(PRICES.assign(**columns), **DATED)
    assert_recovers(chain, ALL)
    assert chain.spot == read_chain(PRICES, **DATED).spot
    assert all(f"{name!r} (" in str(chain) for name in columns)


def test_a_name_that_hints_at_the_forward_will_do_without_pairs():
    assert_recovers(read_chain(VOLS.assign(synthFwdPx=FORWARDS), **DATED, rate=RATE), ALL)


@pytest.mark.parametrize(("role", "cells"), [("forward", FORWARDS), ("spot", SPOT)])
def test_a_price_that_nothing_confirms_is_refused_with_its_mapping(role, cells):
    frame = VOLS.assign(Цена=cells)
    with pytest.raises(ValueError, match=f"columns={{'{role}': 'Цена'}}"):
        read_chain(frame, **DATED)
    curves = {"rate": RATE} if role == "forward" else CURVES | {"spot": None}
    assert_recovers(read_chain(frame, **DATED, **curves, columns={role: "Цена"}), ALL)


def test_a_column_beside_a_grid_is_named_too():
    grid = pd.DataFrame(
        {"Tenor": ["3M", "1Y"], 90: 0.24, 100: 0.2, 110: 0.18, "Termin": [101, 103]}
    )
    with pytest.raises(ValueError, match="--column forward=Termin"):
        read_chain(grid)
    assert set(read_chain(grid, columns={"forward": "Termin"}).quotes.forward) == {101, 103}
