"""Option pricing and calibration for regime-switching markets, in JAX."""

import os

import jax
import lazy_loader

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

from rsjax._core.version import __version__ as __version__

# On first use, the package of the same name would be found in its place.
from rsjax.pricing.sensitivities import greeks as greeks

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
