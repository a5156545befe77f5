import itertools
import math
import os
from pathlib import Path

import jax
import pytest

from rsjax.execution import chunks, compiling, hardware

TESTS = Path(__file__).resolve().parent
SHARED = TESTS.parents[1] / "shared"
# The tests whose programs run for longer than they compile. With the slow tests, all are optimised.
# They run in this order, the longest first, and ahead of the rest.
OPTIMISED = (
    "test_examples",
    "methods/grid/",
    "calibration/",
    "book/",
    "hedging/",
    "cli/",
    "methods/monte_carlo/",
    "estimation/",
    "test_docstrings",
    "methods/fourier/test_rough_laws",
    "methods/forward/",
    "report/",
)
# The longest of the rest come next, so that no worker is left alone at the end.
ORDER = (*OPTIMISED, "methods/fourier/", "methods/", "models/", "pricing/", "transform/", "")
SHARDS = 16
# Each loaded program holds memory maps, of which Linux allows a process 65,530.
MAPS, MOST_MAPS = Path("/proc/self/maps"), 40_000


@pytest.fixture(scope="session")
def shared():
    """The folder of market files beside the checkout, which belong to others."""
    if not (SHARED / "market").is_dir():
        pytest.skip("the real market files are not beside this checkout, in ../shared")
    return SHARED


def pytest_addoption(parser):
    parser.addoption(
        "--shard",
        type=int,
        choices=range(SHARDS),
        metavar="N",
        help=f"run only this part of the chosen tests, from 0 to {SHARDS - 1}",
    )


def pytest_configure(config):
    """Compiling is most of the time, so workers and later runs share their programs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def name_of(node):
    return node.path.relative_to(TESTS).as_posix()


def shards(items):
    """Each file's tests are dealt in runs, since neighbours tend to share their programs."""
    dealt = [[] for _ in range(SHARDS)]
    turns = itertools.cycle(dealt)
    for _, tests in itertools.groupby(items, name_of):
        tests = list(tests)
        runs = min(math.ceil(len(tests) / 3), SHARDS)
        for run in range(runs):
            next(turns).extend(tests[run * len(tests) // runs : (run + 1) * len(tests) // runs])
    return dealt


@pytest.hookimpl(trylast=True)  # After `-m` has chosen.
def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: [name_of(item).startswith(x) for x in ORDER].index(True))
    if config.option.shard is not None:
        dealt = shards(items)
        items[:] = dealt.pop(config.option.shard)
        config.hook.pytest_deselected(items=list(itertools.chain(*dealt)))


def pytest_runtest_makereport(call):
    """Programs stay loaded for later tests, as long as there is room. A brief test loads few."""
    if call.duration > 0.2 and MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()


@pytest.fixture(scope="module", autouse=True)
def _optimisation(request):
    """Unoptimised programs compile in two thirds of the time, and run five times slower."""
    is_quick = request.config.option.markexpr == "not slow"
    is_small = is_quick and not name_of(request.node).startswith(OPTIMISED)
    jax.config.update("jax_disable_most_optimizations", is_small)
    with pytest.MonkeyPatch.context() as patch:
        if is_small:
            patch.setitem(compiling.OPTIONS, "xla_backend_optimization_level", 0)
        yield


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Kernels in the forms and sizes that they take off the CPU."""
    monkeypatch.setattr(chunks, "MOST_FUSED", 1)
    with hardware.as_accelerator():
        yield


def events(name):
    """A list that grows with every program that goes through this stage of JAX's."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith(name):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert seen, f"JAX no longer reports {name}"
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def compilations():
    yield from events("jaxpr_to_mlir_module_duration")


@pytest.fixture
def traces():
    yield from events("jaxpr_trace_duration")
