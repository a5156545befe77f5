"""One model for years of SPX, and a fit for each of its days. It needs those files."""

import dataclasses
import datetime
import functools
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import rsjax as rs
from benchmarks.calibration import DAX, QuantLibFit
from benchmarks.harness import Row, Timing, afresh, measure, once, peak_bytes
from benchmarks.hedging import GRIDS

SPX = DAX.with_name("cboe_spx_2022-06-10.csv")
SELECTION = {"max_maturity": 2, "min_delta": 0.02}
PLAIN, SWITCHING = ("heston", "bates", "double-heston"), ("rs-merton", "rs-heston", "rs-bates")
MOST_ERROR, MOST_APART, MOST_BYTES = {2: 1.65, 3: 1.1}, 1.03, 2e9
DATES = 543, 1629, 5000


@functools.cache
def grids() -> list[rs.Chain]:
    return [entry.read() for entry in rs.read_chains(GRIDS)]


def run() -> Iterator[Row]:
    if not GRIDS.exists():
        return
    yield from daily_fits()
    yield beside_one_date()
    yield from scaling()
    yield from (errors(name, None) for name in PLAIN)
    yield from (errors(name, 2) for name in SWITCHING)
    yield errors("rs-bates", 3)
    yield from map(seeds, (2, 3))


def panel(name: str = "rs-bates", chains: Any = None, **options: Any) -> rs.PanelFit:
    return rs.calibrate_panel(chains or grids(), name, **SELECTION, **options)


def daily_fits() -> Iterator[Row]:
    """QuantLib fits six days in each of twelve stretches, each from the day before."""
    rs.calibrate_batch(grids()[:2], "heston")
    seconds, theirs = [], {}
    for first in range(0, len(grids()) - 7, 45):
        start = 0.1, 1.0, 0.1, 0.5, -0.5
        for day in range(first, first + 7):
            began, peer = time.perf_counter(), QuantLibFit(grids()[day])
            model = peer.fit(start)
            start = model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()
            if day > first:
                seconds.append(time.perf_counter() - began)
                theirs[day] = 100 * np.sqrt(
                    np.mean([x.calibrationError() ** 2 for x in peer.helpers])
                )
    ours = once(lambda: rs.calibrate_batch(grids(), "heston")["rmse_vol"])
    error, their_error = ours.result[list(theirs)].mean(), np.mean(list(theirs.values()))
    yield Row(
        "`calibrate_batch` of Heston on 543 days of SPX",
        ours,
        "QuantLib, each day from the day before",
        Timing(None, np.mean(seconds) * len(grids()), 0.0),
        target=20,
        error=error,
        their_error=their_error,
        holds=error <= 1.001 * their_error,
    )
    yield Row("The same, from the file", once(lambda: rs.calibrate_batch(GRIDS, "heston")))


def beside_one_date() -> Row:
    chain = rs.read_chain(SPX)
    ours, one = measure(panel), measure(lambda: rs.calibrate(chain, "rs-bates"))
    return Row(
        "`calibrate_panel` of rs-bates on those days, with its second fit",
        ours,
        "our fit of one SPX chain",
        one,
        target=1 / 10,
        error=ours.result.rmse_vol,
        holds=ours.result.rmse_vol <= MOST_ERROR[2],
    )


def scaling() -> Iterator[Row]:
    found = [afresh("panel", str(count)) for count in DATES]
    for count, (seconds, peak) in zip(DATES, found, strict=True):
        yield Row(
            f"One fit to {count:,} dates, which repeat those",
            Timing(None, seconds, 0.0),
            holds=seconds / count <= 1.2 * found[0][0] / DATES[0] and peak <= MOST_BYTES,
            note=f"{peak / 1e9:.2f} GB, with the compiler",
        )


def errors(name: str, regimes: int | None) -> Row:
    timing = once(lambda: panel(name, regimes=regimes))
    fit = timing.result
    return Row(
        f"{name} on those days" + f", with {regimes} regimes" * bool(regimes),
        timing,
        error=fit.rmse_vol,
        holds=name != "rs-bates" or fit.rmse_vol <= MOST_ERROR[regimes],
        note=f"{fit.held_out_rmse_vol:.2f} from {fit.held_out.index[0]:%Y-%m-%d} on, held out",
    )


def seeds(regimes: int) -> Row:
    found = [panel(regimes=regimes, seed=seed, holdout=0).rmse_vol for seed in range(3)]
    return Row(
        f"Three seeds, with {regimes} regimes",
        holds=max(found) <= MOST_APART * min(found),
        note=", ".join(f"{error:.3f}" for error in found),
    )


if __name__ == "__main__":
    first = grids()[0].date
    days = [
        dataclasses.replace(grids()[i % len(grids())], date=first + datetime.timedelta(i))
        for i in range(int(sys.argv[1]))
    ]
    panel(chains=days[:20], starts=1, holdout=0)
    print(once(lambda: panel(chains=days, holdout=0)).seconds, peak_bytes())
