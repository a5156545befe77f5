"""A trade's figures in a book, whose trades share their paths and solutions, and alone."""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.book.batches import merged, plan
from rsjax.book.trades import CLASSES
from rsjax.greeks.table import GREEKS
from tests.cases import DESK

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*not statistically significant")
NAMES = {kind.__name__: name for name, kind in CLASSES.items()}
MERTON = rs.Model(
    rs.BlackScholes([0.15, 0.3]),
    generator=[[-1, 1], [3, -3]],
    jumps=rs.MertonJumps([0.3, 1.5], -0.1, 0.1),
    rate=0.03,
)
MODELS = {
    "merton": MERTON,
    "heston": rs.Model(rs.Heston(0.04, 2.0, 0.05, 0.4, -0.6), rate=0.03),
    "local": rs.Model(
        rs.BlackScholes(0.2),
        leverage=rs.Leverage([0.4, 2.0], [[1.4, 1, 0.8], [1.2, 1, 0.9]], [70, 100, 130]),
    ),
    "dividends": rs.Model(
        rs.BlackScholes(0.2),
        rate=0.03,
        leverage=rs.Leverage([0.4, 2.0], [1.3, 0.9]),
        cash_dividends=rs.CashDividends([0.2, 0.6], [2.0, 3.0]),
    ),
}
NOTE = {"initial": 100, "autocall": 1, "coupon": 0.02, "coupon_barrier": 0.8, "knock_in": 0.7}
TRADES = [
    {"contract": "asian", "kind": "call", "strike": 100, "maturity": 1.0, "dates": 12},
    {"contract": "asian", "kind": "put", "strike": 95, "maturity": 0.7, "dates": 5},
    {"contract": "autocallable", "maturity": 1.5, "dates": 6, **NOTE},
    {"contract": "lookback", "kind": "call", "strike": 110, "maturity": 0.8, "dates": 9},
    {"contract": "forward-start", "kind": "call", "strike": 1.0, "maturity": 0.9, "start": 0.3},
]


def table(trades, **columns):
    frame = pd.DataFrame(trades).assign(**columns)
    return frame.astype({"dates": "Int64"}) if "dates" in frame else frame


def figures(row):
    """A row's values and errors, under the names of `Greeks`."""
    names = {"price": "error"} | {name: f"{name}_error" for name in GREEKS}
    return (
        SimpleNamespace(**{x: row[y] for x, y in z})
        for z in (zip(names, names, strict=True), names.items())
    )


def test_trades_by_monte_carlo_are_one_call_and_vanillas_another():
    vanillas = [
        {"contract": name, "kind": "put", "strike": 90 + k, "maturity": k / 7}
        for name in ("european", "digital")
        for k in range(1, 9)
    ]
    book, model = rs.read_book(table(TRADES[:3] + TRADES[4:] + vanillas)), MODELS["local"]
    jobs = merged(model, plan(model, book, 100.0))
    assert sorted(sorted(job.rows) for job in jobs) == [list(range(4)), list(range(4, 20))]


@pytest.mark.parametrize(
    ("name", "count"), [("merton", 3), *(pytest.param(x, 5, marks=slow) for x in MODELS)]
)
def test_a_trade_has_the_same_figures_whatever_else_is_in_its_book(name, count):
    model, method = MODELS[name], rs.MonteCarlo(20_000, seed=1)
    only = ("delta", "theta") if count < len(TRADES) else tuple(GREEKS)
    together = rs.price_book(model, table(TRADES[:count]), 100.0, method, only=only)
    for index in range(count if count == len(TRADES) else 1):
        book = table(TRADES[index : index + 1])
        alone = rs.price_book(model, book, 100.0, rs.MonteCarlo(20_000), only=only).iloc[0]
        for figure in ("value", *only):
            error = f"{figure}_error".removeprefix("value_")
            row, where = together.iloc[index], (TRADES[index]["contract"], figure)
            assert abs(row[figure] - alone[figure]) <= 4.5 * np.hypot(row[error], alone[error]), (
                where
            )
            assert row[error] < 6 * alone[error] + 1e-5, where


def test_the_error_of_the_total_is_its_scatter_over_seeds():
    """The trades nearly cancel, so the sum of their errors is far too large."""
    book = table([TRADES[0], TRADES[0] | {"strike": 102}, TRADES[2]], quantity=[1, -1, 0.1])
    runs = [
        rs.price_book(MERTON, book, 100.0, rs.MonteCarlo(8192, seed=seed), only=("delta", "theta"))
        for seed in range(30)
    ]
    totals = pd.DataFrame(run.attrs["total"] for run in runs)
    for name, error in ("value", "error"), ("delta", "delta_error"), ("theta", "theta_error"):
        assert totals[name][0] == pytest.approx(runs[0][name].sum())
        assert 0.6 < totals[name].std() / totals[error].mean() < 1.4, name
    assert totals["error"][0] < runs[0]["error"].sum() / 3


def test_the_error_of_a_profit_is_its_scatter_over_seeds():
    moves = {"spot_moves": [0.01, -0.1], "vol_moves": 0, "horizons": 0, "regimes": 0}
    runs = pd.concat(
        rs.scenarios(MERTON, table(TRADES[:2]), 100.0, rs.MonteCarlo(8192, seed=seed), **moves)
        for seed in range(30)
    ).groupby("spot_move")
    assert (runs["profit"].std() / runs["error"].mean()).between(0.6, 1.4).all()


def test_only_gives_those_columns_and_the_parameters_by_name():
    model, call = rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0)
    rows = rs.price_book(model, call, 100.0, only=("vega", "parameters"))
    assert "delta" not in rows and "vega_error" in rows
    assert rows["diffusion.sigma"][0] == pytest.approx(rows["vega"][0])
    assert rows["vega"][0] == pytest.approx(100 * np.exp(-0.005) / np.sqrt(2 * np.pi))
    with pytest.raises(ValueError, match="none were asked for"):
        rs.price_book(model, call, 100.0, greeks=False, only="delta")


def by_model(case):
    return json.dumps(case.entry["model"], sort_keys=True)


BOOKS = [list(x) for _, x in itertools.groupby(sorted(DESK.values(), key=by_model), by_model)]


@slow
@pytest.mark.parametrize("cases", BOOKS, ids=[cases[0].name for cases in BOOKS])
def test_the_reference_cases_hold_as_rows_of_one_book(cases):
    def row(case):
        terms = {
            name: " ".join(map(repr, x)) if isinstance(x, list) else str(x)
            for name, x in case.entry["contract"].items()
            if x is not None
        }
        return {"contract": NAMES[terms.pop("type")], "spot": case.spot, **terms}

    others = [{name: str(x) for name, x in trade.items()} | {"spot": 100} for trade in TRADES[1:3]]
    rows = rs.price_book(cases[0].model, pd.DataFrame([*map(row, cases), *others]))
    for index, case in enumerate(cases):
        found, error = figures(rows.iloc[index])
        case.check(found, error if rows["method"][index] == "monte-carlo" else None)
