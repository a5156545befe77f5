import dataclasses

import jax
import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import norm, poisson

import rsjax as rs
from rsjax.execution.tables import group
from tests.cases import CASES, MODELS, random_generator

# Eight strikes and one maturity throughout, so that the tests share their programs.
STRIKES = np.array([40.0, 70, 90, 99, 100, 110, 140, 250])
HOUR = 1 / 8760
# Each shape of model compiles anew, and these have no part that the others lack.
REPEATS = ("shirinpour", "costabile-table6", "costabile-table10-jumps", "fast-chain")
# The random rate that is quick is that of Mittal's cases. Each of these takes as long again.
REPEATS += ("cir-rate", "fitted-curves")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=pytest.mark.slow if name.startswith(REPEATS) else ())
        for name, case in CASES.items()
        if isinstance(case.contract, rs.European)
    ],
)
def test_reference_prices(case):
    contract = dataclasses.replace(case.contract, strike=np.resize(case.contract.strike, 8))
    found = rs.estimate(case.model, contract, case.spot)
    miss = np.abs(found.price - np.resize(case.value, 8))
    assert miss.max() <= case.tolerance
    assert found.error.max() <= 1e-8 * case.spot
    assert np.all(miss <= found.error + 5e-9)  # Some references are rounded to eight places.


def quantlib_heston(v0, kappa, theta, xi, rho, days, strikes):
    today = ql.Settings.instance().evaluationDate
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.03, ql.Actual365Fixed()))
    none = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.HestonModel(ql.HestonProcess(curve, none, spot, v0, kappa, theta, xi, rho))
    rule = ql.FourierIntegration.expSinh(1e-13)
    engine = ql.AnalyticHestonEngine(model, ql.AnalyticHestonEngine.AngledContour, rule, 1e-14)
    prices = []
    for strike in strikes:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


