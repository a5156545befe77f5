"""Path-dependent contracts, against QuantLib where the regimes are equal."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import rsjax as rs
from tests.cases import MODELS, each_case
from tests.methods.monte_carlo import closed_forms as exact
from tests.methods.monte_carlo.agreement import agree
from tests.methods.monte_carlo.closed_forms import DIVIDEND, MODEL, RATE, SIGMA

slow = partial(pytest.param, marks=pytest.mark.slow)
STRIKES, KINDS = np.array([85.0, 100.0, 115.0] * 2), ["call"] * 3 + ["put"] * 3
# Without controls, the prices are independent of Fourier and nothing more is compiled.
PLAIN = rs.MonteCarlo(100_000, 20, controls=False)


def check(contract, value, method=PLAIN, model=MODEL, spot=100.0, slack=1e-9):
    result = rs.estimate(model, contract, spot, method)
    agree(result, value, slack=slack)
    return result


def each_option(formula, **terms):
    return [formula(strike, kind, **terms) for strike, kind in zip(STRIKES, KINDS, strict=True)]


@pytest.mark.parametrize("knock", ["down-and-out", slow("down-and-in"), slow("up-and-out")])
def test_continuous_barriers(knock):
    level = 90 if knock.startswith("down") else 110
    value = each_option(exact.barrier, level=level, knock=knock)
    check(rs.Barrier(STRIKES, 1, KINDS, level, knock), value)


@pytest.mark.parametrize("knock", ["down-and-out", slow("down-and-in")])
def test_a_barrier_already_crossed_gives_the_knocked_value(knock):
    value = np.array(each_option(exact.european)) * knock.endswith("in")
    for level in 100, 105:
        check(rs.Barrier(STRIKES, 1, KINDS, level, knock), value)


@pytest.mark.parametrize(("knock", "level"), [("down-and-out", 90), slow("up-and-out", 110)])
@pytest.mark.parametrize("dates", [[0.4, 1.0], [0.4, 0.7]])
def test_discrete_barriers_against_quadrature(knock, level, dates):
    edges = np.linspace(np.log(level), np.log(level) + (2 if "down" in knock else -2), 1001)
    logs, here, mass = (edges[1:] + edges[:-1]) / 2, np.log([100.0]), np.ones(1)
    for dt in np.diff(dates, prepend=0):
        law = norm(here + (RATE - DIVIDEND - SIGMA**2 / 2) * dt, SIGMA * np.sqrt(dt))
        here, mass = logs, 0.002 * law.pdf(logs[:, None]) @ mass
    left = 1 - dates[-1]
    forwards = np.exp(logs[:, None] + (RATE - DIVIDEND) * left)
    value = mass @ rs.black(SIGMA, forwards, STRIKES, left, np.exp(-RATE), KINDS)
    check(rs.Barrier(STRIKES, 1, KINDS, level, knock, dates), value, slack=3e-4)


@pytest.mark.slow
@each_case(lambda case: case.name.startswith("costabile-table12-jumps"))
def test_reference_barriers_with_switches_and_jumps(case):
    check(case.contract, case.value, model=case.model, slack=case.tolerance)


@pytest.mark.slow
def test_continuous_lookbacks():
    check(rs.Lookback(STRIKES, 1, KINDS), each_option(exact.lookback))
    floating = [exact.lookback(None, kind) for kind in ("call", "put")]
    check(rs.Lookback(None, 1, ["call", "put"]), floating)


@pytest.mark.slow
def test_a_discrete_lookback_against_spitzers_identity():
    count = 12
    times = np.arange(1, count + 1) / count
    forwards = np.exp((RATE - DIVIDEND) * times)
    floors = 1 + np.asarray(rs.black(SIGMA, forwards, 1.0, times))  # E[max(S_k / S_0, 1)]
    highest = [1.0]
    for n in range(1, count + 1):
        highest.append(np.dot(floors[:n], highest[::-1]) / n)
    check(rs.Lookback(95, 1, "call", count), np.exp(-RATE) * (100 * highest[-1] - 95))


def test_arithmetic_asians():
    check(rs.Asian(STRIKES, 1, KINDS, 12), each_option(exact.asian, geometric=False), slack=1e-4)


def test_a_new_count_of_dates_compiles_nothing(compilations):
    rs.estimate(MODEL, rs.Asian(STRIKES, 1, KINDS, 12), 100.0, PLAIN)
    others = [
        rs.Asian(STRIKES, 2.0, KINDS, 252),
        rs.Asian(STRIKES, 0.5, KINDS, [0.1, 0.3], past=[90.0, 99.0, 104.0]),
    ]
    compilations.clear()
    for contract in others:
        rs.estimate(MODEL, contract, 100.0, rs.MonteCarlo(100, 5, controls=False))
    assert not compilations


def test_a_running_asian_is_a_share_of_a_new_one_with_another_strike():
    past, dates = np.array([90.0, 99.0, 104.0]), [0.1, 0.3]
    running = rs.Asian(STRIKES, 0.5, KINDS, dates, past=past)
    new = rs.Asian((5 * STRIKES - past.sum()) / 2, 0.5, KINDS, dates)
    running, new = (rs.estimate(MODEL, x, 100.0, PLAIN).price for x in (running, new))
    np.testing.assert_allclose(running, 0.4 * new, rtol=1e-12, atol=1e-14)


@pytest.mark.slow
def test_geometric_asians_and_the_controls():
    check(rs.Asian(STRIKES, 1, KINDS, 12, "geometric"), each_option(exact.asian, geometric=True))
    value = each_option(exact.asian, geometric=False)
    plain = check(rs.Asian(STRIKES, 1, KINDS, 12), value, slack=1e-4)
    controlled = check(rs.Asian(STRIKES, 1, KINDS, 12), value, rs.MonteCarlo(), slack=1e-4)
    assert np.all(controlled.error < plain.error / 3)


def test_an_asian_that_averages_today_and_maturity_is_half_a_european():
    value = [exact.european(2 * k - 100, kind) / 2 for k, kind in zip(STRIKES, KINDS, strict=True)]
    check(rs.Asian(STRIKES, 1, KINDS, [0, 1]), value)


@pytest.mark.slow
def test_forward_starts():
    start, maturity = np.array([0, 0.5, 0.25]), np.array([0.5, 1, 1])
    value = [exact.european(105, "call", maturity=t) for t in maturity - start]
    check(rs.ForwardStart(1.05, maturity, "call", start), np.exp(-DIVIDEND * start) * value)


@pytest.mark.slow
def test_several_maturities_and_spots_with_dates_of_their_own():
    maturity, spot = np.array([[1.0], [0.5]]), np.array([90.0, 100.0, 110.0])
    value = [
        [exact.asian(100, "put", geometric=False, maturity=t, spot=s) for s in spot]
        for t in maturity[:, 0]
    ]
    check(rs.Asian(100, maturity, "put", 12), value, spot=spot, slack=1e-4)
    average = rs.PathPayoff(lambda spots: jnp.maximum(100 - spots.mean(), 0), maturity, 12)
    check(average, value, rs.MonteCarlo(50_000), spot=spot)


@pytest.mark.slow
def test_a_payoff_may_be_an_array():
    calls = rs.PathPayoff(lambda spots: jnp.maximum(spots[-1] - STRIKES[:3], 0), 1, [0.3, 1])
    check(calls, each_option(exact.european)[:3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "value"),
    [
        (rs.American(105, 0, "put"), 5),
        (rs.Digital(100, 0, "put"), 1),
        (rs.Barrier(95, 0, "call", 90, "down-and-out", 3), 5),
        (rs.Lookback(95, 0), 5),
        (rs.PathPayoff(jnp.max, 0, 2), 100),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_contract_that_expires_today_pays_its_payoff(contract, value):
    result = rs.estimate(MODELS["heston"], contract, 100.0, rs.MonteCarlo(100, controls=False))
    np.testing.assert_allclose(result, [value, 0], atol=1e-9)


@pytest.mark.slow
def test_the_bridge_follows_the_curves():
    """Flat curves that replace the model's own rates leave Black-Scholes."""
    times = np.array([0.3, 2.0])
    curves = rs.Curves(times, np.exp(-RATE * times), np.exp((RATE - DIVIDEND) * times))
    model = rs.Model(rs.BlackScholes(SIGMA), rate=-0.2, curves=curves)
    value = exact.barrier(100, "call", level=90, knock="down-and-out")
    check(rs.Barrier(100, 1, "call", 90, "down-and-out"), value, model=model)
