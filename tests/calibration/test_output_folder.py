"""In a folder, older results go, the user's files stay, and an interrupt mixes nothing."""

import contextlib
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.calibration.results.output_folder import MANIFEST, write_folder
from rsjax.report.page import signed
from tests.calibration.markets import heston_chain, heston_quotes
from tests.command import rsjax

RELEASED = Path(__file__).parents[1] / "release" / "data"
FIT = {"model.json", "quotes.csv", "fit.json"}
OLD_FOLDERS = [
    "0.1.0/batch/2024-03-04",
    "0.1.0/comparison",
    "0.1.0/returns",
    "0.2.0/comparison",
    "0.2.0/fits/local-leverage",
    "0.2.0/returns",
]
OWN = {
    "quotes.csv": "strike,maturity,implied_vol\n100,1,0.2\n",
    "report.html": "<html>My notes</html>",
    "risk.html": "<html>My risk</html>",
    "comparison.csv": "model,parameters,rmse_vol,held_out_rmse_vol,bic,seconds\nmine,1,1,1,1,1\n",
    "model.json": (RELEASED / "0.2.0/fits/options/model.json").read_text(),
    "fit.json": '{"model": "mine"}',
    "heston/notes.txt": "Mine",
}


@pytest.fixture(scope="module")
def fit():
    return rs.load_fit(RELEASED / "0.2.0/fits/cash-dividends")


@pytest.fixture(scope="module")
def days():
    return [heston_chain(day=4 + i, v0=0.05 + i / 100) for i in range(3)]


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    """What the command writes today, with a risk page."""
    home = tmp_path_factory.mktemp("comparison")
    heston_quotes().to_csv(home / "vols.csv", index=False)
    out = home / "out"
    run = rsjax("calibrate", home / "vols.csv", "--model", "black-scholes,heston", "--out", out)
    assert run.code == 0, run.err
    (out / "risk.html").write_text(signed("<html>Risk</html>", rs.load_fit(out)))
    return out


@pytest.fixture
def copy_of(comparison, tmp_path):
    def copy(name, to="out"):
        return shutil.copytree(comparison if name == "today" else RELEASED / name, tmp_path / to)

    return copy


def contents(folder, *, hidden=False):
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    shown = {name: path for name, path in paths.items() if hidden or not name.startswith(".")}
    return {name: path.read_bytes() for name, path in shown.items() if path.is_file()}


def put(folder, name):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(OWN[name])


@pytest.mark.parametrize("older", ["today", *OLD_FOLDERS])
def test_nothing_older_is_left(fit, copy_of, older):
    rs.save_fit(fit, out := copy_of(older))
    assert set(os.listdir(out)) == {*FIT, MANIFEST}
    assert rs.load_fit(out).parameters.equals(fit.parameters)


@pytest.mark.parametrize("batch", ["0.1.0/batch", "0.2.0/batch-leverage"])
def test_one_fit_does_not_replace_a_batch(fit, copy_of, batch):
    before = contents(out := copy_of(batch), hidden=True)
    with pytest.raises(ValueError, match="holds the fits of a batch"):
        rs.save_fit(fit, out)
    assert contents(out, hidden=True) == before


def test_what_a_release_left_of_several_runs_goes_too(fit, tmp_path):
    runs = "0.1.0/batch/2024-03-04", "0.2.0/comparison", "0.2.0/returns"
    for order in itertools.permutations(range(len(runs))):
        for run in order:
            shutil.copytree(RELEASED / runs[run], out := tmp_path / str(order), dirs_exist_ok=True)
        rs.save_fit(fit, out)
        assert set(os.listdir(out)) == {*FIT, MANIFEST}


def test_a_folder_that_lost_its_manifest_or_changed_its_line_endings_is_still_ours(fit, copy_of):
    (copy_of("today", "bare") / MANIFEST).unlink()
    for name, content in contents(out := copy_of("today"), hidden=True).items():
        (out / name).write_bytes(content.replace(b"\n", b"\r\n"))
    for folder in (out, out.with_name("bare")):
        rs.save_fit(fit, folder)
        assert set(contents(folder)) == FIT


