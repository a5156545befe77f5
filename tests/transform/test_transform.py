import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import rsjax as rs
from rsjax._numerics.exponentials import expm_multiply, expm_times
from rsjax.execution.tracing import forward_only
from rsjax.transform import characteristic as transform
from tests import oracle
from tests.cases import CASES, MODELS, random_generator

U = np.array([0, -1j, 0.3 - 0.5j, 2.0, 7 - 0.5j, -15.0])


def everything(rng, regimes):
    """A model in which all that may switch does."""

    def each(low, high):
        return rng.uniform(low, high, regimes)

    return rs.Model(
        rs.Heston(0.04, rng.uniform(0.2, 5), each(0.01, 0.2), rng.uniform(0.1, 1.5), -0.7),
        generator=random_generator(rng, regimes, 10 ** rng.uniform(-0.5, 2)),
        regime=rng.dirichlet(np.ones(regimes)),
        jumps=rs.KouJumps(each(0, 2), each(0, 1), each(0.01, 0.1), each(0.01, 0.2)),
        rate=rs.HullWhite(0.02, rng.uniform(0, 0.5), each(-0.01, 0.05), each(0, 0.03)),
        dividend=each(0, 0.03),
        switch_jumps=rng.normal(0, 0.03, (regimes, regimes)) * (1 - np.eye(regimes)),
    )


@pytest.mark.parametrize("regimes", [2, 3])
def test_the_transform_solves_its_equations(regimes):
    rng = np.random.default_rng(regimes)
    for maturity in (0.01, 0.5, 8.0):
        model = everything(rng, regimes)
        expected = [oracle.transform(model, 1j * u, maturity) for u in U]
        found = rs.characteristic_function(model, U, maturity)
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-9)


@pytest.mark.slow
def test_volga_through_the_ordered_product_is_the_curvature_of_prices():
    def model(shift):
        sigma, rate = np.array([0.15, 0.35]) + shift, rs.HullWhite(0.02, 0.3, [0.05, 0.01], 0.01)
        return rs.Model(rs.BlackScholes(sigma), generator=[[-1, 1], [3, -3]], rate=rate)

    call, step = rs.European(100, 1.0), 2e-3
    down, level, up = (rs.price(model(shift), call, 100.0) for shift in (-step, 0, step))
    found = rs.greeks(model(0), call, 100.0).volga
    np.testing.assert_allclose(found, (up - 2 * level + down) / step**2, rtol=1e-3)


def test_the_error_counts_the_rounding_of_a_fast_chain():
    maturity, rates, generator = np.array([1.0, 5, 20]), [0.03, 0.01], [[-3e2, 3e2], [9e2, -9e2]]
    bonds = [scipy.linalg.expm((generator - np.diag(rates)) * t)[0].sum() for t in maturity]
    with jax.enable_x64(False):
        model = rs.Model(rs.BlackScholes(0.2), generator=generator, rate=rates)
        found = rs.estimate(model, rs.ZeroCouponBond(maturity), 100.0)
        with pytest.warns(rs.AccuracyWarning, match="missed its tolerance"):
            rs.price(model, rs.European(100, 20.0), 100.0)
        one_rate = dataclasses.replace(model, rate=0.03)
        assert rs.estimate(one_rate, rs.ZeroCouponBond(maturity), 100.0).error.max() < 2e-5
    miss = np.abs(np.asarray(found.price) - bonds)
    assert miss.max() > 2e-5 and np.all(miss <= np.asarray(found.error))


@pytest.mark.parametrize(("regimes", "order"), [(2, 6), (3, 6)])
def test_the_ordered_product_converges_at_its_order(regimes, order):
    model = rs.Model(
        rs.Heston(0.04, 2.0, np.linspace(0.02, 0.3, regimes), 0.5, -0.7),
        generator=random_generator(np.random.default_rng(0), regimes),
    )
    z = jnp.asarray(0.5 + 3j)
    values = jax.jit(transform.raw_transform)(model, z, jnp.ones(()), jnp.array([6, 12])).value
    coarse, fine = np.abs(values - oracle.transform(model, 0.5 + 3j, 1.0))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("regimes", [2, 4, 9])
