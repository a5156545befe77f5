"""A refit stands still unless the quotes move it."""

import dataclasses
import datetime
import functools
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import rsjax as rs
from rsjax.calibration.leverage import fit as second_stage
from tests.calibration.markets import SPOT, heston_chain, two_regimes
from tests.command import rsjax

FAR = rs.European([60, 140], [[0.1], [4.0]], ["put", "call"])


def dated(model, day, seed=0):
    chain = rs.synthetic_chain(model, seed=seed)
    return dataclasses.replace(chain, date=datetime.date(2024, 3, day))


def nudged(chain):
    noise = 1e-8 * np.random.default_rng(0).standard_normal(len(chain))
    return dataclasses.replace(
        chain, quotes=chain.quotes.assign(implied_vol=chain.quotes["implied_vol"] + noise)
    )


@functools.cache
def monday():
    return rs.calibrate(
        dated(two_regimes([0.18, 0.24], 0), 4), "rs-merton", starts=12, weights="vega"
    )


@pytest.mark.parametrize("penalty", [0, 0.1])
def test_the_same_quotes_give_the_same_model_and_nearly_the_same_nearly_so(penalty, tmp_path):
    tuesday = rs.calibrate(dated(two_regimes([0.2, 0.24], 0), 5, seed=1), monday(), penalty=penalty)
    rs.save_fit(tuesday, tmp_path / "fit")
    for fit in (monday(), tuesday, rs.load_fit(tmp_path / "fit")):
        assert rs.calibrate(fit.chain, fit, penalty=penalty).model is fit.model
        again = rs.calibrate(nudged(fit.chain), fit, penalty=penalty)
        np.testing.assert_allclose(
            *(rs.price(x.model, FAR, 100.0) for x in (again, fit)), atol=1e-3
        )
        assert again._solved().settings.weights == "vega"


def test_regimes_keep_their_labels_when_the_calm_one_is_no_longer_so():
    tuesday = rs.calibrate(dated(two_regimes([0.26, 0.22], 0), 5), monday())
    assert tuesday.model.regime == monday().model.regime == 0
    assert tuesday.regimes()["total_volatility"].idxmax() == 0 and tuesday.rmse_vol < 0.13


def test_a_refit_leaves_its_minimum_for_a_clearly_better_one():
    stuck = rs.calibrate(
        heston_chain(day=4), two_regimes([0.1, 0.9], 1), starts=1, fix={"generator": 0}
    )
    stuck = dataclasses.replace(
        stuck, _problem=dataclasses.replace(stuck._problem, space=monday()._problem.space)
    )
    tuesday = rs.calibrate(dated(two_regimes([0.1, 0.4], 0), 5), stuck)
    assert tuesday.rmse_vol < 0.13 and any("left the earlier" in x for x in tuesday.warnings)


def test_the_prior_holds_what_the_quotes_leave_undetermined():
    """Only the noise differs from day to day."""
    chains = [dated(two_regimes([0.18, 0.24], 0), 5 + i, seed=1 + i) for i in range(3)]
    tied = rs.calibrate_batch(chains, monday())
    apart = [rs.calibrate(x, monday().model, weights="vega") for x in chains]
    names, units = monday().parameters.index, monday()._problem.space.family.units[:12]
    moves = (
        np.abs(np.diff(np.arcsinh(np.array(x, float) / units), axis=0)).mean()
        for x in (tied[names], [fit.parameters["value"] for fit in apart])
    )
    assert next(moves) < next(moves) / 2
    assert tied["rmse_vol"].mean() < 1.05 * np.mean([fit.rmse_vol for fit in apart])


def test_a_refit_keeps_its_bounds_and_its_structure():
    held = rs.calibrate(heston_chain(day=4), "heston", fix={"kappa": 3})
    assert rs.calibrate(heston_chain(day=5, v0=0.06), held).model.diffusion.kappa == 3
    assert rs.calibrate(held.chain, held, fix={"kappa": 1}).model.diffusion.kappa == 1
    with pytest.raises(ValueError, match="a refit cannot change switch_jumps"):
        rs.calibrate(monday().chain, monday(), switch_jumps=False)


def test_a_refit_starts_from_the_earlier_leverage(tmp_path, monkeypatch):
    first = rs.calibrate(heston_chain(day=4), "black-scholes", leverage="local")
    rs.save_fit(first, tmp_path / "monday")
    monkeypatch.delattr(second_stage, "_start")
    call = rs.European(SPOT * 1.1, 0.4)
    again = rs.calibrate(nudged(first.chain), first, penalty=0.1)
    np.testing.assert_allclose(*(rs.price(x.model, call, SPOT) for x in (again, first)), rtol=2e-4)
    heston_chain(v0=0.06).quotes.drop(columns=["expiry", "price", "bid", "ask"]).to_csv(
        tmp_path / "b.csv", index=False
    )
    line = "calibrate", tmp_path / "b.csv", "--date", "2024-03-05", "--start", tmp_path / "monday"
    found = rsjax(*line, "--json").json()
    assert found["leverage"]["kind"] == "local" and found["rmse_vol"] < 0.02


@pytest.mark.slow
def test_the_parameters_go_further_where_leverage_cannot_take_back_their_jumps(
    monkeypatch, tmp_path
):
    chain = rs.synthetic_chain(rs.Model(rs.Heston(0.03, 2.0, 0.05, 1.0, -0.8)), noise=0.0003)
    loose = rs.calibrate(chain, "merton", leverage="local")
    monkeypatch.setattr(second_stage, "_OUTSIDE", 1.0)
    assert loose._solved().optimum.anchor < 1
    assert loose.inside_spread > rs.calibrate(chain, "merton", leverage="local").inside_spread
    rs.save_fit(loose, tmp_path / "fit")
    assert rs.load_fit(tmp_path / "fit")._solved().optimum.anchor == loose._solved().optimum.anchor


def test_a_search_in_single_precision_ends_at_the_same_minimum():
    single, double = (
        rs.calibrate(heston_chain(noise=0.002), "heston", single_precision=x) for x in (True, False)
    )
    np.testing.assert_allclose(single.parameters["value"], double.parameters["value"], rtol=2e-3)
    assert single.rmse_vol == pytest.approx(double.rmse_vol, rel=1e-5)


@pytest.mark.slow
def test_calibration_works_where_jax_is_in_single_precision():
    script = """
import json, warnings, rsjax as rs
warnings.simplefilter("error", UserWarning)
fit = rs.calibrate(rs.synthetic_chain(), "rs-merton")
price = rs.price(fit.model, rs.European(100, 1.0), 100.0)
print(json.dumps([fit.rmse_vol, float(price), str(price.dtype)]))
"""
    output = subprocess.check_output(
        [sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}
    )
    (error, price, kind), fit = json.loads(output), rs.calibrate(rs.synthetic_chain(), "rs-merton")
    assert kind == "float32" and error == pytest.approx(fit.rmse_vol, rel=0.02)
    assert price == pytest.approx(float(rs.price(fit.model, rs.European(100, 1.0), 100.0)), 1e-3)
