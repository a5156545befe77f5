"""Hedges in markets whose moves are known."""

import dataclasses
import functools
import re

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.hedging.europeans import Options
from rsjax.market.dynamics import Moves
from rsjax.market.smiles import Smiles
from tests.calibration.markets import heston_chain, refitted_value
from tests.command import rsjax

PUT = rs.European(230.0, 0.7, "put")


@functools.cache
def fit():
    return rs.calibrate(heston_chain(), "heston")


@functools.cache
def chains():
    return rs.synthetic_chains(60, noise=0.0002)


def test_hedge_delta_is_what_moving_the_spot_and_the_quotes_and_fitting_again_gives():
    chain, found = heston_chain(), rs.quote_greeks(fit(), PUT)
    by_spot = Moves.of(chain, None).of_quotes[0]
    up, down = (refitted_value(chain, fit().model, PUT, x * by_spot, x) for x in (0.5, -0.5))
    assert found["hedge_delta"].item() == pytest.approx(up - down, rel=2e-3)
    assert found["hedge_delta"].item() < found["sticky_strike_delta"].item() < found["delta"].item()
    assert "skew" in found.attrs["notes"][0]


def test_with_one_chain_a_quote_moves_by_half_of_its_skew():
    strike = 100 * np.exp(np.linspace(-0.3, 0.3, 13))
    table = pd.DataFrame(
        {"maturity": 0.5, "strike": strike, "implied_vol": 0.2 - 0.3 * np.log(strike / 100)}
    )
    chain = rs.read_chain(table, spot=100, rate=0.0, dividend=0.0)
    np.testing.assert_allclose(Moves.of(chain, None).of_quotes[0], -0.15 / 100, rtol=1e-6)


def test_dynamics_learn_a_known_response_and_are_saved(tmp_path):
    """Every volatility falls by 0.8 points when the spot rises by 1%."""
    base, returns = (
        rs.synthetic_chain(rs.Model(rs.BlackScholes(0.2)), noise=0),
        [0, 1, -2, 1.5, -1, 2, 1],
    )
    spots, days = (
        100 * np.cumprod(1 + np.array(returns) / 100),
        pd.bdate_range("2024-03-04", periods=7),
    )
    vols = 0.2 - 0.008 * np.cumsum(returns)
    moved = [
        dataclasses.replace(
            base,
            spot=spot,
            date=day.date(),
            quotes=base.quotes.assign(implied_vol=vol, forward=spot),
        )
        for spot, vol, day in zip(spots, vols, days, strict=True)
    ]
    dynamics = rs.fit_dynamics(moved[::-1])
    np.testing.assert_allclose(dynamics.table(), -0.8, rtol=1e-9)
    dynamics.save(tmp_path / "d.json")
    assert vars(rs.Dynamics.load(tmp_path / "d.json")).keys() == vars(dynamics).keys()
    np.testing.assert_array_equal(
        rs.Dynamics.load(tmp_path / "d.json").covariance, dynamics.covariance
    )
    (tmp_path / "d.json").write_text('{"beta": [1]}')
    with pytest.raises(ValueError, match="not a file that"):
        rs.Dynamics.load(tmp_path / "d.json")
    with pytest.raises(ValueError, match="at least 5 moves"):
        rs.fit_dynamics(moved[:3])
    with pytest.raises(ValueError, match="repeats 2024-03-04"):
        rs.fit_dynamics([moved[0], *moved])


def test_a_trade_is_its_own_best_hedge_and_the_underlying_alone_takes_off_hedge_delta():
    own = rs.hedge(fit(), PUT, rs.European([230.0, 280.0], [0.7, 0.2], "put"))
    np.testing.assert_allclose([*own.quantities, own.underlying], [-1, 0, 0], atol=1e-3)
    assert own.risk_after < 1e-3 * own.risk_before and own.book.quantities[0] == own.quantities[0]
    alone = rs.hedge(fit(), PUT, count=0)
    assert alone.underlying == pytest.approx(-rs.quote_greeks(fit(), PUT)["hedge_delta"].item())
    assert alone.risk_after == alone.risk_with_delta and not len(alone.book)