def test_the_kernels_are_the_matrix_exponential(regimes):
    rng = np.random.default_rng(regimes)
    scale = np.r_[0, np.geomspace(1e-4, 1e6, 23)]
    rates = rng.uniform(0, 1, (regimes, regimes, 24)) * (1 - np.eye(regimes))[..., None] * scale
    exponents = -rng.uniform(0, 1, (regimes, 24)) + 10j * rng.normal(size=(regimes, 24))
    diagonal = exponents * np.minimum(scale, 1) - rates.sum(axis=1)
    log, vector = jax.jit(expm_multiply)(diagonal, rates)
    matrices = [np.diag(diagonal[:, i]) + rates[..., i] for i in range(24)]
    found = (np.exp(log) * np.array(vector)).T
    exact = np.array([scipy.linalg.expm(matrix).sum(axis=1) for matrix in matrices])
    assert np.all(np.abs(found - exact).max(axis=1) < 1e-13 + 1e-14 * scale)
    definition = jax.scipy.linalg.expm(np.array(matrices[:16])).sum(axis=2)
    np.testing.assert_allclose(found[:16], definition, rtol=0, atol=1e-7)


@pytest.mark.parametrize("regimes", [3, 9])
def test_the_series_on_a_vector_is_the_matrix_exponential_at_every_norm(regimes):
    """The norms call for a few terms, many, several pieces, and the matrix after all."""
    rng = np.random.default_rng(regimes)
    rates = rng.uniform(0, 2 / regimes, (regimes, regimes)) * (1 - np.eye(regimes))
    rates = rates * np.exp(0.3j * rng.normal(size=rates.shape))
    own = -rng.uniform(0, 1, regimes) + 1j * rng.normal(size=regimes) - np.abs(rates).sum(axis=1)
    vector = rng.normal(size=regimes) + 1j

    def applied(scale):
        log, result = expm_times(own[:, None] * scale, rates[..., None] * scale, vector[:, None])
        return (jnp.exp(log) * result)[:, 0]

    with forward_only():
        both = jax.jit(lambda scale: jax.jvp(applied, (scale,), (1.0,)))
        for scale in np.r_[0, np.geomspace(1e-6, 100, 25)]:
            exact = scipy.linalg.expm((np.diag(own) + rates) * scale) @ vector
            value, slope = both(scale)
            np.testing.assert_allclose(value, exact, rtol=0, atol=3e-14)
            np.testing.assert_allclose(slope, (np.diag(own) + rates) @ exact, rtol=0, atol=3e-13)
        assert np.isnan(both(np.float64("nan"))[0]).all()


@pytest.mark.parametrize("regimes", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_gradient_of_the_transform_is_that_of_its_equations(regimes):
    rng, z, size = np.random.default_rng(7), 0.5 + 2j, 1e-5
    model = everything(rng, regimes)

    def real_part(model, maturity):
        value = transform.raw_transform(model, jnp.asarray(z), maturity, 60).value
        return (value * (1 + 1j)).real

    slopes = jax.jit(jax.grad(real_part, (0, 1)))(model, jnp.ones(()))
    way = jax.tree.map(lambda x: x * rng.normal(size=x.shape), (model, jnp.ones(())))
    rates = way[0].switching_rates
    chain = {"generator": rates - np.diag(rates.sum(axis=1)), "regime": 0 * model.regime}
    way = way[0]._with(**chain), way[1]

    def solved(step):
        moved, maturity = jax.tree.map(lambda x, y: x + step * y, (model, 1.0), way)
        return (oracle.transform(moved, z, float(maturity)) * (1 + 1j)).real

    found = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, way)))
    assert found == pytest.approx((solved(size) - solved(-size)) / (2 * size), abs=1e-7)


def test_curves_fix_the_bond_and_the_forward():
    curves = rs.Curves([0.5, 1.0], [0.98, 0.95], [1.01, 1.03])
    model = dataclasses.replace(MODELS["rs-switch-jumps"], rate=[0.01, 0.06], curves=curves)
    bond, prepaid = rs.characteristic_function(model, U[:2, None], [0, 0.25, 1.0, 2.0]).real
    np.testing.assert_allclose(bond, [1, 0.98**0.5, 0.95, 0.95 * (0.95 / 0.98) ** 2], rtol=1e-13)
    carry = [1, 1.01**0.5, 1.03, 1.03 * (1.03 / 1.01) ** 2]
    np.testing.assert_allclose(prepaid / bond, carry, rtol=1e-13)


def test_a_moment_explodes_when_andersen_and_piterbarg_say():
    model = CASES["andersen-case1"].model
    kappa, xi, rho, power = 0.5, 1.0, -0.9, -1.0
    drift = rho * xi * power - kappa
    root = np.sqrt(xi**2 * power * (power - 1) - drift**2)
    explosion = 2 * np.arctan2(root, drift) / root
    times = explosion * np.array([0.1, 0.999, 1.001, 2, 3, 10])
    found = rs.characteristic_function(model, -1j * power, times)
    assert np.isfinite(found).tolist() == [True, True, False, False, False, False]
    np.testing.assert_allclose(found[0], oracle.transform(model, power, times[0]), rtol=1e-10)
