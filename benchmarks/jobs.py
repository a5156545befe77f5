"""The main jobs, small and large, for a card. They need no file and no peer."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rsjax as rs
from benchmarks import surface
from benchmarks.surface import SPOT

MERTON = dataclasses.replace(
    surface.two_regime_black_scholes, jumps=rs.MertonJumps(0.5, -0.1, 0.15)
)
GREEKS = "delta", "gamma", "vega", "theta", "rho", "vanna", "volga"


class Job(NamedTuple):
    name: str
    work: Callable[[Any], Any]
    """From a size to some numbers."""
    sizes: dict[str, Any]
    """The small one and the large, by what they are."""
    tolerances: tuple[float, float]
    """In 64 and in 32 bits, as a share of the largest number."""


def prices(shape: tuple[int, int], model: rs.Model = surface.two_regime_heston) -> Any:
    return rs.price(model, surface.calls(*shape), SPOT)


def paths(count: int) -> Any:
    call, method = rs.European(SPOT, 1.0), rs.MonteCarlo(count, 32)
    return rs.estimate(surface.heston, call, SPOT, method).price


def asian_greeks(count: int) -> Any:
    found = rs.greeks(
        MERTON, rs.Asian(SPOT, 1.0, dates=12), SPOT, rs.MonteCarlo(count), only=GREEKS
    )
    return [found.delta * SPOT, found.vega, found.theta, found.rho]


def puts(count: int) -> rs.American:
    return rs.American(np.linspace(90, 110, count), 1.0, "put")


def american_greeks(count: int) -> Any:
    found = rs.greeks(MERTON, puts(count), SPOT, only=GREEKS)
    return [found.price, found.delta * SPOT, found.vega]


def americans_under_heston(count: int) -> Any:
    return rs.price(surface.heston, puts(count), SPOT)


@functools.cache
def chain(maturities: int, strikes: int) -> rs.Chain:
    """With a smile that no regime model has exactly."""
    maturity = np.geomspace(14 / 365, 2, maturities)[:, None]
    deviations = np.linspace(-3, 1.5, strikes)
    vol = 0.2 * np.sqrt(1 - 0.4 * deviations + 0.12 * deviations**2) * (1 + 0.1 * np.sqrt(maturity))
    columns = np.broadcast_arrays(maturity, SPOT * np.exp(0.2 * deviations * maturity**0.5), vol)
    table = dict(zip(("maturity", "strike", "implied_vol"), map(np.ravel, columns), strict=True))
    return rs.read_chain(pd.DataFrame(table), spot=SPOT, rate=0.0)


def fit(starts: int) -> Any:
    return rs.calibrate(chain(8, 16), "rs-merton", starts=starts).quotes["model_vol"]


def local_leverage(shape: tuple[int, int]) -> Any:
    return rs.calibrate(chain(*shape), "merton", leverage="local").quotes["model_vol"]


def book(count: int) -> Any:
    random = np.random.default_rng(0)
    contract = np.resize(["european"] * 12 + ["digital", "digital", "american", "asian"], count)
    trades = {
        "contract": contract,
        "kind": random.choice(["call", "put"], count),
        "strike": random.integers(85, 116, count),
        "maturity": random.integers(30, 731, count) / 365,
        "dates": pd.Series(12, range(count), "Int64").where(contract == "asian"),
    }
    return rs.price_book(MERTON, pd.DataFrame(trades), SPOT, only=["delta"])[["value", "delta"]]


JOBS = (
    Job(
        "Two-regime Heston", prices, {"1,000 prices": (20, 50), "100,000": (200, 500)}, (1e-8, 1e-4)
    ),
    Job("`rs-merton` fitted", fit, {"48 starts": 48, "512": 512}, (2e-3, 5e-3)),
    Job(
        "Local leverage", local_leverage, {"128 quotes": (8, 16), "4,000": (32, 125)}, (2e-3, 5e-3)
    ),
    Job("Heston paths", paths, {"100,000": 100_000, "10 million": 10**7}, (1e-5, 1e-3)),
    Job(
        "An Asian's Greeks",
        asian_greeks,
        {"100,000 paths": 10**5, "a million": 10**6},
        (1e-4, 2e-2),
    ),
    Job("Greeks of Americans", american_greeks, {"8": 8, "256": 256}, (1e-4, 2e-2)),
    Job("Americans under Heston", americans_under_heston, {"2": 2, "64": 64}, (1e-7, 1e-3)),
    Job("A book with deltas", book, {"16 trades": 16, "1,024": 1024}, (1e-5, 2e-3)),
)
