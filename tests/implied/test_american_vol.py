import jax
import numpy as np
import pytest
import QuantLib as ql

import rsjax as rs

COUNT = 60


def quantlib(vol, strike, days, rate, dividend, kind, spot=100.0, cash=None):
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, x, count)) for x in (dividend, rate)
    )
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), vol, count)
    )
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, surface)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + int(days)))
    if cash:
        paid = ql.DividendVector([today + day for day in cash], list(cash.values()))
        grid, scheme = ql.FdBlackScholesVanillaEngine, ql.FdmSchemeDesc.Douglas()
        option.setPricingEngine(grid(process, paid, 1000, 600, 0, scheme, False, 0, grid.Escrowed))
    elif min(rate, dividend) >= 0:
        option.setPricingEngine(
            ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
        )
    else:  # That engine takes no second boundary.
        option.setPricingEngine(ql.BinomialVanillaEngine(process, "joshi4", 1501))
    return option.NPV()


def market(seed, rates):
    rng = np.random.default_rng(seed)
    vol, days = (
        np.exp(rng.uniform(np.log(0.05), np.log(1.5), COUNT)),
        rng.choice([2, 30, 146, 730, 1825], COUNT),
    )
    strike = 100 * np.exp(vol * np.sqrt(days / 365) * rng.uniform(-2, 2, COUNT))
    rate, dividend = rng.choice(rates, (2, COUNT))
    kind = rng.choice(["call", "put"], COUNT)
    price = np.array(list(map(quantlib, vol, strike, days, rate, dividend, kind)))
    return vol, (price, 100.0, strike, days / 365, rate, dividend, kind)


@pytest.mark.parametrize(
    ("rates", "tolerance"), [([0, 0.002, 0.03, 0.06, 0.15], 1e-5), ([-0.03, -0.01, 0, 0.02], 2e-4)]
)
def test_it_recovers_quantlibs_volatilities(rates, tolerance):
    vol, terms = market(0, rates)
    price, spot, strike, maturity, rate, dividend, kind = terms
    times = np.linspace(0, maturity, 50)
    sure = spot * np.exp(-dividend * times) - strike * np.exp(-rate * times)
    time_value = price - np.maximum(np.where(kind == "call", sure, -sure).max(axis=0), 0)
    found, telling = np.asarray(rs.american_implied_vol(*terms)), time_value > 0.01
    assert telling.sum() > COUNT / 2  # The rest have too little vega to tell.
    np.testing.assert_allclose(found[telling], vol[telling], rtol=0, atol=tolerance)


@pytest.mark.slow
def test_a_price_with_no_volatility_is_nan_and_spoils_no_derivative():
    def vols(price, rate):
        return rs.american_implied_vol(
            price, 100.0, [100, 130, 130, 100, 100], 1.0, rate, 0.0, "put"
        )

    prices = np.array([6.0, 30.0, 29.0, 100.0, np.nan])
    assert np.isnan(vols(prices, 0.05)).tolist() == [False, True, True, True, True]
    by_price, by_rate = jax.grad(lambda *x: jax.numpy.nansum(vols(*x)), (0, 1))(prices, 0.05)
    step = 1e-4
    expected = (vols(prices + step, 0.05) - vols(prices - step, 0.05))[0] / (2 * step)
    np.testing.assert_allclose(by_price, [expected, 0, 0, 0, 0], rtol=1e-6)
    expected = (vols(prices, 0.05 + step) - vols(prices, 0.05 - step))[0] / (2 * step)
    assert by_rate == pytest.approx(float(expected), rel=1e-5)


def cash_dividends(cash, *escrow):
    return rs.CashDividends(np.array(list(cash)) / 365, list(cash.values()), *escrow)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_a_dividend_just_before_expiry(kind):
    price = quantlib(0.25, 78.0, 60, 0.04, 0.0, kind, 80.0, {55: 2.0})
    found = rs.american_implied_vol(price, 80, 78, 60 / 365, 0.04, 0, kind, cash_dividends({55: 2}))
    assert found == pytest.approx(0.25, abs=5e-5)


