"""A Greek is a line in one table, from which every method and the commands take it."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import rsjax as rs
from rsjax.greeks.table import GREEKS
from rsjax.pricing.sensitivities import by_name

SIGMA, RATE, STRIKE, SPOT = 0.2, 0.05, 105.0, 100.0
MODEL, CALL = rs.Model(rs.BlackScholes(SIGMA), rate=RATE), rs.European(STRIKE, 1.0)
D1 = (np.log(SPOT / STRIKE) + RATE) / SIGMA + SIGMA / 2
DELTA, CHARM = norm.cdf(D1), -norm.pdf(D1) * (RATE / SIGMA - (D1 - SIGMA) / 2)


@pytest.mark.parametrize(
    "method",
    [
        rs.Fourier(),
        pytest.param(rs.Grid(), marks=pytest.mark.slow),
        pytest.param(rs.OccupationTime(), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_method_gives_a_greek_that_it_has_never_heard_of(monkeypatch, method):
    monkeypatch.setitem(GREEKS, "charm", ("spot", "time"))
    found, error, *_ = by_name(MODEL, CALL, SPOT, method, ("delta", "charm"))
    assert set(found) == set(error) == {"price", "delta", "charm"}
    for name, exact in {"delta": DELTA, "charm": CHARM}.items():
        assert abs(found[name] - exact) <= 3 * error[name] + 1e-9 < 1e-3


def test_only_the_greeks_that_are_named_are_given():
    found, error = rs.estimate_greeks(MODEL, CALL, SPOT, only="delta")
    assert found.delta == pytest.approx(DELTA, abs=1e-8) and error.delta < 1e-6
    assert found[2:] == error[2:] == (None,) * 7
    assert list(rs.greeks(MODEL, CALL, SPOT, only=["delta"]).table()) == ["price", "delta"]
    assert "delta" in repr(found) and "gamma" not in repr(found)


@pytest.mark.parametrize("only", ["Delta", ("delta", "charm"), 3, [["delta"]]])
def test_an_unknown_name_is_refused_with_those_that_there_are(only):
    with pytest.raises(ValueError, match=r"only must name some of delta, .*, parameters, got"):
        rs.greeks(MODEL, CALL, SPOT, only=only)


@pytest.mark.slow
def test_a_new_greek_takes_one_file(tmp_path):
    shutil.copytree(Path(rs.__file__).parent, tmp_path / "rsjax")
    table = tmp_path / "rsjax" / "greeks" / "table.py"
    row, new = '    "rho": ("rate",),\n', '    "charm": ("spot", "time"),\n'
    table.write_text(table.read_text("utf-8").replace(row, row + new), "utf-8")
    rs.save_model(MODEL, tmp_path / "model.json")
    methods = ["fourier", "grid", "monte-carlo"]
    book = pd.DataFrame({"kind": "call", "strike": STRIKE, "maturity": 1, "method": methods})
    book.to_csv(tmp_path / "book.csv", index=False)
    line = f"-m rsjax price model.json --spot {SPOT} --book book.csv --csv"
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    text = subprocess.check_output([sys.executable, *line.split()], cwd=tmp_path, env=environment)
    rows = pd.read_csv(io.BytesIO(text), nrows=len(methods))
    assert (abs(rows["charm"] - CHARM) <= 4 * rows["charm_error"] + 1e-9).all()
    assert rows["charm_error"].max() < abs(CHARM) / 10
