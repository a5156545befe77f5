"""Kernels and stalls on an H100, counted by compiling for one. `make h100` installs what it needs.

`python -m benchmarks.h100` takes the short list, and fails if a program does not compile.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import rsjax as rs
from benchmarks import jobs, surface
from benchmarks.harness import Row

DAX = Path(__file__).parents[2] / "shared/market/dax_2002-07-05.csv"


class Target(NamedTuple):
    work: Callable[[], Any]
    kernels: float = float("inf")
    stalls: float = float("inf")


def fit(starts: int) -> float:
    """Where the DAX file is absent, a made chain takes its place."""
    chain = rs.read_chain(DAX) if DAX.exists() else jobs.chain(8, 16)
    return rs.calibrate(chain, "rs-merton", starts=starts).rmse_vol


SHORT = {
    "Two-regime Heston surface": Target(partial(jobs.prices, (20, 50)), 250, 10),
    "Greeks of 8 Americans, with one factor": Target(partial(jobs.american_greeks, 8), 32_556, 300),
    "An Asian's price": Target(partial(rs.price, jobs.MERTON, rs.Asian(100, 1.0, dates=12), 100.0)),
}
TARGETS = SHORT | {
    "Heston surface": Target(partial(jobs.prices, (20, 50), surface.heston)),
    "A million Heston paths of 32 steps": Target(partial(jobs.paths, 10**6), 300, 10),
    "An Asian's Greeks": Target(partial(jobs.asian_greeks, 10**5), 1500, 50),
    "Greeks of 512 Americans": Target(partial(jobs.american_greeks, 512), 32_556, 300),
    "An American under Heston": Target(partial(jobs.americans_under_heston, 1)),
    "`rs-merton` fitted to DAX": Target(partial(fit, 48), 5000, 60),
    "The same from 512 starts": Target(partial(fit, 512), 5000, 60),
    "Local leverage on 128 quotes": Target(partial(jobs.local_leverage, (8, 16))),
}


def run(names: tuple[str, ...] = tuple(TARGETS)) -> Iterator[Row]:
    if find_spec("jax_plugins") is None:
        yield Row("Kernels and stalls on an H100", note="not counted: run `make h100-all`")
        return
    # Counting changes what is compiled, so it has a process and no cache of its own.
    line = [sys.executable, "-m", "benchmarks.h100", "--count", *names]
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    with subprocess.Popen(line, env=os.environ | settings, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        for name, kernels, stalls, waits, memory in map(json.loads, process.stdout):
            holds = kernels <= TARGETS[name].kernels and stalls <= TARGETS[name].stalls
            note = (
                f"{kernels:,} kernels, {stalls:,} stalls, {waits:,} waits, {memory / 1e6:,.0f} MB"
            )
            yield Row(name, holds=holds, note=note)
    if process.returncode:
        raise RuntimeError("a job did not compile for an H100")


if __name__ == "__main__" and "--count" in sys.argv:
    from benchmarks.counting import Recorder

    with Recorder() as recorder:
        for name in sys.argv[2:]:
            print(json.dumps([name, *recorder.count(TARGETS[name].work)[1:5]]), flush=True)
elif __name__ == "__main__":
    if find_spec("jax_plugins") is None:
        sys.exit("JAX's plugin for CUDA is not installed: run `make h100`")
    rows = list(run(tuple(sys.argv[1:] or SHORT)))
    print("\n".join(f"{row.work}: {'' if row.holds else 'MISSED. '}{row.note}" for row in rows))
    sys.exit(not all(row.holds for row in rows))
