"""Grid against the lattice and regimelib's finite differences, on the puts of Costabile et al.

Grid runs at its defaults. Each peer runs at a setting that is within the reference tolerance, 1e-5
of the spot, but still less accurate than Grid, so the ratios understate those at equal error.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import regimelib

import rsjax as rs
from benchmarks.harness import Row, measure

TARGET = 5.0
GENERATOR = [[-0.5, 0.5], [0.5, -0.5]]
JUMPS = rs.MertonJumps(5, -0.025, 0.05**0.5)
TABLE_7 = rs.Model(rs.BlackScholes([0.3, 0.1]), generator=GENERATOR, jumps=JUMPS, rate=0.08)
TABLE_11 = rs.Model(rs.BlackScholes([0.35, 0.25]), generator=GENERATOR, rate=[0.06, 0.04])


def compare(work: str, model: rs.Model, spot: float, exact: float, against: str, peer: Any) -> Row:
    """The put at the money, for a year."""
    put = rs.American(spot, 1, "put")
    ours = measure(lambda: rs.price(model, put, spot, rs.Grid()))
    theirs = measure(lambda: peer(model, put, spot), budget=0.5)
    error, their_error = (abs(float(timing.result) - exact) for timing in (ours, theirs))
    holds = error <= their_error <= 1e-5 * spot
    return Row(work, ours, against, theirs, TARGET, error, their_error, holds)


def against_lattice(work: str, model: rs.Model, spot: float, exact: float, steps: int) -> Row:
    # Without its error, for which `price` would run a second lattice.
    @jax.jit
    def peer(*terms: Any) -> Any:
        return rs.estimate(*terms, rs.Lattice(steps)).price

    return compare(work, model, spot, exact, f"Lattice, {steps:,} steps", peer)


def against_regimelib(work: str, model: rs.Model, spot: float, nodes: int, steps: int) -> Row:
    """It has neither jumps nor switching rates on a grid, so the tables are cut down to suit it.

    No published value fits those models. The lattice, extrapolated, stands in for one.
    """
    put = rs.American(spot, 1, "put")
    coarse, fine = (float(rs.price(model, put, spot, rs.Lattice(n))) for n in (20_000, 40_000))
    chain, sigma = regimelib.RegimeChain(np.array(GENERATOR)), np.array(model.diffusion.sigma)
    process = regimelib.SwitchingBlackScholesProcess(chain, spot, float(model.rate), 0, list(sigma))
    engine = regimelib.SwitchingFDEngine(process, 0, nodes, steps)
    option = regimelib.VanillaOption(("put", spot), "american", 1.0)
    against = f"regimelib, {nodes:,} nodes by {steps:,} steps"
    return compare(
        work, model, spot, 2 * fine - coarse, against, lambda *_: engine.calculate(option)
    )


def run() -> list[Row]:
    with_jumps = dataclasses.replace(TABLE_11, jumps=JUMPS)
    no_jumps = dataclasses.replace(TABLE_7, jumps=None)
    one_rate = dataclasses.replace(TABLE_11, rate=0.05)
    return [
        against_lattice("American put, Table 7", TABLE_7, 40, 7.38148, 12_000),
        against_lattice("American put, Table 11", TABLE_11, 100, 10.89699, 30_000),
        against_lattice("American put, Table 11 with jumps", with_jumps, 100, 20.57673, 12_000),
        against_regimelib("American put, Table 7 without jumps", no_jumps, 40, 1601, 3200),
        against_regimelib("American put, Table 11 at one rate", one_rate, 100, 1601, 3200),
    ]
