"""Barriers, lookbacks and early exercise under laws with infinitely many jumps."""

import dataclasses

import jax
import numpy as np
import pytest

import rsjax as rs
from tests.methods.monte_carlo import levy_peers as peers
from tests.methods.monte_carlo.agreement import agree
from tests.methods.monte_carlo.test_monte_carlo_greeks import over_seeds
from tests.models.laws import CountedJumps

slow = pytest.mark.slow
VG = rs.VarianceGamma(0.2, 0.3, -0.15)
KNOCK_OUT = rs.Barrier(100, 1.0, "call", 120, "up-and-out")


def pure(law):
    return rs.Model(rs.BlackScholes(0), jumps=law, rate=0.05)


def slope(name, step):
    """Of the knock-out, by a parameter of the law."""
    laws = (dataclasses.replace(VG, **{name: getattr(VG, name) + x}) for x in (step, -step))
    up, down = (peers.up_and_out_call(law, 0.05) for law in laws)
    return (up - down) / (2 * step)


@pytest.mark.parametrize(("law", "maturity"), [((60, -10, 2.4), 3.0), ((6, -3, 0.2), 0.5)])
def test_a_lookback_sees_the_extremes_between_its_steps(law, maturity):
    found = rs.estimate(pure(rs.NormalInverseGaussian(*law)), rs.Lookback(None, maturity), 100.0)
    agree(found, peers.floating_lookback_call(*law, 0.05, maturity), cap=0.002)


@pytest.mark.slow
def test_a_knock_out_with_no_diffusion_has_its_own_derivatives():
    @jax.jit
    def derivatives(seed):
        method = rs.MonteCarlo(seed=seed, controls=False)
        price, (model, spot) = jax.value_and_grad(rs.price, (0, 2))(
            pure(VG), KNOCK_OUT, 100.0, method
        )
        return price, model.jumps.sigma, spot

    low, price, high = (peers.up_and_out_call(VG, 0.05, spot=x) for x in (99.5, 100, 100.5))
    price_sigma_spot = zip(*over_seeds(derivatives), strict=True)
    agree(next(price_sigma_spot), price, cap=0.003)
    agree(next(price_sigma_spot), slope("sigma", 0.005), cap=0.03)
    agree(next(price_sigma_spot), high - low, cap=0.1)


@slow
def test_the_greeks_of_a_knock_out_by_the_law():
    both = rs.estimate_greeks(pure(VG), KNOCK_OUT, 100.0, only="parameters")
    found, error = (x.parameters.jumps for x in both)
    for name, cap in {"sigma": 0.04, "nu": 0.1, "theta": 0.3}.items():
        agree((getattr(found, name), getattr(error, name)), slope(name, 0.005), cap=cap)


@slow
def test_an_error_covers_what_the_exercise_rule_loses():
    strikes = [90.0, 100.0, 110.0]
    found = rs.estimate(pure(VG), rs.American(strikes, 1.0, "put"), 100.0, rs.MonteCarlo(800_000))
    value = [peers.american_put(VG, 0.05, strike) for strike in strikes]
    agree(found, value, cap=0.004)
    np.testing.assert_array_less(abs(found.price - np.array(value)), 1.5 * found.error)


@slow
def test_a_law_of_ones_own_against_the_grid():
    def model(jumps):
        return rs.Model(
            rs.BlackScholes(0.15),
            generator=[[-1, 1], [3, -3]],
            switch_jumps=[[0, -0.08], [0.03, 0]],
            jumps=jumps,
            rate=0.03,
            cash_dividends=rs.CashDividends([0.4, 1.0], [3.0, 3.0]),
        )

    contract = rs.DoubleBarrier(100, 1.0, "call", [85, 97], 135, "out", rebate=2.0)
    found = rs.estimate(
        model(CountedJumps(2.0, -0.05, 0.1)), contract, 100.0, rs.MonteCarlo(40_000, controls=False)
    )
    value, error = rs.estimate(model(rs.MertonJumps(2.0, -0.05, 0.1)), contract, 100.0)
    agree(found, value, error=error)
