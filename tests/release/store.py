"""Write the files that later releases must open, with the prices that this one gives for them.

`python -m tests.release.store FOLDER` needs `two-days.csv` in that folder. All is synthetic.
"""

import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rsjax as rs
from tests.command import rsjax
from tests.models.laws import Gamma

SPOT = 100.0
DIVIDENDS = "--cash-dividend 0.2=0.5 0.7=0.5 3=4"
CONTRACTS = {
    "european": rs.European([90, 100, 115], 0.5, "put"),
    "american": rs.American([90, 100, 115], 0.5, "put"),
}


def models():
    """By name, each with the contracts to price. Two of the dividends come after their maturity."""
    paid = {"cash_dividends": rs.CashDividends([0.2, 0.7, 1.2], [1.5, 2.0, 6.0]), "rate": 0.04}
    regimes = {"generator": [[-1, 1], [3, -3]], "switch_jumps": [[0, -0.05], [0.02, 0]]}
    two, heston = rs.BlackScholes([0.15, 0.35]), rs.Heston(0.04, 2, 0.05, 0.5, -0.6)
    curves = rs.Curves([0.4, 2.0], [0.99, 0.92], [1.008, 1.06])
    in_time = rs.Leverage([0.25, 1.0], [1.4, 0.8])
    local = rs.Leverage([0.25, 1.0], [[1.5, 1, 0.8], [1.2, 1, 0.9]], [80, 100, 120])
    one, both = ["european"], list(CONTRACTS)
    return {
        "cash-dividends": (rs.Model(rs.BlackScholes(0.3), **paid), both),
        "heston-cash-dividends": (rs.Model(heston, **paid), one),
        "time-leverage": (rs.Model(two, **regimes, leverage=in_time, curves=curves), one),
        "time-leverage-cash-dividends": (rs.Model(two, **regimes, leverage=in_time, **paid), one),
        "local-leverage": (rs.Model(two, **regimes, leverage=local, rate=0.04), one),
        "local-leverage-cash-dividends": (rs.Model(two, **regimes, leverage=local, **paid), both),
        "own-law": (rs.Model(rs.BlackScholes(0.1), jumps=Gamma(shape=2, scale=0.1)), one),
    }


def store_models():
    prices = {}
    for name, (model, contracts) in models().items():
        rs.save_model(model, f"models/{name}.json")
        found = {key: rs.estimate(model, CONTRACTS[key], SPOT) for key in contracts}
        prices[name] = {key: np.asarray(x).tolist() for key, x in found.items()}
    lines = (f'"{name}": {json.dumps(x)}' for name, x in prices.items())
    Path("prices.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def store_folders():
    quotes = pd.read_csv("two-days.csv")
    quotes[quotes["date"] == quotes["date"][0]].to_csv("one-day.csv", index=False)
    for command in (
        "two-days.csv --model rs-merton --out batch",
        f"two-days.csv --model heston --leverage time {DIVIDENDS} --out batch-leverage",
        "one-day.csv --model heston --weights vega --loss huber --fix kappa=2 --out fits/options",
        f"one-day.csv --model heston {DIVIDENDS} --out fits/cash-dividends",
        "one-day.csv --model heston --leverage time --out fits/time-leverage",
        f"one-day.csv --model black-scholes --leverage local {DIVIDENDS} --out fits/local-leverage",
        "one-day.csv --model black-scholes heston --out comparison",
    ):
        outcome = rsjax("calibrate", *command.split())
        assert outcome.code == 0, outcome.err
    sigma = np.tile(np.repeat([0.007, 0.02], [30, 20]), 2)
    closes = 100 * np.exp(np.random.default_rng(0).normal(0, sigma).cumsum())
    days = pd.bdate_range("2020-01-01", periods=100, name="Date")
    pd.Series(closes.round(2), days, name="Close").to_csv("prices.csv")
    assert rsjax("fit-returns", "prices.csv", "--model", "rs", "--out", "returns").code == 0
    os.remove("one-day.csv")
    os.remove("prices.csv")
    for page in Path().rglob("report.html"):
        if page.parts[0] in ("comparison", "returns"):
            page.write_text(without_body(page.read_text("utf-8")), "utf-8")
        else:
            page.unlink()


def without_body(page):
    """Pictures and styles are nearly all of a page's size."""
    return re.sub(r"(?s)<style>.*</style>|(?<=</h1>).*(?=</main>)", "", page)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    store_models()
    store_folders()
