"""Leverage on real chains, at full size."""

import functools

import numpy as np
import pytest
from scipy.special import ndtr

import rsjax as rs
from tests.calibration.test_leverage_fits import separate_errors
from tests.cases import market_greeks

pytestmark = pytest.mark.slow
DAX, SPX = "dax_2002-07-05.csv", "cboe_spx_2022-06-10.csv"


@functools.cache
def fitted(path, model="rs-merton", leverage="local", **reading):
    return rs.calibrate(rs.read_chain(path, **reading), model, leverage=leverage)


def is_central(quotes):
    """From 2 to 98 delta, and a week on."""
    deviation = quotes["implied_vol"] * np.sqrt(quotes["maturity"])
    delta = ndtr(np.log(quotes["forward"] / quotes["strike"]) / deviation + deviation / 2)
    return (delta.between(0.02, 0.98) & (quotes["maturity"] > 6.99 / 365)).to_numpy()


def central_error(fit):
    return np.sqrt(np.mean(fit._errors[is_central(fit.quotes)] ** 2))


def misses(fit, quotes, method):
    """How far a method is from the fitted volatilities of some quotes, and its error, in points."""
    strike, maturity, forward, discount, kind = (
        quotes[name].to_numpy() for name in ("strike", "maturity", "forward", "discount", "kind")
    )
    price, error = rs.estimate(
        fit.model, rs.European(strike, maturity, kind), fit.chain.spot, method
    )
    vols = rs.implied_vol(
        np.stack([price, price + error]), forward, strike, maturity, discount, kind
    )
    return 100 * np.abs(vols[0] - quotes["model_vol"].to_numpy()), 100 * (vols[1] - vols[0])


@pytest.mark.parametrize(
    ("name", "share"),
    [
        (SPX, 0.99),
        ("cboe_spx_2020-03-20.dat", 0.99),
        ("yfinance_spx_2026-01-30.csv", 0.98),
        ("cboe_spx_2011-01-24.csv", 0.98),
        ("cboe_ndx_2022-02-04.csv.gz", 0.98),
        *((f"daily/spx_2019-05-0{day}.csv.gz", 0.98) for day in (3, 6, 7, 8, 9)),
    ],
)
def test_a_full_chain_is_fitted_inside_its_spread(shared, name, share):
    fit = fitted(shared / "market" / name)
    assert len(fit.quotes) == len(rs.read_chain(shared / "market" / name))
    assert fit.converged and fit.inside_spread >= share and central_error(fit) <= 0.35


@pytest.mark.parametrize("model", ["black-scholes", "rs-merton"])
def test_dax_is_fitted_within_a_fifth_of_a_point(shared, model):
    assert fitted(shared / "market" / DAX, model).rmse_vol <= 0.2


@pytest.mark.parametrize("name", [DAX, SPX])
def test_a_separate_solver_gives_the_fitted_volatilities(shared, name):
    assert np.abs(separate_errors(fitted(shared / "market" / name), nodes=700)).max() <= 0.1


@pytest.mark.parametrize("name", [DAX, SPX])
def test_every_method_gives_the_fitted_volatilities(shared, name):
    fit = fitted(shared / "market" / name)
    expiries = [rows for _, rows in fit.quotes.groupby("maturity")]
    for rows in (expiries[0], expiries[len(expiries) // 2], expiries[-1]):
        spread = rows.iloc[np.linspace(0, len(rows) - 1, 7).astype(int)]
        assert misses(fit, spread, None)[0].max() <= 0.02
        assert misses(fit, spread, rs.Grid())[0].max() <= 0.05
        missed, error = misses(fit, spread.iloc[2:5], rs.MonteCarlo())
        assert np.all(missed <= 0.15 + 2 * error)


def test_grid_and_monte_carlo_agree_on_a_barrier(shared):
    fit = fitted(shared / "market" / DAX)
    spot = fit.chain.spot
    option = rs.Barrier(spot, 0.5, barrier=0.9 * spot, knock="down-and-out")
    grid, paths = (rs.estimate(fit.model, option, spot, m) for m in (rs.Grid(), rs.MonteCarlo()))
    assert abs(grid.price - paths.price) <= 3 * paths.error + grid.error < 0.03 * grid.price


def test_gamma_is_smooth_in_the_spot(shared):
    fit = fitted(shared / "market" / SPX)
    spots = fit.chain.spot * np.linspace(0.99, 1.01, 9)
    found, _ = market_greeks(fit.model, rs.European(fit.chain.spot, 0.25), spots)
    gamma = np.asarray(found.gamma)
    assert gamma.min() > 0 and np.abs(np.diff(gamma, 2)).max() < 0.05 * gamma.mean()
    simpson = (gamma[:-2] + 4 * gamma[1:-1] + gamma[2:]) / 6
    np.testing.assert_allclose(np.gradient(found.delta, spots)[1:-1], simpson, rtol=5e-3)


def test_leverage_in_time_on_an_index_and_across_earnings(shared):
    assert central_error(fitted(shared / "market" / SPX, "rs-bates", "time")) <= 0.45
    ups = fitted(shared / "market/awkward/broker_ups.csv", "rs-bates", "time", date="2026-04-17")
    assert ups.rmse_vol <= 2.4 and central_error(ups) <= 2.4
