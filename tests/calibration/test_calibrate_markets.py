"""Real surfaces, with default settings."""

import numpy as np
import pytest

import rsjax as rs
from tests.calibration.markets import repriced_errors

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "options", "most"),
    [
        ("heston", {}, 177.5),
        ("rs-merton", {}, 23),
        pytest.param("bates", {}, 39.5, marks=slow),
        pytest.param("rs-heston", {"switch_jumps": False}, 133, marks=slow),
        pytest.param("rs-bates", {}, 16, marks=slow),
    ],
)
def test_dax(shared, name, options, most):
    fit = rs.calibrate(shared / "market" / "dax_2002-07-05.csv", name, **options)
    squares = np.sum(repriced_errors(fit.model, fit.quotes, fit.chain.spot) ** 2)
    assert fit.converged and squares <= most
    assert 104 * fit.rmse_vol**2 == pytest.approx(squares, rel=1e-4)


@slow
@pytest.mark.parametrize("file", ["cboe_spx_2022-06-10.csv", "cboe_spx_2020-03-20.dat"])
def test_regimes_pay_on_spx(shared, file):
    models = ["heston", "rs-bates"]
    fits = rs.compare_models(shared / "market" / file, models, min_delta=0.02, min_maturity=7 / 365)
    assert fits["rs-bates"].rmse_vol <= 0.7 * fits["heston"].rmse_vol


@slow
def test_aapl_is_a_batch(shared):
    table = rs.calibrate_batch(shared / "market" / "optionsdx_aapl_2016-01.csv", "heston")
    assert len(table) == 5 and table["converged"].all() and table["rmse_vol"].max() < 5
