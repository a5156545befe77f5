"""Series here have 1,025 to 2,048 returns, so that they share compiled programs."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import rsjax as rs
from rsjax.estimation.parameters import generator_of

TRUTH = {
    "mu": np.array([0.0008, -0.001]),
    "sigma": np.array([0.006, 0.018]),
    "transition": np.array([[0.985, 0.015], [0.03, 0.97]]),
    "intensity": np.array([0.06, 0.06]),
    "jump_mean": np.array([-0.02, -0.02]),
    "jump_std": np.array([0.04, 0.04]),
}
WITHOUT_JUMPS = {name: TRUTH[name] for name in ("mu", "sigma", "transition")}


def simulate(truth, seed, count=2000):
    random, regimes = np.random.default_rng(seed), [0]
    thresholds = np.cumsum(truth["transition"], axis=1)
    for uniform in random.random(count - 1):
        regimes.append(np.searchsorted(thresholds[regimes[-1]], uniform))
    returns = random.normal(truth["mu"][regimes], truth["sigma"][regimes])
    if "intensity" in truth:
        n = random.poisson(truth["intensity"][regimes])
        returns += random.normal(
            n * truth["jump_mean"][regimes], n**0.5 * truth["jump_std"][regimes]
        )
    return returns


def plain_log_likelihood(parameters, returns):
    """The paper's recursion as printed, with 150 terms of the Poisson sum."""
    n = np.arange(150)[:, None, None]
    mean = parameters["mu"] + n * parameters["jump_mean"]
    std = np.sqrt(parameters["sigma"] ** 2 + n * parameters["jump_std"] ** 2)
    weights = stats.poisson.pmf(n, parameters["intensity"])
    transition, total = parameters["transition"], 0.0
    belief = np.linalg.matrix_power(transition, 2**16)[0]
    for density in (weights * stats.norm.pdf(np.asarray(returns)[:, None], mean, std)).sum(axis=0):
        joint = belief @ transition * density
        belief, total = joint / joint.sum(), total + np.log(joint.sum())
    return total


@pytest.fixture(scope="module")
def comparison():
    prices = 100 * np.exp(np.cumsum(simulate(TRUTH, 0)))
    return rs.compare_returns(pd.Series(prices, pd.bdate_range("2010-01-04", periods=2000)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "count", "highest"),
    [
        ("yahoo_sp500.csv", 1973, [6269.34, 6125.89, 6321.09, 6337.89]),
        ("yahoo_dax.csv", 1996, [6020.90, 5933.28, 6049.85, 6076.84]),
        ("investing_ftse100.csv", 1978, [6318.61, 6174.81, 6339.68, 6368.59]),
    ],
)
def test_index_histories_reach_the_highest_known_likelihoods(shared, file, count, highest):
    fits = rs.compare_returns(shared / "market" / file, start="2003-07-01", end="2011-05-02")
    assert list(fits) == ["rs", "lnj", "rsj1", "rsj2"]
    for fit, expected in zip(fits.values(), highest, strict=True):
        assert (fit.observations, fit.converged) == (count, True)
        assert fit.log_likelihood == pytest.approx(expected, abs=0.02)
        if fit.model != "rs":
            plain = plain_log_likelihood(fit.parameters, fit.returns)
            assert fit.log_likelihood == pytest.approx(plain, abs=1e-7)


@pytest.mark.slow
def test_october_1987(shared):
    file = shared / "market" / "yahoo_sp500.csv"
    fit = rs.fit_returns(file, "rsj2", start="1984", end="1990")
    assert fit.converged and fit.smoothed.loc["1987-10-19", 1] > 0.99
    plain = plain_log_likelihood(fit.parameters, fit.returns)
    assert fit.log_likelihood == pytest.approx(plain, abs=1e-7)


def test_rs_matches_statsmodels():
    sm = pytest.importorskip("statsmodels.tsa.regime_switching.markov_regression")
    returns = simulate(WITHOUT_JUMPS, 1)
    fit = rs.fit_returns(returns, "rs", returns="log")
    peer = sm.MarkovRegression(100 * returns, 2, switching_variance=True).fit(gtol=1e-9)
    assert peer.params[4] < peer.params[5]

    shift = len(returns) * np.log(100)
    assert fit.log_likelihood == pytest.approx(peer.llf + shift, abs=1e-6)
    assert [fit.aic, fit.bic] == pytest.approx([peer.aic - 2 * shift, peer.bic - 2 * shift])
    values, errors = fit.parameters, fit.standard_errors
    ours = np.r_[values.transition[:, 0], 100 * values.mu, (100 * values.sigma) ** 2]
    np.testing.assert_allclose(ours, peer.params, rtol=1e-4)
    ours = np.r_[errors.transition[:, 0], 100 * errors.mu, 2e4 * values.sigma * errors.sigma]
    np.testing.assert_allclose(ours, peer.bse, rtol=1e-3)
    np.testing.assert_allclose(fit.smoothed, peer.smoothed_marginal_probabilities, atol=1e-5)
    np.testing.assert_allclose(fit.filtered, peer.filtered_marginal_probabilities, atol=1e-5)
    np.testing.assert_allclose(fit.durations, peer.expected_durations, rtol=1e-4)

    later = simulate(WITHOUT_JUMPS, 2, 1500)
    held = sm.MarkovRegression(100 * later, 2, switching_variance=True).filter(peer.params)
    found = fit.filter(100 * np.exp(np.r_[0, later].cumsum()))
    np.testing.assert_allclose(found, held.filtered_marginal_probabilities, atol=1e-4)


