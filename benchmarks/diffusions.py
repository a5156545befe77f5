"""The standard surface under rough Heston, beside QuantLib, and under a user's transform."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks import surface
from benchmarks.harness import Row, race
from benchmarks.surface import HESTON, RATE, SPOT
from tests.models.own_diffusions import HestonsTransform

TOLERANCE = 1e-5
ROUGH, HURST = (0.04, 0.3, 0.06, 0.35, -0.7), 0.1
CALLS = surface.calls()
# QuantLib's settings, from the least work up. Its Pade and lifted forms don't reach the tolerance.
SETTINGS = sorted(
    ((order, round(8 * 1.25**n)) for order in (16, 24, 32, 48, 64, 96, 128) for n in range(21)),
    key=lambda x: x[0] * x[1] * (x[1] + 200),
)


def ours(model: rs.Model, tolerance: float):
    return lambda: rs.price(model, CALLS, SPOT, rs.Fourier(tolerance))


def quantlib(exact: np.ndarray):
    """It reprices the surface, with the least work that meets the tolerance at each maturity."""
    today = ql.Settings.instance().evaluationDate
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (RATE, 0.0)
    )
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(SPOT)), *ROUGH)
    model = ql.RoughHestonModel(process, HURST)

    def prices(options, settings):
        engine = ql.AnalyticRoughHestonEngine(model, *settings)  # A used one keeps its transform.
        for option in options:
            option.setPricingEngine(engine)
        return np.array([option.NPV() for option in options])

    rows = []
    for days, strikes, right in zip(surface.days(), np.asarray(CALLS.strike), exact, strict=True):
        expiry = ql.EuropeanExercise(today + int(days))
        row = [ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, x), expiry) for x in strikes]
        met = (x for x in SETTINGS if np.abs(prices(row, x) - right).max() < TOLERANCE * SPOT)
        rows.append((row, next(met)))
    return lambda: np.array([prices(*row) for row in rows])


def run() -> Iterator[Row]:
    model = rs.Model(rs.RoughHeston(*ROUGH, HURST), rate=RATE)
    exact = np.asarray(ours(model, 1e-8)())
    rough, theirs, heston, own = race(
        ours(model, TOLERANCE),
        quantlib(exact),
        ours(surface.heston, 1e-8),
        ours(rs.Model(HestonsTransform(**HESTON), rate=RATE), 1e-8),
        budget=1.5,
    )
    error, their_error = (float(np.abs(x.result - exact).max()) / SPOT for x in (rough, theirs))
    yield Row(
        "Rough Heston surface",
        rough,
        "QuantLib, Adams' method",
        theirs,
        target=2,
        error=error,
        their_error=their_error,
        holds=error < TOLERANCE,
    )
    yield Row("The same", rough, "our Heston surface", heston, target=1 / 10)
    gap = float(np.abs(own.result - heston.result).max()) / SPOT
    yield Row(
        "Heston as a user's transform", own, "ours", heston, 1 / 3, error=gap, holds=gap < 1e-8
    )