@pytest.mark.parametrize("name", OWN)
@pytest.mark.parametrize(
    "older", [None, "today", "0.1.0/comparison", "0.2.0/comparison", "0.2.0/returns"]
)
def test_a_users_file_is_never_touched(fit, copy_of, tmp_path, older, name):
    put(out := copy_of(older) if older else tmp_path, name)
    before = contents(out, hidden=True)
    if name in FIT:
        with pytest.raises(ValueError, match=f"overwrite .*{name}.*, which rsjax did not write"):
            rs.save_fit(fit, out)
        assert contents(out, hidden=True) == before
        (out / name).rename(out / "mine")
        if older == "0.1.0/comparison":  # There, the model and the quotes vouch for each other.
            for other in FIT:
                (out / other).unlink(missing_ok=True)
    rs.save_fit(fit, out)
    rs.save_fit(fit, out)
    assert contents(out)["mine" if name in FIT else name] == before[name]


def test_edits_copies_and_other_fits_are_the_users(fit, copy_of):
    out = copy_of("today")
    shutil.copy(out / "report.html", out / "monday.html")
    shutil.copytree(out / "heston", out / "good one")
    rs.save_fit(fit, out / "other")
    for page in (out / "report.html", out / "risk.html"):
        page.write_text(page.read_text("utf-8").replace("<html", "<!-- Seen --><html"), "utf-8")
    before = contents(out)
    rs.save_fit(fit, out)
    gone = {name.partition("/")[0] for name in before.keys() - contents(out).keys()}
    assert gone == {"comparison.csv", "heston", "black-scholes"}


def test_links_and_a_forged_manifest_lead_nowhere(fit, copy_of, tmp_path):
    out, elsewhere = copy_of("today"), tmp_path / "elsewhere"
    (out / "heston").rename(elsewhere)
    (out / "heston").symlink_to(elsewhere)
    listed = json.loads((out / MANIFEST).read_text())
    for name in ("../elsewhere/fit.json", str(elsewhere / "fit.json")):
        listed[name] = listed["heston/fit.json"]
    (out / MANIFEST).write_text(json.dumps(listed))
    before = contents(elsewhere)
    rs.save_fit(fit, out)
    assert contents(elsewhere) == before


def test_a_page_of_this_fit_stays_and_one_of_an_older_fit_goes(fit, copy_of):
    out = copy_of("today")
    rs.write_report(fit, out / "report.html")
    rs.save_fit(fit, out)
    assert set(contents(out)) == {*FIT, "report.html"}
    rs.save_fit(rs.load_fit(RELEASED / "0.2.0/fits/options"), out)
    assert set(contents(out)) == FIT


def test_a_fit_saved_into_a_subfolder_goes_with_the_rest(fit, copy_of):
    out = copy_of("today")
    rs.save_fit(fit, out / "heston")
    assert set(os.listdir(out / "heston")) == {*FIT, MANIFEST}
    rs.save_fit(fit, out)
    assert set(os.listdir(out)) == {*FIT, MANIFEST}


