"""First calls from an empty cache, and many regimes, beside the first release. It needs a clone."""

import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.first_calls import WORK
from benchmarks.harness import Row, Timing

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "f2b1f46"
# Those whose ratio lies within the noise of one round from its target.
ROUNDS = {"fourier": 5, "steps": 3}
TARGETS = {
    "First price": 1.5,
    "Its first Greeks": 2,
    "First Greeks": 1.5,
    "Each new": 3,
    "1,000 Heston prices with 2": None,
    "1,000": 3,
    "Heston,": 1 / 1.1,
}


def timed(work: str, package: Path) -> dict[str, float]:
    settings = {
        "PYTHONPATH": os.pathsep.join([str(package), str(ROOT)]),
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
    command = [sys.executable, "-m", "benchmarks.first_calls", work]
    return json.loads(subprocess.check_output(command, cwd=package, env=os.environ | settings))


def in_turns(work: str, release: Path) -> list[dict[str, float]]:
    """Our median times and the release's."""
    rounds = [(timed(work, ROOT), timed(work, release)) for _ in range(ROUNDS.get(work, 1))]
    return [
        {name: statistics.median(times[name] for times in side) for name in side[0]}
        for side in zip(*rounds, strict=True)
    ]


def run(kinds=tuple(WORK)) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "-o", archive, RELEASE, "rsjax"], cwd=ROOT, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        pairs = [in_turns(work, Path(folder)) for work in kinds]
    return [
        Row(
            name,
            Timing(None, ours[name], 0.0),
            "rsjax 0.1.0",
            Timing(None, theirs[name], 0.0),
            next(target for start, target in TARGETS.items() if name.startswith(start)),
        )
        for ours, theirs in pairs
        for name in ours
    ]
