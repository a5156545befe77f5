import os
from pathlib import Path

import jax
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of market files beside the checkout, which belong to others."""
    if not (SHARED / "market").is_dir():
        pytest.skip("the real market files are not beside this checkout, in ../shared")
    return SHARED


def pytest_configure(config):
    """Compiling is most of the time, so workers and later runs share their programs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def _release_programs():
    """Each loaded program holds memory maps, of which Linux allows a process only so many."""
    yield
    jax.clear_caches()
