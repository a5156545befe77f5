"""Local leverage beside QuantLib's local and stochastic-local volatility.

Every model is judged alike: by the volatilities that its own pricer gives for the quotes.
"""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks.calibration import DAX, quantlib_market
from benchmarks.harness import Row, Timing, command, measure, once

# The share of each chain's quotes that must be inside their spread.
SPX = {
    "cboe_spx_2020-03-20.dat": 0.98,
    "cboe_spx_2022-06-10.csv": 0.98,
    "yfinance_spx_2026-01-30.csv": 0.98,
}
MOST_SECONDS = 120
NOTE = "errors are of the repriced quotes, in volatility points"


def run() -> Iterator[Row]:
    """Where the DAX file is absent, the synthetic chain takes its place."""
    label = "the DAX surface" if DAX.exists() else "a synthetic surface"
    chain = rs.read_chain(DAX) if DAX.exists() else rs.synthetic_chain()
    peer = Peer(chain)
    dupire, regimes = (fitted(chain, name) for name in ("black-scholes", "rs-merton"))
    local = measure(peer.andreasen_huge)
    surface = ql.AndreasenHugeLocalVolAdapter(local.result)
    surface.enableExtrapolation()
    stochastic = once(peer.stochastic_local)
    interpolated = peer.error(lambda q, _: local.result.optionPrice(q.maturity, q.strike, q.type))
    own = f"{NOTE}; its one-step interpolation, which is not that model, has {interpolated:.2f}"
    yield from [
        Row(
            f"Dupire's model fitted to {label}",
            dupire,
            "QuantLib Andreasen-Huge",
            local,
            error=dupire.result.rmse_vol,
            their_error=peer.error_by(peer.local_engine(surface)),
            holds=dupire.result.rmse_vol < 0.2,
            note=own,
        ),
        Row(
            f"Two regimes with jumps and local leverage fitted to {label}",
            regimes,
            "QuantLib Heston, Andreasen-Huge and HestonSLVFDMModel",
            stochastic,
            error=regimes.result.rmse_vol,
            their_error=peer.error_by(stochastic.result),
            holds=regimes.result.rmse_vol < 0.2,
            note=NOTE,
        ),
    ]
    yield from (full_chain(name) for name in SPX if DAX.with_name(name).exists())


def fitted(chain: rs.Chain, name: str) -> Timing:
    return measure(lambda: rs.calibrate(chain, name, leverage="local", holdout=0))


