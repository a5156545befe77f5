"""Two processes on this machine, over loopback, each with a disk of its own."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import rsjax as rs
from tests.calibration.markets import heston_quotes
from tests.command import rsjax

ROOT = Path(__file__).parents[2]
JOB = "calibrate", "days.csv", "--model", "black-scholes", "--out", "out", "--json"


@pytest.fixture
def disks(tmp_path):
    """Each has the same three days, whose volatilities are flat at 20%, 30% and 40%."""
    days = [
        heston_quotes(days=(60,)).assign(date=f"2024-03-0{4 + i}", implied_vol=0.2 + i / 10)
        for i in range(3)
    ]
    for name in "01":
        (tmp_path / name).mkdir()
        pd.concat(days).to_csv(tmp_path / name / "days.csv", index=False)
    return tmp_path / "0", tmp_path / "1"


def run_on(disks, command):
    """The exit code, the output and the errors of `command(port, rank)` on each disk."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "PYTHONPATH": str(ROOT)}
    shared["XDG_CACHE_HOME"] = str(disks[0].parent / "cache")
    shared["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # The fits are tiny.
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    jobs = [
        subprocess.Popen(command(port, rank), cwd=disk, env=os.environ | shared, **pipes)
        for rank, disk in enumerate(disks)
    ]
    try:
        outputs = [job.communicate(timeout=400) for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    return [(job.returncode, *output) for job, output in zip(jobs, outputs, strict=True)]


def by_flags(port, rank):
    flags = f"--coordinator 127.0.0.1:{port} --processes 2 --process-id {rank}"
    return [sys.executable, "-m", "rsjax", *flags.split(), *JOB]


def test_processes_that_see_different_finished_days_agree_and_one_writes(disks, monkeypatch):
    monkeypatch.chdir(disks[0])
    rs.calibrate_batch("days.csv", "black-scholes", out="out")
    shutil.copytree(disks[0] / "out", disks[1] / "out")
    shutil.rmtree(disks[0] / "out" / "2024-03-05")
    shutil.rmtree(disks[1] / "out" / "2024-03-06")
    before = {path: path.stat().st_mtime_ns for path in disks[1].rglob("*")}

    (code, out, err), second = run_on(disks, by_flags)
    assert (code, *second[:2]) == (0, 0, ""), (err, second)
    assert "fitted 3 of 3 (2 by an earlier run)" in err
    assert [day["parameters"]["sigma"] for day in json.loads(out)] == pytest.approx([0.2, 0.3, 0.4])
    assert rs.load_fit(disks[0] / "out" / "2024-03-05").model.diffusion.sigma == pytest.approx(0.3)
    assert {path: path.stat().st_mtime_ns for path in disks[1].rglob("*")} == before


@pytest.mark.slow
def test_processes_with_different_quotes_both_refuse(disks):
    table = pd.read_csv(disks[1] / "days.csv")
    table.assign(implied_vol=0.5).to_csv(disks[1] / "days.csv", index=False)
    for code, _, err in run_on(disks, by_flags):
        assert code == 2 and "must have the same quotes" in err


@pytest.mark.slow
def test_a_failure_to_write_stops_both(disks):
    (disks[0] / "out").mkdir()
    (disks[0] / "out" / "2024-03-04").write_text("in the way")
    (first, _, _), (second, _, err) = run_on(disks, by_flags)
    assert first and second and "the first process failed" in err


@pytest.mark.skipif(not shutil.which("bash"), reason="the job script needs bash")
@pytest.mark.parametrize(("nodes", "cards"), [("2", ["", ""]), ("1", ["0", "1"])])
def test_the_job_script_gives_each_task_its_flags_and_its_card(tmp_path, nodes, cards):
    stand_ins = {
        "scontrol": "printf 'node1\\nnode2\\n'",
        "srun": 'shift; for i in 0 1; do SLURM_PROCID=$i SLURM_LOCALID=$i "$@"; done',
        "rsjax": "printf '%s|' \"$@\"; echo $JAX_LOCAL_DEVICE_IDS",
    }
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_JOB_NODELIST": "node[1-2]", "SLURM_NTASKS": "2", "SLURM_JOB_NUM_NODES": nodes}
    slurm["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", ROOT / "calibrate" / "cluster.sbatch", "a b.csv"]
    lines = subprocess.check_output(script, env=slurm, text=True).splitlines()
    flags = "--coordinator|node1:7777|--processes|2|--process-id|{}|calibrate|a b.csv|"
    assert lines == [flags.format(rank) + card for rank, card in enumerate(cards)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "needs all of"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "must be HOST:PORT"),
        ("--coordinator 127.0.0.1:7777 --processes 2 --process-id 2", "one less than"),
    ],
)
def test_bad_flags_are_refused_before_any_connection(flags, message):
    assert message in rsjax(*flags.split(), "calibrate").refusal()
