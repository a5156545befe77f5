"""The short cuts to the Greeks, beside the plain steps on the same random numbers."""

import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.execution import hardware
from rsjax.methods.monte_carlo import events
from tests.cases import market_greeks

slow = pytest.mark.slow
SWITCHING = rs.Model(
    rs.BlackScholes([0.15, 0.3]),
    generator=[[-2, 2], [8, -8]],
    jumps=rs.KouJumps([0.0, 3.0], 0.3, 0.05, 0.1),
    switch_jumps=[[0, -0.1], [0.04, 0]],
    rate=[0.04, 0.01],
    dividend=[0.01, 0.03],
    regime=[0.7, 0.3],
)
HESTON = rs.Model(rs.Heston(0.04, 2.0, 0.05, 0.5, -0.7), rate=0.03)
DATED = rs.Model(
    rs.BlackScholes(0.2),
    jumps=rs.MertonJumps(2.0, -0.1, 0.1),
    rate=0.03,
    leverage=rs.Leverage([0.3, 1.0], [1.3, 0.8]),
    cash_dividends=rs.CashDividends([0.4], [2.0]),
)


@slow
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (SWITCHING, rs.ForwardStart(strike=1.0, maturity=1.0, start=0.25)),
        (DATED, rs.Asian(100, [[0.5], [1.0]], dates=4)),
    ],
)
def test_the_greeks_are_those_of_stepping_through_each_market(monkeypatch, model, contract):
    method = rs.MonteCarlo(2000, controls=False)

    def greeks():
        jax.clear_caches()
        return np.array([x[:-1] for x in market_greeks(model, contract, 100.0, method)])

    assert events.explain_all(model)
    quick = greeks()
    monkeypatch.setattr(events, "explain_all", lambda model: False)
    np.testing.assert_allclose(quick, greeks(), rtol=1e-6, atol=1e-8)


@slow
def test_the_greeks_on_threads_are_those_of_one_program(monkeypatch):
    monkeypatch.setattr(hardware, "cores", lambda: 3)

    def greeks(model):
        return rs.estimate_greeks(model, rs.European([95, 105], 1.0), 100.0, rs.MonteCarlo(2000))

    pairs = zip(*(jax.tree.leaves(f(HESTON)) for f in (greeks, jax.jit(greeks))), strict=True)
    for staged, whole in pairs:
        np.testing.assert_allclose(staged, whole, rtol=1e-5, atol=1e-8)
