import pandas as pd
import pytest

import rsjax as rs
from tests.calibration.markets import HESTON, heston_quotes
from tests.command import rsjax


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    heston_quotes().to_csv("vols.csv", index=False)
    return tmp_path


def calibrate(line):
    return rsjax("calibrate", *line.split())


def test_with_no_file_it_says_so():
    _, out, err = calibrate("--model black-scholes")
    assert "synthetic" in err and "nothing was saved" in err
    assert out.startswith("black-scholes fitted")


@pytest.mark.slow
def test_with_no_file_it_shows_off_regimes_and_says_so(folder):
    _, out, err = calibrate("--out demo")
    assert "synthetic" in err and out.startswith("rs-merton fitted") and "duration" in out
    assert rs.load_model("demo/model.json").regimes == 2
    assert "<html" in (folder / "demo/report.html").read_text()


def test_json_and_files_tell_the_same_story():
    summary = calibrate("vols.csv --model heston --out fit --json").json()
    assert (summary["model"], summary["quotes"], summary["at_bound"]) == ("heston", 54, [])
    assert summary["converged"] is True and summary["seconds"] > 0
    assert summary["parameters"] == pytest.approx(HESTON, rel=1e-4)
    assert rs.load_model("fit/model.json").diffusion.xi == summary["parameters"]["xi"]
    quotes = pd.read_csv("fit/quotes.csv")
    errors = 100 * (quotes["model_vol"] - quotes["implied_vol"])
    assert summary["rmse_vol"] == pytest.approx((errors**2).mean() ** 0.5)
    assert len(rs.read_chain("fit/quotes.csv")) == 54


@pytest.mark.slow
def test_a_levy_family_fits_dax_and_writes_its_report(folder, shared):
    file = shared / "market" / "dax_2002-07-05.csv"
    summary = rsjax("calibrate", file, "--model", "rs-nig", "--out", "fit", "--json").json()
    assert summary["rmse_vol"] < 1.3
    assert "skew of the jumps" in (folder / "fit" / "report.html").read_text("utf-8")


def test_options_reach_the_fit():
    rs.save_model(rs.Model(rs.Heston(**HESTON)), "yesterday.json")
    options = "--fix kappa=3 v0=0.05 --bounds rho=-0.5: --min-maturity 2m --max-maturity 480d"
    summary = calibrate(f"vols.csv --start yesterday.json {options} --json").json()
    assert (summary["quotes"], summary["starts"], summary["at_bound"]) == (27, 1, ["rho"])
    assert summary["parameters"]["kappa"] == 3 and summary["standard_errors"]["kappa"] is None


def test_several_models_give_a_comparison():
    _, out, _ = calibrate("vols.csv --model black-scholes,heston --out fit")
    assert "Best by BIC: heston" in out
    assert pd.read_csv("fit/comparison.csv")["model"].to_list() == ["black-scholes", "heston"]
    assert isinstance(rs.load_model("fit/model.json").diffusion, rs.Heston)
    assert isinstance(rs.load_model("fit/black-scholes/model.json").diffusion, rs.BlackScholes)


def test_several_files_are_a_batch_that_resumes(folder):
    (folder / "empty.csv").touch()
    line = "vols.csv empty.csv --model heston --out runs"
    _, out, err = calibrate(line)
    assert "vols.csv" in out and "skipped" in err and "fitted 1 of 2;" in err
    assert (folder / "runs/vols/report.html").exists()
    again = calibrate(f"{line} --json")
    assert "1 by an earlier run" in again.err
    assert ["error" in entry for entry in again.json()] == [False, True]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("few.csv --model heston --out old", "fewer quotes (3) than the 5 parameters"),
        ("missing.csv --out old", "missing.csv"),
        ("missing.csv few.csv --out old", "none of the 2 chains"),
        ("vols.csv --model rs-heston --regimes 500 --out old", "regimes must be at most 8"),
        ("vols.csv --model sabr --out old", "model must be one of"),
        ("vols.csv --fix kappa --out old", "NAME=VALUE"),
        ("vols.csv --bounds rho=0 --out old", "NAME=LOW:HIGH"),
        ("vols.csv --min-maturity soon --out old", "such as 7d"),
        ("vols.csv --model kou --start old/model.json", "holds a black-scholes model"),
        ("vols.csv --out vols.csv/fit", "not a folder"),
        ("old/quotes.csv --out old", "would overwrite the input"),
        ("--spot 100 --out old", "no file was given"),
    ],
)
def test_bad_input_gets_a_message_and_loses_nothing(folder, line, message):
    heston_quotes()[:3].to_csv("few.csv", index=False)
    rs.save_model(rs.Model(rs.BlackScholes(0.2)), "old/model.json")
    heston_quotes().to_csv("old/quotes.csv", index=False)
    before = {path: path.read_bytes() for path in (folder / "old").iterdir()}
    assert message in calibrate(line).refusal()
    assert {path: path.read_bytes() for path in (folder / "old").iterdir()} == before