def test_filtering_the_fitted_history_gives_the_fits_own_probabilities(comparison):
    for fit in comparison.values():
        pd.testing.assert_frame_equal(fit.filter(fit.returns, returns="log"), fit.filtered)
    weekly = pd.Series(np.arange(100.0, 130), pd.date_range("2024-01-05", periods=30, freq="W-FRI"))
    with pytest.raises(ValueError, match="52 returns a year, but the parameters are for 252"):
        fit.filter(weekly)


def z_scores(fit, truth):
    errors = fit.standard_errors
    return np.concatenate([((fit.parameters[k] - truth[k]) / errors[k]).ravel() for k in truth])


def test_standard_errors_have_the_size_of_the_errors():
    fits = [rs.fit_returns(simulate(WITHOUT_JUMPS, seed), returns="log") for seed in range(40)]
    scores = np.array([z_scores(fit, WITHOUT_JUMPS) for fit in fits])
    assert 0.85 < scores.std() < 1.15 and 0.9 < np.mean(np.abs(scores) < 1.96) < 0.99


def test_simulated_jumps_are_recovered_and_their_model_is_chosen(comparison):
    assert comparison.best.model == "rsj1"
    assert comparison.best.standard_errors_valid
    assert np.abs(z_scores(comparison.best, TRUTH)).max() < 3
    criteria = comparison.criteria()
    assert criteria.free_parameters.tolist() == [6, 5, 9, 12]
    value = criteria.log_likelihood
    assert value["rsj2"] >= value["rsj1"] >= max(value["rs"], value["lnj"])


@pytest.mark.slow
def test_jumps_by_regime_are_recovered_from_a_long_series():
    truth = TRUTH | {"intensity": np.array([0.03, 0.2]), "jump_std": np.array([0.02, 0.05])}
    fit = rs.fit_returns(simulate(truth, 0, 8000), "rsj2", returns="log", starts=8)
    assert np.abs(z_scores(fit, truth)).max() < 3.7


@pytest.mark.slow
def test_three_regimes_are_recovered():
    truth = {
        "mu": np.array([0.001, 0, -0.002]),
        "sigma": np.array([0.004, 0.01, 0.03]),
        "transition": np.array([[0.97, 0.02, 0.01], [0.02, 0.96, 0.02], [0.02, 0.04, 0.94]]),
    }
    fit = rs.fit_returns(simulate(truth, 0, 8000), regimes=3, returns="log")
    assert np.abs(z_scores(fit, truth)).max() < 3.5


@pytest.mark.slow
def test_the_poisson_sum_lengthens_for_frequent_jumps():
    truth = TRUTH | {"intensity": np.full(2, 8.0), "jump_std": np.full(2, 0.0005)}
    truth |= {"sigma": np.full(2, 0.002), "jump_mean": np.full(2, -0.004)}
    fit = rs.fit_returns(simulate(truth, 0), "lnj", returns="log")
    assert fit.parameters.intensity[0] > 5
    plain = plain_log_likelihood(fit.parameters, fit.returns)
    assert fit.log_likelihood == pytest.approx(plain, abs=1e-7)


def test_an_error_that_means_nothing_is_flagged():
    returns = simulate(WITHOUT_JUMPS, 2)
    returns[500:900] = 0
    fit = rs.fit_returns(returns, returns="log")
    assert fit.parameters.sigma[0] == pytest.approx(0.001, rel=1e-6)
    assert np.isnan(fit.standard_errors.sigma).tolist() == [True, False]
    assert not fit.standard_errors_valid
    assert "floor of 0.001" in repr(fit) and "20% of the returns are exactly zero" in repr(fit)
    assert (
        json.loads(json.dumps(fit.to_dict(), allow_nan=False))["standard_errors"]["sigma"][0]
        is None
    )
    weekly = rs.fit_returns(returns, returns="log", periods_per_year=52)
    assert weekly.parameters.sigma[0] == pytest.approx(0.001 * (252 / 52) ** 0.5, rel=1e-6)