@pytest.mark.parametrize("draws", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_hard_heston_parameters_agree_with_quantlib_or_say_so(draws):
    rng, admitted = np.random.default_rng(0), 0
    for _ in range(draws):
        low, high = [1, 1e-4, 0.01, 1e-4, 1e-4], [30 * 365, 1, 2, 1, 3]
        days, *parameters = np.exp(rng.uniform(np.log(low), np.log(high)))
        parameters, days = [*parameters, rng.uniform(-0.95, 0.95)], round(days)
        model = rs.Model(rs.Heston(*parameters), rate=0.03)
        found = rs.estimate(model, rs.European(STRIKES, days / 365), 100.0)
        miss = np.abs(found.price - quantlib_heston(*parameters, days, STRIKES))
        assert np.all(miss <= found.error + 1e-8), (parameters, days)
        admitted += bool(found.error.max() > 1e-6)
    assert admitted <= draws // 100


def merton_series(sigma, intensity, mean, std, maturity):
    """Calls and digital calls as Poisson mixtures of Black prices, at a zero rate."""
    counts = np.arange(400)[:, None]
    growth = mean + std**2 / 2
    forward = 100 * np.exp(counts * growth - intensity * np.expm1(growth) * maturity)
    width = np.sqrt(sigma**2 * maturity + counts * std**2 + 1e-300)
    d2 = np.log(forward / STRIKES) / width - width / 2
    weights = poisson.pmf(counts, intensity * maturity)
    calls = forward * norm.cdf(d2 + width) - STRIKES * norm.cdf(d2)
    return (weights * calls).sum(axis=0), (weights * norm.cdf(d2)).sum(axis=0)


@pytest.mark.parametrize("maturity", [HOUR, 0.02, 1, 30])
@pytest.mark.parametrize(
    "terms", [(0.2, 1, -0.1, 0.2), (0.01, 5, -0.2, 0.0), (1.5, 0.1, 0.3, 0.5), (0.2, 0, 0, 0)]
)
def test_from_an_hour_to_thirty_years(terms, maturity):
    model = rs.Model(rs.BlackScholes(terms[0]), jumps=rs.MertonJumps(*terms[1:]))
    for kind, exact, allowed in zip(
        (rs.European, rs.Digital), merton_series(*terms, maturity), (1e-6, 1e-8), strict=True
    ):
        found = rs.estimate(model, kind(STRIKES, maturity), 100.0)
        assert np.all(np.abs(found.price - exact) <= found.error + 1e-12)
        assert found.error.max() <= allowed


def test_a_missed_tolerance_warns_or_under_jit_gives_nan():
    # With no diffusion the law has an atom, here on the strike of 100.
    model = rs.Model(rs.BlackScholes(0.0), jumps=rs.MertonJumps(1, -0.02, 0.2))
    calls, method = rs.European(STRIKES, 0.5), rs.Fourier(max_nodes=4096)
    with pytest.warns(rs.AccuracyWarning, match="Fourier missed its tolerance"):
        prices = rs.price(model, calls, 100.0, method)
    miss = np.abs(prices - merton_series(0, 1, -0.02, 0.2, 0.5)[0])
    assert np.all(miss <= rs.estimate(model, calls, 100.0, method).error)
    assert np.isnan(jax.jit(rs.price)(model, calls, 100.0, method)).all()


@pytest.mark.parametrize(
    ("regimes", "draws"),
    [
        (2, 40),
        pytest.param(2, 400, marks=pytest.mark.slow),
        pytest.param(3, 60, marks=pytest.mark.slow),
    ],
)
def test_switching_heston_keeps_its_promises_on_random_models(regimes, draws):
    rng = np.random.default_rng(draws)
    for _ in range(draws):
        v0, kappa, xi, speed, maturity = 10 ** rng.uniform(
            [-2.3, -1, -2, -1, -3], [-0.3, 1.2, 0.4, 2.5, 1.47]
        )
        theta = 10 ** rng.uniform(-2.3, -0.3, regimes)
        model = rs.Model(
            rs.Heston(v0, kappa, theta, xi, rng.uniform(-0.95, 0.6)),
            generator=random_generator(rng, regimes, speed),
            rate=0.03,
        )
        calls = rs.European(STRIKES, maturity)
        found = rs.estimate(model, calls, 100.0)
        finer = rs.estimate(model, calls, 100.0, rs.Fourier(1e-11))
        assert found.error.max() <= 1e-6
        assert np.all(np.abs(found.price - finer.price) <= found.error + finer.error)
        intrinsic = np.maximum(100 - STRIKES * np.exp(-0.03 * maturity), 0)
        assert np.all((found.price >= intrinsic - 1e-12) & (found.price <= 100))
        spreads = np.diff(found.price) / np.diff(STRIKES)
        assert np.all(spreads <= 1e-6) and np.all(np.diff(spreads) >= -1e-6)


@pytest.mark.parametrize("maturity", [HOUR, 1.0, 30.0])
@pytest.mark.parametrize("tiny", [0, 1e-12, 1e-7])
def test_a_variance_that_never_moves_is_black_scholes(tiny, maturity):
    model = rs.Model(rs.Heston(0.04, tiny, 0.04, tiny, 0.0))
    found = rs.estimate(model, rs.European(STRIKES, maturity), 100.0)
    assert np.all(np.abs(found.price - rs.black(0.2, 100.0, STRIKES, maturity)) <= found.error)


def test_equal_regimes_are_one_regime():
    one = rs.Model(rs.Heston(0.04, 2, 0.05, 0.8, -0.7), rate=0.03)
    two = rs.Model(
        rs.Heston(0.04, 2, [0.05, 0.05], 0.8, -0.7), generator=[[-9, 9], [2, -2]], rate=0.03
    )
    calls = rs.European(STRIKES, 2.0)
    found, expected = (rs.estimate(model, calls, 100.0).price for model in (two, one))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


def test_a_ragged_chain_has_a_row_for_each_maturity_and_keeps_parity():
    rng, model = np.random.default_rng(0), MODELS["heston"]
    maturity = rng.permutation(np.repeat([0.0, 0.1, 1.0, 5.0], [2, 8, 3, 5]))
    column = rng.integers(8, size=18)
    chain = rs.European(STRIKES[column], maturity, [["call"], ["put"]])
    assert len(group(chain.maturity, chain.shape).cells) == 4
    calls, puts = rs.estimate(model, chain, 100.0).price
    alone = [rs.estimate(model, rs.European(STRIKES, t), 100.0).price for t in maturity]
    np.testing.assert_allclose(calls, np.array(alone)[np.arange(18), column], rtol=0, atol=1e-7)
    forward = 100 * np.exp(-0.02 * maturity) - STRIKES[column] * np.exp(-0.01 * maturity)
    np.testing.assert_allclose(calls - puts, forward, rtol=0, atol=1e-12)
    today = maturity == 0
    np.testing.assert_array_equal(puts[today], np.maximum(STRIKES[column] - 100, 0)[today])


def test_everything_broadcasts_and_extremes_stay_within_bounds():
    strike, maturity = (
        np.array([0, 1e-3, 100, 1e7])[:, None, None],
        np.array([HOUR, 1, 30])[:, None],
    )
    spot = np.array([50.0, 100.0])
    found = rs.price(MODELS["black-scholes"], rs.European(strike, maturity, "put"), spot)
    forward, discount = spot * np.exp(0.02 * maturity), np.exp(-0.03 * maturity)
    exact = rs.black(0.2, forward, np.maximum(strike, 1e-30), maturity, discount, "put")
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-7)
    assert found.min() >= 0


