"""Option pricing and calibration for regime-switching markets, in JAX."""

import os

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"


class AccuracyWarning(UserWarning):
    pass
