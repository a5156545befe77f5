"""Second derivatives of early exercise, against differences of prices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rsjax as rs
from tests.cases import market_greeks
from tests.methods.grid.peers import DAYS, quantlib_american

PUT = rs.American(105, 1.0, "put")
SMALL = rs.Grid(nodes=192, steps=24, variance_nodes=20)


def by_differences(function, point, bumps):
    def at(move):
        return float(function(np.asarray(point) + move))

    ways = np.diag(bumps)
    rows = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in ways] for b in ways]
    return np.array(rows) / (4 * np.outer(bumps, bumps))


def assert_hessian(found, expected, share):
    """Each entry is within a share of the geometric mean of its two diagonal entries."""
    size = np.sqrt(np.abs(np.diag(expected)))
    assert_allclose(found / np.outer(size, size), expected / np.outer(size, size), atol=share)


def test_twice_by_the_rate_under_heston():
    def price(rate):
        return rs.price(rs.Model(rs.Heston(0.04, 2, 0.04, 0.5, -0.6), rate=rate), PUT, 100.0)

    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(price)))(0.05), 236.8, rtol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "outer", "grid", "bumps"),
    [
        (PUT, jax.jacrev, SMALL, [0.006, 0.004, 0.5]),
        (rs.Bermudan(105, 1.0, "put", 12), jax.jacfwd, rs.Grid(), [0.004, 0.006, 0.5]),
    ],
    ids=["american-reversed-twice", "bermudan"],
)
def test_a_hessian_under_heston(contract, outer, grid, bumps):
    @jax.jit
    def price(x):
        model = rs.Model(rs.Heston(0.04, 1.0, x[1], 0.6, -0.4), rate=x[0])
        return rs.price(model, contract, x[2], grid)

    point = jnp.array([0.07, 0.06, 100.0])
    expected = by_differences(price, point, bumps)
    found = jax.jit(outer(jax.grad(price)))(point)
    assert_hessian(found, expected, 0.03)


@pytest.mark.slow
def test_a_hessian_without_heston_matches_quantlib():
    def price(x, strike, days):
        model = rs.Model(rs.BlackScholes(x[0]), rate=x[1], dividend=x[2])
        return rs.price(model, rs.American(strike, days / DAYS, "put"), 100.0)

    hessian, rng = jax.jit(jax.hessian(price)), np.random.default_rng(0)
    for _ in range(8):
        *point, strike, days = rng.uniform([0.15, 0.03, 0, 90, 60], [0.4, 0.1, 0.03, 110, 900])
        terms = 100, strike, round(days), -1
        expected = by_differences(lambda x, t=terms: quantlib_american(*t, *x), point, [1e-3] * 3)
        found = np.array(hessian(jnp.array(point), strike, round(days)))
        # Volga is a small difference of large terms, and is held to its stated error instead.
        model = rs.Model(rs.BlackScholes(point[0]), rate=point[1], dividend=point[2])
        put = rs.American(strike, round(days) / DAYS, "put")
        risk, error = market_greeks(model, put, 100.0)
        assert_allclose(found[0, 0], risk.volga, atol=1e-3)
        assert abs(risk.volga - expected[0, 0]) <= min(error.volga, 0.02 * risk.vega / point[0])
        assert_allclose(found[1:], expected[1:], atol=0.04 * expected[1, 1])


def test_the_lattice_gives_an_americans_vanna_even_with_cash_dividends():
    """A dividend of nothing leaves QuantLib's price."""
    model = rs.Model(rs.BlackScholes(0.2), rate=0.05, cash_dividends=rs.CashDividends(0.5, 0.0))
    found = rs.greeks(model, PUT, 95.0, rs.Lattice(), only=("vanna", "volga"))
    expected = by_differences(
        lambda x: quantlib_american(x[0], 105, DAYS, -1, x[1], 0.05, 0.0), [95, 0.2], [0.1, 1e-3]
    )
    assert_allclose(found.vanna, expected[0, 1], rtol=0.02)
    assert np.isnan(found.volga)


@pytest.mark.slow
def test_the_lattice_gives_no_number_where_the_boundary_moves():
    def price(x):
        return rs.price(rs.Model(rs.BlackScholes(0.2), rate=x[1]), PUT, x[0], rs.Lattice(400))

    found = jax.jit(jax.hessian(price))(jnp.array([100.0, 0.05]))
    assert np.isnan(found).tolist() == [[False, False], [False, True]]
    expected = by_differences(
        lambda x: quantlib_american(x[0], 105, DAYS, -1, 0.2, x[1], 0.0), [100, 0.05], [0.1, 1e-3]
    )
    assert_hessian(np.where(np.isnan(found), expected, found), expected, 0.01)