@pytest.mark.parametrize(
    ("rate", "peer"),
    [
        (rs.HullWhite(0.02, 0.3, 0.05, 0.02), lambda: ql.Vasicek(0.02, 0.3, 0.05, 0.02)),
        (rs.CIR(0.02, 0.3, 0.05, 0.1), lambda: ql.CoxIngersollRoss(0.02, 0.05, 0.3, 0.1)),
    ],
)
def test_bonds_match_quantlib(rate, peer):
    times = [0.0, 0.1, 2.0, 30.0]
    found = rs.price(rs.Model(rs.BlackScholes(0.2), rate=rate), rs.ZeroCouponBond(times), 100.0)
    np.testing.assert_allclose(found, [peer().discountBond(0, t, 0.02) for t in times], rtol=1e-12)


def test_each_stage_compiles_once_and_the_greeks_reuse_the_plan(compilations):
    model, method = MODELS["black-scholes"], rs.Fourier(3e-7)
    calls = rs.European(STRIKES, 1.0)
    rs.price(model, calls, 100.0)
    compilations.clear()
    prices = rs.price(model, calls, 100.0, method)
    assert len(compilations) == 2
    rs.price(model, rs.European(STRIKES[:5], [[0.5], [2.0]], "put"), 90.0, method)
    assert len(compilations) == 2
    found = rs.greeks(model, calls, 100.0, method, only="delta")
    np.testing.assert_allclose(found.price, prices, atol=1e-12)
    assert len(compilations) == 3


@pytest.mark.slow
def test_a_ragged_chain_has_the_greeks_of_each_maturity_alone():
    random, model = np.random.default_rng(0), MODELS["rs-heston"]
    maturity = random.permutation(np.repeat([0, 0.1, 0.3, 0.5, 1, 2, 5], [3, 100, 7, 1, 40, 9, 2]))
    strike, kind = random.uniform(70, 140, 162), random.choice(["call", "put"], 162)
    chain = rs.European(strike, maturity, kind)
    together = jax.tree.leaves(rs.greeks(model, chain, 100.0))
    for own in maturity == np.unique(maturity)[:, None]:
        alone = rs.greeks(model, rs.European(strike[own], maturity[own][0], kind[own]), 100.0)
        for whole, part in zip(together, jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(whole[own], part, rtol=1e-10, atol=1e-10)


def test_the_default_is_right_where_everything_is_traced():
    cases = [CASES["lewis-four-days"], CASES["andersen-case1"]]
    models = jax.tree.map(lambda *leaves: np.stack(leaves), *(case.model for case in cases))
    calls = rs.European([case.contract.strike[:4] for case in cases], [[0.01], [10.0]])
    traced = jax.jit(jax.vmap(rs.price, (0, 0, None)))
    found = traced(models, calls, 100.0)
    np.testing.assert_allclose(found, [case.value[:4] for case in cases], rtol=0, atol=1e-6)
    expired = jax.tree.map(lambda x: x * (-1 if x.shape == (2, 1) else 1), calls)
    assert np.isnan(traced(models, expired, 100.0)).all()
