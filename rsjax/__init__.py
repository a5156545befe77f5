"""Option pricing and calibration for regime-switching markets, in JAX."""

import importlib
import os
from typing import TYPE_CHECKING, Any

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from rsjax._core.checks import AccuracyWarning
from rsjax._core.version import __version__ as __version__
from rsjax.contracts import (
    American,
    Asian,
    Autocallable,
    Barrier,
    Bermudan,
    BondOption,
    CashFlows,
    Digital,
    DoubleBarrier,
    European,
    ForwardStart,
    Lookback,
    PathPayoff,
    Touch,
    VarianceSwap,
    ZeroCouponBond,
)
from rsjax.execution.cache import enable_cache
from rsjax.greeks.table import Greeks
from rsjax.implied.american import american_implied_vol
from rsjax.implied.black import black, implied_vol
from rsjax.methods import Estimate
from rsjax.methods.fft import FFT
from rsjax.methods.fixed_point import FixedPoint
from rsjax.methods.forward import ForwardEquation
from rsjax.methods.fourier import Fourier
from rsjax.methods.grid import Grid
from rsjax.methods.grid.boundary import ExerciseBoundary, exercise_boundary
from rsjax.methods.lattice import Lattice
from rsjax.methods.monte_carlo import MonteCarlo, Simulation, simulate
from rsjax.methods.occupation_time import OccupationTime
from rsjax.methods.saddlepoint import Saddlepoint
from rsjax.models import (
    CIR,
    BlackScholes,
    CashDividends,
    Curves,
    Heston,
    HullWhite,
    KouJumps,
    Leverage,
    Levy,
    MertonJumps,
    Model,
    NormalInverseGaussian,
    VarianceGamma,
    parameter,
)
from rsjax.models.file import load_model, save_model
from rsjax.pricing.distribution import density, moments, regime_probabilities
from rsjax.pricing.prices import estimate, price
from rsjax.pricing.redemption import Redemption, redemption
from rsjax.pricing.sensitivities import estimate_greeks, greeks
from rsjax.pricing.volatility import model_vol
from rsjax.transform.characteristic import characteristic_function

if TYPE_CHECKING:
    from rsjax import plot
    from rsjax.book.buckets import vega_buckets
    from rsjax.book.positions import Book
    from rsjax.book.quote_greeks import quote_greeks
    from rsjax.book.quote_risk import quote_risk
    from rsjax.book.read import read_book
    from rsjax.book.risk import BookRisk, book_risk
    from rsjax.book.scenarios import scenarios
    from rsjax.book.valuation import price_book
    from rsjax.calibration import (
        Calibration,
        ModelComparison,
        calibrate,
        calibrate_batch,
        calibration_loss,
        compare_models,
        load_fit,
        save_fit,
        synthetic_chain,
        trainable,
    )
    from rsjax.estimation import ReturnsComparison, ReturnsFit, compare_returns, fit_returns
    from rsjax.market.chain import Chain
    from rsjax.market.read import read_chain, read_chains
    from rsjax.report import write_report

# These need pandas, optax or matplotlib, so they load on first use.
_LAZY = {
    "Book": "rsjax.book.positions",
    "read_book": "rsjax.book.read",
    "scenarios": "rsjax.book.scenarios",
    "BookRisk": "rsjax.book.risk",
    "book_risk": "rsjax.book.risk",
    "price_book": "rsjax.book.valuation",
    "Calibration": "rsjax.calibration",
    "ModelComparison": "rsjax.calibration",
    "calibrate": "rsjax.calibration",
    "calibrate_batch": "rsjax.calibration",
    "compare_models": "rsjax.calibration",
    "calibration_loss": "rsjax.calibration",
    "load_fit": "rsjax.calibration",
    "save_fit": "rsjax.calibration",
    "synthetic_chain": "rsjax.calibration",
    "trainable": "rsjax.calibration",
    "quote_greeks": "rsjax.book.quote_greeks",
    "quote_risk": "rsjax.book.quote_risk",
    "vega_buckets": "rsjax.book.buckets",
    "write_report": "rsjax.report",
    "ReturnsComparison": "rsjax.estimation",
    "ReturnsFit": "rsjax.estimation",
    "compare_returns": "rsjax.estimation",
    "fit_returns": "rsjax.estimation",
    "Chain": "rsjax.market.chain",
    "read_chain": "rsjax.market.read",
    "read_chains": "rsjax.market.read",
}

__all__ = [
    "CIR",
    "FFT",
    "AccuracyWarning",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Bermudan",
    "BlackScholes",
    "BondOption",
    "Book",
    "BookRisk",
    "Calibration",
    "CashDividends",
    "CashFlows",
    "Chain",
    "Curves",
    "Digital",
    "DoubleBarrier",
    "Estimate",
    "European",
    "ExerciseBoundary",
    "FixedPoint",
    "ForwardEquation",
    "ForwardStart",
    "Fourier",
    "Greeks",
    "Grid",
    "Heston",
    "HullWhite",
    "KouJumps",
    "Lattice",
    "Leverage",
    "Levy",
    "Lookback",
    "MertonJumps",
    "Model",
    "ModelComparison",
    "MonteCarlo",
    "NormalInverseGaussian",
    "OccupationTime",
    "PathPayoff",
    "Redemption",
    "ReturnsComparison",
    "ReturnsFit",
    "Saddlepoint",
    "Simulation",
    "Touch",
    "VarianceGamma",
    "VarianceSwap",
    "ZeroCouponBond",
    "american_implied_vol",
    "black",
    "book_risk",
    "calibrate",
    "calibrate_batch",
    "calibration_loss",
    "characteristic_function",
    "compare_models",
    "compare_returns",
    "density",
    "enable_cache",
    "estimate",
    "estimate_greeks",
    "exercise_boundary",
    "fit_returns",
    "greeks",
    "implied_vol",
    "load_fit",
    "load_model",
    "model_vol",
    "moments",
    "parameter",
    "plot",
    "price",
    "price_book",
    "quote_greeks",
    "quote_risk",
    "read_book",
    "read_chain",
    "read_chains",
    "redemption",
    "regime_probabilities",
    "save_fit",
    "save_model",
    "scenarios",
    "simulate",
    "synthetic_chain",
    "trainable",
    "vega_buckets",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("rsjax.plot")
    if name not in _LAZY:
        raise AttributeError(f"module 'rsjax' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
