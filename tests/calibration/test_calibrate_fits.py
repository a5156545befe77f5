import dataclasses

import numpy as np
import pytest

import rsjax as rs
from rsjax.calibration.search import devices
from rsjax.calibration.search.families import Family
from rsjax.calibration.synthetic import two_regime_market
from tests.calibration.markets import (
    HESTON,
    SPOT,
    TWO_REGIMES,
    heston_chain,
    heston_quotes,
    repriced_errors,
    two_regimes,
)


@pytest.fixture(scope="module")
def noisy():
    return heston_chain(noise=0.002)


@pytest.fixture(scope="module")
def fit(noisy):
    return rs.calibrate(noisy, "heston")


def values(fit):
    return fit.parameters["value"].to_dict()


def test_exact_quotes_from_quantlib_give_back_their_parameters():
    fit = rs.calibrate(heston_quotes(), "heston")
    assert values(fit) == pytest.approx(HESTON, rel=1e-4)
    assert fit.converged and fit.rmse_vol < 1e-3 and fit.starts_at_best == fit.starts
    assert fit.warnings == ()


def test_the_reported_error_is_that_of_the_saved_model(fit, tmp_path):
    rs.save_model(fit.model, tmp_path / "model.json")
    model = rs.load_model(tmp_path / "model.json")
    errors = repriced_errors(model, fit.quotes, SPOT)
    assert fit.rmse_vol == pytest.approx(np.sqrt(np.mean(errors**2)), abs=1e-5)
    assert fit.max_error_vol == pytest.approx(np.abs(errors).max(), abs=1e-4)
    options = rs.European(*(fit.quotes[name].to_numpy() for name in ("strike", "maturity", "kind")))
    np.testing.assert_allclose(fit.quotes["model_price"], rs.price(model, options, SPOT), atol=3e-6)
    by_expiry = fit.by_expiry()
    np.testing.assert_allclose(by_expiry["bias_vol"], errors.reshape(6, 9).mean(axis=1), atol=1e-4)


def test_standard_errors_match_the_scatter_over_many_noisy_days():
    fits = [rs.calibrate(heston_chain(0.002, seed), "heston", holdout=0) for seed in range(40)]
    tables = [fit.parameters for fit in fits]
    scores = np.array([(t["value"] - list(HESTON.values())) / t["standard_error"] for t in tables])
    assert np.all((scores.std(axis=0) > 0.65) & (scores.std(axis=0) < 1.3))
    assert np.abs(scores).max() < 4


def test_the_demo_market_is_recovered_within_its_standard_errors():
    fit = rs.calibrate(rs.synthetic_chain())
    family = Family.of(two_regime_market())
    truth = family.vector(two_regime_market())[: family.size]
    scores = (fit.parameters["value"] - truth) / fit.parameters["standard_error"]
    assert np.abs(scores).max(skipna=False) < 3
    assert fit.model.regime == 0 and fit.inside_spread > 0.9
    assert fit.rmse_vol == pytest.approx(0.1, rel=0.2)
    assert fit.regimes()["duration"].to_list() == pytest.approx([1, 0.25], rel=0.1)


def test_the_calmest_regime_comes_first_whatever_the_start_called_it():
    truth = two_regimes([0.35, 0.14], regime=0)
    fit = rs.calibrate(rs.synthetic_chain(truth, noise=0), truth)
    assert fit.name == "rs-merton" and fit.model.regime == 1
    np.testing.assert_allclose(fit.model.diffusion.sigma, [0.14, 0.35], rtol=1e-5)
    np.testing.assert_allclose(fit.model.generator, [[-3, 3], [1.5, -1.5]], rtol=1e-4)
    np.testing.assert_allclose(fit.model.switch_jumps, [[0, 0.03], [-0.07, 0]], atol=1e-5)
    assert fit.model.rate == 0.02


def test_a_fixed_regime_keeps_its_label():
    truth = two_regimes([0.14, 0.35], regime=1)
    chain = rs.synthetic_chain(truth, noise=0)
    fit = rs.calibrate(chain, truth, fix={"sigma[1]": 0.35}, starts=8)
    assert values(fit)["sigma[1]"] == 0.35 and fit.model.regime == 1 and fit.rmse_vol < 1e-3
    upside_down = rs.calibrate(chain, truth, fix={"sigma": [0.35, 0.14]})
    assert values(upside_down)["sigma[0]"] == 0.35
    assert any("calmest regime is not first" in warning for warning in upside_down.warnings)


