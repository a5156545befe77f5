import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from rsjax.execution import hardware

SHARED = Path(__file__).resolve().parents[2] / "shared"
# The tests whose programs run for longer than they compile. With the slow tests, all are optimised.
OPTIMISED = (
    "book/",
    "calibration/",
    "cli/",
    "estimation/",
    "methods/forward/",
    "methods/grid/",
    "methods/monte_carlo/",
    "report/",
    "test_examples",
)


@pytest.fixture(scope="session")
def shared():
    """The folder of market files beside the checkout, which belong to others."""
    if not (SHARED / "market").is_dir():
        pytest.skip("the real market files are not beside this checkout, in ../shared")
    return SHARED


def pytest_configure(config):
    """Compiling is most of the time, so workers and later runs share their programs."""
    if "XLA_FLAGS" not in os.environ:
        # The tests' own `jit`s get the quick emitters too. XLA aborts on a flag that it lacks.
        flags = {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"}
        trial = [sys.executable, "-c", "import jax; jax.devices()"]
        if not subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode:
            os.environ.update(flags)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def _programs(request):
    """Unoptimised programs compile three times faster and run five times slower."""
    name = request.path.relative_to(Path(__file__).parent).as_posix()
    is_small = request.config.option.markexpr == "not slow" and not name.startswith(OPTIMISED)
    jax.config.update("jax_disable_most_optimizations", is_small)
    yield
    # Each loaded program holds memory maps, of which Linux allows a process only so many.
    jax.clear_caches()


@pytest.fixture
def as_on_a_gpu():
    """Kernels in the forms and sizes that they take off the CPU."""
    with hardware.as_accelerator():
        yield


@pytest.fixture
def compilations():
    """A list that grows with every program that is lowered."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen, "JAX no longer reports its compilations by this name"
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
