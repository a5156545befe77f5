"""Times one kind of work in a new process, with whichever rsjax is first on the path.

It uses only names of the first release, so that `waiting` can run it on both.
"""

import json
import statistics
import sys
import time

import jax
import numpy as np

import rsjax as rs
from benchmarks import surface
from benchmarks.harness import measure

BATES = rs.Model(
    rs.Heston(0.04, 2.0, [0.03, 0.1], 0.6, -0.6),
    generator=[[-1, 1], [2, -2]],
    jumps=rs.MertonJumps([0.5, 2.0], [-0.2, -0.1], [0.15, 0.1]),
    switch_jumps=[[0, -0.08], [0.03, 0]],
    rate=0.03,
)


def once(function, model, contract) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(model, contract, surface.SPOT))
    return time.perf_counter() - start


def calls(count: int) -> rs.European:
    return rs.European(np.linspace(80, 120, count), 1.0)


def asian(dates: int) -> rs.Asian:
    return rs.Asian(100, 1.0, dates=dates)


def fourier() -> dict[str, float]:
    return {
        "First price under `rs-bates`": once(rs.price, BATES, calls(11)),
        "Its first Greeks": once(rs.greeks, BATES, calls(11)),
        "Each new length of the strikes": statistics.mean(
            once(rs.price, BATES, calls(count)) for count in (5, 41)
        ),
    }


def paths() -> dict[str, float]:
    first = once(rs.greeks, surface.two_regime_heston, asian(12))
    once(rs.price, surface.two_regime_heston, asian(12))
    return {
        "First Greeks of an Asian by paths": first,
        "Each new count of its dates, for a price": statistics.mean(
            once(rs.price, surface.two_regime_heston, asian(dates)) for dates in (7, 26)
        ),
    }


def regimes() -> dict[str, float]:
    chain, models = surface.calls(), {n: surface.switching(n, heston=True) for n in (2, 3, 4, 8)}
    return {
        f"1,000 Heston prices with {count} regimes, compiled": measure(
            lambda model=model: rs.price(model, chain, surface.SPOT), budget=0.5
        ).seconds
        for count, model in models.items()
    }


def steps() -> dict[str, float]:
    model, call = rs.Model(rs.Heston(0.03, 3.0, 0.05, 1.0, -0.75), rate=0.03), rs.European(100, 1)
    return {
        f"Heston, {paths:,} paths of 32 steps, compiled": measure(
            lambda paths=paths: rs.price(model, call, 100.0, rs.MonteCarlo(paths, 32))
        ).seconds
        for paths in (10_000, 50_000, 1_000_000)
    }


WORK = {"fourier": fourier, "paths": paths, "regimes": regimes, "steps": steps}

if __name__ == "__main__":
    print(json.dumps(WORK[sys.argv[1]]()))
