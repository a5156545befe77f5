"""Local leverage beside QuantLib's local and stochastic-local volatility.

Every model is judged alike: by the volatilities that its own pricer gives for the quotes.
"""

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql

import rsjax as rs
from benchmarks.calibration import DAX, quantlib_market
from benchmarks.harness import Row, Timing, command, measure

# The share of each chain's quotes that must be inside their spread.
SPX = {
    "cboe_spx_2020-03-20.dat": 0.97,
    "cboe_spx_2022-06-10.csv": 0.9,
    "yfinance_spx_2026-01-30.csv": 0.75,
}
MOST_SECONDS = 120
NOTE = "errors are of the repriced quotes, in volatility points"


def run() -> list[Row]:
    """Where the DAX file is absent, the synthetic chain takes its place."""
    label = "the DAX surface" if DAX.exists() else "a synthetic surface"
    chain = rs.read_chain(DAX) if DAX.exists() else rs.synthetic_chain()
    peer = Peer(chain)
    dupire, regimes = (fitted(chain, name) for name in ("black-scholes", "rs-merton"))
    local = measure(peer.andreasen_huge)
    surface = ql.AndreasenHugeLocalVolAdapter(local.result)
    surface.enableExtrapolation()
    stochastic = once(lambda: peer.stochastic_local(surface))
    interpolated = peer.error(lambda q, _: local.result.optionPrice(q.maturity, q.strike, q.type))
    own = f"{NOTE}; its one-step interpolation, which is not that model, has {interpolated:.2f}"
    rows = [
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
            stochastic._replace(seconds=stochastic.seconds + local.seconds),
            error=regimes.result.rmse_vol,
            their_error=peer.error_by(stochastic.result),
            holds=regimes.result.rmse_vol < 0.2,
            note=NOTE,
        ),
    ]
    return rows + [full_chain(name) for name in SPX if DAX.with_name(name).exists()]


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


def once(call: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    return Timing(call(), time.perf_counter() - start, 0.0)


class Peer:
    """The chain in QuantLib's terms."""

    def __init__(self, chain: rs.Chain) -> None:
        self.chain, self.today = chain, ql.Settings.instance().evaluationDate
        quotes, self.spot, self.rate, self.dividend = quantlib_market(chain)
        types = np.where(quotes["kind"] == "call", ql.Option.Call, ql.Option.Put)
        self.quotes = list(quotes.assign(type=types).itertuples())
        self.options = [
            ql.VanillaOption(
                ql.PlainVanillaPayoff(q.type, q.strike), ql.EuropeanExercise(self.today + q.days)
            )
            for q in self.quotes
        ]

    def andreasen_huge(self) -> Any:
        quoted = ql.CalibrationSet()
        for option, quote in zip(self.options, self.quotes, strict=True):
            quoted.push_back((option, ql.SimpleQuote(quote.implied_vol)))
        found = ql.AndreasenHugeVolatilityInterpl(quoted, self.spot, self.rate, self.dividend)
        found.calibrationError()
        return found

    def local_engine(self, surface: Any) -> Any:
        flat = ql.BlackConstantVol(self.today, ql.NullCalendar(), 0.4, ql.Actual365Fixed())
        vols = ql.BlackVolTermStructureHandle(flat), ql.LocalVolTermStructureHandle(surface)
        process = ql.GeneralizedBlackScholesProcess(self.spot, self.dividend, self.rate, *vols)
        return ql.FdBlackScholesVanillaEngine(
            process, 200, 400, 2, ql.FdmSchemeDesc.Douglas(), True
        )

    def stochastic_local(self, surface: Any) -> Any:
        """An engine for Heston with leverage. Its parameters are given, at no cost in time."""
        process = ql.HestonProcess(self.rate, self.dividend, self.spot, 0.12, 2.0, 0.07, 0.5, -0.5)
        heston = ql.HestonModel(process)
        mesh = (201, 101, 1000, 50, 3.0, 2, 0.1, 1e-4, 10_000)
        mesh += (1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5)
        scheme = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log
        settings = ql.HestonSLVFokkerPlanckFdmParams(*mesh, *scheme, ql.FdmSchemeDesc.Hundsdorfer())
        expiries = sorted({self.today + q.days for q in self.quotes})
        model = ql.HestonSLVFDMModel(surface, heston, expiries[-1], settings, False, expiries)
        leverage = model.leverageFunction()
        return ql.FdHestonVanillaEngine(
            heston, 50, 150, 30, 1, ql.FdmSchemeDesc.Hundsdorfer(), leverage
        )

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
