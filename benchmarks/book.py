"""A mixed book with Greeks, against a first calibration; and the cost of more trades."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rsjax as rs
from benchmarks.calibration import DAX
from benchmarks.harness import Row, Timing, command
from rsjax.contracts import KNOCKS

SIZES = (1_000, 10_000)
BY_FOURIER = ("european", "digital", "variance-swap")
# Growth counts as linear if a trade costs at most this much more in the larger book.
LINEAR = 1.25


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


def run() -> list[Row]:
    """Where the DAX file is absent, the synthetic chain takes its place."""
    quotes = [DAX] if DAX.exists() else []
    spot = (rs.read_chain(DAX) if quotes else rs.synthetic_chain()).spot
    against = f"a first rs-merton calibration of {'DAX' if quotes else 'the synthetic chain'}"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fitting = "calibrate", *quotes, "--model", "rs-merton", "--out", folder / "fit"
        calibration, _ = command(folder / "other cache", *fitting)

        def price(trades: pd.DataFrame) -> tuple[Timing, float]:
            trades.to_csv(book := folder / "book.csv", index=False)
            model = folder / "fit" / "model.json"
            return command(folder / "cache", "price", model, "--spot", spot, "--book", book)

        (first, _), (second, _) = (price(mixed_book(200, spot)) for _ in range(2))
        # With Greeks by Grid and by Monte Carlo, the larger book would take an hour.
        (small, less), (large, more) = (price(mixed_book(n, spot, BY_FOURIER)) for n in SIZES)
    growth = SIZES[1] / SIZES[0]
    return [
        Row("200 mixed trades with Greeks, empty cache", first, against, calibration, 1 / 10),
        Row("The same again", second, against, calibration, 1 / 3),
        Row(
            f"{SIZES[1]:,} Europeans, digitals and variance swaps with Greeks",
            large,
            f"{SIZES[0]:,} of them",
            small,
            target=1 / (LINEAR * growth),
            holds=more <= growth * less,
            note=f"peak memory {more:,.0f} MB against {less:,.0f} MB",
        ),
    ]
