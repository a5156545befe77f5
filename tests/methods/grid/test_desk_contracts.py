"""Cash dividends, rebates, double barriers and touches."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import rsjax as rs
from rsjax.methods import choose
from rsjax.methods.grid.common_form import common_form
from tests.cases import DESK, market_greeks
from tests.methods.grid.peers import random_model

slow = pytest.mark.slow
QUICK = ["rebate-up-and-out", "double-barrier", "rebate-down-and-in", "cash-dividend-put"]
CASES = [*QUICK, "daily-no-touch", "double-no-touch", "cash-dividend-call-before-expiry"]
PLAIN, HESTON = DESK["double-barrier"].model, DESK["heston-american"].model
PAYING = DESK["cash-dividend-put"].model


def nearly_black_scholes(model):
    """The same prices, from the two-factor grid."""
    variance = model.diffusion.sigma**2
    return dataclasses.replace(model, diffusion=rs.Heston(variance, 1.0, variance, 0.002, 0.0))


@pytest.mark.parametrize("name", [pytest.param(x, marks=() if x in QUICK else slow) for x in CASES])
def test_desk_prices_by_default(name):
    case = DESK[name]
    assert isinstance(choose(case.model, case.contract, None), rs.Grid)
    found = rs.estimate(case.model, case.contract, case.spot)
    assert abs(found.price - case.values["price"]) < case.tolerance / 5
    assert found.error < case.tolerance


@slow
@pytest.mark.parametrize("name", CASES)
def test_desk_greeks_by_default(name):
    case = DESK[name]
    case.check(market_greeks(case.model, case.contract, case.spot)[0])


@slow
@pytest.mark.parametrize("name", ["rebate-up-and-out", "double-barrier", "cash-dividend-put"])
def test_desk_prices_by_the_two_factor_grid(name):
    case = DESK[name]
    found = rs.price(nearly_black_scholes(case.model), case.contract, case.spot)
    assert abs(found - case.values["price"]) < case.tolerance


@slow
@pytest.mark.parametrize(
    "name", ["rebate-down-and-in", "daily-no-touch", "cash-dividend-call-before-expiry"]
)
def test_desk_prices_by_the_lattice(name):
    case = DESK[name]
    found = rs.estimate(case.model, case.contract, case.spot, rs.Lattice())
    assert abs(found.price - case.values["price"]) < 2 * found.error + case.tolerance < 0.03


def test_the_lattice_refuses_barriers_that_leave_its_nodes():
    with pytest.raises(ValueError, match=r"which two cannot.*Grid"):
        rs.price(PLAIN, DESK["double-barrier"].contract, 100, rs.Lattice())
    with pytest.raises(ValueError, match=r"cash dividends move it.*Grid"):
        rs.price(PAYING, DESK["rebate-up-and-out"].contract, 100, rs.Lattice())


@slow
def test_what_is_settled_today():
    out, into = (rs.Barrier(90, 1, "call", 125, f"up-and-{x}", rebate=3.0) for x in ("out", "in"))
    assert rs.price(PLAIN, out, 125) == 3
    assert rs.price(PLAIN, dataclasses.replace(out, maturity=0), 100) == 10
    assert rs.price(PLAIN, dataclasses.replace(into, maturity=0), 100) == 3
    assert rs.price(PLAIN, dataclasses.replace(out, hit=True), 100) == 0
    european = rs.black(0.2, 100 * np.exp(0.03), 90, 1, np.exp(-0.06))
    assert_allclose(rs.price(PLAIN, dataclasses.replace(into, hit=True), 100), european, atol=2e-6)
    assert_allclose(rs.price(PLAIN, rs.Touch(1, lower=85, hit=True), 100), np.exp(-0.06))


@slow
@pytest.mark.parametrize(
    ("model", "dates"), [(random_model(0, 2), None), (HESTON, 6)], ids=["jumps", "heston"]
)
def test_in_plus_out_and_touch_plus_no_touch(model, dates):
    def both(make):
        return sum(rs.price(model, make(knock), 100) for knock in ("in", "out"))

    options = both(lambda knock: rs.DoubleBarrier(95, 1, "call", 80, 130, knock, dates))
    assert_allclose(options, rs.price(model, rs.European(95, 1), 100), atol=2e-6)
    touches = both(lambda knock: rs.Touch(1, 80, 130, knock, dates))
    assert_allclose(touches, rs.price(model, rs.ZeroCouponBond(1), 100), atol=1e-9)


@slow
@pytest.mark.parametrize("dates", [None, 6])
def test_without_rates_a_rebate_is_a_touch(dates):
    """It makes no difference when it is paid, even if a jump carries the price far past."""
    model = dataclasses.replace(random_model(0, 2), rate=np.zeros(2))
    paying, plain = (
        rs.price(model, rs.DoubleBarrier(95, 1, "call", 80, 115, "out", dates, x), 100)
        for x in (5.0, 0.0)
    )
    touch = rs.price(model, rs.Touch(1, 80, 115, "in", dates), 100)
    assert_allclose(paying - plain, 5 * touch, atol=2e-4)


def two_periods(lower, upper, sigma, paid):
    """A no-touch for a year without rates, whose levels for X fall by `paid` before half time."""
    spread = sigma * 0.5**0.5

    def density(x, y, low, high):
        """Of going from x to y in half a year without leaving: Fourier's sine series."""
        waves = np.arange(1, 60) * np.pi / (high - low)
        terms = np.sin(waves * (x - low)) * np.sin(waves * (y - low))
        tilt = np.exp((x - y) / 2 - spread**2 / 8)
        return 2 / (high - low) * tilt * terms @ np.exp(-((waves * spread) ** 2) / 2)

    early, late = np.log([lower - paid, upper - paid]), np.log([lower, upper])

    def survives(y):
        rest = quad(lambda z: density(y, z, *late), *late)[0]
        return density(np.log(100 - paid), y, *early) * rest

    return quad(survives, late[0], early[1])[0]


