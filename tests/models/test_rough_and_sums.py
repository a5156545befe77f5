"""Rough Heston, and sums of diffusions."""

import json

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.special import gamma

import rsjax as rs
from rsjax.models.file import model_from_dict
from tests.models.own_diffusions import Normal

ROUGH = 0.04, 0.3, 0.06, 0.35, -0.7, 0.1
CALLS = rs.European([80.0, 100, 120], np.array([[0.05], [1.0], [5.0]]))
DOUBLE = [rs.Heston(0.02, 6.0, 0.02, 0.8, -0.8), rs.Heston(0.02, 0.5, 0.04, 0.3, -0.4)]


def by_trapezoids(v0, kappa, theta, xi, rho, hurst, z, time, steps):
    """log phi, by the implicit product rule on even steps."""
    a, dt, j = hurst + 0.5, time / steps, np.arange(steps + 1.0)
    c0, b, c2, q = z * (z - 1) / 2, kappa - rho * xi * z, xi**2 / 2, dt**a / gamma(a + 2)
    inner = np.append(0, (j[1:] + 1) ** (a + 1) - 2 * j[1:] ** (a + 1) + (j[1:] - 1) ** (a + 1))
    h, slope = np.zeros(steps + 1, complex), np.full(steps + 1, c0, complex)
    for n in range(1, steps + 1):
        first = (n - 1) ** (a + 1) - (n - 1 - a) * n**a
        known = q * (first * c0 + inner[n - 1 : 0 : -1] @ slope[1:n] + c0)
        h[n] = 2 * known / (1 + q * b + np.sqrt((1 + q * b) ** 2 - 4 * q * c2 * known))
        slope[n] = c0 - b * h[n] + c2 * h[n] ** 2
    return np.trapezoid(v0 * slope + kappa * theta * h, dx=dt)


def test_the_transform_solves_the_fractional_riccati_equation():
    random = np.random.default_rng(0)
    for numbers in random.uniform(
        [0.01, 0.1, 0.02, 0.2, -0.9, 0.01], [0.1, 3, 0.1, 0.8, 0, 0.5], (5, 6)
    ):
        found = rs.characteristic_function(rs.Model(rs.RoughHeston(*numbers)), 6 - 0.5j, 0.7)
        assert found == pytest.approx(
            np.exp(by_trapezoids(*numbers, 0.5 + 6j, 0.7, 4000)), abs=2e-5
        )


@pytest.mark.parametrize("theta", [0.05, pytest.param([0.02, 0.15], marks=pytest.mark.slow)])
def test_a_hurst_index_of_a_half_gives_heston(theta):
    chain = {"generator": [[-1, 1], [3, -3]]} if np.ndim(theta) else {}
    for numbers in (0.04, 2.0, theta, 0.5, -0.7), (0.01, 8.0, theta, 1.5, -0.9):
        found = rs.estimate(
            rs.Model(rs.RoughHeston(*numbers, 0.5), **chain), CALLS, 100.0, rs.Fourier()
        )
        exact = rs.price(rs.Model(rs.Heston(*numbers), **chain), CALLS, 100.0, rs.Fourier(1e-11))
        assert np.all(np.abs(found.price - exact) <= found.error) and found.error.max() < 1.5e-6


def test_the_error_of_a_coarse_transform_is_honest():
    random = np.random.default_rng(1)
    for numbers in random.uniform(
        [0.005, 0.1, 0.01, 0.2, -0.95, 0.01], [0.2, 6, 0.2, 1.5, 0.2, 0.5], (20, 6)
    ):
        model = rs.Model(rs.RoughHeston(*numbers))
        coarse, fine = (rs.estimate(model, CALLS, 100.0, rs.Fourier(x)) for x in (1e-5, 1e-8))
        assert np.all(np.abs(coarse.price - fine.price) <= coarse.error + fine.error)
        assert coarse.error.max() < 1.5e-3 and fine.error.max() < 1.5e-6


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("rough-heston", rs.Fourier()),
        ("rough-heston-one-week", rs.Fourier()),
        ("rough-heston", rs.MonteCarlo(30_000)),
        ("rough-heston-one-week", rs.MonteCarlo(30_000)),
        pytest.param("rough-heston-two-regimes", rs.Fourier(), marks=pytest.mark.slow),
        pytest.param("rough-heston-two-regimes", rs.MonteCarlo(), marks=pytest.mark.slow),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_the_references_hold(shared, name, method):
    cases = json.loads((shared / "reference" / "research.json").read_text())
    (case,) = (case for case in cases if case["name"] == name)
    model = model_from_dict({"format": "rsjax-model", "version": 1} | case["model"])
    calls = rs.European(case["contract"]["strike"], case["contract"]["maturity"])
    price, error = rs.estimate(model, calls, case["spot"], method)
    assert np.all(np.abs(price - np.array(case["value"])) < 3.5 * error + 1e-6)


def test_the_exponential_factors_are_as_near_the_kernel_as_the_error_counts():
    times, first = np.geomspace(0.02, 5, 40), 1e-3
    for hurst in 0.01, 0.1, 0.3, 0.45, 0.5:
        rough, a = rs.RoughHeston(*ROUGH[:-1], hurst), hurst + 0.5
        speeds, weights = map(np.asarray, rough.factors())
        # The first instants are within a step, which has the exact kernel.
        found = (np.expm1(-speeds * first) - np.expm1(-speeds * times[:, None])) @ (
            weights / speeds
        )
        exact = (times**a - first**a) / gamma(1 + a)
        np.testing.assert_allclose(found, exact, rtol=rough.path_bias)