CASH = {20: 1.0, 111: 2.5, 202: 0.5, 500: 3.0}


def paying_market(seed):
    rng = np.random.default_rng(seed)
    vol, days = rng.uniform(0.15, 0.9, 16), rng.choice([10, 21, 60, 200, 400, 730], 16)
    strike = 100 * np.exp(vol * np.sqrt(days / 365) * rng.uniform(-0.7, 0.7, 16))
    return vol, strike, days, rng.choice([-0.01, 0.02, 0.06], 16), rng.choice(["call", "put"], 16)


def test_it_recovers_quantlibs_volatilities_under_several_dividends():
    vol, strike, days, rate, kind = paying_market(0)
    options = zip(vol, strike, days, rate, np.zeros(16), kind, strict=True)
    price = np.array([quantlib(*option, cash=CASH) for option in options])
    paid = cash_dividends(CASH)
    found = rs.american_implied_vol(price, 100, strike, days / 365, rate, 0, kind, paid)
    np.testing.assert_allclose(found, vol, rtol=0, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("escrow", ["maturity", "all"])
def test_it_inverts_price_with_a_yield_on_top(escrow):
    (vol, strike, days, rate, kind), paid = paying_market(1), cash_dividends(CASH, escrow)
    price = [
        rs.price(
            rs.Model(rs.BlackScholes(vol[i]), rate=rate[i], dividend=0.02, cash_dividends=paid),
            rs.American(strike[i], days[i] / 365, kind[i]),
            100.0,
        )
        for i in range(16)
    ]
    found = rs.american_implied_vol(
        np.array(price), 100, strike, days / 365, rate, 0.02, kind, paid
    )
    np.testing.assert_allclose(found, vol, rtol=0, atol=1e-4)


def test_under_cash_dividends_no_volatility_gives_less_than_the_best_sure_exercise():
    bond = np.exp(-0.04 * 55 / 365)
    call, put = 80 - 70 * bond, 92 * bond - 80  # Just before the dividend, and just after it.
    prices = [call - 1e-3, call + 0.01, put - 1e-3, put + 0.01, 81, 1, 0.5]
    spot, strike = [80] * 6 + [1.5], [70, 70, 90, 90, 70, 80, 1]
    kind, days = ["call", "call", "put", "put", "call", "call", "put"], np.array([60] * 5 + [0, 60])
    paid = cash_dividends({55: 2})
    found = rs.american_implied_vol(prices, spot, strike, days / 365, 0.04, 0, kind, paid)
    assert np.isnan(found).tolist() == [True, False, True, False, True, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["call", "put"])
def test_its_derivatives_undo_those_of_the_price(kind):
    def price(vol, terms):
        spot, strike, maturity, rate, paid = terms
        model = rs.Model(rs.BlackScholes(vol), rate=rate, cash_dividends=paid)
        return rs.price(model, rs.American(strike, maturity, kind), spot)

    def vols(price, terms):
        *numbers, paid = terms
        prices = price * np.array([1, 0])  # The second has no volatility.
        return jax.numpy.nansum(rs.american_implied_vol(prices, *numbers, 0.0, kind, paid))

    terms = 80.0, 78.0, 150 / 365, 0.04, cash_dividends({55: 1.0, 140: 2.0, 200: 1.0})
    value, (vega, slopes) = jax.value_and_grad(price, (0, 1))(0.25, terms)
    by_price, by_terms = jax.grad(vols, (0, 1))(value, terms)
    assert by_price * vega == pytest.approx(1, abs=1e-3)
    for found, slope in zip(*map(jax.tree.leaves, (by_terms, slopes)), strict=True):
        # A put's boundary crosses the tree's nodes one by one, most of all after an ex-date.
        np.testing.assert_allclose(found, -slope / vega, rtol=5e-3 if kind == "call" else 2e-2)
