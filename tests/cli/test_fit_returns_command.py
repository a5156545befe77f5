import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from tests.command import rsjax


@pytest.fixture(scope="module")
def prices(tmp_path_factory):
    random = np.random.default_rng(0)
    sigma = np.tile(np.repeat([0.006, 0.02], [140, 60]), 6)
    returns = random.normal(0, sigma) + random.binomial(1, 0.04, 1200) * random.normal(
        0, 0.05, 1200
    )
    dates = pd.bdate_range("2015-01-01", periods=1200, name="Date")
    path = tmp_path_factory.mktemp("history") / "S&P {{prices}}.csv"
    pd.Series(100 * np.exp(returns.cumsum()), dates, name="Close").to_csv(path)
    return path


@pytest.mark.parametrize(("model", "regimes"), [("rs", 2), ("lnj", 1)])
def test_json_holds_what_python_gives(prices, model, regimes):
    bounds = ["--from", "2015-01-05", "--to", "2019-08-02"]
    printed = rsjax("fit-returns", prices, "--model", model, *bounds, "--json").json()
    fit = rs.fit_returns(prices, model, start=bounds[1], end=bounds[3])
    assert printed["observations"] == len(pd.bdate_range(bounds[1], bounds[3])) - 1
    for name in ("model", "observations", "log_likelihood", "aic", "bic"):
        assert printed[name] == getattr(fit, name)
    for part in ("parameters", "standard_errors"):
        assert ("intensity" in printed[part]) == (model == "lnj")
        assert np.shape(printed[part]["transition"]) == (regimes, regimes)
        for name, values in printed[part].items():
            assert len(values) == regimes and values == getattr(fit, part)[name].tolist()


@pytest.mark.slow
def test_all_four_are_compared_and_the_best_is_written(prices, tmp_path):
    run = rsjax("fit-returns", prices, "--out", tmp_path / "new", "--rate", 0.03)
    assert run.code == 0 and "Read the column 'Close'" in run.err
    assert run.out.splitlines()[2].split() == ["rs", "lnj", "rsj1", "rsj2"]
    assert "prefer rsj1" in run.out or "BIC prefers rsj1" in run.out

    model = rs.load_model(tmp_path / "new" / "model.json")
    np.testing.assert_allclose(model.diffusion.sigma, np.array([0.006, 0.02]) * 252**0.5, rtol=0.1)
    assert model.rate == 0.03
    table = pd.read_csv(tmp_path / "new" / "probabilities.csv", index_col="date")
    assert table.index[0] == "2015-01-02" and len(table) == 1199
    np.testing.assert_allclose(table[["filtered_0", "filtered_1"]].iloc[-1], model.regime)
    assert np.mean((table.smoothed_1 > 0.5) == (np.arange(1, 1200) % 200 >= 140)) > 0.95
    page = (tmp_path / "new" / "report.html").read_text(encoding="utf-8")
    assert "S&amp;P {{prices}}.csv" in page and "data:image/svg+xml" in page


def test_a_report_on_undated_returns_and_one_regime(prices, tmp_path):
    np.savetxt(tmp_path / "returns.txt", np.diff(np.log(pd.read_csv(prices).Close)))
    options = ["--returns", "log", "--model", "lnj", "--out", tmp_path]
    run = rsjax("fit-returns", tmp_path / "returns.txt", *options)
    assert run.code == 0 and "1,199 returns" in run.out and "no dates" in run.err
    assert "Jumps without regimes" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--model", "garch"], "--model must be one of"),
        (["--to", "2015-01-20"], "too few observations"),
        (["--from", "yesterday"], "not a date"),
        (["--rate", 3], "write 3% as 0.03"),
        (["--starts", 0], "starts must be at least 1"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(prices, tmp_path, options, message):
    assert message in rsjax("fit-returns", prices, "--out", tmp_path, *options).refusal()
    assert not list(tmp_path.iterdir())


def test_the_input_is_never_overwritten(prices, tmp_path):
    copy = tmp_path / "probabilities.csv"
    copy.write_bytes(prices.read_bytes())
    assert "would replace" in rsjax("fit-returns", copy, "--out", tmp_path).refusal()
    assert "must be a folder" in rsjax("fit-returns", prices, "--out", copy).refusal()