@pytest.mark.slow
def test_todays_probabilities_are_recovered():
    truth = rs.Model(rs.BlackScholes([0.14, 0.35]), regime=[0.7, 0.3], **TWO_REGIMES)
    fit = rs.calibrate(rs.synthetic_chain(truth), "rs-black-scholes", fit_regime=True)
    calm, stressed = (fit.parameters.loc[f"regime[{i}]"] for i in range(2))
    assert abs(calm["value"] - 0.7) < 3 * calm["standard_error"] < 0.05
    assert calm["standard_error"] == pytest.approx(stressed["standard_error"], rel=0.01)
    np.testing.assert_allclose(fit.model.regime, [calm["value"], 1 - calm["value"]])


def test_the_same_seed_gives_the_same_bits(noisy, fit):
    assert values(rs.calibrate(noisy, "heston")) == values(fit)
    assert values(rs.calibrate(noisy, "heston", seed=1)) == pytest.approx(values(fit), rel=5e-3)


def test_fixed_and_bounded_parameters(noisy, fit):
    held = rs.calibrate(noisy, "heston", fix={"kappa": 3}, bounds={"rho": (-0.5, None)})
    assert (values(held)["kappa"], values(held)["rho"]) == (3, -0.5)
    assert held.at_bound == ("rho",) and held.parameters.loc["kappa", "status"] == "fixed"
    assert held.parameters["standard_error"].isna().to_list() == [False, True, False, False, True]
    assert held.converged and held.rmse_vol > fit.rmse_vol


def test_with_everything_fixed_the_fit_only_measures():
    fit = rs.calibrate(heston_chain(), "heston", fix=HESTON)
    assert values(fit) == HESTON and fit.converged and fit.rmse_vol < 1e-3


def test_a_penalty_holds_the_fit_near_yesterday(noisy, fit):
    yesterday = rs.Model(rs.Heston(**HESTON | {"kappa": 4.0}))
    fits = [rs.calibrate(noisy, yesterday, penalty=penalty) for penalty in (0, 0.3, 1e6)]
    free, between, held = (values(one)["kappa"] for one in fits)
    assert free == pytest.approx(values(fit)["kappa"], rel=5e-3)
    assert free + 0.1 < between < held - 0.1 and held == pytest.approx(4, rel=1e-4)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_shrugs_off_a_bad_quote(loss):
    quotes = heston_quotes().copy()
    quotes.loc[20, "implied_vol"] += 0.15

    def miss(**options):
        fit = rs.calibrate(quotes, "heston", **options)
        return np.abs(fit.quotes["model_vol"] - heston_quotes()["implied_vol"]).max()

    assert miss(loss=loss) < miss() / 10


@pytest.mark.parametrize("weights", ["equal", "vega", "spread"])
def test_one_volatility_fits_as_the_weighted_mean(noisy, weights):
    quotes = noisy.quotes
    total = quotes["implied_vol"] * np.sqrt(quotes["maturity"])
    d1 = np.log(quotes["forward"] / quotes["strike"]) / total + total / 2
    vega = np.sqrt(quotes["maturity"]) * np.exp(-(d1**2) / 2)
    width = np.where(quotes["kind"] == "put", 0.03, 0.01)
    half = width * vega * quotes["forward"] * quotes["discount"] / 5
    chain = dataclasses.replace(
        noisy, quotes=quotes.assign(bid=quotes["price"] - half, ask=quotes["price"] + half)
    )
    weight = {"equal": None, "vega": vega, "spread": width**-2}[weights]
    fit = rs.calibrate(chain, "black-scholes", weights=weights)
    mean = np.average(quotes["implied_vol"], weights=weight)
    assert values(fit)["sigma"] == pytest.approx(mean, abs=1e-4)
    inside = (fit.quotes["model_price"] - quotes["price"]).abs() <= half
    assert fit.inside_spread == pytest.approx(inside.mean())


def test_held_out_quotes_are_not_seen():
    quotes = heston_quotes().assign(implied_vol=0.2)
    quotes.loc[::2, "implied_vol"] = 0.3
    fit = rs.calibrate(quotes, "black-scholes", holdout=0.5)
    assert (fit.rmse_vol, fit.held_out_rmse_vol) == pytest.approx((5, 10), rel=1e-3)
    assert any("overfitting" in warning for warning in fit.warnings)


