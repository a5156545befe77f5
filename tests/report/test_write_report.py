import json

import numpy as np
import pytest

import rsjax as rs
from rsjax.report import wording
from tests.fits import made_up_fit
from tests.models.laws import Gamma


@pytest.fixture(scope="module")
def results():
    fit, rival = made_up_fit(warnings=("A doubt.",)), made_up_fit(name="heston", miss=0.02)
    sigma = np.tile(np.repeat([0.007, 0.02], [80, 40]), 10)
    returns = rs.fit_returns(100 * np.exp(np.random.default_rng(0).normal(0, sigma).cumsum()))
    return {
        "calibration": fit,
        "models": rs.ModelComparison({each.name: each for each in (rival, fit)}),
        "returns": returns,
        "histories": rs.ReturnsComparison({"rs": returns}),
    }


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("calibration", "<h1>rs-black-scholes fitted"),
        ("models", "The rest of this page is about <b>rs-black-scholes"),
        ("returns", "1,199 returns"),
        ("histories", "1,199 returns"),
    ],
)
def test_every_result_has_its_page_and_the_shared_names(results, kind, words, tmp_path):
    result, page = results[kind], tmp_path / "new" / "page.html"
    rs.write_report(result, str(page))
    assert words in page.read_text("utf-8")
    best = getattr(result, "best", result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["model"] == best.name
    assert result.to_text() == str(result) and len(result.table())
    assert all(any(note in text for text in result.notes) for note in best.notes)
    assert list(best.table().columns[:2]) == ["estimate", "standard_error"]
    if best is not result:
        assert list(result) == list(result.fits) == list(result.to_dict()["fits"])
        assert result.criteria()["bic"].idxmin() == best.name


def test_summary_is_as_released(results):
    assert results["calibration"].summary() == results["calibration"].to_dict()
    assert results["returns"].to_text().startswith(results["returns"].summary())


def test_a_refusal_leaves_the_old_page(results, tmp_path):
    (page := tmp_path / "page.html").write_text("old")
    with pytest.raises(ValueError, match=r"must come from calibrate.*got Model"):
        rs.write_report(results["calibration"].model, page)
    with pytest.raises(ValueError, match="must name a file"):
        rs.write_report(results["calibration"], tmp_path)
    assert page.read_text() == "old"


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (rs.VarianceGamma(0.1, 0.2, -0.1), "drift on the gamma clock, regime 1"),
        (Gamma(1, 0.1), "of the law Gamma, regime 1"),
    ],
)
def test_a_law_does_not_borrow_the_meaning_of_a_name(law, words):
    assert wording.meaning("jumps.theta[1]", rs.Model(rs.BlackScholes(0.1), jumps=law)) == words
