"""European prices against the references, and the honesty of the standard error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs
from rsjax.execution import hardware
from rsjax.methods.monte_carlo import parts, run
from tests.cases import CASES, each_case, random_generator
from tests.methods.monte_carlo.agreement import agree

slow = pytest.mark.slow
HESTON = CASES["lewis-one-year"]
QUICK = "lewis-one-year", "lewis-four-days", "switch-jumps-uncertain-regime"
# One of each kind of model, and those that are hard for the steps.
SLOW = (
    "mittal",
    "zhang-table2-regime",
    "zero-vol",
    "andersen",
    "one-day",
    "fitted-curves",
    "cir-rate",
)


def five(case):
    """The case's contract and values at five strikes, so that cases share their programs."""
    contract = case.contract
    strikes = np.resize(contract.strike, 5)
    return rs.European(strikes, contract.maturity, contract.kind), np.resize(case.value, 5)


def check(model, contract, spot, value, paths):
    steps = max(32, round(24 * float(contract.maturity)))
    result = rs.estimate(model, contract, spot, rs.MonteCarlo(paths, steps))
    agree(result, value, slack=1e-4 * spot)


@each_case(lambda case: case.name in QUICK)
def test_reference_prices(case):
    contract, value = five(case)
    check(case.model, contract, case.spot, value, 50_000)


@pytest.mark.slow
@each_case(lambda case: case.name.startswith(SLOW))
def test_more_reference_prices(case):
    contract, value = five(case)
    check(case.model, contract, case.spot, value, 200_000)


@pytest.mark.slow
@pytest.mark.parametrize("regimes", [3, 8])
def test_random_models_agree_with_fourier(regimes):
    rng, calls = np.random.default_rng(regimes), rs.European([80, 100, 125], 1.5)

    def each(low, high):
        return rng.uniform(low, high, regimes)

    for _ in range(3):
        heston = rs.Heston(0.05, rng.uniform(1, 5), each(0.02, 0.1), rng.uniform(0.2, 1), -0.7)
        model = rs.Model(
            heston if regimes < 8 else rs.BlackScholes(each(0.1, 0.4)),
            generator=random_generator(rng, regimes),
            regime=rng.dirichlet(np.ones(regimes)),
            jumps=rs.KouJumps(each(0, 3), each(0, 1), each(0.02, 0.1), each(0.02, 0.2)),
            rate=each(-0.01, 0.08),
            dividend=each(0, 0.04),
            switch_jumps=rng.uniform(-0.1, 0.1, (regimes, regimes)) * (1 - np.eye(regimes)),
        )
        check(model, calls, 100.0, rs.price(model, calls, 100.0), 200_000)


@slow
def test_a_chain_that_switches_many_times_in_a_step():
    case = CASES["fast-chain-long-expiry"]
    contract, value = five(case)
    check(case.model, contract, case.spot, value, 4000)


@slow
@pytest.mark.parametrize(
    "options",
    [{}, {"antithetic": False, "controls": False}, {"sobol": True}],
    ids=str,
)
def test_the_error_is_a_standard_error(options):
    contract, value = five(HESTON)
    results = [
        rs.estimate(HESTON.model, contract, 100.0, rs.MonteCarlo(1024, 32, seed, **options))
        for seed in range(100)
    ]
    scores = np.array([(result.price - value) / result.error for result in results])
    assert np.all(abs(scores.std(axis=0) - 1) < 0.25)
    assert np.all(abs(scores.mean(axis=0)) < 0.5)


@slow
def test_each_reduction_of_variance_helps():
    def error(**options):
        settings = rs.MonteCarlo(32768, 128, **options)  # The steps' bias is in the error too.
        return rs.estimate(HESTON.model, five(HESTON)[0], 100.0, settings).error

    plain = error(antithetic=False, controls=False)
    assert np.all(error() < plain / 3)
    assert np.all(error(sobol=True) < plain / 3)


def test_constant_coefficients_take_no_steps():
    case = CASES["switch-jumps-uncertain-regime"]
    one, many = (
        rs.estimate(case.model, five(case)[0], 100.0, rs.MonteCarlo(2000, steps))
        for steps in (1, 500)
    )
    np.testing.assert_array_equal(one, many)


