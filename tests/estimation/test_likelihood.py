import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from rsjax.estimation import likelihood as lk
from rsjax.estimation.parameters import Parameters

PROCESS = Parameters(
    mu=np.array([0.001, -0.002, 0.0]),
    sigma=np.array([0.005, 0.02, 0.01]),
    transition=np.array([[0.9, 0.07, 0.03], [0.2, 0.7, 0.1], [0.01, 0.3, 0.69]]),
    intensity=np.array([0.1, 1.5, 4.0]),
    jump_mean=np.array([-0.01, 0.002, -0.001]),
    jump_std=np.array([0.03, 0.01, 0.004]),
)


@jax.jit
def infer(process, returns):
    logs = lk.log_densities(process, returns, 64)
    evidence, filtered = lk.hamilton_filter(process.transition, logs)
    smoothed = lk.kim_smoother(process.transition, filtered)
    return evidence.sum(), lk.log_likelihood(process.transition, logs), filtered, smoothed


def sum_over_paths(process, returns):
    """The likelihood, and the probability of each regime in each period, by brute force."""
    n = np.arange(100)[:, None, None]
    mean = process.mu + n * process.jump_mean
    std = np.sqrt(process.sigma**2 + n * process.jump_std**2)
    terms = stats.poisson.pmf(n, process.intensity) * stats.norm.pdf(returns[:, None], mean, std)
    paths = np.array(list(itertools.product(range(3), repeat=len(returns))))
    weights = np.linalg.matrix_power(process.transition, 4096)[0, paths[:, 0]]
    weights *= process.transition[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= terms.sum(axis=0)[np.arange(len(returns)), paths].prod(axis=1)
    marginals = np.array([weights @ (paths == regime) for regime in range(3)])
    return np.log(weights.sum()), marginals / weights.sum()


def test_filter_and_smoother_match_a_sum_over_all_regime_paths():
    returns = np.array([0.003, -0.01, 0.04, -0.229, 0.05, 0.0, 0.002, -0.006])
    plain, blocked, filtered, smoothed = infer(PROCESS, returns)
    expected, marginals = sum_over_paths(PROCESS, returns)
    np.testing.assert_allclose([plain, blocked], expected, rtol=1e-11)
    np.testing.assert_allclose(smoothed, marginals, atol=1e-12)
    for day in range(8):
        so_far = sum_over_paths(PROCESS, returns[: day + 1])[1]
        np.testing.assert_allclose(filtered[:, day], so_far[:, -1], atol=1e-12)


def test_a_crash_of_a_hundred_deviations_does_not_underflow():
    process = Parameters(np.zeros(2), np.array([0.001, 0.002]), np.array([[0.9, 0.1], [0.1, 0.9]]))
    plain, blocked, filtered, _ = infer(process, np.array([-0.229]))
    np.testing.assert_allclose([plain, blocked], stats.norm.logpdf(-0.229, 0, 0.002) - np.log(2))
    np.testing.assert_array_equal(filtered[:, 0], [0, 1])


def test_the_blocked_likelihood_has_the_gradient_that_the_smoother_implies():
    """Fisher's identity: the derivative by a log density is the smoothed probability."""
    logs = jnp.asarray(np.random.default_rng(0).normal(0, 30, (3, 384)))
    value, gradient = jax.jit(jax.value_and_grad(lk.log_likelihood, 1))(PROCESS.transition, logs)
    evidence, filtered = jax.jit(lk.hamilton_filter)(PROCESS.transition, logs)
    assert float(value) == pytest.approx(float(evidence.sum()), rel=1e-13)
    smoothed = jax.jit(lk.kim_smoother)(PROCESS.transition, filtered)
    np.testing.assert_allclose(gradient, smoothed, atol=1e-12)
