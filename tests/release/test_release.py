"""What was written against a release, or by it, still works.

Each folder in `data/` was made by that release: `interface.json` by `tests/release/interface.py`,
and the rest by `tests/release/store.py`, of which 0.1.0 has only a part.
"""

import json
import shutil
from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.methods import METHODS
from tests.command import rsjax
from tests.release.interface import interface
from tests.release.store import CONTRACTS, DIVIDENDS, SPOT

DATA = Path(__file__).parent / "data"
RELEASES = sorted(DATA.iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
BATCHES = {
    "batch": "--model rs-merton",
    "batch-leverage": f"--model heston --leverage time {DIVIDENDS}",
}
# A method's default sizes are tuning: its results may move within their stated error.
TUNED = {method.__name__ for method in METHODS.values()}


def broken_calls(old, new, *, same_defaults=True):
    """The ways in which a call that suited the `old` arguments fails with the `new` ones."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind.startswith("positional") and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default is not None and now[name][2] is None:
            yield f"{name} is now required"
        elif default is not None and same_defaults and now[name][2] != default:
            yield f"{name} has another default"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("var"):
            yield f"{name} is new and required"


def broken_promises(old, new):
    for name, was in old["names"].items():
        if (now := new["names"].get(name)) is None:
            yield f"{name} is gone"
            continue
        if was.get("tuple") != now.get("tuple"):
            yield f"{name} unpacks differently"
        calls = was.get("arguments", []), now.get("arguments", [])
        yield from (f"{name}: {x}" for x in broken_calls(*calls, same_defaults=name not in TUNED))
        for member, arguments in was.get("members", {}).items():
            if member not in now["members"]:
                yield f"{name}.{member} is gone"
            elif (arguments is None) != (now["members"][member] is None):
                yield f"{name}.{member} has changed between a field and a method"
            elif arguments is not None:
                faults = broken_calls(arguments, now["members"][member])
                yield from (f"{name}.{member}: {fault}" for fault in faults)
    for command, flags in old["commands"].items():
        now = {flag[0]: flag[1:] for flag in new["commands"].get(command, [])}
        for spelling, is_switch, takes_several, required in flags:
            kept = now.get(spelling)
            if (
                kept is None
                or kept[0] != is_switch
                or kept[1] < takes_several
                or kept[2] > required
            ):
                yield f"rsjax {command} {spelling} is gone or has changed"
        known = {flag[0] for flag in flags}
        yield from (f"rsjax {command} needs {x}" for x in now if x not in known and now[x][2])


@each_release
def test_every_name_argument_and_flag_is_kept(release):
    released = json.loads((release / "interface.json").read_text())
    assert list(broken_promises(released, interface())) == []


def test_the_guard_sees_a_break():
    broken = interface()
    del broken["names"]["black"], broken["names"]["Model"]["members"]["table"]
    broken["names"]["European"]["arguments"].reverse()
    broken["names"]["Estimate"]["tuple"].append("bias")
    broken["commands"]["price"] = [x for x in broken["commands"]["price"] if x[0] != "--csv"]
    assert set(broken_promises(interface(), broken)) == {
        "black is gone",
        "Model.table is gone",
        "European: strike has moved",
        "European: kind has moved",
        "Estimate unpacks differently",
        "rsjax price --csv is gone or has changed",
    }


def each(name, *patterns, quick=None):
    """Where each compiles anew, only those named `quick` are, and the rest are slow tests."""
    paths = sorted(path for pattern in patterns for path in DATA.glob(pattern))
    assert paths
    marks = [() if quick is None or path.stem in quick else pytest.mark.slow for path in paths]
    cases = [pytest.param(path, marks=mark) for path, mark in zip(paths, marks, strict=True)]
    return pytest.mark.parametrize(name, cases, ids=lambda path: path.relative_to(DATA).as_posix())


def holds(new, old):
    """Whether `new` has all that `old` has. A later release may add keys."""
    if not isinstance(old, dict):
        return new == old
    return all(key in new and holds(new[key], value) for key, value in old.items())


@each_release
def test_model_files_open_whole_and_are_written_again_as_they_were(release, tmp_path):
    paths = [*release.glob("models/*.json"), *release.rglob("model.json")]
    assert len(paths) >= 8
    for path in paths:
        rs.save_model(model := rs.load_model(path), again := tmp_path / "again.json")
        assert holds(json.loads(again.read_text()), json.loads(path.read_text()))
        assert eqx.tree_equal(rs.load_model(again), model)


@each("path", "0.2.0/models/*.json", quick=("local-leverage", "time-leverage-cash-dividends"))
def test_a_model_file_prices_as_it_did(path):
    stored = json.loads((path.parents[1] / "prices.json").read_text())[path.stem]
    for name, (price, error) in stored.items():
        found = rs.price(rs.load_model(path), CONTRACTS[name], SPOT)
        np.testing.assert_allclose(found, price, rtol=0, atol=3 * max(error))


@each("folder", "*/batch/2024-03-04", "*/fits/*", quick=("2024-03-04",))
def test_a_fitted_folder_still_reprices_its_quotes(folder):
    saved = pd.read_csv(folder / "quotes.csv")
    options = rs.European(*(saved[term].to_numpy() for term in ("strike", "maturity", "kind")))
    prices = rs.price(rs.load_model(folder / "model.json"), options, saved["spot"][0])
    np.testing.assert_allclose(prices, saved["model_price"], atol=1e-5)
    read = rs.read_chain(folder / "quotes.csv").quotes
    np.testing.assert_allclose(read["implied_vol"], saved["implied_vol"], rtol=1e-9)


@each("folder", "*/fits/*")
def test_a_fit_opens_whole_and_is_written_again_as_it_was(folder, tmp_path):
    rs.save_fit(rs.load_fit(folder), tmp_path)
    old, new = (json.loads((path / "fit.json").read_text()) for path in (folder, tmp_path))
    for key in ("model", "parameters", "standard_errors", "warnings", "objective", "leverage"):
        assert holds(new.get(key), old.get(key))


def resumed(batch, out):
    quotes = batch.parent / "two-days.csv"
    return rsjax("calibrate", quotes, *BATCHES[batch.name].split(), "--out", out).err


@each("batch", "*/batch*")
def test_a_finished_batch_is_resumed_and_not_fitted_again(batch, tmp_path):
    out = shutil.copytree(batch, tmp_path / "batch")
    assert "fitted 2 of 2 (2 by an earlier run)" in resumed(batch, out)
    before, after = (pd.read_csv(folder / "batch.csv") for folder in (batch, out))
    pd.testing.assert_frame_equal(after[before.columns], before)
    for path in batch.glob("*/*"):
        assert (out / path.relative_to(batch)).read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_a_batch_that_a_release_began_is_finished(tmp_path):
    out = shutil.copytree(batch := DATA / "0.2.0" / "batch-leverage", tmp_path / "batch")
    (out / "2024-03-05" / "fit.json").unlink()  # As it was left by a kill during that date.
    (out / "batch.csv").write_text("".join((batch / "batch.csv").read_text().splitlines(True)[:2]))
    assert "fitted 2 of 2 (1 by an earlier run)" in resumed(batch, out)
    before, after = (pd.read_csv(folder / "batch.csv")["rmse_vol"] for folder in (batch, out))
    np.testing.assert_allclose(after, before, rtol=1e-3)
