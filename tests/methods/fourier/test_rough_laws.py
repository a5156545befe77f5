"""Laws with a spike or an atom, against mixtures of Black's formula, which need no transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rsjax as rs

STRIKES = np.array([80.0, 95, 99, 100, 100.2, 100.5, 103, 115])
RATE = 0.02


def gamma_clock(sigma, nu, theta, maturity):
    """The weights, means and variances of the normal laws, by the trapezium rule in log time."""
    clock = nu * np.exp(np.arange(-50, 6, 0.02))
    weights = 0.02 * clock * stats.gamma.pdf(clock, maturity / nu, scale=nu)
    weights[0] += 1 - weights.sum()
    return weights, theta * clock, sigma**2 * clock


def inverse_gaussian_clock(alpha, beta, delta, maturity):
    clock, scale = np.exp(np.arange(-25, 4, 0.02)), delta * maturity
    mean = scale / np.sqrt(alpha**2 - beta**2)
    weights = 0.02 * clock * stats.invgauss.pdf(clock, mean / scale**2, scale=scale**2)
    return weights, beta * clock, clock


def poisson_clock(intensity, mean, std, maturity):
    counts = np.arange(60)
    return stats.poisson.pmf(counts, intensity * maturity), counts * mean, counts * std**2 + 1e-30


CLOCKS = {
    rs.VarianceGamma: gamma_clock,
    rs.NormalInverseGaussian: inverse_gaussian_clock,
    rs.MertonJumps: poisson_clock,
}


def mixture(law, terms, maturity, strike=STRIKES):
    """The price, delta and gamma of calls and of digital calls, and the density at the strikes."""
    weights, mean, variance = CLOCKS[law](*terms, maturity)
    growth, width = np.exp(mean + variance / 2), np.sqrt(variance)[:, None]
    share, bond = growth[:, None] / (weights @ growth), np.exp(-RATE * maturity)
    d2 = np.log(100 * share / bond / strike) / width - width / 2
    d1, bell = d2 + width, stats.norm.pdf(d2) / width
    delta, digital = share * stats.norm.cdf(d1), bond * stats.norm.cdf(d2)
    found = {
        rs.European: (100 * delta - strike * digital, delta, bond * strike * bell / 100**2),
        rs.Digital: (digital, bond * bell / 100, -bond * bell * d1 / width / 100**2),
    }
    return {kind: weights @ np.stack(rows) for kind, rows in found.items()}, weights @ bell


def pure(law, terms, rate=RATE):
    return rs.Model(rs.BlackScholes(0.0), jumps=law(*terms), rate=rate)


def check_greeks(law, terms, maturity, kind):
    exact = mixture(law, terms, maturity)[0][kind]
    found, error = rs.estimate_greeks(pure(law, terms), kind(STRIKES, maturity), 100.0)
    for name, row in zip(("price", "delta", "gamma"), exact, strict=True):
        miss, stated = np.abs(getattr(found, name) - row), getattr(error, name)
        assert np.all(miss <= 2 * stated + 1e-6 * np.abs(row).max()), (name, terms, maturity)
        assert np.all(stated <= 1e-3 * np.abs(row).max() + 1e-6), (name, terms, maturity)


def test_gamma_at_the_money_eight_days_from_expiry():
    model = pure(rs.VarianceGamma, (0.15, 0.25, -0.12))
    found = rs.greeks(model, rs.European(100, 8 / 365), 100.0).gamma
    exact = mixture(rs.VarianceGamma, (0.15, 0.25, -0.12), 8 / 365, 100.0)[0][rs.European][2]
    np.testing.assert_allclose(exact, 0.195, atol=5e-4)
    np.testing.assert_allclose(found, exact[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "draws"),
    [(rs.European, 3)]
    + [pytest.param(kind, 12, marks=pytest.mark.slow) for kind in (rs.European, rs.Digital)],
)
def test_variance_gamma_has_its_greeks_from_a_day_to_two_years(kind, draws):
    rng = np.random.default_rng(0)
    for maturity in np.geomspace(1 / 365, 2, draws):
        terms = rng.uniform([0.08, 0.05, -0.3], [0.4, 0.8, 0.05])
        check_greeks(rs.VarianceGamma, terms, maturity, kind)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rs.European, rs.Digital])
@pytest.mark.parametrize("maturity", [1 / 365, 0.1, 1.0])
@pytest.mark.parametrize(
    ("law", "terms"), [(rs.NormalInverseGaussian, (15, -5, 0.3)), (rs.MertonJumps, (1, -0.1, 0.2))]
)
def test_other_spikes_and_atoms(law, terms, maturity, kind):
    check_greeks(law, terms, maturity, kind)


@pytest.mark.parametrize("kind", [pytest.param(rs.European, marks=pytest.mark.slow), rs.Digital])
def test_a_users_own_hessian(kind):
    def price(x):
        model = pure(rs.VarianceGamma, (x[1], 0.25, -0.12))
        return rs.price(model, kind(100, 8 / 365), x[0])

    def exact(sigma):
        return mixture(rs.VarianceGamma, (sigma, 0.25, -0.12), 8 / 365, 100.0)[0][kind][:, 0]

    low, middle, high = (exact(0.15 + shift) for shift in (-1e-4, 0, 1e-4))
    vanna, volga = (high[1] - low[1]) / 2e-4, (high[0] - 2 * middle[0] + low[0]) / 1e-8
    found = jax.jit(jax.hessian(price))(jnp.array([100.0, 0.15]))
    np.testing.assert_allclose(found, [[middle[2], vanna], [vanna, volga]], rtol=1e-4)


def test_the_density_beside_a_spike():
    terms = 0.15, 0.25, -0.12
    found = rs.density(pure(rs.VarianceGamma, terms), np.log(STRIKES / 100), 8 / 365)
    np.testing.assert_allclose(found, mixture(rs.VarianceGamma, terms, 8 / 365)[1], rtol=1e-6)


def test_on_the_spike_gamma_is_no_number():
    # Nothing drifts, so the density is infinite at the money.
    model = pure(rs.VarianceGamma, (0.2, 0.25, -0.02), rate=0.0)
    calls, method = rs.European([100.0, 103.0], 0.125), rs.Fourier(max_nodes=2**19)
    found = rs.estimate_greeks(model, calls, 100.0, method)[0]
    assert np.isfinite(found.delta).all() and np.isnan(found.gamma).tolist() == [True, False]


@pytest.mark.slow
def test_on_the_spike_a_users_second_derivative_is_no_number_even_in_a_scan():
    model = pure(rs.VarianceGamma, (0.2, 0.25, -0.02), rate=0.0)

    def price(spot, strike):
        return jax.lax.map(lambda k: rs.price(model, rs.European(k, 0.1), spot), strike[None]).sum()

    gamma = jax.jit(jax.grad(jax.grad(price)))
    assert np.isnan(gamma(100.0, jnp.array(100.0)))
    expected = rs.greeks(model, rs.European(103, 0.1), 100.0).gamma
    np.testing.assert_allclose(gamma(100.0, jnp.array(103.0)), expected, rtol=1e-6)