@slow
def test_maturities_in_any_order_share_paths():
    maturity = np.array([1.0, 0.0, 0.02, 3.0, 1.0])
    contract = rs.European([95, 90, 101, 120, 95], maturity, ["put", "call", "call", "put", "put"])
    result = rs.estimate(HESTON.model, contract, 100.0, rs.MonteCarlo(40_000))
    exact = rs.price(HESTON.model, contract, 100.0)
    agree(result, exact, slack=1e-3)
    assert result.price[0] == result.price[4]
    assert result.price[1] == pytest.approx(10, abs=1e-10)


@pytest.mark.parametrize(
    "contract",
    [
        pytest.param(rs.BondOption([0.85, 0.9], 2.0, ["put", "call"], 5.0), marks=slow),
        pytest.param(rs.ZeroCouponBond([1.0, 10.0]), marks=pytest.mark.slow),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_other_contracts_under_a_square_root_rate(contract):
    model = rs.Model(rs.BlackScholes(0.2), rate=rs.CIR(0.02, 0.4, 0.05, 0.3))
    result = rs.estimate(model, contract, 100.0, rs.MonteCarlo(20_000))
    exact = rs.price(model, contract, 100.0)
    agree(result, exact)


@slow
def test_the_result_depends_on_the_seed_and_not_on_the_schedule(monkeypatch):
    case = HESTON
    arguments = case.model, five(case)[0], np.asarray(100.0), rs.MonteCarlo(20_001, 32, 7)
    whole, shares = rs.estimate(*arguments), []
    monkeypatch.setattr(parts, "_LONG", 1000)
    rows = rs.price_book(*arguments, greeks=False, progress=lambda _, share: shares.append(share))
    np.testing.assert_allclose([rows["price"], rows["error"]], whole, rtol=1e-9)
    assert shares == sorted(shares) and shares[-1] == 1 and len(set(shares)) > 4

    monkeypatch.setattr(run, "_BLOCK", 64)
    jax.clear_caches()
    smaller = rs.estimate(*arguments)
    np.testing.assert_allclose(smaller, whole, rtol=1e-11)

    other = rs.estimate(*arguments[:3], rs.MonteCarlo(20_001, 32, 8)).price
    assert np.all(other != whole.price)


@slow
def test_the_form_for_other_devices_gives_the_same_price_and_gradient():
    model, call = CASES["andersen-case1"].model, rs.European(100, 0.25)

    def both():
        function = jax.value_and_grad(lambda x: rs.price(x, call, 100.0, rs.MonteCarlo(3000, 8)))
        price, slopes = jax.jit(function)(model)
        return [price, *jax.tree.leaves(slopes.diffusion)]

    one_by_one = both()
    # That form takes the library's logarithm, so it differs in the last digits.
    with hardware.as_accelerator():
        np.testing.assert_allclose(both(), one_by_one, rtol=1e-4)


@slow
def test_vmap_over_seeds_and_models():
    def price(seed, intensity):
        model = rs.Model(rs.BlackScholes(0.2), jumps=rs.MertonJumps(intensity, -0.1, 0.1))
        return rs.price(model, rs.European(100, 1), 100.0, rs.MonteCarlo(1000, seed=seed))

    prices = jax.vmap(price)(jnp.array([1, 2, 3]), jnp.array([1.0, 30.0, 1e9]))
    np.testing.assert_allclose(prices[:2], [price(1, 1.0), price(2, 30.0)], rtol=1e-10)
    assert np.isnan(prices[2]), "too many jumps to simulate must not be cut short"
    with pytest.raises(ValueError, match="at most 100,000 switches and jumps"):
        price(3, 1e9)


def test_a_step_too_long_for_the_martingale_correction_is_not_a_number():
    model = rs.Model(rs.Heston(0.04, 1.0, 0.04, 3.0, 0.95))
    found = rs.estimate(model, rs.European([100.0] * 5, 50.0), 100.0, rs.MonteCarlo(1000, 1))
    assert np.isnan(found.price).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 0}, "paths must be at least 1"),
        ({"paths": 10.5}, "paths must be a whole number"),
        ({"paths": 1e12}, "paths must be at most"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"sobol": "yes"}, "sobol must be True or False"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        rs.MonteCarlo(**options)