@pytest.mark.slow
def test_rough_greeks_are_the_differences_of_prices():
    option = rs.European([90.0, 105], 0.5)

    def price(numbers, spot=100.0):
        return rs.price(rs.Model(rs.RoughHeston(*numbers)), option, spot, rs.Fourier(1e-10))

    numbers, found = np.array(ROUGH), rs.greeks(rs.Model(rs.RoughHeston(*ROUGH)), option, 100.0)
    reverse = jax.jacrev(lambda x: rs.price(rs.Model(rs.RoughHeston(*x)), option, 100.0))(numbers)
    for place, ours in enumerate(jax.tree.leaves(found.parameters.diffusion)):
        move = 1e-4 * np.eye(6)[place]
        np.testing.assert_allclose(
            ours, (price(numbers + move) - price(numbers - move)) / 2e-4, 1e-3, 1e-4
        )
        np.testing.assert_allclose(reverse[:, place], ours, 1e-5, 1e-6)
    low, middle, high = (price([(0.2 + h) ** 2, *ROUGH[1:]]) for h in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(found.volga, (low - 2 * middle + high) / 1e-6, 1e-2)
    paths, error = rs.estimate_greeks(
        rs.Model(rs.RoughHeston(*ROUGH)),
        option,
        100.0,
        rs.MonteCarlo(30_000),
        only=("delta", "vega"),
    )
    assert np.all(np.abs(paths.delta - found.delta) < 4 * error.delta)
    assert np.all(np.abs(paths.vega - found.vega) < 4 * error.vega)


@pytest.mark.slow
def test_a_rough_paths_derivative_by_its_parameters_is_unknown():
    def price(xi):
        model = rs.Model(rs.RoughHeston(0.04, 0.3, 0.06, xi, -0.7, 0.1))
        return rs.price(model, rs.European(100, 0.2), 100.0, rs.MonteCarlo(2000))

    assert np.isnan(jax.grad(price)(0.35))


@pytest.mark.parametrize("hurst", [0, 0.51, -0.1, [0.1, 0.2]])
def test_a_hurst_index_outside_its_range_is_refused(hurst):
    with pytest.raises(ValueError, match="hurst"):
        rs.RoughHeston(*ROUGH[:-1], hurst)


def test_two_like_hestons_are_one():
    halves = [rs.Heston(0.01, 2.0, 0.03, 0.5, -0.7), rs.Heston(0.03, 2.0, 0.02, 0.5, -0.7)]
    ours, whole = rs.Model(halves), rs.Model(rs.Heston(0.04, 2.0, 0.05, 0.5, -0.7))
    found, exact = (
        rs.greeks(model, CALLS, 100.0, only=("delta", "vega")) for model in (ours, whole)
    )
    for name in "price", "delta", "vega":
        np.testing.assert_allclose(getattr(found, name), getattr(exact, name), atol=2e-6)
    swap = rs.VarianceSwap(0.0, 1.0, dates=12)
    assert rs.price(ours, swap, 100.0) == pytest.approx(float(rs.price(whole, swap, 100.0)))


def test_the_paths_of_a_sum_have_its_transforms_prices():
    model, calls = (
        rs.Model([*DOUBLE, rs.BlackScholes(0.1)], rate=0.02),
        rs.European([80, 100, 120], 1.0),
    )
    price, error = rs.estimate(model, calls, 100.0, rs.MonteCarlo(50_000))
    assert np.all(np.abs(price - rs.price(model, calls, 100.0)) < 4 * error)


def test_a_sum_is_a_list_in_python_and_in_its_file(tmp_path):
    rs.save_model(rs.Model([*DOUBLE, Normal(10)]), tmp_path / "model.json")
    parts = json.loads((tmp_path / "model.json").read_text())["diffusion"]
    assert [part["type"] for part in parts] == ["heston", "heston", "Normal"]
    loaded = rs.load_model(tmp_path / "model.json").diffusion
    assert len(loaded) == 3 and loaded[1].kappa == 0.5 and loaded[2].width == 10
    assert isinstance(rs.Model(DOUBLE[:1]).diffusion, rs.Heston)
    with pytest.raises(ValueError, match="a list of those"):
        rs.Model([])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"), [("double-heston", DOUBLE), ("rough-heston", rs.RoughHeston(*ROUGH))]
)
def test_the_families_recover_their_models(name, truth):
    fit = rs.calibrate(rs.synthetic_chain(rs.Model(truth), noise=0), name)
    assert fit.name == name and fit.rmse_vol < 1e-3
    found, exact = (np.sort(jax.tree.leaves(x.diffusion)) for x in (fit.model, rs.Model(truth)))
    np.testing.assert_allclose(found, exact, rtol=0.02)


def test_rough_heston_has_quantlibs_prices():
    today = ql.Settings.instance().evaluationDate
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), *ROUGH[:5])
    engine = ql.AnalyticRoughHestonEngine(ql.RoughHestonModel(process, ROUGH[5]), 96, 1024)
    found = rs.price(rs.Model(rs.RoughHeston(*ROUGH)), CALLS, 100.0)[1]
    for strike, price in zip(CALLS.strike.tolist(), found, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
        option.setPricingEngine(engine)
        assert price == pytest.approx(option.NPV(), abs=1e-4)
