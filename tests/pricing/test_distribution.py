import dataclasses

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import rsjax as rs
from tests.cases import CASES, random_generator

MERTON = rs.Model(rs.BlackScholes(0.15), jumps=rs.MertonJumps(0.8, -0.1, 0.2), rate=0.03)
DRIFT = 0.03 - 0.15**2 / 2 - 0.8 * np.expm1(-0.1 + 0.2**2 / 2)
TIMES = np.array([1 / 365, 0.5, 20.0])


def test_the_density_is_mertons_mixture_of_normals():
    t, n = TIMES[:, None], np.arange(80)[:, None, None]
    x = np.linspace(-1.5, 1, 101) * np.sqrt(t)
    normals = stats.norm.pdf(x, DRIFT * t - 0.1 * n, np.sqrt(0.15**2 * t + 0.2**2 * n))
    expected = (stats.poisson.pmf(n, 0.8 * t) * normals).sum(axis=0)
    np.testing.assert_allclose(rs.density(MERTON, x, t), expected, rtol=0, atol=1e-6)


def test_the_moments_are_mertons():
    m, v = -0.1, 0.2**2
    variance = TIMES * (0.15**2 + 0.8 * (m**2 + v))
    third, fourth = 0.8 * TIMES * (m**3 + 3 * m * v), 0.8 * TIMES * (m**4 + 6 * m**2 * v + 3 * v**2)
    expected = TIMES * (DRIFT + 0.8 * m), variance, third / variance**1.5, fourth / variance**2
    np.testing.assert_allclose(rs.moments(MERTON, TIMES), expected, rtol=1e-8)


def test_the_moments_have_derivatives():
    slopes = jax.grad(lambda model: rs.moments(model, 2.0).variance)(MERTON)
    found = slopes.diffusion.sigma, slopes.jumps.intensity, slopes.rate
    np.testing.assert_allclose(found, [4 * 0.15, 2 * 0.05, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["costabile-table10-jumps-regime0", "fitted-curves"],
)
def test_the_density_reprices_calls_and_has_the_moments(name):
    """Both models have random rates, so only the forward measure passes."""
    case = CASES[name]
    maturity, x = case.contract.maturity, np.linspace(-9, 5, 14_001)
    weights = np.asarray(rs.density(case.model, x, maturity)) * (x[1] - x[0])
    bond = rs.characteristic_function(case.model, 0.0, maturity).real
    payoffs = np.maximum(case.spot * np.exp(x)[:, None] - np.asarray(case.contract.strike), 0)
    np.testing.assert_allclose(bond * (weights @ payoffs), case.value, atol=2e-5)

    mean = weights @ x
    second, third, fourth = (weights @ (x - mean) ** n for n in (2, 3, 4))
    expected = mean, second, third / second**1.5, fourth / second**2 - 3
    np.testing.assert_allclose(rs.moments(case.model, maturity), expected, atol=2e-5)


@pytest.mark.slow
def test_a_law_has_a_density_beside_its_atom_but_not_on_it():
    model = dataclasses.replace(MERTON, diffusion=rs.BlackScholes(0.0))
    atom, n = DRIFT + 0.15**2 / 2, np.arange(1, 40)
    with pytest.warns(rs.AccuracyWarning):
        on, beside = rs.density(model, [atom, atom + 0.01], 1.0)
    expected = stats.poisson.pmf(n, 0.8) @ stats.norm.pdf(0.01, -0.1 * n, 0.2 * np.sqrt(n))
    assert np.isnan(on)
    np.testing.assert_allclose(beside, expected, rtol=1e-6)


@pytest.mark.parametrize("regimes", [1, 2, 4])
def test_regime_probabilities_follow_the_generator(regimes):
    rng = np.random.default_rng(regimes)
    generator, today = random_generator(rng, regimes, 30.0), rng.dirichlet(np.ones(regimes))
    model = rs.Model(rs.BlackScholes(0.2), generator=generator, regime=today)
    expected = [today @ linalg.expm(generator * t) for t in (0, 0.02, 50)]
    np.testing.assert_allclose(rs.regime_probabilities(model, [0, 0.02, 50]), expected, atol=1e-11)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.density(MERTON, 0.0, 0.0), "maturity must be above 0"),
        (lambda: rs.density(MERTON, [0.0, 0.1], TIMES), r"log_return \(2,\), maturity \(3,\)"),
        (lambda: rs.moments("merton", 1.0), "model must be a Model"),
        (lambda: rs.regime_probabilities(MERTON, -1), "horizon must be at least 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
