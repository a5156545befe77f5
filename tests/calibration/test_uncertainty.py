"""A fit's covariance, and the parameters as a sampler wants them."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import rsjax as rs

TRUTH = rs.Model(rs.Heston(0.04, 2.0, 0.06, 0.6, -0.7), rate=0.03)


def test_the_covariance_is_that_of_fits_to_fresh_noise(tmp_path):
    chains = [rs.synthetic_chain(TRUTH, noise=0.003, seed=seed) for seed in range(40)]
    fits = [rs.calibrate(chain, TRUTH, holdout=0) for chain in chains]
    values = np.array([fit.parameters["value"] for fit in fits])
    stated = np.mean([fit.covariance for fit in fits], axis=0)
    # Against the right covariance, 40 draws of five numbers have eigenvalues from 0.4 to 1.9.
    ratios = np.linalg.eigvals(np.linalg.solve(stated, np.cov(values.T))).real
    assert ratios.min() > 0.25 and ratios.max() < 2

    fit = fits[0]
    np.testing.assert_allclose(np.diag(fit.covariance) ** 0.5, fit.parameters["standard_error"])
    rs.save_fit(fit, tmp_path)
    assert rs.load_fit(tmp_path).covariance.equals(fit.covariance)


def test_the_log_jacobian_is_that_of_build():
    model = rs.Model(rs.BlackScholes([0.1, 0.3]), generator=[[-1, 1], [3, -3]])
    point, build, log_jacobian = rs.sampleable(model, fix={"sigma[0]": 0.1})
    start, unravel = ravel_pytree(point)

    def parameters(x):
        own = build(unravel(x))
        return jax.numpy.stack([own.diffusion.sigma[1], own.generator[0, 1], own.generator[1, 0]])

    np.testing.assert_allclose(parameters(start), [0.3, 1, 3])
    for x in start + 3 * np.random.default_rng(0).standard_normal((5, 3)):
        expected = np.linalg.slogdet(jax.jacfwd(parameters)(x)).logabsdet
        assert log_jacobian(unravel(x)) == pytest.approx(expected)


def test_alone_it_is_a_proper_prior_that_is_flat_within_the_bounds():
    model = rs.Model(rs.BlackScholes(0.2))
    _, build, log_jacobian = rs.sampleable(model, bounds={"sigma": (0.1, 0.6)})
    line = {"sigma": np.linspace(-25, 25, 1001)}
    assert (np.diff(jax.vmap(build)(line).diffusion.sigma) > 0).all()
    assert np.trapezoid(np.exp(jax.vmap(log_jacobian)(line)), line["sigma"]) == pytest.approx(0.5)
