"""A diffusion from outside the package, against closed forms and the built-in Heston."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rsjax as rs
from tests.models.own_diffusions import Decaying, HestonsEquation, HestonsTransform, Normal, Sabr

HESTON = 0.04, 2.0, 0.05, 0.5, -0.7
CHAIN = {"generator": [[-1, 1], [3, -3]], "switch_jumps": [[0, -0.08], [0.03, 0]]}
STRIKES = np.array([80.0, 100, 120])
CALLS = rs.European(STRIKES, np.array([[0.05], [1.0], [5.0]]))


def within(found, exact, errors=4):
    assert np.all(np.abs(found.price - exact) <= errors * found.error), (found, exact)


def test_a_lognormal_transform_gives_blacks_prices_and_greeks():
    model, time = rs.Model(Decaying(0.09, 0.04), rate=0.03), 1.5
    variance = 0.04 * time - 0.05 * np.expm1(-2 * time) / 2
    option = rs.European(STRIKES, time)
    ours = rs.greeks(model, option, 100.0)
    black = rs.greeks(rs.Model(rs.BlackScholes((variance / time) ** 0.5), rate=0.03), option, 100.0)
    for name in "price", "delta", "gamma", "vega", "rho", "vanna", "volga":
        np.testing.assert_allclose(getattr(ours, name), getattr(black, name), 1e-5, 1e-6)
    by_near = black.vega * -np.expm1(-2 * time) / 4 / (variance * time) ** 0.5
    np.testing.assert_allclose(ours.parameters.diffusion.near, by_near, 1e-6)


def test_hestons_transform_matches_the_built_in_one_where_moments_explode():
    random = np.random.default_rng(0)
    for low_and_high in random.uniform(
        [0.005, 0.1, 0.01, 0.2, -0.95], [0.2, 5, 0.2, 2, 0.4], (12, 5)
    ):
        ours, own = (rs.Model(x(*low_and_high), rate=0.02) for x in (rs.Heston, HestonsTransform))
        if low_and_high[1] > low_and_high[3] * low_and_high[4]:
            within(
                rs.estimate(own, CALLS, 100.0), rs.price(ours, CALLS, 100.0, rs.Fourier(1e-11)), 1
            )


def test_the_fft_keeps_within_the_moments_of_a_transform():
    terms, calls = (0.04, 2.0, 0.04, 0.9, -0.7), rs.European([94.0, 108.0], 0.8)
    found = rs.price(rs.Model(HestonsTransform(*terms)), calls, 100.0, rs.FFT())
    np.testing.assert_allclose(
        found, rs.price(rs.Model(rs.Heston(*terms)), calls, 100.0), atol=1e-6
    )
    with pytest.raises(ValueError, match="closed form"):
        rs.FFT().strike_grid(rs.Model(rs.RoughHeston(*terms, 0.1)), 1.0, 100.0)


def test_its_long_run_level_switches_under_jumps_and_curves():
    top = CHAIN | {
        "jumps": rs.MertonJumps([0.2, 1], -0.1, 0.1),
        "curves": rs.Curves([1, 2], [0.97, 0.9], [1.01, 1.05]),
    }
    ours, own = (
        rs.Model(x(0.04, 2.0, [0.02, 0.15], 0.5, -0.7), **top)
        for x in (rs.Heston, HestonsTransform)
    )
    found = rs.estimate(own, CALLS, 100.0, rs.Fourier())
    within(found, rs.price(ours, CALLS, 100.0, rs.Fourier(1e-11)), 1)
    assert found.error.max() < 1e-6


def test_the_normal_model_gives_bacheliers_prices_and_greeks():
    model, option, d = rs.Model(Normal(20.0)), rs.European(STRIKES, 1.0), (100 - STRIKES) / 20
    found, error = rs.estimate_greeks(model, option, 100.0, only=("delta", "gamma", "parameters"))
    exact = {
        "price": 20 * (d * norm.cdf(d) + norm.pdf(d)),
        "delta": norm.cdf(d),
        "gamma": norm.pdf(d) / 20,
    }
    for name, value in exact.items():
        within(rs.Estimate(getattr(found, name), getattr(error, name)), value)
    by_width = rs.Estimate(found.parameters.diffusion.width, error.parameters.diffusion.width)
    within(by_width, norm.pdf(d))
    assert error.delta.max() < 0.005
    paths = rs.simulate(model, 100.0, [0.5, 1.0], paths=20_000)
    assert float((paths.variance * paths.spot**2).mean()) == pytest.approx(400, rel=1e-3)
    assert float(paths.spot[:, 1].std()) == pytest.approx(20, rel=0.02)


def test_any_parameter_of_an_equation_switches():
    numbers = 0.04, [2.0, 4.0], [0.04, 0.12], [0.3, 0.6], [-0.5, -0.8]
    ours, own = (rs.Model(x(*numbers), rate=0.03, **CHAIN) for x in (rs.Heston, HestonsEquation))
    option = rs.European(STRIKES, 1.0)
    within(rs.estimate(own, option, 100.0), rs.price(ours, option, 100.0, rs.Grid()))


def hagan(alpha, nu, rho, beta, strike, time, forward=100.0):
    """Equation (2.17) of Hagan, Kumar, Lesniewski and Woodward (2002)."""
    mean, log, b = (forward * strike) ** ((1 - beta) / 2), np.log(forward / strike) + 1e-9, 1 - beta
    z = nu / alpha * mean * log
    x = np.log((np.sqrt(1 - 2 * rho * z + z * z) + z - rho) / (1 - rho))
    drift = (
        (b * alpha / mean) ** 2 / 24
        + rho * beta * nu * alpha / mean / 4
        + (2 - 3 * rho**2) * nu**2 / 24
    )
    return (
        alpha
        / mean
        / (1 + (b * log) ** 2 / 24 + (b * log) ** 4 / 1920)
        * z
        / x
        * (1 + drift * time)
    )


def test_sabr_has_hagans_smile():
    strike = np.array([85.0, 100, 115])
    found = rs.model_vol(rs.Model(Sabr(2.0, 0.6, -0.4)), strike, 0.5, 100.0)
    np.testing.assert_allclose(found, hagan(2.0, 0.6, -0.4, 0.5, strike, 0.5), atol=1.5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        rs.Asian(100, 1.0, dates=12),
        rs.Barrier(100, 1.0, "call", barrier=85, knock="down-and-out"),
        rs.American(100, 1.0, "put"),
        rs.VarianceSwap(0.0, 1.0),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_hestons_equation_matches_the_built_in_one(contract):
    ours, own = (
        rs.Model(x(0.04, 2.0, 0.05, 0.3, -0.7), rate=0.03) for x in (rs.Heston, HestonsEquation)
    )
    exact, found = (rs.estimate(model, contract, 100.0) for model in (ours, own))
    within(found._replace(error=np.hypot(found.error, exact.error)), exact.price)


def test_a_transform_is_calibrated_saved_and_loaded(tmp_path):
    chain = rs.synthetic_chain(rs.Model(Decaying(0.09, 0.04), rate=0.03), noise=0)
    fit = rs.calibrate(chain, rs.Model(Decaying(0.02, 0.02)))
    assert fit.parameters["value"].to_list() == pytest.approx([0.09, 0.04], rel=1e-5)
    rs.save_fit(fit, tmp_path)
    loaded = rs.load_fit(tmp_path)
    assert repr(loaded.model.diffusion) == "Decaying(near=0.09, far=0.04)"
    assert (
        "Decaying" in loaded.model._repr_html_() and "diffusion.near" in loaded.model.table().index
    )


def sabr_chain():
    import pandas as pd

    maturity = np.repeat([0.1, 0.25, 0.5], 7)
    strike = 100 * np.exp(0.2 * maturity**0.5 * np.tile(np.linspace(-1.5, 1.5, 7), 3))
    vols = hagan(2.0, 0.6, -0.4, 0.5, strike, maturity)
    table = pd.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vols})
    return rs.read_chain(table, spot=100.0, rate=0.0)


@pytest.mark.slow
def test_an_equation_is_calibrated_by_monte_carlo():
    fit = rs.calibrate(sabr_chain(), rs.Model(Sabr(1.5, 0.3, 0.0)))
    assert fit.parameters["value"].to_list() == pytest.approx([2.0, 0.6, -0.4], abs=0.06)
    assert fit.converged and fit.rmse_vol < 0.15


@pytest.mark.slow
def test_the_loss_of_an_equation_has_reverse_gradients():
    loss = rs.calibration_loss(sabr_chain())
    model = rs.Model(Sabr(1.8, 0.4, -0.2))
    gradient = jax.grad(loss)(model).diffusion
    for name in "alpha", "nu", "rho":
        up, down = (
            loss(
                rs.Model(
                    dataclasses.replace(
                        model.diffusion, **{name: getattr(model.diffusion, name) + h}
                    )
                )
            )
            for h in (1e-4, -1e-4)
        )
        assert getattr(gradient, name) == pytest.approx(float(up - down) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_a_declared_state_is_fitted_for_each_date():
    fit = rs.calibrate_panel(
        rs.synthetic_chains(10), rs.Model(HestonsTransform(*HESTON)), holdout=0
    )
    assert fit.parameters["value"].to_list() == pytest.approx([2.0, 0.04, 0.5, -0.7], rel=0.03)
    assert fit.states["v0"].iloc[0] == pytest.approx(0.04, rel=0.01)


def written(**methods):
    kind = type("Mine", (rs.Diffusion,), {"__annotations__": {"a": jax.Array}, **methods})
    return lambda: kind(0.04)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (written(), r"write log_transform\(self, z, time\), volatility"),
        (written(log_transform=lambda x, z, t: x.a * z * z * t / 2), "at z = 1 it is"),
        (written(log_transform=lambda x, z, t: x.a * (z - 1) * t), "at z = 0 it is"),
        (written(log_transform=lambda x, z, t: x.a * z * (1 - z) * t), "at most 0 at z = 1/2"),
        (written(log_transform=lambda x, z, t: np.exp(z)), "jax.numpy"),
        (written(volatility=lambda x, t, s, state: 0.2 if s > 1 else 0.1), "jnp.where"),
        (written(volatility=lambda x, t, s, state: jnp.ones(2)), "one number"),
        (written(volatility=lambda *_: 0.2, initial_state=lambda x: 0.0), "no method next_state"),
        (
            written(a=rs.parameter(state=True), log_transform=lambda x, z, t: x.a**2 * z * (z - 1)),
            "linear in a",
        ),
        (lambda: Decaying([0.01, 0.09], 0.04), "switching near"),
        (lambda: rs.Model(Decaying), "subclass of Diffusion"),
        (lambda: rs.simulate(rs.Model(Decaying(0.04, 0.04)), 100.0, 1.0), "no method volatility"),
        (
            lambda: rs.price(rs.Model(Decaying(0.04, 0.04)), rs.Asian(100, 1.0, dates=4), 100.0),
            "no method volatility",
        ),
        (
            lambda: rs.price(rs.Model(Normal(20)), CALLS, 100.0, rs.Fourier()),
            "no method log_transform",
        ),
        (
            lambda: rs.characteristic_function(rs.Model(Normal(20)), 1.0, 1.0),
            "no method log_transform",
        ),
        (lambda: rs.price(rs.Model(Normal(20)), CALLS, 100.0, rs.Grid()), "BlackScholes or Heston"),
    ],
)
def test_what_is_missing_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
