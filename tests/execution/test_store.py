"""Whole programs on disk. A new `Store` stands for a new process."""

import numpy as np
import pytest

import rsjax as rs
from rsjax.execution import cache, store

MODEL, CALL = rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0)
BLACK = float(rs.black(0.2, 100.0, 100.0, 1.0))


@pytest.fixture
def restart(tmp_path, monkeypatch):
    def restart():
        monkeypatch.setattr(cache, "_store", store.Store(tmp_path))

    restart()
    return restart


def test_a_second_run_traces_nothing_whatever_its_values(restart, traces):
    assert rs.price(MODEL, CALL, 100.0) == pytest.approx(BLACK)
    assert traces
    restart()
    traces.clear()
    found = rs.price(rs.Model(rs.BlackScholes(0.3)), rs.European([90, 100], 1.0), 100.0)
    assert not traces
    np.testing.assert_allclose(found, rs.black(0.3, 100.0, np.array([90, 100]), 1.0), rtol=1e-7)


def test_a_damaged_entry_is_made_again(restart, tmp_path, traces):
    rs.price(MODEL, CALL, 100.0)
    entries = list(tmp_path.glob("rsjax_*"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    for is_traced in (True, False):
        restart()
        traces.clear()
        assert rs.price(MODEL, CALL, 100.0) == pytest.approx(BLACK)
        assert bool(traces) == is_traced


def test_another_source_has_other_entries(restart, tmp_path, monkeypatch):
    rs.price(MODEL, CALL, 100.0)
    before = len(list(tmp_path.iterdir()))
    (package := tmp_path / "package").mkdir()
    (package / "changed.py").write_text("x = 1")
    monkeypatch.setattr(store, "_PACKAGE", package)
    monkeypatch.setattr(store, "_installation", store._installation.__wrapped__)
    restart()
    rs.price(MODEL, CALL, 100.0)
    assert len(list(tmp_path.glob("rsjax_*"))) == 2 * before


class Scaled(rs.Fourier):
    """A user's class, which may be edited between two runs."""

    def evaluate(self, model, contract, spot):
        found = super().evaluate(model, contract, spot)
        return found._replace(price=2 * found.price)


def test_a_program_with_a_class_of_the_users_is_not_kept(restart, tmp_path):
    assert rs.price(MODEL, CALL, 100.0, Scaled()) == pytest.approx(2 * BLACK)
    assert not list(tmp_path.glob("rsjax_*"))
