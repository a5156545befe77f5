"""What all the Greeks cost in prices, and an autocallable's beside the adjoint of DAL."""

import operator
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from unittest import mock

import dal
import numpy as np

import rsjax as rs
from benchmarks.harness import Row, Timing, measure, race
from benchmarks.waiting import BATES
from rsjax.greeks.table import GREEKS
from rsjax.methods.monte_carlo import greeks

SPOT, SIGMA, RATE, PATHS = 100.0, 0.2, 0.03, 100_000
DATES, DAYS, COUPON, COUPON_BARRIER, KNOCK_IN = 12, 91, 0.02, 0.8, 0.7
NOTE = rs.Autocallable(DATES * DAYS / 365, DATES, SPOT, 1.0, COUPON, COUPON_BARRIER, KNOCK_IN)
MERTON = replace(BATES, diffusion=rs.BlackScholes([0.15, 0.3]))
ASIAN = rs.Asian(100, 1.0, dates=12)
MOST_PRICES, SEEDS = 12, 16
TRADES = {
    "an Asian under `rs-bates`": (BATES, ASIAN),
    "an autocallable under `rs-merton`": (MERTON, NOTE),
    "an American under `rs-merton`": (MERTON, rs.American(100, 1.0, "put")),
}
SKEW = rs.Leverage([1.0], [[1.8, 1.4, 1.0, 0.7, 0.9]], [60, 85, 100, 115, 140])
BY_DIFFERENCES = {
    "`rs-bates`": BATES,
    "variance gamma": rs.Model(rs.BlackScholes(0.05), jumps=rs.VarianceGamma(0.15, 0.3, -0.15)),
    "local leverage": replace(MERTON, leverage=SKEW),
}
NAMES = {"price": "PV", "delta": "d_spot", "vega": "d_vol", "rho": "d_rate"}


def dal_greeks() -> np.ndarray:
    """Its script's conditions are smoothed over one unit of the spot."""
    today = dal.Date_(2025, 1, 1)
    dal.EvaluationDate_Set(today)
    coupon = f"if spot() >= {COUPON_BARRIER * SPOT}:1 then note pays alive * {COUPON} end "
    call = f"if spot() >= {SPOT}:1 then note pays alive alive = 0 end"
    loss = f"note pays alive * spot() / {SPOT}"
    last = f"if spot() < {KNOCK_IN * SPOT}:1 then {loss} else note pays alive end"
    dates = [today.AddDays(DAYS * k) for k in range(DATES + 1)]
    product = dal.Product_New(dates, ["alive = 1", *[coupon + call] * (DATES - 1), coupon + last])
    market = dal.BSModelData_New(SPOT, SIGMA, RATE, 0.0)
    found = dal.MonteCarlo_Value(product, market, PATHS, "mrg32", False, True)
    return np.array([found[name] for name in NAMES.values()])


def beside_dal() -> Row:
    model, only = rs.Model(rs.BlackScholes(SIGMA), rate=RATE), tuple(NAMES)[1:]
    own = partial(rs.estimate_greeks, model, NOTE, SPOT, rs.MonteCarlo(PATHS), only=only)
    ours, theirs = race(own, dal_greeks)
    finer = rs.greeks(model, NOTE, SPOT, rs.MonteCarlo(40 * PATHS, seed=1), only=only)
    exact, found = (np.array([getattr(x, name) for name in NAMES]) for x in (finer, ours.result[0]))
    error, their_error = (np.abs(x / exact - 1).max() for x in (found, theirs.result))
    work = f"Delta, vega and rho of an autocallable under Black-Scholes, on {PATHS:,} paths"
    note = "errors are the largest relative ones, against forty times the paths"
    return Row(work, ours, "DAL's adjoint", theirs, 2, error, their_error, error < 0.05, note)


def beside_the_paths(name: str, model: rs.Model) -> Row:
    """Each way's time for an equal scatter over seeds, of the Greek on which that is longest."""
    only = tuple(GREEKS)

    def sampled() -> tuple[Timing, np.ndarray]:
        calls = [
            partial(
                rs.estimate_greeks, model, NOTE, SPOT, rs.MonteCarlo(20_000, seed=seed), only=only
            )
            for seed in range(SEEDS)
        ]
        found = [[getattr(x, greek) for greek in only] for x, _ in map(operator.call, calls)]
        return measure(calls[0], budget=0.3), np.std(found, axis=0)

    ours, scatter = sampled()
    with (
        mock.patch.multiple(greeks.pathwise, may_apply=always),
        mock.patch.object(greeks, "_applies", always),
    ):
        theirs, their_scatter = sampled()
    ratios = (their_scatter / scatter) ** 2 * theirs.seconds / ours.seconds
    note = ", ".join(f"{greek} {x:.2g}x" for greek, x in zip(only, ratios, strict=True))
    theirs = theirs._replace(seconds=ours.seconds * ratios.max())
    return Row(
        f"An autocallable's Greeks by differences, under {name}",
        ours,
        "along the paths",
        theirs,
        1,
        note=note,
    )


def always(*_: object) -> bool:
    return True


def run() -> Iterator[Row]:
    for name, (model, contract) in TRADES.items():
        calls = (partial(function, model, contract, SPOT) for function in (rs.greeks, rs.price))
        with warnings.catch_warnings(action="ignore", category=rs.AccuracyWarning):
            every, price = race(*calls, budget=2)
        work, note = (
            f"All Greeks and parameters of {name}",
            f"{every.seconds / price.seconds:.1f} prices",
        )
        yield Row(work, every, "its price", price, 1 / MOST_PRICES, note=note)
    yield beside_dal()
    yield from (beside_the_paths(*pair) for pair in BY_DIFFERENCES.items())
