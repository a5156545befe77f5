import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import rsjax as rs
from tests.calibration.markets import DIVIDEND, HESTON, RATE, SPOT, heston_quotes

# Both wings far past any price, a free strike, and an expired option.
STRIKES = np.append(100 * np.exp(np.linspace(-3, 3, 61)), 0)
MATURITIES = np.array([[0], [1 / 365], [0.1], [2.0]])


def flat(sigma):
    return rs.Model(rs.BlackScholes(sigma), curves=rs.Curves([1, 2], [0.9, 0.85], [1.2, 1.1]))


def test_heston_has_the_volatilities_of_quantlib():
    quotes, model = heston_quotes(), rs.Model(rs.Heston(**HESTON), rate=RATE, dividend=DIVIDEND)
    found = rs.model_vol(model, quotes["strike"].to_numpy(), quotes["maturity"].to_numpy(), SPOT)
    np.testing.assert_allclose(found, quotes["implied_vol"], atol=1e-6)


@pytest.mark.parametrize("sigma", [0.02, 0.2, 1.5])
def test_a_volatility_is_right_or_nan(sigma):
    vols = np.asarray(rs.model_vol(flat(sigma), STRIKES, MATURITIES, 100.0))
    known = ~np.isnan(vols)
    np.testing.assert_allclose(vols[known], sigma, atol=1e-4)
    assert not known[0].any() and not known[:, -1].any() and not known[1, [0, -2]].any()
    near = np.abs(np.log(STRIKES[:-1] / 110)) < 4 * sigma * np.sqrt(2)
    assert near.any() and known[3, :-1][near].all()


def test_a_nan_spoils_no_derivative():
    def error(model, strike, maturity, spot):
        return jnp.nanmean((rs.model_vol(model, strike, maturity, spot) - 0.1) ** 2)

    slopes = jax.jit(jax.grad(error, (0, 1, 2, 3)))(flat(0.2), STRIKES, MATURITIES, 100.0)
    assert slopes[0].diffusion.sigma == pytest.approx(0.2, rel=1e-3)
    for slope in jax.tree.leaves((slopes[0].curves, slopes[1:])):
        np.testing.assert_allclose(slope, 0, atol=1e-3)


def test_bad_terms_are_refused():
    with pytest.raises(ValueError, match="strike must be at least 0"):
        rs.model_vol(flat(0.2), -1, 1.0, 100.0)


def test_random_heston_surfaces_have_a_volatility_in_every_wing():
    strike, maturity = np.linspace(0.5, 1.5, 21), np.array([[1 / 52], [1 / 12], [0.25], [1], [3]])
    limits = [0.005, 0.2, 0.01, 0.1, -0.95], [0.2, 8, 0.2, 1.5, 0.3]
    for terms in np.random.default_rng(0).uniform(*limits, (20, 5)):
        assert np.isfinite(rs.model_vol(rs.Model(rs.Heston(*terms)), strike, maturity, 1.0)).all()


@pytest.mark.parametrize("strike", [0.6, 1.3])
def test_a_wing_has_the_price_of_an_integral_in_forty_digits(strike):
    v0, kappa, theta, xi, rho, maturity = 0.04, 2.0, 0.04, 0.5, -0.7, 1 / 52
    model = rs.Model(rs.Heston(v0, kappa, theta, xi, rho))
    vol = float(rs.model_vol(model, strike, maturity, 1.0))

    def integrand(u):
        z = mpmath.mpc(250 if strike > 1 else -100, u)
        b = kappa - rho * xi * z
        d = mpmath.sqrt(b * b - xi**2 * z * (z - 1))
        g, decay = (b - d) / (b + d), mpmath.exp(-d * maturity)
        level = (b - d) * maturity - 2 * mpmath.log((1 - g * decay) / (1 - g))
        log = (kappa * theta * level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2
        return (mpmath.exp(log) * strike ** (1 - z) / (z * (z - 1))).real

    with mpmath.workdps(40):
        price = mpmath.quad(integrand, np.linspace(0, 1200, 61), maxdegree=3) / mpmath.pi
    found = rs.black(vol, 1.0, strike, maturity, kind="call" if strike > 1 else "put")
    assert price < 1e-18 and found == pytest.approx(float(price), rel=1e-3, abs=0)