def full_chain(name: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        options = "--model", "rs-merton", "--leverage", "local", "--out", Path(folder, "fit")
        timing, peak = command(Path(folder), "calibrate", DAX.with_name(name), *options)
        fit = json.loads(Path(folder, "fit", "fit.json").read_text("utf-8"))
    return Row(
        f"`rsjax calibrate` of the same on {fit['quotes']:,} SPX quotes, empty cache",
        timing,
        error=fit["rmse_vol"],
        holds=fit["inside_spread"] >= SPX[name] and timing.seconds <= MOST_SECONDS,
        note=f"{fit['inside_spread']:.1%} inside the spread; peak memory {peak:,.0f} MB",
    )


class Peer:
    """The chain in QuantLib's terms."""

    def __init__(self, chain: rs.Chain) -> None:
        self.chain, self.today = chain, ql.Settings.instance().evaluationDate
        quotes, self.spot, self.rate, self.dividend = quantlib_market(chain)
        for curve in self.rate, self.dividend:  # The engines look just past the last expiry.
            curve.enableExtrapolation()
        types = np.where(quotes["kind"] == "call", ql.Option.Call, ql.Option.Put)
        self.quotes = list(quotes.assign(type=types).itertuples())
        self.options = [
            ql.VanillaOption(
                ql.PlainVanillaPayoff(q.type, q.strike), ql.EuropeanExercise(self.today + q.days)
            )
            for q in self.quotes
        ]

    def andreasen_huge(self, *kinds: int) -> Any:
        quoted = ql.CalibrationSet()
        for option, quote in zip(self.options, self.quotes, strict=True):
            quoted.push_back((option, ql.SimpleQuote(quote.implied_vol)))
        found = ql.AndreasenHugeVolatilityInterpl(
            quoted, self.spot, self.rate, self.dividend, *kinds
        )
        found.calibrationError()
        return found

    def local_engine(self, surface: Any) -> Any:
        flat = ql.BlackConstantVol(self.today, ql.NullCalendar(), 0.4, ql.Actual365Fixed())
        vols = ql.BlackVolTermStructureHandle(flat), ql.LocalVolTermStructureHandle(surface)
        process = ql.GeneralizedBlackScholesProcess(self.spot, self.dividend, self.rate, *vols)
        return ql.FdBlackScholesVanillaEngine(
            process, 200, 400, 2, ql.FdmSchemeDesc.Douglas(), True
        )

    def stochastic_local(self) -> Any:
        """An engine for Heston with leverage. Its parameters are given, at no cost in time."""
        kinds = ql.AndreasenHugeVolatilityInterpl
        # Linear pieces leave it about half the error that the default spline does.
        surface = ql.AndreasenHugeLocalVolAdapter(self.andreasen_huge(kinds.Linear, kinds.CallPut))
        process = ql.HestonProcess(self.rate, self.dividend, self.spot, 0.12, 2.0, 0.07, 0.5, -0.5)
        heston = ql.HestonModel(process)
        settings = ql.HestonSLVFokkerPlanckFdmParams(
            xGrid=201,
            vGrid=101,
            tMaxStepsPerYear=1000,
            tMinStepsPerYear=50,
            tStepNumberDecay=3.0,
            nRannacherTimeSteps=2,
            predictionCorretionSteps=2,
            x0Density=0.1,
            localVolEpsProb=1e-4,
            maxIntegrationIterations=10_000,
            vLowerEps=1e-5,
            vUpperEps=1e-5,
            vMin=2.5e-6,
            v0Density=1.0,
            vLowerBoundDensity=0.1,
            vUpperBoundDensity=0.9,
            leverageFctPropEps=1e-5,
            greensAlgorithm=ql.FdmHestonGreensFct.Gaussian,
            trafoType=ql.FdmSquareRootFwdOp.Log,
            schemeDesc=ql.FdmSchemeDesc.Hundsdorfer(),
        )
        # QuantLib 1.44 fails if it is given the expiries as mandatory dates.
        last = self.today + max(q.days for q in self.quotes)
        model = ql.HestonSLVFDMModel(self.tabulated(surface), heston, last, settings)
        leverage = model.leverageFunction()
        return ql.FdHestonVanillaEngine(
            heston, 50, 150, 30, 1, ql.FdmSchemeDesc.Hundsdorfer(), leverage
        )

    def tabulated(self, surface: Any) -> Any:
        """The local volatility, level past the quotes. On the raw one, the model's fit fails."""
        quotes = self.chain.quotes
        times = (quotes["maturity"].max() * np.linspace(0.02, 1, 200) ** 2).tolist()
        strikes = np.geomspace(quotes["strike"].min(), quotes["strike"].max(), 100).tolist()
        vols = [[surface.localVol(t, strike, True) for t in times] for strike in strikes]
        table = ql.Matrix(np.clip(vols, 0.05, 1.5).tolist())
        fixed = ql.FixedLocalVolSurface(self.today, times, strikes, table, ql.Actual365Fixed())
        fixed.enableExtrapolation()
        return fixed

    def error_by(self, engine: Any) -> float:
        def price(_: Any, option: Any) -> float:
            option.setPricingEngine(engine)
            return option.NPV()

        return self.error(price)

    def error(self, price: Callable[[Any, Any], float]) -> float:
        prices, quotes = list(map(price, self.quotes, self.options)), self.chain.quotes
        terms = (
            quotes[name].to_numpy()
            for name in ("forward", "strike", "maturity", "discount", "kind")
        )
        errors = np.asarray(rs.implied_vol(prices, *terms)) - quotes["implied_vol"].to_numpy()
        return float(100 * np.sqrt(np.nanmean(errors**2)))
