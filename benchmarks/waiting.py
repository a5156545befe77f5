"""First calls, each in a new process with no compiled programs to reuse."""

import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import rsjax as rs
from benchmarks import surface
from benchmarks.harness import Row, Timing, afresh

BATES = rs.Model(
    rs.Heston(0.04, 2.0, [0.03, 0.1], 0.6, -0.6),
    generator=[[-1, 1], [2, -2]],
    jumps=rs.MertonJumps([0.5, 2.0], [-0.2, -0.1], [0.15, 0.1]),
    switch_jumps=[[0, -0.08], [0.03, 0]],
    rate=0.03,
)
# A call that compiles nothing new takes less than this share of the first.
REUSED = 0.2


def once(function, model, contract) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(model, contract, surface.SPOT))
    return time.perf_counter() - start


def vanillas(count: int) -> tuple[rs.Model, rs.European]:
    return BATES, rs.European(np.linspace(80, 120, count), 1.0)


def asian(dates: int) -> tuple[rs.Model, rs.Asian]:
    return surface.two_regime_heston, rs.Asian(100, 1.0, dates=dates)


WORK = {"Calls under `rs-bates`": vanillas, "An Asian under two-regime Heston": asian}


def run() -> Iterator[Row]:
    for name in WORK:
        price, greeks, other = (Timing(None, x, 0.0) for x in afresh("waiting", name))
        yield Row(f"{name}: the first price", price)
        yield Row("Then the first Greeks", greeks)
        is_reused = other.seconds < REUSED * price.seconds
        yield Row("Then a price with other counts of strikes or dates", other, holds=is_reused)


if __name__ == "__main__":
    trade = WORK[sys.argv[1]]
    print(once(rs.price, *trade(12)), once(rs.greeks, *trade(12)), once(rs.price, *trade(26)))
