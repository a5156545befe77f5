"""Hedges, refits and explained profits on real days of SPX. Without those files it does nothing."""

import datetime
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import rsjax as rs
from benchmarks.book import mixed_book
from benchmarks.calibration import DAX
from benchmarks.harness import Row, once
from rsjax.contracts import Contract
from rsjax.hedging.rules import RULES
from rsjax.market.smiles import Smiles

DAILY = DAX.with_name("daily")
GRIDS = DAILY / "spx_grids_2006-2008.csv.gz"
# Of the variance that Black's delta leaves.
MOST = {"hedge_delta": 0.77, "with_options": 0.07}
MOST_CHANGES, MOST_ERROR, MOST_UNEXPLAINED = 5, 1.1, 0.1
EXOTICS = {
    "a forward start": rs.ForwardStart(1.0, 1.0, "call", 0.5),
    "a variance swap": rs.VarianceSwap(0.0, 1.0),
    "an autocallable": rs.Autocallable(
        2.0, 8, initial=1.0, autocall=1.0, coupon=0.02, coupon_barrier=0.8, knock_in=0.7
    ),
}


def run() -> Iterator[Row]:
    if not GRIDS.exists():
        return
    with warnings.catch_warnings(action="ignore"):
        chains = [entry.read() for entry in rs.read_chains(GRIDS)]
        yield from (backtest(chains, model) for model in ("heston", "rs-merton"))
        yield from refits([x for x in chains if x.date >= datetime.date(2008, 7, 1)])
        yield explained([rs.read_chain(x) for x in sorted(DAILY.glob("spx_2019-05-*"))])


def backtest(chains: list[rs.Chain], model: str) -> Row:
    timing = once(lambda: rs.backtest(chains, model, start="2007-05-01"))
    share = timing.result.table()["share"]
    is_met = all(share[name] <= most for name, most in MOST.items())
    return Row(
        f"`backtest` of {model} from May 2007",
        timing,
        holds=is_met and share["with_dynamics"] <= share["hedge_delta"],
        note="; ".join(f"{RULES[name]}: {share[name]:.3f}" for name in RULES),
    )


def refits(chains: list[rs.Chain]) -> Iterator[Row]:
    """From each day's fit, beside from its model alone, which has no prior."""
    first = rs.calibrate(chains[0], "rs-merton", holdout=0)

    def daily(start: Callable[[rs.Calibration], Any]) -> list[rs.Calibration]:
        def step(fit: rs.Calibration, chain: rs.Chain) -> rs.Calibration:
            return rs.calibrate(chain, start(fit), holdout=0)

        return list(itertools.accumulate(chains[1:], step, initial=first))

    timings = once(lambda: daily(lambda fit: fit)), once(lambda: daily(lambda fit: fit.model))
    runs = [timing.result for timing in timings]
    errors = [np.mean([fit.rmse_vol for fit in fits]) for fits in runs]
    changes = [
        np.count_nonzero(np.diff([np.argmax(fit.model.probabilities) for fit in fits]))
        for fits in runs
    ]
    against = "each from the last model, with no prior"
    yield Row(
        f"{len(chains)} daily refits of rs-merton from July 2008",
        timings[0],
        against,
        timings[1],
        error=errors[0],
        their_error=errors[1],
        holds=changes[0] <= MOST_CHANGES and errors[0] <= MOST_ERROR * errors[1],
        note=f"today's regime changes {changes[0]} times, against {changes[1]}",
    )
    market = np.diff([_market(chain) for chain in chains], axis=0)
    for name, contract in EXOTICS.items():
        ours, theirs = (_unexplained(contract, fits, market) for fits in runs)
        yield Row(
            f"Their daily moves of {name} that the quotes don't explain",
            against=against,
            error=ours,
            their_error=theirs,
            holds=ours < theirs,
            note="the deviation of a regression's residual, as a share of the price",
        )


def _market(chain: rs.Chain) -> np.ndarray:
    """Nine volatilities and the carry."""
    smiles, maturity = Smiles.of(chain), np.array([[0.25], [1], [2]])
    vols = smiles(chain.spot * np.array([0.8, 1, 1.1]), maturity)
    return np.append(np.log(vols), smiles.forward(1.0) / chain.spot)


def _unexplained(contract: Contract, fits: list[rs.Calibration], market: np.ndarray) -> float:
    moves = np.diff(np.log([rs.price(fit.model, contract, 1.0) for fit in fits]))
    return float(np.std(moves - market @ np.linalg.lstsq(market, moves)[0]))


def explained(chains: list[rs.Chain]) -> Row:
    """Each day has the same new book."""
    fits = [rs.calibrate(chains[0], "rs-merton", leverage="local")]
    for chain in chains[1:]:
        fits.append(rs.calibrate(chain, fits[-1]))
    book = mixed_book(22, chains[0].spot)
    closes = {chain.date: chain.spot for chain in chains}
    explain = functools.partial(rs.explain, book=book, prices=closes, settings={"paths": 20_000})
    timing = once(lambda: list(itertools.starmap(explain, itertools.pairwise(fits))))
    sums = pd.concat(timing.result)[["model", "unexplained", "total"]].abs().sum()
    share = (sums["model"] + sums["unexplained"]) / sums["total"]
    return Row(
        "`explain` of 22 mixed trades over five chains of May 2019, under local leverage",
        timing,
        error=share,
        holds=share < MOST_UNEXPLAINED,
        note="the error is the sizes of `model` and `unexplained`, over those of the profits",
    )
