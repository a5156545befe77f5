import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from tests.cases import CASES, each_case
from tests.methods.grid.peers import equal_regimes, quantlib_american, random_model


@pytest.mark.slow
@each_case(lambda case: not case.model.factors)
def test_the_reference_cases(case):
    prices = rs.price(case.model, case.contract, case.spot, rs.Lattice(1000))
    assert_allclose(prices, case.value, atol=0.025, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "costabile-table11-regime0",
        "costabile-table12-jumps-regime0",
    ],
)
def test_first_order_and_its_error_estimate(name):
    case = CASES[name]
    coarse = rs.estimate(case.model, case.contract, case.spot, rs.Lattice(250))
    fine = rs.price(case.model, case.contract, case.spot, rs.Lattice(1000))
    assert_allclose((coarse.price - case.value) / (fine - case.value), 4, rtol=0.1)
    assert_allclose(coarse.error / np.abs(coarse.price - case.value), 1.25, rtol=0.15)


def test_too_few_steps_says_how_many():
    model, put = equal_regimes([0.4, 0.2], 0.05, speed=300), rs.American(100, 1, "put")
    with pytest.raises(ValueError, match=r"steps must be at least \d+ .* got 50") as caught:
        rs.price(model, put, 100, rs.Lattice(50))
    needed = int(re.search(r"\d+", str(caught.value))[0])
    assert 300 < needed < 330
    average = quantlib_american(100, 100, 360, -1, np.sqrt(0.1), 0.05, 0.0)
    assert_allclose(rs.price(model, put, 100, rs.Lattice(needed)), average, atol=0.03)
    with pytest.raises(ValueError, match="at least 252, one for each date"):
        rs.price(model, rs.Bermudan(100, 1, "put", 252), 100, rs.Lattice(100))


@pytest.mark.slow
def test_too_few_steps_give_nan_under_a_transformation():
    model, put = equal_regimes([0.4, 0.2], 0.05, speed=300), rs.American(100, 1, "put")
    assert np.isnan(jax.jit(lambda m: rs.price(m, put, 100, rs.Lattice(50)))(model))


def test_a_large_error_warns():
    model, call = equal_regimes(0.8, 0.05), rs.European(100, 5)
    exact = rs.black(0.8, 100 * np.exp(0.25), 100, 5, np.exp(-0.25))
    with pytest.warns(rs.AccuracyWarning, match="Lattice missed"):
        assert abs(rs.price(model, call, 100, rs.Lattice(12)) - exact) > 0.25


def test_no_count_of_steps_serves_a_drift_without_volatility():
    model = equal_regimes([0.0, 0.0], [0.01, 0.08])
    with pytest.raises(ValueError, match="above the limit of 200,000"):
        rs.price(model, rs.American(100, 1, "put"), 100, rs.Lattice(50))


CURVES = rs.Curves([0.25, 0.5, 2], [0.995, 0.98, 0.9], [1.01, 1.0, 1.06])
STRIKES, KINDS = [90, 110], ["call", "put"]
CONTRACTS = {
    "american": rs.American(STRIKES, 1, KINDS),
    "bermudan": rs.Bermudan(STRIKES, 1, KINDS, [0.1, 0.15, 0.6]),
    "down-and-out": rs.Barrier(STRIKES, 1, KINDS, 80, "down-and-out"),
    "up-and-in": rs.Barrier(STRIKES, 1, KINDS, 120, "up-and-in", dates=12),
}


@pytest.mark.slow
def test_grid_agrees_on_a_model_with_everything():
    model = random_model(0, 3, CURVES)
    grid = rs.price(model, CONTRACTS["american"], 100)
    assert_allclose(rs.price(model, CONTRACTS["american"], 100, rs.Lattice()), grid, atol=6e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("regimes", "name"),
    [(2, "bermudan"), (3, "up-and-in"), (4, "down-and-out")],
)
def test_grid_lattice_and_monte_carlo_agree(regimes, name):
    for seed in range(2):
        model, contract = (
            random_model(seed, regimes, CURVES if regimes == 3 else None),
            CONTRACTS[name],
        )
        grid = rs.estimate(model, contract, 100, rs.Grid())
        lattice = rs.price(model, contract, 100, rs.Lattice())
        paths = rs.estimate(model, contract, 100, rs.MonteCarlo(50_000, controls=False))
        assert np.all(grid.error < 5e-3)
        assert_allclose(lattice, grid.price, atol=0.025)
        # A fitted exercise rule is a little worse than the best.
        bias = 0.005 * grid.price * (name in ("american", "bermudan"))
        assert np.all(np.abs(paths.price + bias - grid.price) < 4 * paths.error + bias)