def test_the_fit_does_not_depend_on_units_or_on_the_precision_setting():
    returns = simulate(WITHOUT_JUMPS, 3)
    fit = rs.fit_returns(returns, returns="log")
    with jax.enable_x64(False):
        small = rs.fit_returns(returns / 1000, returns="log", sigma_floor=1e-6)
    np.testing.assert_allclose(small.parameters.sigma * 1000, fit.parameters.sigma, rtol=1e-6)
    assert small.log_likelihood == pytest.approx(fit.log_likelihood + 2000 * np.log(1000), abs=1e-6)


def test_forecasts_match_a_simulation(comparison):
    fit, random = comparison["rsj2"], np.random.default_rng(0)
    p, paths = fit.parameters, 200_000
    regime, total = (random.random(paths) < fit.probabilities[1]).astype(int), 0
    for _ in range(10):
        regime = (random.random(paths) < p.transition[regime, 1]).astype(int)
        n = random.poisson(p.intensity[regime])
        std = np.sqrt(p.sigma[regime] ** 2 + n * p.jump_std[regime] ** 2)
        step = random.normal(p.mu[regime] + n * p.jump_mean[regime], std)
        total = total + step
    last = fit.forecast(10).loc[10]
    assert last.regime_1 == pytest.approx(regime.mean(), abs=0.004)
    assert last.volatility == pytest.approx(step.std() * 252**0.5, rel=0.02)
    assert last.term_volatility == pytest.approx(total.std() * 25.2**0.5, rel=0.01)


def test_the_pricing_model_is_the_fit_in_years(comparison, tmp_path):
    for fit in comparison.values():
        rs.save_model(fit.to_model(rate=0.03), tmp_path / "model.json")
        model, p = rs.load_model(tmp_path / "model.json"), fit.parameters
        np.testing.assert_allclose(linalg.expm(np.array(model.generator) / 252), p.transition)
        np.testing.assert_allclose(model.probabilities, fit.filtered.iloc[-1])
        np.testing.assert_allclose(model.diffusion.sigma, p.sigma * 252**0.5)
        if fit.model != "rs":
            np.testing.assert_allclose(model.jumps.intensity, p.intensity * 252)
            np.testing.assert_allclose(model.jumps.std, p.jump_std)


@pytest.mark.slow
def test_the_pricing_model_prices_near_the_forecast_volatility(comparison):
    fit = comparison["rsj1"]
    price = rs.price(fit.to_model(), rs.European(100, 1.0), 100.0)
    # Not the term volatility, which counts the regimes' different drifts; pricing replaces those.
    expected = np.sqrt(np.mean(fit.forecast(252).volatility ** 2))
    assert float(rs.implied_vol(price, 100, 100, 1)) == pytest.approx(expected, rel=0.02)


def test_generators_are_valid_even_where_no_logarithm_is():
    chain = np.array([[0.98, 0.02, 0], [0.01, 0.97, 0.02], [0, 0.05, 0.95]])
    generator = generator_of(chain)
    assert generator[0, 2] == generator[2, 0] == 0
    np.testing.assert_allclose(generator.sum(axis=1), 0, atol=1e-16)
    np.testing.assert_allclose(linalg.expm(generator), chain, atol=5e-4)
    with pytest.warns(rs.AccuracyWarning, match="no continuous-time chain"):
        generator = generator_of(np.array([[0.3, 0.7], [1.0, 0.0]]))
    assert np.isfinite(generator).all() and generator[0, 1] > 0 < generator[1, 0]


def test_tables_and_printing(comparison):
    table = comparison.table()
    assert table.loc["sigma[1]", ("rs", "estimate")] == comparison["rs"].parameters["sigma"][1]
    assert table.loc["bic", ("lnj", "estimate")] == comparison["lnj"].bic
    assert [len(fit.table()) for fit in comparison.values()] == [6, 5, 9, 12]
    assert "sigma[1]" in repr(comparison) and "<table" in comparison._repr_html_()
    assert comparison["rs"].smoothed.index[0] == pd.Timestamp("2010-01-05")


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (np.arange(1.0, 11), {}, "too few observations: 9 returns"),
        ([], {}, "too few observations: 0 returns"),
        (np.full(99, 5.0), {}, "constant series"),
        (1.01 ** np.arange(99), {}, "constant series"),
        (100 + np.arange(99) % 2 / 100, {}, "less than the floor of 0.001"),
        ([1, 2], {"model": "garch"}, "model must be one of"),
        ([1, 2], {"regimes": 0}, "regimes must be at least 1"),
        ([1, 2], {"sigma_floor": 0}, "sigma_floor must be above 0"),
        (np.ones(300_000), {"model": "rsj2"}, "the limit for rsj2 with 2 regimes is 250,000"),
    ],
)
def test_what_cannot_be_fitted_is_refused(prices, options, message):
    with pytest.raises(ValueError, match=message):
        rs.fit_returns(prices, **options)