def test_a_european_takes_a_shock_as_the_market_marks_it():
    """Against marking it again: with each shock alone, and with the spot up and down."""
    chain, options = heston_chain(), Options(np.array([230.0]), np.array([240 / 365]), -1.0)
    moves = Moves.of(chain, None)

    def value(by_spot, vols):
        scale, quotes = 1 + by_spot / chain.spot, chain.quotes
        quotes = quotes.assign(
            implied_vol=quotes["implied_vol"] + vols + by_spot * moves.of_quotes[0],
            forward=quotes["forward"] * scale,
        )
        moved = dataclasses.replace(chain, spot=chain.spot * scale, quotes=quotes)
        return options.black(Smiles.of(moved)).price.item()

    square, level = options.shocks(moves)[0, :2]
    gamma, vols = value(1, 0) - 2 * value(0, 0) + value(-1, 0), moves.of_quotes[1][1]
    assert square == pytest.approx(gamma / 2 * moves.squares[0], rel=0.01)
    assert level == pytest.approx((value(0, vols) - value(0, -vols)) / 2, rel=0.02)


def test_listed_options_are_picked_for_their_spreads():
    chain = heston_chain()
    is_wide = np.isclose(chain.quotes["maturity"], 240 / 365)
    assert 240 / 365 in rs.hedge(fit(), PUT, count=1).book.table()["maturity"].to_list()
    half = np.where(is_wide, 2.0, 0.01)
    quotes = chain.quotes.assign(bid=chain.quotes["price"] - half, ask=chain.quotes["price"] + half)
    found = rs.hedge(rs.calibrate(dataclasses.replace(chain, quotes=quotes), "heston"), PUT)
    assert (
        1 <= len(found.quantities) <= 3
        and 240 / 365 not in found.book.table()["maturity"].to_list()
    )
    assert found.cost == pytest.approx(0.01 * np.abs(found.quantities).sum())
    assert found.risk_after < found.risk_with_delta / 3


def test_the_page_has_the_same_hedge_and_leads_with_its_delta(tmp_path):
    trades = {"contract": ["european", "variance-swap"], "kind": ["put", ""], "strike": [230, 0.04]}
    book = rs.read_book(pd.DataFrame(trades | {"maturity": 0.7, "quantity": [2, -300]}))
    small = {"spot_moves": 0, "vol_moves": 0, "horizons": 0, "only": ["delta", "gamma"]}
    dynamics = rs.fit_dynamics(chains()[:9])
    risk = rs.book_risk(fit(), book, dynamics=dynamics, **small)
    alone = rs.hedge(fit(), book, dynamics=dynamics)
    np.testing.assert_allclose(risk.hedge.quantities, alone.quantities, rtol=1e-4)
    assert risk.hedge.underlying == pytest.approx(alone.underlying, abs=1e-5)
    rs.write_report(risk, tmp_path / "risk.html")
    page = (tmp_path / "risk.html").read_text("utf-8")
    assert (
        page.index("hedge delta, for 1%")
        < page.index("model&#39;s delta")
        < page.index("<h2>Hedge")
    )
    assert len(re.findall("<th>(?:Put|Call), strike", page)) == len(alone.quantities)


@functools.cache
def tried():
    return rs.backtest(chains(), "heston", start=chains()[30].date)


def test_under_heston_the_rules_rank_as_theory_has_them():
    """The least variance leaves 1 - rho^2 of the volatility's risk, and options take the rest."""
    share = tried().table()["share"]
    deltas = share[["hedge_delta", "with_dynamics"]]  # So few days cannot tell these apart.
    assert share["with_options"] < 0.02 and deltas.max() < 1 < share["delta"]


def test_a_back_test_uses_nothing_from_a_later_date():
    shorter = rs.backtest(chains()[:34], "heston", start=chains()[30].date).errors
    assert len(shorter) == 150
    pd.testing.assert_frame_equal(shorter, tried().errors[:150])


def test_a_book_is_rolled_and_its_expiry_is_no_error():
    book = pd.DataFrame(
        {"kind": "put", "strike": [200, 100], "maturity": [2 / 365, 0.5], "quantity": [1, 0]}
    )
    errors = rs.backtest(chains()[:5], "heston", book, start=chains()[0].date).errors
    assert len(errors) == 4 and errors["black"].abs().max() < 1e-3


def test_the_command_writes_the_page(tmp_path):
    table = pd.concat(x.quotes.assign(date=x.date).drop(columns="expiry") for x in chains()[:6])
    table[["date", "spot", "maturity", "strike", "forward", "discount", "implied_vol"]].to_csv(
        tmp_path / "days.csv", index=False
    )
    line = "backtest", tmp_path / "days.csv", "--model", "heston", "--out", tmp_path
    found = rsjax(*line, "--json").json()
    assert found["rules"]["black"]["share"] == 1 and len(found["fits"]) == 5
    assert "Hull and White" in (tmp_path / "backtest.html").read_text("utf-8")
    assert "needs a date from 2030-01-01" in rsjax(*line, "--from", "2030-01-01").refusal()
