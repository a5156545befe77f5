"""The forms that an accelerator takes give the CPU's numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsjax as rs
from rsjax._numerics.tridiagonal import Tridiagonal
from rsjax.execution import batching, chunks, hardware
from rsjax.execution.chunks import Chunk
from rsjax.methods.monte_carlo.run import lanes_for
from tests.cases import MODELS

HESTON = rs.Model(rs.Heston(0.03, 3.0, 0.05, 1.0, -0.75), rate=0.03)
MERTON, PATHS = MODELS["rs-switch-jumps"], rs.MonteCarlo(3000, 10)
PUTS, ASIAN = rs.American([95, 105], [0.5, 1.0], "put"), rs.Asian(100, 1.0, dates=3)
SMALL = rs.Grid(nodes=64, steps=16, variance_nodes=12)


@pytest.mark.parametrize("count", [0, 1, 4, 7])
def test_a_chunk_takes_no_step_past_the_end(as_on_a_gpu, count):
    assert (
        Chunk(4, 2).fori_loop(0, jnp.array(count), lambda i, x: 2 * x + i, 1)
        == 2 ** (count + 1) - count - 1
    )


def test_batches_of_jobs_keep_their_order(as_on_a_gpu):
    assert batching.each(lambda x: 2 * x, jnp.arange(7), most=3).tolist() == list(range(0, 14, 2))


def test_every_line_is_a_system_with_one_right_side_also_under_vmap(as_on_a_gpu):
    random = np.random.default_rng(0)
    below, above = (
        np.pad(random.random((3, 7)), ((0, 0), (1, 0))),
        np.pad(random.random((3, 7)), ((0, 0), (0, 1))),
    )
    matrix, right = Tridiagonal(below, 3 + below, above), random.random((5, 3, 8))
    np.testing.assert_allclose(matrix(jax.vmap(matrix.solve)(right)), right)
    assert "f64[5,3,8,1] = tridiagonal_solve" in str(jax.make_jaxpr(jax.vmap(matrix.solve))(right))
    pulled = jax.grad(lambda x: (matrix.solve(x) * right[1]).sum())(right[0])
    np.testing.assert_allclose(matrix.transposed()(pulled), right[1])


def test_paths_at_once_follow_the_run_the_memory_and_the_devices(as_on_a_gpu, monkeypatch):
    def at_once(paths, memory, devices):
        monkeypatch.setattr(hardware, "memory", lambda: memory)
        monkeypatch.setattr("rsjax.execution.devices.count", lambda: devices)
        return 32 * lanes_for(paths)

    assert at_once(1000, 64e9, 1) == 1024 and at_once(10**9, 64e9, 1) == 2**20
    assert at_once(10**9, 8e9, 1) == 2**17 and at_once(10**9, 64e9, 4) == 2**22


def fitted(name, **options):
    return rs.calibrate(rs.synthetic_chain(), name, **options).quotes["model_vol"].to_numpy()


def by_theta(contract, method=None):
    return jax.grad(lambda m: rs.price(m, contract, 100.0, method).sum())(
        MODELS["rs-heston"]
    ).diffusion.theta


slow = pytest.mark.slow
JOBS = {
    "paths": (lambda: rs.estimate(HESTON, rs.European(100, 1.0), 100.0, PATHS), 1e-5),
    "grid": (lambda: rs.estimate(MERTON, PUTS, 100.0, SMALL).price, 1e-7),
    "slow-two-factors": (lambda: rs.estimate(HESTON, PUTS, 100.0, SMALL).price, 1e-9),
    "slow-grid-greeks": (lambda: rs.greeks(MERTON, PUTS, 100.0, SMALL)[:5], 1e-3),
    "slow-ordered-gradient": (lambda: by_theta(rs.European([90, 110], 2.0)), 1e-9),
    "slow-three-regimes": (
        lambda: rs.price(MODELS["rs-three-regimes"], rs.European(100, 1.0), 100.0),
        1e-9,
    ),
    "slow-events": (lambda: rs.estimate(MODELS["rs-hybrid"], ASIAN, 100.0, PATHS), 1e-5),
    "slow-differences": (lambda: rs.greeks(HESTON, ASIAN, 100.0, PATHS)[:5], 1e-5),
    "slow-sweep": (
        lambda: jax.grad(lambda m: rs.price(m, ASIAN, 100.0, PATHS))(MERTON).generator,
        1e-7,
    ),
    "slow-exercise": (lambda: rs.price(HESTON, rs.American(100, 1.0, "put"), 100.0, PATHS), 1e-3),
    "slow-fit": (lambda: fitted("heston"), 1e-4),
    "slow-leverage": (lambda: fitted("black-scholes", leverage="local"), 1e-4),
    "slow-leverage-in-time": (lambda: fitted("black-scholes", leverage="time"), 1e-4),
}


@pytest.mark.filterwarnings("ignore::rsjax.AccuracyWarning")
@pytest.mark.parametrize("name", [pytest.param(x, marks=slow if "slow" in x else ()) for x in JOBS])
def test_a_job_gives_the_same_in_both_forms(name, monkeypatch):
    job, tolerance = JOBS[name]
    monkeypatch.setattr(chunks, "MOST_FUSED", 1)
    with hardware.as_accelerator():
        wide = job()
    np.testing.assert_allclose(wide, job(), rtol=tolerance)
