"""Fits of leverage to small markets whose truth is known."""

import dataclasses
import functools
import json

import jax
import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.calibration.leverage import leverage_objective
from tests import markov_chain
from tests.calibration.markets import SPOT, heston_chain, heston_quotes, repriced_errors
from tests.command import rsjax

STALE = 22


@functools.cache
def dupire():
    return rs.calibrate(heston_chain(), "black-scholes", leverage="local")


def with_spread(vols, half=0.002):
    chain = heston_chain()
    names = "forward", "strike", "maturity", "discount", "kind"
    terms = (chain.quotes[name].to_numpy() for name in names)
    bid, price, ask = np.asarray(rs.black(vols + np.array([[-half], [0], [half]]), *terms))
    quotes = chain.quotes.assign(implied_vol=vols, bid=bid, price=price, ask=ask)
    return dataclasses.replace(chain, quotes=quotes)


def separate_errors(fit, **mesh):
    """The separate solver's volatilities less the fitted ones, in points."""
    strike, maturity, forward, discount = (
        fit.quotes[name].to_numpy() for name in ("strike", "maturity", "forward", "discount")
    )
    calls = markov_chain.prices(fit.model, strike, maturity, fit.chain.spot, **mesh)
    vols = rs.implied_vol(calls, forward, strike, maturity, discount)
    return 100 * (np.asarray(vols) - fit.quotes["model_vol"].to_numpy())


def test_dupires_model_fits_a_heston_surface_and_other_solvers_agree():
    fit = dupire()
    assert fit.converged and fit.rmse_vol < 0.02 and fit.without_leverage.rmse_vol > 3
    assert fit.rmse_vol < fit.held_out_rmse_vol < 0.25
    np.testing.assert_allclose(repriced_errors(fit.model, fit.quotes, SPOT), fit._errors, atol=1e-6)
    assert np.abs(separate_errors(fit)).max() < 0.02


def test_between_and_beyond_the_quotes_the_leverage_is_smooth():
    spots = SPOT * np.exp(np.linspace(-3, 3, 1201))
    logs = np.log(dupire().model.leverage(np.array([[0.01], [0.3], [1.5], [30]]), spots))
    assert np.abs(logs).max() < 1.5 and np.abs(np.diff(logs, 2)).max() < 0.02


def test_a_stale_quote_does_not_bend_the_leverage():
    vols = heston_quotes()["implied_vol"].to_numpy()
    moved = vols + 0.03 * (np.arange(vols.size) == STALE)
    clean, stale = (
        rs.calibrate(with_spread(x), "black-scholes", leverage="local", holdout=0)
        for x in (vols, moved)
    )
    assert clean.inside_spread == 1 and stale.inside_spread == 1 - 1 / vols.size
    ratio = stale.model.leverage.values * stale.model.diffusion.sigma
    ratio /= clean.model.leverage.values * clean.model.diffusion.sigma
    assert np.abs(np.log(ratio)).max() < 0.2


def test_expiries_that_are_hours_apart_and_disagree_make_no_spike():
    quotes = heston_quotes().copy()
    third, fourth = (quotes["maturity"] == days / 365 for days in (120, 240))
    quotes.loc[fourth] = quotes[third].to_numpy()
    quotes.loc[fourth, "maturity"] += 6.5 / 24 / 365
    quotes.loc[fourth, "implied_vol"] -= 0.001  # A calendar arbitrage.
    fit = rs.calibrate(rs.read_chain(quotes), "black-scholes", leverage="local", holdout=0)
    logs = np.log(fit.model.leverage.values)
    assert np.abs(logs[3] - logs[2]).max() < 0.7 and fit.max_error_vol < 0.1


def test_leverage_in_time_recovers_a_term_structure():
    quotes = heston_quotes()
    times = np.unique(quotes["maturity"])
    forward_vols = np.array([0.3, 0.2, 0.45, 0.22, 0.25, 0.18])
    vols = np.sqrt(np.cumsum(forward_vols**2 * np.diff(times, prepend=0)) / times)
    chain = rs.read_chain(quotes.assign(implied_vol=np.repeat(vols, 9)))
    fit = rs.calibrate(chain, "black-scholes", leverage="time")
    np.testing.assert_allclose(
        fit.model.leverage.values * fit.model.diffusion.sigma, forward_vols, 2e-3
    )
    assert fit.held_out_rmse_vol < 0.02 and not fit.warnings


