import json
import os
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.calibration.results import response
from rsjax.calibration.search import devices
from rsjax.execution import dealing, hardware
from tests.cases import CASES, MODELS, market_greeks


def start(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.device_job", *arguments],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def finish(*jobs):
    try:
        outputs = [job.communicate(timeout=600)[0] for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    assert [job.returncode for job in jobs] == [0] * len(jobs)
    return [json.loads(re.search(r"^\{.*\}$", output, re.MULTILINE)[0]) for output in outputs]


@pytest.fixture(scope="module")
def one_device():
    return finish(start("sharded"))[0]


def assert_same(result, expected):
    np.testing.assert_allclose(result["paths"], expected["paths"], rtol=1e-12)
    np.testing.assert_allclose(result["as accelerators"], expected["as accelerators"], rtol=1e-9)
    np.testing.assert_allclose(result["greeks"], expected["greeks"], rtol=1e-7)
    np.testing.assert_allclose(result["simulated"], expected["simulated"], rtol=1e-9)
    assert set(result["rows held"]) == {3000 // result["devices"]}
    np.testing.assert_allclose(result["fit"], expected["fit"], rtol=1e-9)
    np.testing.assert_allclose(result["panel"], expected["panel"], rtol=1e-9)


@pytest.mark.slow
def test_four_devices_give_the_result_of_one(one_device):
    (result,) = finish(start("sharded", JAX_NUM_CPU_DEVICES="4"))
    assert (one_device["devices"], result["devices"]) == (1, 4)
    assert_same(result, one_device)


def on_two_processes(job, **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return finish(*(start(job, address, str(rank), **environment) for rank in range(2)))


@pytest.mark.slow
def test_two_processes_give_the_result_of_one(one_device):
    for result in on_two_processes("sharded"):
        assert result["devices"] == 2
        assert_same(result, one_device)


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_a_long_run_on_twelve_devices_does_not_abort(processes):
    """One device has no paths at all, and XLA's patience is cut from 40 s to 2."""
    limits = (
        f"--xla_cpu_collective_call_{x}_timeout_seconds=2" for x in ("warn_stuck", "terminate")
    )
    environment = {"JAX_NUM_CPU_DEVICES": str(12 // processes), "XLA_FLAGS": " ".join(limits)}
    if processes == 1:
        results = finish(start("long", **environment))
    else:
        results = on_two_processes("long", **environment)
    model = rs.Model(rs.Heston(0.03, 3.0, 0.05, 1.0, -0.75))
    for result in results:
        assert result["devices"] == 12
        assert (
            abs(result["price"] - rs.price(model, rs.European(100, 1), 100)) < 4 * result["error"]
        )


@pytest.mark.slow
def test_single_precision_is_accurate_and_honest():
    for name, result in finish(start("single", JAX_ENABLE_X64="0"))[0].items():
        miss, error = np.array(result["miss"]), np.array(result["error"])
        assert result["dtype"] == "float32"
        if name.startswith("Fourier"):
            assert np.all(miss <= error) and error.max() <= 2e-5 * 100, name
        else:
            assert np.all(miss <= 4 * error + 1e-4 * 100) and error.max() < 0.05, name


def assert_lowers_for_cuda(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search("callback|infeed|outfeed|is_host_transfer|lapack", text)
    return text


def test_the_check_would_catch_a_host_callback():
    with pytest.raises((AssertionError, ValueError)):
        assert_lowers_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(2))


DESK_MODEL = rs.Model(
    rs.BlackScholes([0.15, 0.35]),
    generator=[[-1, 1], [3, -3]],
    leverage=rs.Leverage([0.5, 1], [[1.2, 0.9], [1.1, 1.0]], spots=[80, 120]),
    cash_dividends=rs.CashDividends([0.3], [2.0]),
)


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, pytest.param(jax.grad, marks=pytest.mark.slow)],
    ids=["price", "gradient"],
)
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (MODELS["rs-hybrid"], rs.European([90, 100], 1.0)),
        (MODELS["rs-hybrid"], rs.Asian(100, 1.0, dates=4)),
        (MODELS["rs-switch-jumps"], rs.American(100, 1.0, "put")),
        (MODELS["rs-heston"], rs.American(100, 1.0, "put")),
        (DESK_MODEL, rs.European([90, 100], 1.0)),
    ],
    ids=["fourier", "monte-carlo", "grid", "two-factor-grid", "forward-equation"],
)
def test_pricing_lowers_for_cuda(as_on_a_gpu, transform, model, contract):
    assert_lowers_for_cuda(transform(lambda m: rs.price(m, contract, 100.0).sum()), model)


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (DESK_MODEL, rs.Autocallable(1, 4, 100, 1.0, 0.02, 0.8, 0.7, memory=True)),
        (DESK_MODEL, rs.American(100, 1.0, "put")),
        (
            rs.Model(rs.BlackScholes(0.1), jumps=rs.VarianceGamma(0.12, 0.2, -0.14)),
            rs.DoubleBarrier(100, 1.0, "call", 80, 120, "out", rebate=1.0),
        ),
    ],
    ids=["note", "american", "levy-barrier"],
)
def test_greeks_by_paths_lower_for_cuda_without_tf32(as_on_a_gpu, model, contract):
    method = rs.MonteCarlo(steps=10, controls=False)
    text = assert_lowers_for_cuda(lambda m: market_greeks(m, contract, 100.0, method), model)
    products = [x for x in text.splitlines() if "dot_general" in x and "xf64>" in x]
    assert products and not [x for x in products if "HIGHEST" not in x]


@pytest.mark.slow
def test_calibration_lowers_for_cuda(as_on_a_gpu, monkeypatch):
    class Lowered(Exception):
        pass

    def lower_instead(family, descents, most_tiles, **_):
        program = partial(dealing.program, devices.solve, family)
        assert_lowers_for_cuda(program, dealing.Packed.of(devices.stack(descents, most_tiles)))
        raise Lowered

    chain = rs.synthetic_chain()
    monkeypatch.setattr(devices, "run", lower_instead)
    with pytest.raises(Lowered):
        rs.calibrate(chain, "rs-bates")


@pytest.mark.slow
@pytest.mark.parametrize("leverage", ["time", "local"])
def test_risk_through_leverage_lowers_for_cuda(leverage):
    fit = rs.calibrate(rs.synthetic_chain(), "black-scholes", leverage=leverage, holdout=0)
    found = fit._response
    with hardware.as_accelerator():
        assert_lowers_for_cuda(
            response._hessian_product, found.stages, found.base, found.at, found.at
        )


def test_the_gpu_form_of_fourier_gives_the_reference_price(as_on_a_gpu):
    case = CASES["crash-surface"]
    found = rs.price(case.model, case.contract, case.spot)
    np.testing.assert_allclose(found, case.value, rtol=0, atol=case.tolerance)
