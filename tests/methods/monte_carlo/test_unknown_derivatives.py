"""A derivative that the paths can't give is NaN, and those beside it are right."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs
from tests.methods.monte_carlo import closed_forms as exact
from tests.methods.monte_carlo.agreement import agree
from tests.methods.monte_carlo.test_monte_carlo_greeks import ONE_REGIME, over_seeds
from tests.models.laws import CountedJumps, Gamma

slow = pytest.mark.slow
CALL, FEW = rs.European(100, 1.0), rs.MonteCarlo(20_000, controls=False)
SWITCHING = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])


def simulated_call(model):
    paths = rs.simulate(model, 100.0, [1.0], 100_000)
    return jnp.mean(paths.discount * jnp.maximum(paths.spot - 100, 0))


@slow
def test_simulated_prices_have_their_derivatives_by_the_rates_of_two_regimes():
    times = [0.3, 0.6, 1.0]

    @jax.jit
    def derivatives(rate, seed):
        def means(generator):
            model = rs.Model(SWITCHING.diffusion, generator=generator, rate=rate)
            paths = rs.simulate(model, 100.0, times, 200_000, seed)
            calls = paths.discount * jnp.maximum(paths.spot - 100, 0)
            return jnp.append(calls.mean(axis=0), paths.variance.mean())

        return jax.jacrev(means)(SWITCHING.generator)

    for rate in np.array([0.08, 0.01]), np.zeros(2):
        mean, error = over_seeds(partial(derivatives, rate))
        model = dataclasses.replace(SWITCHING, rate=rate)
        expected = rs.greeks(model, rs.European(100, times), 100.0).parameters.generator
        agree((mean[:3], error[:3]), expected)
        assert np.isnan(mean[3, 0, 1])
    agree((mean[2, 0, 1], error[2, 0, 1]), 1.471)


@slow
@pytest.mark.parametrize(
    ("derivative", "change"),
    [
        (jax.grad, {"switch_jumps": [[0, -0.1], [0, 0]]}),
        (jax.jacfwd, {"generator": [[0, 0], [3, -3]]}),
    ],
)
def test_other_paths_have_no_derivative_by_a_switching_rate(derivative, change):
    model = dataclasses.replace(SWITCHING, **change)
    found, expected = derivative(simulated_call)(model), jax.grad(rs.price)(model, CALL, 100.0)
    assert np.isnan(found.generator[0, 1])
    np.testing.assert_allclose(found.diffusion.sigma, expected.diffusion.sigma, 0.03, 1e-4)
    np.testing.assert_allclose(found.rate, expected.rate, rtol=0.03)


@slow
def test_a_path_payoff_has_that_derivative():
    call = rs.PathPayoff(lambda spots: jnp.maximum(spots[0] - 100, 0), 1.0, 1)

    def price(entering, seed):
        model = rs.Model(SWITCHING.diffusion, generator=[[-entering, entering], [3, -3]])
        return rs.price(model, call, 100.0, rs.MonteCarlo(seed=seed))

    derivative = jax.jit(jax.grad(price))
    agree(over_seeds(lambda seed: derivative(1.0, seed)), 1.471, slack=1e-3)


@slow
def test_simulated_paths_have_no_derivative_by_the_odds_of_a_jump():
    model = rs.Model(rs.BlackScholes(0.1), jumps=rs.KouJumps(3.0, 0.3, 0.05, 0.1))
    found, expected = jax.grad(simulated_call)(model).jumps, jax.grad(rs.price)(model, CALL, 100.0)
    assert np.isnan([found.intensity, found.p_up]).all()
    np.testing.assert_allclose(found.mean_down, expected.jumps.mean_down, rtol=0.05)


def test_a_step_without_diffusion_has_no_derivative():
    model = rs.Model(rs.BlackScholes(0.0), jumps=rs.MertonJumps(8.0, -0.02, 0.08))
    assert np.isnan(jax.grad(rs.price, 2)(model, rs.Digital(100, 1.0), 100.0, FEW))


@slow
@pytest.mark.parametrize("sigma", [0.0, 1e-5, 0.1])
def test_steps_and_kinks_need_some_diffusion(sigma):
    model = rs.Model(rs.BlackScholes(sigma), jumps=rs.MertonJumps(8.0, -0.02, 0.08))

    def delta(spot, contract, method=FEW):
        return jax.grad(rs.price, 2)(model, contract, spot, method)

    call, gamma = jax.value_and_grad(delta)(100.0, CALL)
    assert call == pytest.approx(0.55, abs=0.02)
    digital = delta(100.0, rs.Digital(100, 1.0))
    if sigma < 0.1:
        assert np.isnan([gamma, digital]).all()
    else:
        expected = rs.greeks(model, CALL, 100.0, only="gamma").gamma
        np.testing.assert_allclose([gamma, digital], expected, rtol=0.05)


@slow
def test_a_random_clock_spreads_steps_unless_it_stands_still_between_dates():
    model = rs.Model(rs.BlackScholes(0), jumps=rs.VarianceGamma(0.2, 0.3, -0.15))

    def delta(dates, step=None):
        touch = rs.Touch(1.0, upper=115, dates=dates)
        if step is None:
            return jax.grad(rs.price, 2)(model, touch, 100.0)
        return np.subtract(*rs.price(model, touch, [100 + step, 100 - step])) / (2 * step)

    assert delta(2) == pytest.approx(float(delta(2, step=1.0)), rel=0.05)
    assert np.isnan(delta(252))


@slow
def test_an_american_has_only_the_second_derivatives_that_involve_the_spot():
    def price(spot, sigma, rate):
        model = rs.Model(rs.BlackScholes(sigma), rate=rate, dividend=exact.DIVIDEND)
        return rs.price(model, rs.American(105, 1.0, "put"), spot, rs.MonteCarlo(steps=25))

    found = np.array(jax.hessian(price, (0, 1, 2))(100.0, exact.SIGMA, exact.RATE))
    expected = exact.greeks(lambda **market: exact.american(105, "put", **market))
    assert np.isnan(found[1:, 1:]).all()
    np.testing.assert_allclose(found[0], found[:, 0])
    assert found[0, 0] == pytest.approx(expected["gamma"], rel=0.15)


def test_a_time_that_is_today_has_no_derivative():
    contract = rs.ForwardStart([1.0] * 3, [0.0, 1.0, 1.0], "call", [0.0, 0.0, 0.5])
    found = jax.grad(lambda x: rs.price(ONE_REGIME, x, 100.0, rs.MonteCarlo(100)).sum())(contract)
    assert np.isnan(found.maturity).tolist() == [True, False, False]
    assert np.isnan(found.start).tolist() == [True, True, False]


@slow
def test_a_sampler_with_steps():
    model = rs.Model(rs.BlackScholes(0.1), jumps=CountedJumps(2.0, -0.1, 0.1))
    expected = rs.greeks(model, CALL, 100.0, only="parameters").parameters.jumps
    own = jax.grad(rs.price)(model, CALL, 100.0, FEW).jumps
    assert np.isnan(own.rate) and own.mean == pytest.approx(float(expected.mean), rel=0.05)
    found, error = (
        x.parameters.jumps for x in rs.estimate_greeks(model, CALL, 100.0, FEW, only="parameters")
    )
    agree((found.rate, error.rate), expected.rate, cap=0.1)


@slow
def test_a_smooth_sampler_is_told_from_one_with_steps():
    rough = jax.jit(rs.Levy._rough_parameters)
    assert jax.tree.leaves(rough(Gamma([1.0, 5.0], 0.1))) == [False, False]
    assert jax.tree.leaves(rough(CountedJumps(2.0, 0.0, 0.1))) == [True, False, False]


@slow
def test_a_knock_out_by_a_dividend_at_maturity_has_its_derivative():
    model = rs.Model(rs.BlackScholes(0.2), rate=0.03, cash_dividends=rs.CashDividends([1.0], [8.0]))
    put = rs.Barrier(110, 1.0, "put", 88, "down-and-out", rebate=1.0)
    delta = jax.jit(lambda seed: jax.grad(rs.price, 2)(model, put, 100.0, rs.MonteCarlo(seed=seed)))
    agree(
        over_seeds(delta),
        rs.greeks(model, put, 100.0, rs.Grid(nodes=1024), only="delta").delta,
        cap=0.1,
    )


@slow
@pytest.mark.parametrize("extreme", [100.5, 104.0])
def test_the_gamma_of_a_running_lookback(extreme):
    def price(spot, seed):
        contract = rs.Lookback(None, 1.0, "put", extreme=extreme)
        return rs.price(ONE_REGIME, contract, spot, rs.MonteCarlo(seed=seed, controls=False))

    gamma = jax.jit(jax.hessian(price))
    # It pays the highest price less the last, and a call on the highest pays that less its strike.
    low, middle, high = (exact.lookback(extreme, "call", spot=x) for x in (99.9, 100, 100.1))
    agree(over_seeds(lambda seed: gamma(100.0, seed)), (high - 2 * middle + low) / 0.01, cap=0.03)
