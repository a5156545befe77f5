"""The model, its parts and its file."""

from rsjax.models.curves import Curves
from rsjax.models.diffusion import Diffusion
from rsjax.models.diffusions import BlackScholes, Heston
from rsjax.models.dividends import CashDividends
from rsjax.models.jumps import KouJumps, MertonJumps
from rsjax.models.leverage import Leverage
from rsjax.models.levy import Levy
from rsjax.models.model import Model
from rsjax.models.part import parameter
from rsjax.models.processes import CIR, HullWhite
from rsjax.models.rough_heston import RoughHeston
from rsjax.models.subordinated import NormalInverseGaussian, VarianceGamma

__all__ = [
    "CIR",
    "BlackScholes",
    "CashDividends",
    "Curves",
    "Diffusion",
    "Heston",
    "HullWhite",
    "KouJumps",
    "Leverage",
    "Levy",
    "MertonJumps",
    "Model",
    "NormalInverseGaussian",
    "RoughHeston",
    "VarianceGamma",
    "parameter",
]
