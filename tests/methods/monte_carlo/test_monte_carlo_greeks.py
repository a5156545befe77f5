"""Derivatives, of the kinds that plain differentiation of a path gets wrong."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rsjax as rs
from tests.cases import market_greeks
from tests.methods.monte_carlo import closed_forms as exact

slow = partial(pytest.param, marks=pytest.mark.slow)
ONE_REGIME = rs.Model(rs.BlackScholes(exact.SIGMA), rate=exact.RATE, dividend=exact.DIVIDEND)


def over_seeds(function, seeds=12):
    """The mean of a function of the seed, and its standard error."""
    values = np.array([function(seed) for seed in range(seeds)])
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(seeds)


def agree(mean, error, value, bias=0.0, noise=0.1):
    np.testing.assert_array_less(abs(mean - value), 4.5 * error + bias * np.abs(value) + 1e-9)
    # The comparison must be sharp, except where a Greek happens to be near zero.
    np.testing.assert_array_less(error, np.maximum(noise * np.abs(value), 1e-3))


def step_up(spots):
    return spots[-1] > 105


def check_greeks(model, contract, method, expected):
    found, error = market_greeks(model, contract, 100.0, method)
    for name, value in expected.items():
        stated = getattr(error, name)
        assert abs(getattr(found, name) - value) < 4 * stated + 2e-3 * abs(value), name
        if name in ("price", "delta", "gamma", "vega", "rho"):  # The comparison must be sharp.
            assert stated < max(0.2 * abs(value), 1e-3), name


@pytest.mark.parametrize(
    ("model", "contract", "formula"),
    [
        slow(
            exact.MODEL,
            rs.Barrier(100, 1, "call", 85, "down-and-in"),
            partial(exact.barrier, 100, "call", 85, "down-and-in"),
        ),
        slow(ONE_REGIME, rs.PathPayoff(step_up, 1, [0.5, 1]), partial(exact.digital, 105, "call")),
        slow(exact.MODEL, rs.Lookback(110, 1), partial(exact.lookback, 110, "call")),
    ],
    ids=["knock-in", "payoff-with-a-step", "lookback"],
)
def test_greeks_of_exotics(model, contract, formula):
    check_greeks(model, contract, rs.MonteCarlo(200_000, controls=False), exact.greeks(formula))


@pytest.mark.slow
def test_greeks_of_early_exercise():
    def formula(maturity, **market):
        """The dates come nearer with the maturity. QuantLib's are whole days."""
        days = np.arange(30, 361, 30) + round(360 * (maturity - 1))
        return exact.bermudan(110, "put", days.tolist(), **market)

    expected = exact.greeks(formula, h=0.05)
    check_greeks(ONE_REGIME, rs.Bermudan(110, 1, "put", 12), rs.MonteCarlo(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "contract",
    [
        rs.Autocallable(1.0, 4, 100, 1.05, 0.05, 0.9, 0.8, memory=True),
        rs.Barrier(100, 1, "call", 85, "down-and-out"),
    ],
    ids=lambda contract: type(contract).__name__,
)
def test_a_users_own_derivatives_agree_with_the_differences(contract):
    method = rs.MonteCarlo(400_000, controls=False)

    @jax.jit
    def derivatives(seed):
        settings = rs.MonteCarlo(100_000, seed=seed, controls=False)
        delta = jax.grad(lambda spot: rs.price(ONE_REGIME, contract, spot, settings))
        return jnp.stack(jax.value_and_grad(delta)(100.0))

    (mean, error), (found, stated) = (
        over_seeds(derivatives),
        rs.estimate_greeks(ONE_REGIME, contract, 100.0, method, only=["delta", "gamma"]),
    )
    agree(mean, np.hypot(error, [stated.delta, stated.gamma]), np.array([found.delta, found.gamma]))


@pytest.mark.slow
def test_a_discrete_barrier_is_smooth_in_the_spot():
    """So differences on one set of paths, which are unbiased, meet the derivatives."""
    contract, method = (
        rs.Barrier(100, 1, "call", 95, "down-and-out", 12),
        rs.MonteCarlo(2000, controls=False),
    )

    def price(spot):
        return rs.price(ONE_REGIME, contract, spot, method)

    low, middle, high = (float(price(100 + h)) for h in (-0.01, 0.0, 0.01))
    delta, gamma = jax.value_and_grad(jax.grad(price))(100.0)
    assert float(delta) == pytest.approx((high - low) / 0.02, rel=1e-5)
    assert float(gamma) == pytest.approx((high - 2 * middle + low) / 1e-4, rel=1e-3)


@pytest.mark.slow
def test_derivatives_by_rates_and_probabilities_that_are_zero():
    model = rs.Model(
        rs.BlackScholes([0.15, 0.4]),
        generator=[[0, 0], [1, -1]],
        regime=[1.0, 0.0],
        jumps=rs.KouJumps(0.5, 0.0, 0.1, 0.15),
    )

    @partial(jax.jit, static_argnums=1)
    def gradient(model, simulated, seed=0):
        method = rs.MonteCarlo(50_000, seed=seed) if simulated else None
        derivatives = jax.grad(rs.price)(model, rs.European(100, 1), 100.0, method)
        jumps = derivatives.jumps
        return jnp.array(
            [derivatives.generator[0, 1], derivatives.regime[1], jumps.p_up, jumps.intensity]
        )

    agree(*over_seeds(partial(gradient, model, True)), gradient(model, False), noise=0.2)


def test_each_strike_start_and_maturity_has_its_own_derivative():
    """The first option ends as the second starts, so their times must part when differentiated."""
    contract = rs.ForwardStart([1.0, 1.1, 1.0], [0.5, 1, 1], "call", [0.25, 0.5, 0.5])

    def formula(contract):
        life = contract.maturity - contract.start
        forward, discount = (
            jnp.exp((exact.RATE - exact.DIVIDEND) * life),
            jnp.exp(-exact.RATE * life),
        )
        option = rs.black(exact.SIGMA, forward, contract.strike, life, discount)
        return (100 * jnp.exp(-exact.DIVIDEND * contract.start) * option).sum()

    simulated = jax.grad(lambda x: rs.price(ONE_REGIME, x, 100.0, rs.MonteCarlo(100)).sum())(
        contract
    )
    np.testing.assert_allclose(
        jax.tree.leaves(simulated), jax.tree.leaves(jax.grad(formula)(contract)), rtol=1e-8
    )


@pytest.mark.slow
def test_a_payoff_may_close_over_what_is_differentiated():
    def price(strike):
        call = rs.PathPayoff(lambda spots: jnp.maximum(spots[0] - strike, 0), 1, 1)
        return rs.price(ONE_REGIME, call, 100.0, rs.MonteCarlo())

    assert float(jax.grad(price)(100.0)) == pytest.approx(-exact.digital(100, "call"), abs=5e-3)


@pytest.mark.slow
def test_derivatives_where_a_control_all_but_vanishes():
    def derivatives(xi, rho, method):
        model = rs.Model(rs.Heston(0.04, 2.0, 0.06, xi, rho))
        part = jax.grad(rs.price)(model, rs.European(110, 1), 100.0, method).diffusion
        return np.array([part.xi, part.rho])

    for xi, rho in (0.0, -0.7), (1e-4, -0.7), (0.01, -0.7), (0.5, 1e-4):
        simulated = derivatives(xi, rho, rs.MonteCarlo())
        np.testing.assert_allclose(simulated, derivatives(xi, rho, None), atol=0.1)


def _chosen(greeks):
    derivatives = greeks.parameters
    return [
        *(getattr(greeks, name) for name in ("delta", "gamma", "vega", "theta", "rho", "vanna")),
        derivatives.diffusion.kappa,
        derivatives.jumps.intensity[0],
        derivatives.generator[0, 1],
    ]


@pytest.mark.slow
def test_two_regime_heston_with_kou_and_switch_jumps():
    model = rs.Model(
        rs.Heston(0.03, 2.0, [0.05, 0.12], 0.6, -0.6),
        generator=[[-1, 1], [2, -2]],
        jumps=rs.KouJumps([0.5, 2.0], 0.3, 0.04, 0.1),
        switch_jumps=[[0, -0.08], [0.03, 0]],
        rate=0.03,
    )
    call = rs.European(100, 1)
    found, error = rs.estimate_greeks(model, call, 100.0, rs.MonteCarlo(50_000))
    expected = _chosen(rs.greeks(model, call, 100.0))
    agree(np.array(_chosen(found)), np.array(_chosen(error)), np.array(expected), noise=0.3)


@pytest.mark.slow
def test_a_chain_with_a_repeated_maturity_against_a_row_of_barriers():
    """Each level has a bump of its own, which gives the spot an axis that the control lacks."""
    strikes, maturities, levels = [90, 100, 110], [0.5, 0.5, 1.0], [80, 85]
    terms = np.array(strikes)[:, None], np.array(maturities)[:, None]
    contract, method = rs.Barrier(*terms, "call", levels, "down-and-in"), rs.MonteCarlo(20_000)
    found, error = rs.estimate_greeks(ONE_REGIME, contract, 100.0, method, only="delta")
    for row, column in np.ndindex(contract.shape):
        formula = partial(exact.barrier, strikes[row], "call", levels[column], "down-and-in")
        low, price, high = (formula(maturity=maturities[row], spot=x) for x in (99.9, 100, 100.1))
        assert abs(found.price[row, column] - price) < 4 * error.price[row, column]
        assert abs(found.delta[row, column] - (high - low) / 0.2) < 4 * error.delta[row, column]


@pytest.mark.slow
def test_a_payoff_with_a_step_has_its_derivatives_by_the_dividends_in_escrow():
    def price(point, contract, method):
        dividends = rs.CashDividends([0.7, 2.0], point[:2], "all")
        model = rs.Model(rs.BlackScholes(0.2), rate=point[2], cash_dividends=dividends)
        return rs.price(model, contract, 100.0, method)

    @jax.jit
    def simulated(seed):
        contract = rs.PathPayoff(step_up, 1, [0.5, 1])
        return jax.grad(price)(point, contract, rs.MonteCarlo(20_000, seed=seed))

    def formula(point):
        early, late = point[:2] * np.exp(-point[2] * np.array([0.7, 2.0]))
        discount = np.exp(-point[2])
        return discount * norm.cdf(
            np.log((100 - early - late) / (105 * discount - late)) / 0.2 - 0.1
        )

    point = np.array([4.0, 15.0, 0.03])
    expected = [(formula(point + x) - formula(point - x)) / 2e-5 for x in 1e-5 * np.eye(3)]
    agree(*over_seeds(simulated), np.array(expected))


def with_a_calendar(local, t=0.0, volatility=0.0, rate=0.0):
    """Curves, leverage, dividends and an uncertain regime together, `t` years from now."""
    knots, rates, yields = np.array([0.4, 1.5]), np.array([0.03, 0.08]), np.array([0.03, 0.0])
    periods, rates = np.diff(knots - t, prepend=0), rates + rate
    discount, carry = (np.exp(np.cumsum(x * periods)) for x in (-rates, rates - yields))
    levels = ([[1.5, 1.2, 1], [1.2, 0.9, 0.8]], [70, 100, 130]) if local else ([1.3, 0.9],)
    return rs.Model(
        rs.BlackScholes(np.array([0.15, 0.3]) + volatility),
        generator=[[-1, 1], [3, -3]],
        regime=[0.6, 0.4],
        curves=rs.Curves(knots - t, discount, carry),
        leverage=rs.Leverage(knots - t, *levels),
        cash_dividends=rs.CashDividends(np.array([0.5, 1.2]) - t, [4.0, 6.0]),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("local", "trade"),
    [
        (False, lambda t: rs.American([103, 95], 1 - t, ["put", "call"])),
        (
            True,
            lambda t: rs.DoubleBarrier(
                95, 1 - t, "call", [75, 88], 125, "out", np.array([0.25, 0.5, 0.8]) - t, rebate=3.0
            ),
        ),
    ],
    ids=["american", "dated-double-barrier"],
)
def test_greeks_where_the_calendar_and_the_terms_meet(local, trade):
    """Against differences of the grid's prices, in markets that are each built anew."""

    def price(spot=0.0, t=0.0, **moves):
        return rs.price(with_a_calendar(local, t, **moves), trade(t), 100 + spot, rs.Grid())

    def slope(name, step):
        return (price(**{name: step}) - price(**{name: -step})) / (2 * step)

    expected = {
        "price": price(),
        "delta": slope("spot", 0.5),
        "vega": slope("volatility", 0.005),
        "theta": slope("t", 0.01),
        "rho": slope("rate", 0.005),
    }
    found, error = rs.estimate_greeks(
        with_a_calendar(local), trade(0), 100.0, rs.MonteCarlo(30_000), only=expected
    )
    for name, value in expected.items():
        allowed = 4 * getattr(error, name) + 2e-3 * abs(value)
        np.testing.assert_array_less(abs(getattr(found, name) - value), allowed, err_msg=name)
