"""Calibration: Heston beside QuantLib, the command's wait, and the cost of more quotes."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import QuantLib as ql

import rsjax as rs
from benchmarks.harness import Row, command, measure, race

DAX = Path(__file__).resolve().parents[2] / "shared" / "market" / "dax_2002-07-05.csv"
LIBRARIES = "import jax, equinox, optax, pandas, scipy.special, matplotlib.figure, jinja2, typer"
HESTON = rs.Model(rs.Heston(v0=0.19, kappa=8.0, theta=0.07, xi=1.5, rho=-0.5), rate=0.03)


def surface() -> tuple[rs.Chain, str]:
    """Where the DAX file is absent, a synthetic surface of the same size takes its place."""
    if DAX.exists():
        return rs.read_chain(DAX), "the DAX surface"
    return rs.synthetic_chain(HESTON, noise=0.01), "a synthetic surface"


def run() -> list[Row]:
    chain, label = surface()
    return [*beside_quantlib(chain, label), repeated_command(chain, label), more_quotes()]


def quantlib_market(chain: rs.Chain) -> tuple:
    """The quotes with their days to expiry, and handles of the spot, the rate and the dividend."""
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    quotes = chain.quotes.assign(days=(365 * chain.quotes["maturity"]).round().astype(int))
    knots = quotes.drop_duplicates("days")
    dates = [today, *(today + int(days) for days in knots["days"])]
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors], count))
        for factors in (knots["discount"], knots["discount"] * knots["forward"] / chain.spot)
    )
    return quotes, ql.QuoteHandle(ql.SimpleQuote(chain.spot)), rate, dividend


class QuantLibFit:
    """Heston on a chain, set up as in QuantLib's own test of the DAX surface."""

    def __init__(self, chain: rs.Chain) -> None:
        quotes, spot, *curves = quantlib_market(chain)
        self.market = *curves, spot
        self.vols = [ql.SimpleQuote(vol) for vol in quotes["implied_vol"]]
        self.helpers = [
            ql.HestonModelHelper(
                ql.Period(quote.days, ql.Days),
                ql.NullCalendar(),
                chain.spot,
                quote.strike,
                ql.QuoteHandle(vol),
                *curves,
                ql.BlackCalibrationHelper.ImpliedVolError,
            )
            for quote, vol in zip(quotes.itertuples(), self.vols, strict=True)
        ]

    def fit(self, start: tuple[float, ...] = (0.1, 1.0, 0.1, 0.5, -0.5)) -> ql.HestonModel:
        model = ql.HestonModel(ql.HestonProcess(*self.market, *start))
        engine = ql.AnalyticHestonEngine(model, 64)
        for helper in self.helpers:
            helper.setPricingEngine(engine)
        stop = ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
        model.calibrate(self.helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), stop)
        return model

    def error(self) -> float:
        self.fit()
        return float(np.sqrt(np.mean([(100 * h.calibrationError()) ** 2 for h in self.helpers])))


def beside_quantlib(chain: rs.Chain, label: str) -> list[Row]:
    whole, bare, theirs = race(
        lambda: rs.calibrate(chain, "heston").rmse_vol,
        lambda: rs.calibrate(chain, "heston", starts=1, holdout=0).rmse_vol,
        QuantLibFit(chain).error,
        budget=8,
    )
    return [
        Row(
            work,
            ours,
            "QuantLib Levenberg-Marquardt",
            theirs,
            target=10,
            error=ours.result,
            their_error=theirs.result,
            holds=ours.result <= 1.001 * theirs.result,
            note="errors are of the fit, in volatility points",
        )
        for work, ours in (
            (f"Heston calibration to {label}, with 3 starts and a fit without some quotes", whole),
            ("The same with one start and no second fit, like QuantLib's", bare),
        )
    ]


def repeated_command(chain: rs.Chain, label: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        chain.quotes.to_csv(file := Path(folder, "chain.csv"), index=False)
        fitting = "calibrate", file, "--model", "heston", "--out", Path(folder, "fit")
        ours = measure(lambda: command(Path(folder), *fitting)[1])
    imports = measure(lambda: subprocess.check_call([sys.executable, "-c", LIBRARIES]))
    work = f"A repeated `rsjax calibrate` of Heston on {label}, with its report"
    return Row(work, ours, "importing its libraries", imports, target=1 / 4)


def more_quotes() -> Row:
    def chain(strikes: int) -> rs.Chain:
        maturity = np.geomspace(0.05, 3, 25)[:, None]
        strike = 100 * np.exp(0.3 * np.sqrt(maturity) * np.linspace(-2, 1.5, strikes))
        forward, discount = 100 * np.exp(0.03 * maturity), np.exp(-0.03 * maturity)
        prices = rs.price(HESTON, rs.European(strike, maturity), 100.0)
        vol = rs.implied_vol(prices, forward, strike, maturity, discount)
        vol += 0.003 * np.random.default_rng(0).standard_normal(vol.shape)
        names = "maturity", "strike", "implied_vol", "forward", "discount"
        columns = np.broadcast_arrays(maturity, strike, vol, forward, discount)
        table = {name: column.ravel() for name, column in zip(names, columns, strict=True)}
        return rs.read_chain(pd.DataFrame(table), spot=100.0)

    few, many = chain(40), chain(400)
    small = measure(lambda: rs.calibrate(few, "heston").rmse_vol)
    large = measure(lambda: rs.calibrate(many, "heston").rmse_vol)
    return Row(
        "Heston calibration to 10,000 quotes",
        large,
        "our own time for 1,000",
        small,
        target=1 / 10,
        holds=abs(large.result - 0.3) < 0.02,
    )
