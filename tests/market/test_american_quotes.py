import datetime as dt
import functools

import numpy as np
import pandas as pd
import pytest

from rsjax import CashDividends, read_chain
from rsjax.market.cleaning.american import exercise_premium
from tests.market.samples import CLOSING, black, market, slow

ql = pytest.importorskip("QuantLib")

TODAY = dt.date(2024, 3, 13)
LARGE = ((80, 3.0),)


def quantlib_american(strike, days, rate, dividend, vol, sign, cash=()):
    """On a spot of 100; `cash` has the days and amounts of discrete dividends."""
    today, basis = ql.Date.from_date(TODAY), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, dividend, basis)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, basis)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, basis)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + int(days)))
    if cash:
        paid = ql.DividendVector([today + day for day, _ in cash], [amount for _, amount in cash])
        model = ql.FdBlackScholesVanillaEngine.Escrowed
        scheme = ql.FdmSchemeDesc.Douglas()
        engine = ql.FdBlackScholesVanillaEngine(
            process, paid, 150, 150, 0, scheme, False, -1, model
        )
    else:
        engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.accurateScheme())
    option.setPricingEngine(engine)
    return option.NPV()


def test_the_premium_agrees_with_quantlib():
    rng = np.random.default_rng(0)
    size = 300
    days = np.round(10 ** rng.uniform(0.3, 3, size))
    maturity, vol = days / 365, rng.uniform(0.1, 1, size)
    rate, dividend = rng.uniform(0, 0.1, size), rng.uniform(-0.02, 0.1, size)
    strike = 100 * np.exp(rng.uniform(-2, 2, size) * vol * np.sqrt(maturity))
    sign = rng.choice([-1, 1], size)
    forward = 100 * np.exp((rate - dividend) * maturity)
    european = np.exp(-rate * maturity) * black(vol, forward, strike, maturity, sign)
    ours = european + exercise_premium(100, strike, maturity, rate, dividend, vol, sign)
    theirs = list(map(quantlib_american, strike, days, rate, dividend, vol, sign))
    np.testing.assert_allclose(ours, theirs, atol=1e-3, rtol=1e-4)


def skew(strike):
    return 0.3 - 0.1 * np.log(strike / 100)


@functools.cache
def american_chain(rate, dividend, cash=()):
    rows = [
        {
            "contractSymbol": f"XYZ{TODAY + dt.timedelta(days):%y%m%d}{kind}{strike * 1000:08}",
            "quote_date": TODAY,
            "spot": 100,
            "bid": (
                price := quantlib_american(strike, days, rate, dividend, skew(strike), sign, cash)
            )
            - 0.02,
            "ask": price + 0.02,
        }
        for days in (30, 93, 191, 366, 646)
        for strike in range(75, 131, 5)
        for kind, sign in (("C", 1), ("P", -1))
    ]
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("rate", "dividend"), [(0.05, 0.0), pytest.param(0.03, 0.06, marks=pytest.mark.slow)]
)
def test_the_rate_forwards_and_volatilities_are_recovered(rate, dividend):
    chain = read_chain(american_chain(rate, dividend))
    quotes = chain.quotes
    np.testing.assert_allclose(-np.log(quotes.discount) / quotes.maturity, rate, atol=5e-4)
    forward = 100 * np.exp((rate - dividend) * quotes.maturity)
    np.testing.assert_allclose(quotes.forward, forward, rtol=2e-4)
    np.testing.assert_allclose(quotes.implied_vol, skew(quotes.strike), atol=5e-4)
    assert ((quotes.bid < quotes.price) & (quotes.price < quotes.ask)).all()
    assert any("dividends are paid continuously" in note for note in chain.notes)


def test_unconverted_quotes_would_be_wrong():
    quotes = read_chain(american_chain(0.05, 0.0), exercise="european").quotes
    assert np.abs(quotes.forward / (100 * np.exp(0.05 * quotes.maturity)) - 1).max() > 0.005


@pytest.mark.slow
def test_quarterly_dividends_cost_little():
    cash = tuple((day, 0.5) for day in range(50, 646, 91))
    quotes = read_chain(american_chain(0.05, 0.0, cash), rate=0.05).quotes
    paid = sum(
        amount * np.exp(-0.05 * day / 365) * (day / 365 < quotes.maturity) for day, amount in cash
    )
    np.testing.assert_allclose(quotes.forward, (100 - paid) / quotes.discount, rtol=2e-3)
    np.testing.assert_allclose(quotes.implied_vol, skew(quotes.strike), atol=3e-3)


def test_puts_alone_are_converted_in_the_money_too():
    frame = american_chain(0.05, 0.0)
    quotes = read_chain(frame[frame.contractSymbol.str.contains("P")], rate=0.05).quotes
    assert (quotes.strike >= 120).sum() >= 9
    np.testing.assert_allclose(quotes.implied_vol, skew(quotes.strike), atol=1e-3)


