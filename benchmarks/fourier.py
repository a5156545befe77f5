"""Fourier prices of the standard surface beside QuantLib and fourier-option-pricer."""

import foureng
import jax
import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks import surface
from benchmarks.harness import Row, Timing, race
from benchmarks.surface import HESTON, RATE, SPOT

TOLERANCE = 1e-8
COS = "fourier-option-pricer, COS"
CALLS = surface.calls()
STRIKES = np.asarray(CALLS.strike)


def quantlib(make_engine=ql.ExponentialFittingHestonEngine):
    """A function that reprices the surface, with the options and the engine built beforehand."""
    today = ql.Settings.instance().evaluationDate
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (RATE, 0.0)
    )
    process = ql.HestonProcess(
        rate, dividend, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *HESTON.values()
    )
    engine, options = make_engine(ql.HestonModel(process)), []
    for days, strikes in zip(surface.days(), STRIKES, strict=True):
        for strike in strikes:
            payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
            options.append(ql.VanillaOption(payoff, ql.EuropeanExercise(today + int(days))))
            options[-1].setPricingEngine(engine)

    def reprice():
        for option in options:
            option.recalculate()
        return np.reshape([option.NPV() for option in options], STRIKES.shape)

    return reprice


def cos(name, parameters, grid=lambda forward: None):
    """The same for fourier-option-pricer, which prices a maturity at a time."""
    forwards = [
        foureng.ForwardSpec(S0=SPOT, r=RATE, q=0.0, T=days / 365) for days in surface.days()
    ]
    return lambda: np.array(
        [
            foureng.price_strip(name, "cos", strikes, forward, parameters, grid=grid(forward))
            for forward, strikes in zip(forwards, STRIKES, strict=True)
        ]
    )


COS_HESTON = foureng.HestonParams(
    kappa=HESTON["kappa"],
    theta=HESTON["theta"],
    nu=HESTON["xi"],
    rho=HESTON["rho"],
    v0=HESTON["v0"],
)
COS_SWITCHING = foureng.RegimeSwitchingBsmParams(
    sigmas=tuple(surface.SIGMAS),
    generator=tuple(map(tuple, surface.GENERATOR)),
    initial_probs=(1.0, 0.0),
)


def exact_heston():
    return quantlib(lambda model: ql.AnalyticHestonEngine(model, 1e-13, 1_000_000))()


def miss(timing: Timing, exact) -> float:
    """The largest error, relative to the spot."""
    return float(np.abs(timing.result - exact).max() / SPOT)


def run() -> list[Row]:
    def ours(model):
        return lambda: rs.price(model, CALLS, SPOT)

    def converged(model):
        return rs.estimate(model, CALLS, SPOT, rs.Fourier(1e-12)).price

    def row(work, timing, exact, against, theirs, their_exact, target):
        error, their_error = miss(timing, exact), miss(theirs, their_exact)
        return Row(work, timing, against, theirs, target, error, their_error, error <= TOLERANCE)

    gradient = jax.jit(jax.grad(lambda model: rs.price(model, CALLS, SPOT).sum()))
    fitting, cosine, heston, switching, slopes, greeks = race(
        quantlib(),
        cos("heston", COS_HESTON),
        ours(surface.heston),
        ours(surface.two_regime_heston),
        lambda: gradient(surface.two_regime_heston),
        lambda: rs.greeks(surface.two_regime_heston, CALLS, SPOT),
    )
    mixed, mixed_cosine = race(
        ours(surface.two_regime_black_scholes), cos("regime_switching", COS_SWITCHING), budget=1.5
    )
    exact, mixed_exact, cost = exact_heston(), occupation_time(), slopes.seconds / switching.seconds
    return [
        row("Heston surface", heston, exact, "QuantLib, exponential fitting", fitting, exact, 10),
        row("Heston surface", heston, exact, COS, cosine, exact, 5),
        row(
            "Two-regime Heston surface",
            switching,
            converged(surface.two_regime_heston),
            "QuantLib, one regime",
            fitting,
            exact,
            10,
        ),
        row(
            "Two-regime Black-Scholes surface",
            mixed,
            mixed_exact,
            COS,
            mixed_cosine,
            mixed_exact,
            100,
        ),
        Row(
            "Gradient of the two-regime Heston surface",
            slopes,
            holds=cost <= 5,
            note=f"{cost:.1f} prices; target at most 5",
        ),
        Row(
            "Every Greek of each of its prices, by every parameter too",
            greeks,
            note=f"{greeks.seconds / switching.seconds:.1f} prices",
        ),
    ]


def occupation_time():
    """The two-regime Black-Scholes surface by a formula that uses no transform."""
    return rs.estimate(surface.two_regime_black_scholes, CALLS, SPOT, rs.OccupationTime(256)).price
