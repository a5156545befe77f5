"""Fitting models to option quotes."""

from rsjax.calibration.batch import calibrate_batch
from rsjax.calibration.comparison import ModelComparison, compare_models
from rsjax.calibration.fit import calibrate
from rsjax.calibration.loss import calibration_loss
from rsjax.calibration.results.folder import load_fit, save_fit
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.synthetic import synthetic_chain, synthetic_chains
from rsjax.calibration.unconstrained import trainable

__all__ = [
    "Calibration",
    "ModelComparison",
    "calibrate",
    "calibrate_batch",
    "calibration_loss",
    "compare_models",
    "load_fit",
    "save_fit",
    "synthetic_chain",
    "synthetic_chains",
    "trainable",
]
