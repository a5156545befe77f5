"""Fitting models to option quotes."""

from rsjax.calibration.batch import calibrate_batch
from rsjax.calibration.comparison import ModelComparison, compare_models
from rsjax.calibration.fit import calibrate
from rsjax.calibration.loss import calibration_loss
from rsjax.calibration.panel.comparison import PanelComparison, compare_panels
from rsjax.calibration.panel.fit import calibrate_panel
from rsjax.calibration.panel.result import PanelFit
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.saving import load_fit, save_fit
from rsjax.calibration.synthetic import synthetic_chain, synthetic_chains
from rsjax.calibration.unconstrained import sampleable, trainable

__all__ = [
    "Calibration",
    "ModelComparison",
    "PanelComparison",
    "PanelFit",
    "calibrate",
    "calibrate_batch",
    "calibrate_panel",
    "calibration_loss",
    "compare_models",
    "compare_panels",
    "load_fit",
    "sampleable",
    "save_fit",
    "synthetic_chain",
    "synthetic_chains",
    "trainable",
]
