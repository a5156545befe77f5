import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from tests.cases import MODELS
from tests.methods.grid.peers import equal_regimes, quantlib_american


def boundary(model, maturity):
    """Of a put and a call, along the first axis."""
    return rs.exercise_boundary(model, rs.American(100, maturity, ["put", "call"]))


@pytest.mark.slow
def test_long_maturities_reach_the_perpetual_boundary():
    found = boundary(equal_regimes(0.2, 0.08, 0.06), 150)
    powers = np.sort(np.roots([0.02, 0.08 - 0.06 - 0.02, -0.08]))
    put, call = 100 * powers / (powers - 1)
    assert found.times.shape == (2, 64) and found.upper.shape == (2, 64, 2)
    assert found.times[0, 0] == 0 and np.all(np.diff(found.times) > 0)
    assert_allclose(found.upper[0, 0], put, rtol=1e-3)
    assert_allclose(found.lower[1, 0], call, rtol=1e-3)
    assert np.all(found.lower[0] == 0) and np.all(found.upper[1] == np.inf)


def test_quantlib_exercises_just_inside_and_holds_just_outside():
    found = boundary(equal_regimes(0.2, 0.05), 1)
    for step, days in ((0, 360), (32, 90)):
        assert_allclose(found.times[0, step], 1 - days / 360)
        spots = found.upper[0, step, 0] * np.array([0.999, 1.001])
        inside, outside = quantlib_american(spots, 100, days, -1, 0.2, 0.05, 0.0) - (100 - spots)
        assert inside < 1e-5 < outside
    assert np.isnan(found.lower[1]).all() and np.isnan(found.upper[1]).all()


def test_the_calm_regime_exercises_sooner():
    put = boundary(equal_regimes([0.15, 0.4], 0.05), 1).upper[0]
    assert np.all(put[:, 0] > put[:, 1]) and np.all(np.diff(put, axis=0) > 0)


def test_negative_rates_give_two_boundaries():
    found = boundary(equal_regimes(0.08, -0.005, -0.02), 5)
    # At expiry the region runs from strike * rate / dividend to the strike.
    assert_allclose([found.lower[0, -1, 0], found.upper[0, -1, 0]], [25, 100], rtol=0.02)
    assert 26 < found.lower[0, 0, 0] < found.upper[0, 0, 0] < 90


def test_without_rates_nobody_exercises():
    assert np.isnan(boundary(equal_regimes(0.3, 0.0), 2).upper).all()


@pytest.mark.slow
def test_a_bermudan_breaks_even_on_its_boundary():
    model = rs.Model(rs.BlackScholes(0.3), rate=0.06)
    found = rs.exercise_boundary(model, rs.Bermudan(100, 1, "put", dates=2))
    assert_allclose(found.times, [0.5, 1])
    level, discount = found.upper[0, 0], np.exp(-0.03)
    assert_allclose(
        rs.black(0.3, level / discount, 100, 0.5, discount, "put"), 100 - level, atol=2e-3
    )
    assert_allclose(found.upper[1], 100, rtol=1e-4)


def test_bad_arguments_are_named():
    put = rs.American(100, 1, "put")
    with pytest.raises(ValueError, match="contract must be an American or a Bermudan"):
        rs.exercise_boundary(MODELS["black-scholes"], rs.European(100, 1))
    with pytest.raises(ValueError, match="method must be a Grid"):
        rs.exercise_boundary(MODELS["black-scholes"], put, method=rs.Lattice())
    with pytest.raises(ValueError, match="no random rate"):
        rs.exercise_boundary(MODELS["rs-cir-rate"], put)
    with pytest.raises(ValueError, match="variance needs a Heston model"):
        rs.exercise_boundary(MODELS["black-scholes"], put, variance=0.04)
    with pytest.raises(ValueError, match="variance must be"):
        rs.exercise_boundary(MODELS["heston"], put, variance=-0.04)

    class Capped(rs.American):
        def payoff(self, underlying):
            return np.minimum(super().payoff(underlying), 10)

    with pytest.raises(ValueError, match="Capped overrides payoff"):
        rs.exercise_boundary(MODELS["black-scholes"], Capped(100, 1, "put"))


def test_the_boundary_has_no_derivative():
    def level(rate):
        model, put = rs.Model(rs.BlackScholes(0.2), rate=rate), rs.American(100, 1, "put")
        return rs.exercise_boundary(model, put, method=rs.Grid(nodes=64, steps=8)).upper[0, 0]

    value, slope = jax.value_and_grad(level)(0.05)
    assert 78 < value < 84 and np.isnan(slope)
