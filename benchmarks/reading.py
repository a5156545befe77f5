"""How the time and memory of `read_chain` grow from 100,000 rows to a million.

`python -m benchmarks.reading FILE` reads one file, in a process of its own so that its peak shows.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import rsjax as rs
from benchmarks.harness import Row, Timing, peak_bytes
from rsjax.implied.black import black

DAY = pd.Timestamp("2024-12-02")
SHAPES = ("days", "snapshots", "underlyings", "JSON")
MOST_GROWTH = 13


def write(path: Path, shape: str, rows: int) -> None:
    """Chains of 2,000 options, each on another day, at another time or on another underlying."""
    expiries = pd.date_range("2025-01-03", periods=10, freq="4W-FRI")
    axes = [range(rows // 2000), expiries, range(3000, 5000, 20), ["C", "P"]]
    names = ["chain", "expiry", "strike", "type"]
    table = pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)
    count = table.pop("chain")
    seconds = {"snapshots": 40, "underlyings": 0}.get(shape, -86_400)
    table["timestamp"] = DAY + pd.to_timedelta(35_000 + seconds * count, "s")
    letters = count.map(lambda number: "".join(chr(65 + int(digit)) for digit in str(number)))
    root = ("Z" + letters).mask((count == 0) | (shape != "underlyings"), "SPXW")
    day = table.expiry.map(dict(zip(expiries, expiries.strftime("%y%m%d"), strict=True)))
    table["symbol"] = root + day + table.type + "0" + table.strike.astype(str) + "000"
    maturity = ((table.expiry - table.timestamp).dt.days / 365).to_numpy()
    sign = np.where(table.type == "C", 1, -1)
    price = np.asarray(black(0.2, 4000.0, table.strike.to_numpy(), maturity, 1.0, sign))
    table["bid"], table["ask"] = (0.99 * price).round(2), (1.01 * price + 0.05).round(2)
    if shape == "JSON":
        table.to_json(path, orient="records", date_format="iso")
    else:
        table.to_csv(path, index=False)


def read(path: str) -> None:
    """Print the seconds, and the megabytes by which the peak rose."""
    rs.read_chain(pd.DataFrame({"t": [1], "strike": 100, "call": 8, "put": 8}))  # To compile.
    before, start = peak_bytes(), time.process_time()
    rs.read_chain(path, date=DAY, underlying="SPX")
    print(time.process_time() - start, (peak_bytes() - before) / 2**20)


def run() -> Iterator[Row]:
    for shape in SHAPES:
        costs = []
        for rows in 100_000, 1_000_000:
            with tempfile.TemporaryDirectory() as folder:
                # The writing has a process of its own, so that its memory is given back.
                command = [sys.executable, "-m", "benchmarks.reading", f"{folder}/quotes"]
                subprocess.run([*command, shape, str(rows)], check=True)
                costs.append(np.array(subprocess.check_output(command).split(), dtype=float))
        (seconds, memory), growth = costs[1], costs[1] / costs[0]
        yield Row(
            f"Read a million rows: {shape}",
            Timing(None, seconds, 0),
            holds=bool(growth.max() < MOST_GROWTH),
            note=f"{memory:.0f} MB; {growth[0]:.1f} times the time and {growth[1]:.1f} times the "
            "memory of 100,000",
        )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        write(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
    else:
        read(sys.argv[1])
