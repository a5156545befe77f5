import dataclasses

import pandas as pd
import pytest

import rsjax as rs
from rsjax.calibration import batch
from tests.calibration.markets import heston_chain

V0 = (0.05, 0.06, 0.04, 0.09, 0.07, 0.03)


@pytest.fixture(scope="module")
def days():
    return [heston_chain(day=4 + i, v0=v0) for i, v0 in enumerate(V0)]


@pytest.fixture
def fitted(monkeypatch):
    """The day of the month of every chain that is really fitted."""
    seen, run_together = [], batch.run_together

    def watched(problems, progress):
        solutions = run_together(problems, progress)
        seen.extend(problem.chain.date.day for problem in problems)
        return solutions

    monkeypatch.setattr(batch, "run_together", watched)
    return seen


def test_each_date_gets_its_row_and_a_bad_one_stops_nothing(days, tmp_path):
    broken = dataclasses.replace(days[2], quotes=days[2].quotes[:3], source="=cmd.csv")
    table = rs.calibrate_batch([*days[3:], broken, *days[:2]], "heston", out=tmp_path)
    assert table["date"].to_list() == [f"2024-03-{4 + i:02}" for i in range(6)]
    assert table["v0"].drop(2).to_list() == pytest.approx(V0[:2] + V0[3:], rel=1e-4)
    assert "fewer quotes (3)" in table["error"][2] and not table["error"].drop(2).any()
    saved = pd.read_csv(tmp_path / "batch.csv")
    assert saved["source"][2] == "'=cmd.csv" and saved["converged"].sum() == 5
    assert rs.load_model(tmp_path / "2024-03-07" / "model.json").diffusion.v0 == table["v0"][3]


def test_an_interrupted_run_goes_on_to_the_same_table(days, tmp_path, fitted, monkeypatch):
    monkeypatch.setattr(batch, "_TOGETHER", 4)

    def interrupt(stage, share):
        if stage.startswith("2024-03-09"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rs.calibrate_batch(days, "heston", out=tmp_path, progress=interrupt)
    assert len(pd.read_csv(tmp_path / "batch.csv")) == 5
    resumed = rs.calibrate_batch(days, "heston", out=tmp_path)
    assert fitted == [4, 5, 6, 7, 8, 9]
    whole = rs.calibrate_batch(days, "heston")
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))


def test_changed_quotes_options_or_files_are_fitted_again(days, tmp_path, fitted):
    rs.calibrate_batch(days[:3], "heston", out=tmp_path)
    (tmp_path / "2024-03-06" / "fit.json").write_text('{"fingerp')
    revised = [days[0], heston_chain(day=5, v0=0.09), days[2]]
    assert rs.calibrate_batch(revised, "heston", out=tmp_path)["v0"][1] == pytest.approx(0.09, 1e-4)
    rs.calibrate_batch(revised, "heston", out=tmp_path, weights="vega")
    assert fitted == [4, 5, 6, 5, 6, 4, 5, 6]


def test_a_penalty_ties_each_date_to_the_one_before(days):
    table = rs.calibrate_batch(days[:3], "heston", penalty=1e6)
    assert table["v0"].to_list() == pytest.approx([V0[0]] * 3, rel=1e-3)
