"""Books under `rs-merton`, with a first calibration as the measure of the machine."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import rsjax as rs
from benchmarks.calibration import DAX
from benchmarks.harness import Row, Timing, command, measure
from rsjax.contracts import KNOCKS

SIZES = (1_000, 10_000)
BY_FOURIER = ("european", "digital", "variance-swap")
# Growth counts as linear if a trade costs at most this much more in the larger book.
LINEAR = 1.25
# In first calibrations.
MOST = {
    "`rsjax price` of 200 mixed trades with Greeks, empty cache": 5.0,
    "The same again": 1.4,
    "The same by `price_book`, compiled": 1.1,
    "10,000 Europeans, digitals and variance swaps with Greeks, compiled": 0.7,
}


def mixed_book(count: int, spot: float, names: tuple[str, ...] = ()) -> pd.DataFrame:
    """Eleven kinds or those named, maturing on any day up to two years, with 2 to 24 dates."""
    random = np.random.default_rng(0)
    rows = []
    for index in range(count):
        option = {
            "kind": random.choice(["call", "put"]),
            "strike": round(spot * random.uniform(0.85, 1.15)),
        }
        dates = {"dates": int(random.integers(2, 25))}
        lower, upper = (round(spot * random.uniform(*ends)) for ends in ((0.6, 0.8), (1.2, 1.5)))
        knock = random.choice(KNOCKS)
        barrier = {"barrier": lower if knock.startswith("down") else upper, "knock": knock}
        levels = {"autocall": 1, "coupon": 0.02, "coupon_barrier": 0.8, "knock_in": 0.7}
        kinds = {
            "european": option,
            "digital": option,
            "american": option,
            "bermudan": option | dates,
            "barrier": option | barrier | (dates if random.random() < 0.5 else {}),
            "double-barrier": option | {"lower": lower, "upper": upper, "knock": "out"},
            "asian": option | dates,
            "lookback": option | dates,
            "forward-start": option | {"strike": 1.0, "start": 20 / 365},
            "variance-swap": {"strike": 0.09} | dates,
            "autocallable": {"initial": spot} | levels | dates,
        }
        name = (names or list(kinds))[index % len(names or kinds)]
        maturity, quantity = random.integers(30, 731) / 365, random.integers(-100, 100)
        rows.append({"contract": name, "maturity": maturity, "quantity": quantity, **kinds[name]})
    return pd.DataFrame(rows).astype({"dates": "Int64"})


def run() -> Iterator[Row]:
    """Where the DAX file is absent, the synthetic chain takes its place."""
    quotes = [DAX] if DAX.exists() else []
    spot = (rs.read_chain(DAX) if quotes else rs.synthetic_chain()).spot
    against = f"a first rs-merton calibration of {'DAX' if quotes else 'the synthetic chain'}"
    mixed, vanillas = mixed_book(200, spot), mixed_book(SIZES[1], spot, BY_FOURIER)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fitting = "calibrate", *quotes, "--model", "rs-merton", "--out", folder / "fit"
        calibration, _ = command(folder / "other cache", *fitting)
        model = folder / "fit" / "model.json"

        def by_command(trades: pd.DataFrame, *options: str) -> tuple[Timing, float]:
            trades.to_csv(book := folder / "book.csv", index=False)
            return command(
                folder / "cache", "price", model, "--spot", spot, "--book", book, *options
            )

        def compiled(trades: pd.DataFrame) -> Timing:
            with warnings.catch_warnings(action="ignore", category=rs.AccuracyWarning):
                return measure(lambda: rs.price_book(rs.load_model(model), trades, spot))

        timings = by_command(mixed)[0], by_command(mixed)[0], compiled(mixed), compiled(vanillas)
        for (work, most), timing in zip(MOST.items(), timings, strict=True):
            yield Row(work, timing, against, calibration, 1 / most)
        books = [mixed_book(count, spot) for count in (SIZES[0], *SIZES)]
        _, (small, less), (large, more) = (by_command(book, "--no-greeks") for book in books)
    growth = SIZES[1] / SIZES[0]
    yield Row(
        f"`rsjax price` of {SIZES[1]:,} mixed trades, without Greeks",
        large,
        f"{SIZES[0]:,} of them",
        small,
        target=1 / (LINEAR * growth),
        holds=more <= growth * less,
        note=f"peak memory {more:,.0f} MB against {less:,.0f} MB",
    )
