import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import rsjax as rs

EPS = np.finfo(float).eps


def exact(vol, forward, strike, maturity=1, discount=1, sign=1):
    total = vol * mpmath.sqrt(maturity)
    d1 = mpmath.log(mpmath.mpf(forward) / strike) / total + total / 2
    forward_leg = forward * mpmath.ncdf(sign * d1)
    return discount * sign * (forward_leg - strike * mpmath.ncdf(sign * (d1 - total)))


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60):
        yield


@pytest.mark.parametrize("sign", [1, -1])
def test_both_directions_match_mpmath_from_tiny_to_huge_volatility(sign):
    vol, deviations = np.meshgrid(
        [1e-12, 1e-6, 1e-3, 0.05, 0.3, 0.8, 1.0, 2.0, 5.0, 9.0],
        [0, 1e-3, 0.1, 0.3, 1, 2, 4, 10, 20, 31],
    )
    strike = 100 * np.exp(sign * deviations * vol)
    price = np.vectorize(lambda v, k: float(exact(v, 100, k, sign=sign)))(vol, strike)
    assert price.min() < 1e-200

    # The bounds are a few roundings, times the condition number of each problem.
    error = np.abs(rs.black(vol, 100, strike, 1, kind=sign) / price - 1)
    assert np.all(error < 10 * EPS * (1 + deviations**2))
    error = np.abs(rs.implied_vol(price, 100, strike, 1, kind=sign) / vol - 1)
    assert np.all(error < 20 * EPS / (1 - price / np.minimum(100, strike)))


def test_random_round_trips():
    random = np.random.default_rng(0)
    vol = np.exp(random.uniform(np.log(1e-9), np.log(15), 200_000))
    vol[::2] = random.uniform(0, 15, 100_000)
    strike = np.exp(vol * 30 * random.random(vol.size) ** 3)
    price = rs.black(vol, 1, strike, 1)
    error = np.abs(rs.implied_vol(price, 1, strike, 1) / vol - 1)
    assert np.all(error < 30 * EPS / (1 - price))


def test_everything_broadcasts_and_parity_holds():
    strike, kind = [80, 100, 125], [["call"], ["put"]]
    price = rs.black(0.3, 100, strike, 2, 0.9, kind)
    np.testing.assert_allclose(price[0] - price[1], 0.9 * (100 - np.array(strike)), atol=1e-13)
    np.testing.assert_allclose(price[0, 0], float(exact(0.3, 100, 80, 2, 0.9)), rtol=1e-14)
    np.testing.assert_allclose(rs.implied_vol(price, 100, strike, 2, 0.9, [[1], [-1]]), 0.3, 1e-14)


def test_limits_give_the_intrinsic_value_with_finite_derivatives():
    #                   vol  F    K    T  discount
    cases = jnp.array([[0, 100, 90, 1, 0.5], [0.2, 100, 90, 0, 0.5], [0, 100, 100, 1, 0.5],
                       [0.2, 100, 110, 0, 0.5], [0.2, 100, 0, 1, 0.5], [1e3, 100, 90, 1, 0.5],
                       [1e-200, 100, 90, 1, 0.5]])  # fmt: skip
    np.testing.assert_array_equal(rs.black(*cases.T), [5, 5, 0, 0, 50, 50, 5])
    gradient = jax.jit(jax.vmap(jax.grad(lambda x: rs.black(*x))))(cases)
    np.testing.assert_allclose(gradient[:, 1], [0.5, 0.5, 0.25, 0, 0.5, 0.5, 0.5])
    np.testing.assert_allclose(gradient[2, 0], 50 / np.sqrt(2 * np.pi))
    assert np.isfinite(jax.jit(jax.vmap(jax.hessian(lambda x: rs.black(*x))))(cases)).all()


def test_nan_where_no_volatility_exists_and_no_nan_in_the_gradient():
    price = jnp.array([12.0, 10.0, 9.9, 100.0, -1.0, np.nan, 12.0])
    maturity = jnp.array([1.0, 1, 1, 1, 1, 1, 0])
    vol = rs.implied_vol(price, 100, 90, maturity)
    assert vol[0] > 0 and vol[1] == 0 and np.isnan(vol[2:]).all()
    np.testing.assert_array_equal(np.isnan(rs.black(vol, 100, 90, 1)), np.isnan(vol))

    def total(forward, count):
        return jnp.nansum(rs.implied_vol(price[:count], forward, 90, maturity[:count]))

    np.testing.assert_allclose(jax.grad(total)(100.0, 7), jax.grad(total)(100.0, 1), rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("point", [(0.3, 100, 100, 2, 0.9), (0.2, 100, 60, 0.5, 1.01)])
def test_derivatives_match_mpmath_and_invert_each_other(point):
    x = jnp.array(point, float)
    hessian = jax.jit(jax.hessian(put))(x)
    for i, j in zip(*np.triu_indices(5), strict=True):
        orders = np.bincount([i, j], minlength=5).tolist()
        expected = mpmath.diff(lambda *a: exact(*a, sign=-1), point, orders)
        assert hessian[i, j] == pytest.approx(float(expected), rel=1e-10, abs=1e-14)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(round_trip))(x), np.eye(5)[0], atol=1e-13)
    np.testing.assert_allclose(second_reverse(x), 0, atol=1e-11)


def put(x):
    return rs.black(*x, kind="put")


def round_trip(x):
    return rs.implied_vol(put(x), *x[1:], kind="put")


second_reverse = jax.jit(jax.jacrev(jax.grad(round_trip)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.black(-0.2, 100, 100, 1), "vol must be at least 0, got -0.2"),
        (lambda: rs.black([np.nan, -0.2], 100, 100, 1), "vol must be at least 0"),
        (lambda: rs.black(0.2, 0, 100, 1), "forward must be above 0"),
        (lambda: rs.black(0.2, 100, [90, -1], 1), "strike must be at least 0, got -1"),
        (lambda: rs.implied_vol(5, 100, 100, -1), "maturity must be at least 0"),
        (lambda: rs.implied_vol(5, 100, 100, 1, np.nan), "discount must be finite"),
        (lambda: rs.implied_vol("5", 100, 100, 1), "price must be a number"),
        (lambda: rs.implied_vol(5, 100, 100, 1, kind="straddle"), "kind must be"),
        (lambda: rs.implied_vol([5, 6], 100, [1, 2, 3], 1), r"price \(2,\), strike \(3,\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_single_precision():
    script = """
import numpy as np, rsjax as rs
vol, deviations = np.meshgrid([1e-3, 0.05, 0.3, 1, 3], [0, 0.3, 1, 3, 8])
strike = 100 * np.exp(vol * deviations)
found = rs.implied_vol(rs.black(vol, 100, strike, 1), 100, strike, 1)
assert found.dtype == np.float32
np.testing.assert_allclose(found, vol, rtol=2e-6)
assert rs.black([1e-6, 500], 100, 200, 1).tolist() == [0, 100]
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True
    )
