"""QuantLib's prices, for a model whose two regimes are the same Black-Scholes market."""

import functools

import pytest

import rsjax as rs

ql = pytest.importorskip("QuantLib")

SIGMA, RATE, DIVIDEND = 0.25, 0.05, 0.02
MODEL = rs.Model(
    rs.BlackScholes([SIGMA, SIGMA]), generator=[[-3, 3], [2, -2]], rate=RATE, dividend=DIVIDEND
)
_TYPES = {"call": ql.Option.Call, "put": ql.Option.Put}
_KNOCKS = {
    "down-and-out": ql.Barrier.DownOut,
    "down-and-in": ql.Barrier.DownIn,
    "up-and-out": ql.Barrier.UpOut,
    "up-and-in": ql.Barrier.UpIn,
}


def _today():
    return ql.Settings.instance().evaluationDate


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(_today(), float(rate), ql.Actual360()))


def _value(option, engine, spot=100.0, sigma=SIGMA, rate=RATE, maturity=1.0):
    """Options last 360 days. Other maturities come from scaling the rates and the variance."""
    vol = ql.BlackConstantVol(_today(), ql.NullCalendar(), sigma * maturity**0.5, ql.Actual360())
    process = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(float(spot)),
        _curve(DIVIDEND * maturity),
        _curve(rate * maturity),
        ql.BlackVolTermStructureHandle(vol),
    )
    option.setPricingEngine(engine(process))
    return option.NPV()


def _terms(strike, kind):
    return ql.PlainVanillaPayoff(_TYPES[kind], float(strike)), ql.EuropeanExercise(_today() + 360)


def european(strike, kind, **market):
    return _value(ql.VanillaOption(*_terms(strike, kind)), ql.AnalyticEuropeanEngine, **market)


def digital(strike, kind, **market):
    payoff = ql.CashOrNothingPayoff(_TYPES[kind], float(strike), 1.0)
    option = ql.VanillaOption(payoff, _terms(strike, kind)[1])
    return _value(option, ql.AnalyticEuropeanEngine, **market)


def american(strike, kind, **market):
    exercise = ql.AmericanExercise(_today(), _today() + 360)
    option = ql.VanillaOption(_terms(strike, kind)[0], exercise)
    return _value(option, ql.QdFpAmericanEngine, **market)


def bermudan(strike, kind, days, **market):
    exercise = ql.BermudanExercise([_today() + day for day in days])
    option = ql.VanillaOption(_terms(strike, kind)[0], exercise)
    return _value(option, lambda x: ql.FdBlackScholesVanillaEngine(x, 720, 800), **market)


def barrier(strike, kind, level, knock, **market):
    option = ql.BarrierOption(_KNOCKS[knock], level, 0.0, *_terms(strike, kind))
    return _value(option, ql.AnalyticBarrierEngine, **market)


def lookback(strike, kind, spot=100.0, **market):
    payoff, exercise = _terms(strike or 1, kind)
    if strike is None:
        option = ql.ContinuousFloatingLookbackOption(
            spot, ql.FloatingTypePayoff(_TYPES[kind]), exercise
        )
        return _value(option, ql.AnalyticContinuousFloatingLookbackEngine, spot, **market)
    option = ql.ContinuousFixedLookbackOption(spot, payoff, exercise)
    return _value(option, ql.AnalyticContinuousFixedLookbackEngine, spot, **market)


@functools.cache
def asian(strike, kind, geometric, **market):
    """On twelve equally spaced dates."""
    dates = [_today() + 30 * month for month in range(1, 13)]
    if geometric:
        average, engine = (
            (ql.Average.Geometric, 1.0),
            ql.AnalyticDiscreteGeometricAveragePriceAsianEngine,
        )
    else:
        average, engine = (ql.Average.Arithmetic, 0.0), lambda x: ql.ChoiAsianEngine(x, 10, 2**14)
    option = ql.DiscreteAveragingAsianOption(*average, 0, dates, *_terms(strike, kind))
    return _value(option, engine, **market)


def heston_barrier(model, strike, level):
    """A down-and-out call, by finite differences."""
    part = model.diffusion
    parameters = map(float, (part.v0, part.kappa, part.theta, part.xi, part.rho))
    curves = _curve(model.rate), _curve(model.dividend)
    process = ql.HestonProcess(*curves, ql.makeQuoteHandle(100.0), *parameters)
    option = ql.BarrierOption(ql.Barrier.DownOut, level, 0.0, *_terms(strike, "call"))
    option.setPricingEngine(ql.FdHestonBarrierEngine(ql.HestonModel(process), 100, 300, 80))
    return option.NPV()


def greeks(formula, h=1e-2):
    """Central differences of `formula(**market)`, by the names that `rs.greeks` uses."""

    def at(spot=0, sigma=0, rate=0, maturity=0):
        return formula(
            spot=100 + 20 * h * spot,
            sigma=SIGMA + h * sigma / 5,
            rate=RATE + h * rate / 10,
            maturity=1 + h * maturity,
        )

    return {
        "price": at(),
        "delta": (at(spot=1) - at(spot=-1)) / (40 * h),
        "gamma": (at(spot=1) - 2 * at() + at(spot=-1)) / (20 * h) ** 2,
        "vega": (at(sigma=1) - at(sigma=-1)) / (2 * h / 5),
        "theta": (at(maturity=-1) - at(maturity=1)) / (2 * h),
        "rho": (at(rate=1) - at(rate=-1)) / (2 * h / 10),
        "vanna": (at(1, 1) - at(1, -1) - at(-1, 1) + at(-1, -1)) / (16 * h * h),
        "volga": (at(sigma=1) - 2 * at() + at(sigma=-1)) / (h / 5) ** 2,
    }