@slow
@pytest.mark.parametrize("form", [lambda x: x, nearly_black_scholes], ids=["one", "two"])
def test_barriers_see_the_price_with_its_dividends(form):
    model = form(rs.Model(rs.BlackScholes(0.2), cash_dividends=rs.CashDividends([0.5], [4.0])))
    lower, upper = np.array([80, 92, 99.8, 70]), np.array([125, 140, 130, 100.2])
    found = rs.estimate(model, rs.Touch(1, lower, upper, "out"), 100)
    exact = np.vectorize(two_periods)(lower, upper, 0.2, 4.0)
    assert_allclose(found.price, exact, atol=1e-4, rtol=0)
    assert np.all(np.abs(found.price - exact) < found.error + 1e-5)


@slow
@pytest.mark.parametrize("method", [rs.Grid(), rs.Lattice(4000)], ids=["grid", "lattice"])
def test_a_date_on_the_ex_date_sees_the_price_without_the_dividend(method):
    model = rs.Model(
        rs.BlackScholes(0.2), cash_dividends=rs.CashDividends([0.5, 2], [4.0, 3.0], "all")
    )
    found = rs.price(model, rs.Touch(1, lower=90, knock="out", dates=[0.5]), 100, method)
    assert_allclose(found, norm.cdf((np.log(93 / 87) - 0.01) / 0.02**0.5), atol=1e-4)


@slow
def test_an_american_call_is_exercised_just_before_a_dividend_at_maturity():
    paying = dataclasses.replace(PAYING, cash_dividends=rs.CashDividends([1.0, 2, 3], [5.0, 0, 0]))
    forward = 100 * np.exp(0.04) - 5
    exact = rs.black(0.2, forward, 95, 1, np.exp(-0.04))
    assert_allclose(rs.price(paying, rs.American(100, 1, "call"), 100), exact, atol=1e-4)


@slow
def test_a_call_is_exercised_only_just_before_a_dividend():
    case = DESK["cash-dividend-call-before-expiry"]
    found = rs.exercise_boundary(case.model, case.contract)
    (when,) = np.flatnonzero(np.isfinite(found.lower[:, 0]))
    assert_allclose(found.times[when], 27 / 365)
    level, discount = found.lower[when, 0], np.exp(-0.04 / 365)
    held = rs.black(0.2, (level - 1.4) / discount, 96.5, 1 / 365, discount)
    assert_allclose(held, level - 96.5, atol=1e-3)


@slow
@pytest.mark.parametrize(
    ("base", "contract"),
    [
        (random_model(0, 2), rs.DoubleBarrier(100, 1, "put", 75, 120, "in", rebate=2.0)),
        (HESTON, rs.Barrier(100, 1, "call", 125, "up-and-out", 12, rebate=2.0)),
    ],
    ids=["jumps", "heston"],
)
def test_monte_carlo_agrees_under_dividends(base, contract):
    model = dataclasses.replace(base, cash_dividends=PAYING.cash_dividends)
    grid, paths = (rs.estimate(model, contract, 100, x) for x in (None, rs.MonteCarlo(200_000)))
    assert abs(grid.price - paths.price) < 4 * paths.error + grid.error and grid.error < 0.01


@slow
def test_derivatives_by_both_levels_match_bumps():
    def price(levels):
        return rs.price(PLAIN, rs.DoubleBarrier(100, 1, "call", *levels, "out"), 100)

    both, levels = jax.jit(jax.value_and_grad(price)), np.array([85.0, 125.0])
    bumps = [(both(levels + x)[0] - both(levels - x)[0]) / 0.2 for x in 0.1 * np.eye(2)]
    assert_allclose(both(levels)[1], bumps, rtol=1e-3)


def test_trades_of_a_kind_share_a_form():
    trades = [
        rs.Barrier(100, 1, "call", 120, "up-and-out", 12),
        rs.Barrier(90, 2, "put", 80, "down-and-out", [0.5, 1.5], rebate=3),
        rs.DoubleBarrier(100, 0.5, "call", 80, 120, "out", 52),
    ]
    forms = [common_form(trade) for trade in trades]
    assert len({str(jax.tree.map(np.shape, jax.tree.flatten(x))) for x in forms}) == 1


@slow
def test_the_shared_form_has_the_same_price():
    trade = rs.Barrier(90, 2, "put", 80, "down-and-out", 3, rebate=3)
    plain, shared = (
        jax.jit(rs.Grid().evaluate)(PLAIN, x, np.array(100.0)).price
        for x in (trade, common_form(trade))
    )
    assert_allclose(plain, shared, rtol=1e-9)