def test_cash_dividends_that_are_given_are_seen_by_early_exercise():
    frame, paid = american_chain(0.05, 0.0, LARGE), {TODAY + dt.timedelta(80): 3, "2024-03-01": 1}
    chain = read_chain(frame, cash_dividends=paid)
    quotes, cash = chain.quotes, chain.cash_dividends
    assert (cash.times.tolist(), cash.amounts.tolist()) == ([80 / 365], [3])
    prepaid = 100 - 3 * np.exp(-0.05 * 80 / 365) * (quotes.maturity > 80 / 365)
    np.testing.assert_allclose(quotes.forward, prepaid * np.exp(0.05 * quotes.maturity), rtol=3e-4)
    np.testing.assert_allclose(quotes.implied_vol, skew(quotes.strike), atol=1e-3)
    assert "not given" not in str(chain)


def test_a_dividend_that_is_not_given_is_noted():
    chain = read_chain(american_chain(0.05, 0.0, LARGE), rate=0.05)
    assert "Between 2024-04-12 and 2024-06-14 the quotes imply a dividend" in str(chain)
    assert chain.cash_dividends is None


@pytest.mark.parametrize(
    ("cash", "rate", "half_spread"),
    [
        (LARGE, 0.05, 0.02),
        pytest.param(LARGE, 0.05, 0.15, marks=pytest.mark.slow),
        pytest.param(((40, 3.0),), None, 0.02, marks=pytest.mark.slow),
        pytest.param(((80, 4.0), (445, 4.0)), None, 0.02, marks=pytest.mark.slow),
    ],
)
def test_large_dividends_are_found_in_the_quotes(cash, rate, half_spread):
    frame, wider = american_chain(0.05, 0.0, cash), half_spread - 0.02
    quotes = read_chain(
        frame.assign(bid=frame.bid - wider, ask=frame.ask + wider), rate=rate
    ).quotes
    paid = sum(
        amount * np.exp(-0.05 * day / 365) * (day / 365 < quotes.maturity) for day, amount in cash
    )
    forward = (100 - paid) * np.exp(0.05 * quotes.maturity)
    np.testing.assert_allclose(quotes.forward, forward, rtol=3e-3)
    np.testing.assert_allclose(quotes.implied_vol, skew(quotes.strike), atol=5e-3)


def test_a_table_that_names_no_underlying_is_american_if_its_prices_are():
    frame = american_chain(0.05, 0.0)
    code = frame.contractSymbol.str
    frame = frame.assign(expiry="20" + code[3:9], kind=code[9], strike=code[10:].astype(int) / 1000)
    quotes = read_chain(frame.drop(columns="contractSymbol")).quotes
    np.testing.assert_allclose(quotes.forward, 100 * np.exp(0.05 * quotes.maturity), rtol=2e-4)
    np.testing.assert_allclose(quotes.implied_vol, skew(quotes.strike), atol=5e-4)


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_noise_does_not_make_european_prices_american(seed):
    frame = market(CLOSING)[["maturity", "strike", "kind", "bid", "ask"]]
    shift = (frame.ask - frame.bid) * np.random.default_rng(seed).normal(0, 0.5, len(frame))
    chain = read_chain(frame.assign(bid=frame.bid + shift, ask=frame.ask + shift))
    assert "taken as European" in str(chain)


def test_forwards_without_pairs_are_net_of_escrowed_dividends():
    vols = pd.DataFrame({"3M": [0.2], "1Y": [0.2]}, index=pd.Index([100], name="strike"))
    cash = CashDividends([0.5, 1.5], [2, 3])
    quotes = read_chain(vols, spot=100, rate=0.05, dividend=0.01, cash_dividends=cash).quotes
    first, second = 2 * np.exp(-0.025), 3 * np.exp(-0.075)
    prepaid = (100 - first - second) * np.exp(-0.01 * quotes.maturity) + [first + second, second]
    np.testing.assert_allclose(quotes.forward * quotes.discount, prepaid)


@pytest.mark.parametrize(
    ("paid", "message"),
    [
        ({0.5: 120}, "worth 120 today, but must be worth less than the spot"),
        ({0.5: -1}, "none can be negative"),
        ({-0.5: 1}, "the time -0.5"),
        ({"2024-05-10": 1}, "has no quote date"),
        (2.5, "must be CashDividends, or give the amount"),
    ],
)
def test_bad_cash_dividends_are_named(paid, message):
    vols = pd.DataFrame({"tenor": ["1Y"], "strike": 100, "iv": 0.2})
    with pytest.raises(ValueError, match=f"cash_dividends.*{message}"):
        read_chain(vols, spot=100, cash_dividends=paid)
