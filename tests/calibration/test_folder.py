import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.calibration.search import devices
from tests.calibration.markets import heston_chain

START = rs.Model(rs.Heston(v0=0.1, kappa=1.0, theta=0.1, xi=0.5, rho=-0.5))
RELEASED = Path(__file__).parents[1] / "release" / "data" / "0.1.0" / "batch"


@pytest.fixture(scope="module")
def chain():
    return heston_chain(noise=0.01, day=4)


@pytest.fixture
def folder(chain, tmp_path):
    rs.save_fit(rs.calibrate(chain, "heston"), tmp_path / "fit")
    return tmp_path / "fit"


def objective(fit):
    """All that decides the risk to the quotes."""
    problem = fit._problem
    space, settings = problem.space, problem.settings
    numbers = space.lower, space.upper, *problem.surface, problem.optimum.point
    return np.hstack(numbers), (settings.weights, settings.loss, settings.penalty)


def test_a_saved_fit_comes_back_whole(chain, tmp_path):
    chain = dataclasses.replace(chain, cash_dividends=rs.CashDividends(0.5, 3))
    options = {"weights": "vega", "loss": "huber", "penalty": 0.1, "fix": {"kappa": 2 / 3}}
    fit = rs.calibrate(chain, START, min_delta=0.05, **options)
    rs.save_fit(fit, tmp_path)
    again = rs.load_fit(str(tmp_path / "model.json"))
    assert again.to_dict() == fit.to_dict() and again.notes == fit.notes
    pd.testing.assert_frame_equal(again.parameters, fit.parameters)
    pd.testing.assert_frame_equal(again.quotes, fit.quotes)
    np.testing.assert_equal(objective(again), objective(fit))
    np.testing.assert_array_equal(again._problem.space.origin, fit._problem.space.origin)


def test_each_date_of_a_batch_opens_and_the_batch_itself_says_which(chain, tmp_path):
    table = rs.calibrate_batch([chain], "heston", out=tmp_path)
    assert rs.load_fit(tmp_path / "2024-03-04").rmse_vol == table["rmse_vol"][0]
    with pytest.raises(ValueError, match=r"not one fit but holds some.*2024-03-04"):
        rs.load_fit(tmp_path)


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "vega"}, {"loss": "cauchy"}, {"fix": {"kappa": 3}, "loss": "huber"}],
    ids=["plain", "vega", "cauchy", "fixed"],
)
def test_options_that_were_not_saved_are_recovered(chain, tmp_path, options, monkeypatch):
    rs.save_fit(fit := rs.calibrate(chain, "heston", **options), tmp_path)
    (tmp_path / "fit.json").unlink()
    monkeypatch.delattr(devices, "descend")  # No new program is traced.
    again = rs.load_fit(tmp_path)
    np.testing.assert_allclose(objective(again)[0], objective(fit)[0], rtol=1e-12)
    assert objective(again)[1] == objective(fit)[1] and "are assumed" in again.warnings[-1]
    pd.testing.assert_frame_equal(again.parameters, fit.parameters, rtol=1e-3)


def test_options_that_cannot_be_recovered_are_not_guessed(chain, tmp_path):
    rs.save_fit(rs.calibrate(chain, START, penalty=0.3), tmp_path)
    (tmp_path / "fit.json").unlink()
    with pytest.raises(ValueError, match=r"none of the usual ones.*--start"):
        rs.load_fit(tmp_path)


@pytest.mark.parametrize("day", ["2024-03-04", "2024-03-05"])
def test_a_released_folder_opens(day):
    fit, saved = rs.load_fit(RELEASED / day), json.loads((RELEASED / day / "fit.json").read_text())
    assert fit.rmse_vol == pytest.approx(saved["rmse_vol"], rel=1e-4)
    assert (fit.name, str(fit.chain.date)) == ("rs-merton", day)
    assert list(fit.at_bound) == saved["at_bound"] and "equal weights" in fit.warnings[-1]


def test_quotes_that_a_spreadsheet_sorted_and_rounded_give_the_same_fit(folder):
    before = rs.load_fit(folder)
    table = pd.read_csv(folder / "quotes.csv").sort_values("strike")
    saving = {"float_format": "%.9g", "encoding": "utf-8-sig", "lineterminator": "\r\n"}
    table.to_csv(folder / "quotes.csv", index=False, **saving)
    np.testing.assert_allclose(objective(rs.load_fit(folder))[0], objective(before)[0], rtol=1e-6)


def rewrite(path, change):
    path.write_text(change(path.read_text()))


def edit_model(**changes):
    def edit(folder):
        path = folder / "model.json"
        rs.save_model(rs.load_model(path)._with(**changes), path)

    return edit


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (edit_model(curves=rs.Curves([1.0], [0.9], [1.2])), "model.json has been changed"),
        (edit_model(cash_dividends=rs.CashDividends(0.5, 3)), "model.json has been changed"),
        (edit_model(leverage=rs.Leverage([1.0], [2.0])), "model.json has been changed"),
        (shutil.rmtree, "there is no folder"),
        (lambda f: (f / "quotes.csv").unlink(), "lacks quotes.csv"),
        (lambda f: rs.save_model(START, f / "model.json"), "model.json has been changed"),
        (lambda f: rs.save_model(rs.Model(rs.BlackScholes(0.2)), f / "model.json"), "another kind"),
        (lambda f: rewrite(f / "fit.json", lambda x: x[:99]), "fit.json does not describe"),
        (lambda f: rewrite(f / "fit.json", lambda x: x.replace('"point"', '"x"')), "lacks 'point'"),
        (lambda f: rewrite(f / "quotes.csv", lambda x: x.replace(",", ";")), "with commas"),
        (lambda f: rewrite(f / "quotes.csv", lambda x: ""), "is not as `rsjax calibrate` wrote"),
        (
            lambda f: rewrite(f / "quotes.csv", lambda x: "\n".join(x.splitlines()[:-1])),
            "quotes.csv has been changed",
        ),
    ],
)
def test_a_damaged_folder_is_refused_with_the_cause(folder, damage, message):
    damage(folder)
    with pytest.raises(ValueError, match=message):
        rs.load_fit(folder)
