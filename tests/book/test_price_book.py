"""A book's batches, and what `price_book` makes of them."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import rsjax as rs
from rsjax.book.batches import plan
from rsjax.execution.threads import side_by_side
from rsjax.methods.settings import name_of

MODEL = rs.Model(rs.BlackScholes(0.2), rate=0.05)
HESTON = rs.Model(rs.Heston(0.04, 2.0, 0.04, 0.5, -0.7))


def options(count, contract="european", **terms):
    random = np.random.default_rng(count)
    columns = {
        "contract": contract,
        "kind": np.resize(["call", "put"], count),
        "strike": random.uniform(80, 120, count).round(),
        "maturity": random.integers(1, 13, count) / 4,
        "quantity": random.integers(-9, 9, count),
    }
    return pd.DataFrame(columns | terms)


def programs(model, jobs):
    """What `jit` tells apart: the structure and the shapes of a call's arguments."""
    calls = ((job.method.prepare(model, job.contract, job.spot), job.spot) for job in jobs)
    flat = map(jax.tree.flatten, calls)
    return {(tree, tuple(map(np.shape, leaves))) for leaves, tree in flat}


def test_each_row_has_its_own_price_in_order():
    book = options(60)
    done = []
    rows = rs.price_book(MODEL, book, 100, greeks=False, progress=lambda *x: done.append(x))
    discount = np.exp(-0.05 * book["maturity"].to_numpy())
    terms = book["strike"].to_numpy(), book["maturity"].to_numpy(), discount, book["kind"].tolist()
    exact = np.asarray(rs.black(0.2, 100 / discount, *terms))
    np.testing.assert_allclose(rows["price"], exact, atol=1e-6)
    np.testing.assert_allclose(rows["value"], exact * book["quantity"], atol=1e-5)
    assert " ".join(rows) == "contract kind strike maturity spot method quantity price value error"
    assert done == sorted(done) and done[-1] == ("Pricing", 1)
    pd.testing.assert_frame_equal(rs.price_book(MODEL, rows, greeks=False), rows)


def test_trades_of_a_kind_share_one_program_and_each_is_held_once():
    counts, knocks = np.arange(1, 21), ["down-and-out", "up-and-out"] * 10
    kinds = [
        options(70),
        options(20, "bermudan", dates=counts),
        options(20, "barrier", barrier=[70, 130] * 10, knock=knocks, dates=counts),
        options(20, "asian", dates=counts),
        options(20, "variance-swap", kind=None, strike=0.04, dates=counts),
    ]
    book = rs.read_book(pd.concat(kinds).sample(frac=1, random_state=0, ignore_index=True))
    jobs = plan(MODEL, book, 100)
    assert len(programs(MODEL, jobs)) == 5
    assert sorted(row for job in jobs for row in job.rows) == list(range(150))
    for job in jobs:
        held = [book.quantities[row] for row in job.rows] + [0] * (job.size - len(job.rows))
        assert job.quantity(book.quantities).tolist() == held


@pytest.mark.slow
def test_a_knock_in_has_the_greeks_of_its_closed_form():
    def exact(spot, sigma):
        """A down-and-in call is a multiple of the call at the spot's mirror image."""
        discount, power = np.exp(-0.05), 0.1 / sigma**2 - 1
        return (90 / spot) ** power * rs.black(sigma, 90**2 / spot / discount, 100, 1.0, discount)

    book = options(1, "barrier", strike=100, maturity=1, barrier=90, knock="down-and-in")
    row = rs.price_book(MODEL, book.assign(quantity=1), 100).iloc[0]
    delta, vega = jax.grad(exact, (0, 1))(100.0, 0.2)
    for name, value in {"value": exact(100.0, 0.2), "delta": delta, "vega": vega}.items():
        assert row[name] == pytest.approx(float(value), rel=1e-3)
        assert 0 < row[f"{name}_error".removeprefix("value_")] < 0.01 * abs(value)


def test_every_row_that_cannot_be_priced_is_listed():
    book = pd.DataFrame(
        [
            {"contract": "european", "spot": 100},
            {"contract": "european"},
            {"contract": "american", "spot": 100, "method": "fourier"},
            {"contract": "lookback", "spot": 100, "extreme": 90},
            {"contract": "digital", "spot": -1},
        ]
    ).assign(kind="call", strike=100, maturity=1)
    with pytest.raises(ValueError) as refusal:
        rs.price_book(MODEL, book)
    heading, *lines = str(refusal.value).splitlines()
    assert heading == "the DataFrame has 4 bad rows:"
    causes = "a spot in the book", "Fourier cannot price", "below the spot", "above 0, got -1"
    for row, (line, cause) in enumerate(zip(lines, causes, strict=True), 1):
        assert f"row {row}: " in line and cause in line


def test_a_price_in_doubt_names_its_row():
    class Strict(rs.Fourier):
        def evaluate(self, model, contract, spot):
            tolerance = jnp.where(contract.strike == 95, 1e-30, 1.0)
            return super().evaluate(model, contract, spot)._replace(tolerance=tolerance)

    book = options(4, maturity=1, strike=[90, 95, 100, 95])
    with pytest.warns(rs.AccuracyWarning, match="rows 1, 3: Strict missed its tolerance on 2 of"):
        rs.price_book(MODEL, book, 100, Strict(), greeks=False)


@pytest.mark.parametrize("settings", [{"paths": 1000}, {"seed": 1}, {"steps": 20}])
def test_monte_carlos_settings_choose_it_under_heston(settings):
    book = rs.read_book(pd.concat([options(1), options(1, "american")], ignore_index=True))
    jobs = plan(HESTON, book, 100, settings=settings)
    assert [name_of(job.method) for job in jobs] == ["fourier", "monte-carlo"]


def test_a_failure_on_one_thread_stops_the_others():
    done = []

    def work(item):
        if item == "bad":
            raise ValueError(item)
        time.sleep(0.01)
        done.append(item)

    side_by_side(work, [[1, 2, 3], [4, 5]])
    assert sorted(done) == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match="bad"):
        side_by_side(work, [["bad"], range(500)])
    assert len(done) < 500


def test_trades_that_only_wait_to_be_paid(tmp_path):
    """The average is 107, and the barrier has no date left on which the spot of 70 could count."""
    (path := tmp_path / "book.csv").write_text(
        "contract,kind,strike,maturity,dates,past,barrier,knock,qty\n"
        "asian,call,100,0.5,,104 107 110,,,10\nasian,put,110,0.5,0,104 107 110,,,1\n"
        "barrier,call,0,0.5,[],,80,down-and-out,1\n"
    )
    model, discount = rs.Model(rs.BlackScholes(0.2), rate=0.04), np.exp(-0.02)
    rows = rs.price_book(model, path, 70.0)
    np.testing.assert_allclose(rows["value"], [70 * discount, 3 * discount, 70], rtol=1e-6)
    np.testing.assert_allclose(rows["delta"], [0, 0, 1], atol=1e-6)
    rows.to_csv(path, index=False)
    for source in rows, path:
        np.testing.assert_allclose(rs.price_book(model, source)["value"], rows["value"])
    moved = rs.scenarios(model, rows[:2], spot_moves=0.2, vol_moves=0.05, horizons=[0, 1])
    np.testing.assert_allclose(moved["value"], [73 * discount, 73], rtol=1e-5)