def test_a_quote_that_the_model_prices_at_nothing_still_counts():
    quotes = heston_quotes().assign(implied_vol=0.2)
    quotes.loc[0, ["strike", "implied_vol"]] = 0.4 * SPOT, 1.2
    fit = rs.calibrate(quotes, "black-scholes")
    np.testing.assert_allclose(fit.quotes["model_vol"], 0.2, atol=1e-4)
    assert fit.rmse_vol == pytest.approx(100 / np.sqrt(len(quotes)), rel=1e-4)
    assert any("1 of the quotes at next to nothing" in warning for warning in fit.warnings)


def test_what_the_quotes_cannot_show_is_not_identified():
    quotes = heston_quotes().assign(implied_vol=0.2)
    fit = rs.calibrate(quotes, "heston", fix={"xi": 0.0})
    assert fit.unidentified == ("kappa", "rho")
    assert values(fit)["v0"] == pytest.approx(0.04, rel=1e-4)


def test_selection_is_counted(noisy):
    fit = rs.calibrate(noisy, "heston", min_maturity=60 / 365, max_maturity=1, min_delta=0.1)
    quotes = noisy.quotes[noisy.quotes["maturity"].between(0.16, 1)]
    step, terms = 1e-4, [quotes[name].to_numpy() for name in ("strike", "maturity")]
    vol, forward = quotes["implied_vol"].to_numpy(), quotes["forward"].to_numpy()
    delta = (rs.black(vol, forward + step, *terms) - rs.black(vol, forward, *terms)) / step
    kept = quotes["strike"][np.asarray((delta > 0.1) & (delta < 0.9))]
    assert fit.quotes["strike"].to_list() == kept.to_list()
    assert fit.chain.dropped == {
        "outside the chosen maturities": 27,
        "outside the chosen deltas": 27 - len(kept),
    }


def test_a_large_ragged_chain_needs_no_new_program(noisy, monkeypatch):
    days = tuple(range(20, 720, 35))
    quotes = heston_quotes(strikes=70, days=days).sample(frac=0.7, random_state=0)
    rs.calibrate(noisy, "heston")
    monkeypatch.delattr(devices, "descend")
    told = []
    large = rs.calibrate(quotes, "heston", progress=lambda _, share: told.append(share))
    assert values(large) == pytest.approx(HESTON, rel=1e-4) and large.max_error_vol < 1e-3
    assert told == sorted(told) and (told[0], told[-1]) == (0, 1)


def test_a_comparison_picks_the_true_family(noisy, fit):
    comparison = rs.compare_models(noisy, ["black-scholes", "heston"], bounds={"xi": (0.1, 3)})
    assert comparison.best is comparison["heston"]
    assert comparison.table()["parameters"].to_dict() == {"black-scholes": 1, "heston": 5}
    assert comparison.best.rmse_vol == pytest.approx(fit.rmse_vol, rel=1e-4)
    assert "Best by BIC: heston" in repr(comparison)


def test_a_name_from_a_file_stays_text(fit):
    named = dataclasses.replace(fit, chain=dataclasses.replace(fit.chain, source="<b>.csv"))
    assert "&lt;b&gt;.csv" in named._repr_html_() and "<b>.csv" in repr(named)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("hestn", {}, "model must be one of .*'heston'.*got 'hestn'"),
        ("rs-heston", {"regimes": 9}, "regimes must be at most 8, got 9"),
        ("heston", {"regimes": 2}, "rs-heston has regimes"),
        ("rs-bates", {"max_maturity": 0.1}, r"fewer quotes \(9 left of 54 .* 16 parameters"),
        ("heston", {"fix": {"sigma": 0.2}}, "no parameter 'sigma'.*v0, kappa"),
        ("heston", {"fix": {"rho": -1.5}}, "rho must be between -1 and 1, got -1.5"),
        ("heston", {"fix": {"xi": [1, 2]}}, "xi must be one number"),
        ("heston", {"bounds": {"xi": (2, 1)}}, "lower bound first"),
        ("heston", {"bounds": {"xi": 2}}, "must be a pair"),
        ("kou", {"bounds": {"mean_up": (0, 25)}}, "mean_up must be below 1"),
        ("heston", {"weights": "spread"}, "needs bids and asks"),
        ("heston", {"min_delta": 2}, "2 delta is 0.02"),
        ("heston", {"min_maturity": 1, "max_maturity": 0.5}, "max_maturity must be at least 1"),
        ("heston", {"penalty": 1}, "penalty needs a model to start from"),
        ("heston", {"starts": 0}, "starts must be at least 1"),
        ("heston", {"loss_scale": float("nan")}, "loss_scale must be finite"),
    ],
)
def test_bad_options_are_refused_by_name(noisy, model, options, message):
    with pytest.raises(ValueError, match=message):
        rs.calibrate(noisy, model, **options)