def test_the_command_saves_a_fit_that_opens_and_starts_another(tmp_path):
    heston_quotes().to_csv(file := tmp_path / "chain.csv", index=False)
    out = tmp_path / "fit"
    line = "calibrate", file, "--model", "black-scholes", "--leverage", "local", "--json"
    summary = rsjax(*line, "--out", out).json()
    assert summary["leverage"]["kind"] == "local" and summary["leverage"]["rmse_vol_without"] > 3
    page = (out / "report.html").read_text("utf-8")
    assert all(x in page for x in ("<h2>Leverage", "without leverage", "The leverage function"))
    opened = rs.load_fit(out)
    assert opened.bic == pytest.approx(summary["bic"]) and opened._unknowns() > 20
    again = rs.calibrate(opened.chain, opened.model)
    np.testing.assert_allclose(again.model.leverage.values, opened.model.leverage.values, 1e-2)


def test_comparisons_and_batches_take_leverage_and_a_batch_tells_it_apart(tmp_path):
    days = [heston_chain(day=day) for day in (4, 5)]
    fits = rs.compare_models(days[0], ["black-scholes"], leverage="local")
    assert fits.best.rmse_vol < 0.02 and fits.table()["leverage"].to_list() == ["local"]
    assert rs.calibrate_batch(days, "black-scholes", out=tmp_path)["rmse_vol"].min() > 3
    table = rs.calibrate_batch(days, "black-scholes", out=tmp_path, leverage="local")
    assert table["rmse_vol"].max() < 0.02 and table["leverage"].to_list() == ["local"] * 2
    assert "leverage" in json.loads((tmp_path / "2024-03-05" / "model.json").read_text())


@pytest.mark.parametrize(
    ("model", "leverage", "words"),
    [
        ("heston", "local", "heston cannot take this leverage: .* random variance"),
        ("vg", "local", "VarianceGamma jumps"),
        ("rs-hybrid", "time", "one number each"),
        ("merton", "spot", "leverage must be"),
        ("merton", True, "leverage must be"),
    ],
)
def test_what_cannot_be_fitted_is_refused_before_any_work(model, leverage, words):
    with pytest.raises(ValueError, match=words):
        rs.calibrate("no such file", model, leverage=leverage)


def test_too_many_expiries_are_refused():
    table = {"maturity": np.linspace(0.1, 2, 151), "strike": 100.0, "implied_vol": 0.2}
    chain = rs.read_chain(pd.DataFrame(table), spot=100.0, rate=0.0)
    with pytest.raises(ValueError, match="151 expiries, and local leverage takes at most"):
        rs.calibrate(chain, "black-scholes", leverage="local")


def test_plots_draw_the_leverage_and_refuse_to_guess_a_spot():
    assert len(rs.plot.leverage(dupire()).collections) == 1
    with pytest.raises(ValueError, match="depend on the spot"):
        rs.plot.surface(dupire().model)
    with pytest.raises(ValueError, match="one without"):
        rs.plot.leverage(dupire().without_leverage)


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        ("black-scholes", "local"),
        pytest.param("rs-merton", "local", marks=pytest.mark.slow),
        pytest.param("heston", "time", marks=pytest.mark.slow),
    ],
)
def test_the_fit_is_a_minimum_of_the_stated_objective(model, kind):
    """The pure function is the plain twin of the cost and the Jacobian that the descent uses."""
    chain = heston_chain(noise=0.001)
    if model != "black-scholes":
        chain = dataclasses.replace(chain, cash_dividends=rs.CashDividends([0.1, 0.8], [3, 4]))
    fit = rs.calibrate(chain, model, leverage=kind)
    np.testing.assert_allclose(repriced_errors(fit.model, fit.quotes, SPOT), fit._errors, atol=1e-3)
    objective = leverage_objective(fit._problem, fit.model)
    given = objective.base, objective.vols, objective.spot
    both = jax.jit(jax.value_and_grad(lambda own, x: own.cost(x, *given), argnums=1))
    cost, normal = objective.quadratic()
    value, gradient = both(objective, objective.point)
    np.testing.assert_allclose(value, cost, rtol=1e-5)
    free = (objective.point > objective.lower) & (objective.point < objective.upper)
    gain = gradient[free] @ np.linalg.solve(normal[np.ix_(free, free)], gradient[free]) / 4
    assert gain < 2e-3 * cost

    away = objective.point + 0.05 * np.random.default_rng(0).standard_normal(free.size) * free
    expected = both(objective, away)[1]
    found = 2 * np.asarray(objective.at(away).state.quadratic.gradient)[: free.size]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