def test_each_command_replaces_what_another_wrote(copy_of, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    out, shown = copy_of("0.1.0/comparison"), {*FIT, "report.html"}
    heston_quotes(days=(60,)).to_csv("vols.csv", index=False)
    np.savetxt("returns.txt", np.random.default_rng(0).normal(0, 0.01, 2000))
    returns = "fit-returns returns.txt --returns log --model rs"
    batch = "calibrate vols.csv missing.csv --model black-scholes"
    for command, names in {
        returns: {"model.json", "probabilities.csv", "report.html"},
        "calibrate vols.csv --model black-scholes": shown,
    }.items():
        assert rsjax(*command.split(), "--out", out).code == 0
        assert set(os.listdir(out)) == {*names, MANIFEST}
    days = shutil.copytree(out, tmp_path / "days")
    for command, names in {f"{batch} heston": {"black-scholes", "heston"}, batch: {"vols"}}.items():
        assert rsjax(*command.split(), "--out", days).code == 0
        assert set(os.listdir(days)) == {"batch.csv", *names, MANIFEST}
    assert "holds the fits of a batch" in rsjax(*returns.split(), "--out", days).refusal()
    assert "overwrite the input" in rsjax("calibrate", "out/quotes.csv", "--out", out).refusal()
    put(out, "report.html")
    for command in (returns, "calibrate vols.csv --model merton"):
        assert "report.html, which rsjax did not" in rsjax(*command.split(), "--out", out).refusal()


def test_an_input_among_the_older_results_is_not_removed(copy_of):
    out = copy_of("today")
    run = rsjax("calibrate", out / "heston" / "quotes.csv", "--model", "merton", "--out", out)
    assert "overwrite the input" in run.refusal()


def test_a_batch_keeps_its_own_dates_and_no_others(days, copy_of):
    def run(chains, **options):
        rs.calibrate_batch(chains, "heston", out=out, **options)
        return sorted(name[-2:] for name in os.listdir(out) if name not in ("batch.csv", MANIFEST))

    out = copy_of("today")
    assert run(days[:2]) == ["04", "05"]
    assert run(days[2:]) == ["04", "05", "06"]
    too_few = rs.Chain(days[1].quotes[:3], days[1].spot, days[1].date)
    assert run([days[0], too_few]) == ["04", "06"]
    assert run(days[1:2], weights="vega") == ["05"]
    put(out / "2024-03-04", "quotes.csv")
    with pytest.raises(ValueError, match="which rsjax did not write"):
        run(days)


def interrupted(monkeypatch, write, step, error, *, is_fatal):
    """Whether `write` came to file operation number `step`. After a fatal one, none works."""
    count = itertools.count()

    def failing(operation):
        def attempt(*arguments, **options):
            if (now := next(count)) == step or (is_fatal and now > step):
                raise error
            return operation(*arguments, **options)

        return attempt

    with monkeypatch.context() as patch:
        for name in ("mkdir", "fsync", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, failing(getattr(os, name)))
        with contextlib.suppress(error):
            write()
    return next(count) > step


@pytest.mark.parametrize(
    ("older", "error", "is_fatal"),
    [
        ("today", KeyboardInterrupt, False),
        ("today", SystemExit, True),
        pytest.param("today", OSError, False, marks=pytest.mark.slow),
        pytest.param("0.2.0/comparison", SystemExit, True, marks=pytest.mark.slow),
    ],
    ids=["ctrl-c", "kill", "error", "kill-without-manifest"],
)
def test_an_interrupt_leaves_the_old_fit_or_the_new(
    fit, copy_of, monkeypatch, older, error, is_fatal
):
    files = rs.calibration.results.folder.files_of(fit)
    files |= {f"heston/{name}": text for name, text in files.items()}
    put(first := copy_of(older), "heston/notes.txt")
    old, was = contents(first), rs.load_fit(first).rmse_vol
    write_folder(first, files)
    new, ends = contents(first), []
    for step in itertools.count():
        put(out := copy_of(older, str(step)), "heston/notes.txt")
        arguments = (lambda: write_folder(out, files), step, error)
        if not interrupted(monkeypatch, *arguments, is_fatal=is_fatal):
            break
        seen = contents(out)
        if is_fatal:
            assert seen.items() <= old.items() or seen.items() <= new.items()
            assert "model.json" in seen
        else:
            assert seen in (old, new)
        (error_of_both,) = {rs.load_fit(folder).rmse_vol for folder in (out, out / "heston")}
        ends.append(error_of_both)
        rs.save_fit(fit, out)
        assert set(contents(out, hidden=True)) == {*FIT, MANIFEST, "heston/notes.txt"}
    assert [end for end, _ in itertools.groupby(ends)] == [was, fit.rmse_vol]


def test_a_file_put_there_after_a_kill_is_the_users(fit, copy_of, monkeypatch):
    for step in itertools.count():
        out = copy_of("0.2.0/fits/options", str(step))
        write = lambda: rs.save_fit(fit, out)  # noqa: B023, E731
        if not interrupted(monkeypatch, write, step, SystemExit, is_fatal=True):
            break
        put(out, "quotes.csv")
        with pytest.raises(ValueError, match="rsjax did not write"):
            write()
        assert (out / "quotes.csv").read_text() == OWN["quotes.csv"]


@pytest.mark.slow
def test_a_killed_batch_never_mixes_its_table_and_its_dates(days, copy_of, monkeypatch):
    def run():
        return rs.calibrate_batch(days[:1], "heston", out=out, starts=1, holdout=0)

    old = contents(RELEASED / "0.2.0/batch")
    for step in itertools.count():
        out = copy_of("0.2.0/batch", str(step))
        if not interrupted(monkeypatch, run, step, SystemExit, is_fatal=True):
            break
        assert len({content == old.get(name) for name, content in contents(out).items()}) == 1
        table = run()
        assert set(os.listdir(out)) == {"batch.csv", "2024-03-04", MANIFEST}
        saved = pd.read_csv(out / "batch.csv")["rmse_vol"][0]
        assert saved == pytest.approx(rs.load_fit(out / "2024-03-04").rmse_vol)
        assert saved == pytest.approx(table["rmse_vol"][0])
