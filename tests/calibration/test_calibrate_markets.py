"""Real surfaces, with default settings."""

import jax
import numpy as np
import optax
import pytest

import rsjax as rs
from tests.calibration.markets import repriced_errors

slow = pytest.mark.slow
BEST_KNOWN = {
    "cboe_spx_2020-03-20.dat": 2.31,
    "cboe_spx_2022-06-10.csv": 0.912,
    "yfinance_spx_2026-01-30.csv": 0.538,
}


@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        ("heston", {}, 177.5),
        pytest.param("rs-merton", {}, 23, marks=slow),
        pytest.param("bates", {}, 39.5, marks=slow),
        pytest.param("rs-heston", {"switch_jumps": False}, 133, marks=slow),
        pytest.param("rs-bates", {}, 104 * (1.02 * 0.336) ** 2, marks=slow),
    ],
)
def test_dax(shared, name, options, most):
    fit = rs.calibrate(shared / "market" / "dax_2002-07-05.csv", name, **options)
    squares = np.sum(repriced_errors(fit.model, fit.quotes, fit.chain.spot) ** 2)
    assert fit.converged and squares <= most
    assert 104 * fit.rmse_vol**2 == pytest.approx(squares, rel=1e-4)


@slow
def test_aapl_is_a_batch(shared):
    table = rs.calibrate_batch(shared / "market" / "optionsdx_aapl_2016-01.csv", "heston")
    assert len(table) == 5 and table["converged"].all() and table["rmse_vol"].max() < 5


@slow
def test_a_loop_of_your_own_and_lbfgs_fit_heston_to_dax(shared):
    chain = rs.read_chain(shared / "market" / "dax_2002-07-05.csv")
    fit = rs.calibrate(chain, "heston", optimizer=optax.lbfgs())
    assert np.sum(repriced_errors(fit.model, chain.quotes, chain.spot) ** 2) < 178

    start = rs.Model(rs.Heston(0.1, 1.0, 0.1, 0.5, -0.5), curves=fit.model.curves)
    loss, (point, build), adam = rs.calibration_loss(chain), rs.trainable(start), optax.adam(0.05)
    gradient, state = jax.jit(jax.grad(lambda point: loss(build(point)))), adam.init(point)
    for _ in range(300):
        updates, state = adam.update(gradient(point), state)
        point = optax.apply_updates(point, updates)
    assert build(point).curves is start.curves
    assert np.sum(repriced_errors(build(point), chain.quotes, chain.spot) ** 2) < 185


@slow
@pytest.mark.parametrize(("seed", "file"), list(enumerate(BEST_KNOWN)))
def test_the_search_finds_the_best_known_fit_to_spx(shared, file, seed):
    """`python -m benchmarks.search --seeds` tries five seeds on each."""
    fit = rs.calibrate(shared / "market" / file, "rs-bates", seed=seed, holdout=0)
    assert fit.rmse_vol <= 1.02 * BEST_KNOWN[file]
