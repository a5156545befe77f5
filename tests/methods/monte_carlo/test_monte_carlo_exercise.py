"""Early exercise by least squares."""

import numpy as np
import pytest

import rsjax as rs
from tests.cases import CASES, DESK, each_case
from tests.methods.monte_carlo import closed_forms as exact
from tests.methods.monte_carlo.agreement import agree


@pytest.mark.slow
@each_case(lambda case: case.name.startswith("ikonen"))
def test_heston_puts(case):
    result = rs.estimate(case.model, case.contract, case.spot, rs.MonteCarlo(20_000))
    agree(result, case.value, slack=2e-4)
    assert result.error < 0.002


@pytest.mark.slow
def test_never_below_the_european():
    case = DESK["heston-american-zero-rate"]
    for seed in range(3):
        price = rs.estimate(case.model, case.contract, 100.0, rs.MonteCarlo(2000, seed=seed)).price
        assert price == pytest.approx(case.values["price"], abs=2e-4)


@pytest.mark.parametrize(("strike", "kind"), [(100.0, "put"), (110.0, "put"), (100.0, "call")])
def test_americans_against_finite_differences(strike, kind):
    model = rs.Model(rs.BlackScholes(exact.SIGMA), rate=exact.RATE, dividend=exact.DIVIDEND)
    found = rs.estimate(model, rs.American(strike, 1.0, kind), 100.0, rs.MonteCarlo(20_000, 25))
    agree(found, exact.american(strike, kind), slack=2e-4, cap=0.002)


@pytest.mark.slow
def test_a_high_rate_gets_more_dates():
    model = rs.Model(rs.BlackScholes(exact.SIGMA), rate=0.4, dividend=exact.DIVIDEND)
    result = rs.estimate(model, rs.American(100, 1, "put"), 100.0, rs.MonteCarlo(40_000))
    agree(result, exact.american(100, "put", rate=0.4))
    assert result.error < 0.01 * result.price


@pytest.mark.slow
def test_switches_and_jumps():
    case = CASES["costabile-table11-jumps-regime1"]
    agree(rs.estimate(case.model, case.contract, 100.0, rs.MonteCarlo(40_000, 50)), case.value)


@pytest.mark.slow
def test_puts_and_calls_of_several_maturities():
    strike, kind = np.array([100, 100, 170, 60]), ["put", "call", "put", "put"]
    maturity = np.array([[1.0], [0.25]])
    value = [
        [exact.american(*terms, maturity=t) for terms in zip(strike, kind, strict=True)]
        for t in maturity[:, 0]
    ]
    contract = rs.American(strike, maturity, kind)
    result = rs.estimate(exact.MODEL, contract, 100.0, rs.MonteCarlo(30_000, 50))
    agree(result, value, slack=2e-4)
    np.testing.assert_allclose(result.price[:, 2], 70, rtol=1e-12)


@pytest.mark.slow
def test_a_bermudan_waits_for_its_dates():
    contract = rs.Bermudan([100, 170], 1, "put", [0.25, 0.5])
    value = [exact.bermudan(strike, "put", [90, 180, 360]) for strike in (100, 170)]
    agree(rs.estimate(exact.MODEL, contract, 100.0, rs.MonteCarlo(50_000)), value, slack=1e-3)
