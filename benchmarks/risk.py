"""Risk under `rs-merton` with local leverage, fitted to a whole SPX chain."""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import rsjax as rs
from benchmarks.book import mixed_book
from benchmarks.calibration import DAX
from benchmarks.harness import Row, Timing, afresh, command, peak_bytes, race

SPX, DESK = DAX.with_name("cboe_spx_2022-06-10.csv"), DAX.with_name("books") / "made_spx_desk.csv"
# The page's times are in first calibrations, and memory is in MB.
MOST_FIRST, MOST_AGAIN, MOST_MEMORY = 4, 1, 2000
MOST_PRICES, MOST_FOR_GREEKS = 20, 1500


def run() -> Iterator[Row]:
    """Where the files are absent, the synthetic chain and a made book take their place."""
    quotes, label = ([SPX], "SPX") if SPX.exists() else ([], "the synthetic chain")
    with tempfile.TemporaryDirectory() as name:
        folder, book = Path(name), DESK if quotes else Path(name, "book.csv")
        if not quotes:
            mixed_book(12, rs.synthetic_chain().spot).to_csv(book, index=False)
        options = "--model", "rs-merton", "--leverage", "local", "--out", folder / "fit"
        fitting, _ = command(folder / "other cache", "calibrate", *quotes, *options)
        for cache, most in ("empty cache", MOST_FIRST), ("again", MOST_AGAIN):
            page, peak = command(folder / "cache", "risk", folder / "fit", book, "--out", folder)
            work, note = f"The risk page of 12 trades on {label}, {cache}", f"in {peak:,.0f} MB"
            against = "its calibration from an empty cache"
            yield Row(work, page, against, fitting, 1 / most, holds=peak <= MOST_MEMORY, note=note)
        seconds, first, price, peak = afresh("risk", str(folder / "fit"))
    yield Row(
        "All Greeks and parameters of one European under that fit",
        Timing(None, seconds, first),
        "its price",
        Timing(None, price, 0.0),
        1 / MOST_PRICES,
        holds=peak <= MOST_FOR_GREEKS,
        note=f"{seconds / price:.1f} prices, in {peak:,.0f} MB",
    )


if __name__ == "__main__":
    fit = rs.load_fit(sys.argv[1])
    given = fit.model, rs.European(0.95 * fit.chain.spot, 0.5, "put"), fit.chain.spot
    greeks, price = race(partial(rs.greeks, *given), partial(rs.price, *given), budget=1)
    print(greeks.seconds, greeks.first, price.seconds, peak_bytes() / 2**20)
