"""Each main job on the GPU and on this machine's CPU, in 64 and in 32 bits.

Four processes compile side by side, and then take turns to be timed. Every result must agree with
the CPU's in 64 bits. With no GPU, its forms of the small jobs run on the CPU, to check them alone.
"""

import multiprocessing
import os
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.harness import Row, Timing
from benchmarks.jobs import JOBS
from rsjax.execution import chunks, hardware

Case = tuple[int, str]
"""A job's place, and the name of its size."""

# A call that takes longer than this, in seconds, is timed once.
_BRIEF, _REPEATS = 0.3, 5


def run() -> Iterator[Row]:
    has_card = jax.default_backend() == "gpu"
    cases = [(i, x) for i, job in enumerate(JOBS) for x in list(job.sizes)[: 1 + has_card]]
    sides = [(side, bits) for bits in (64, 32) for side in ("cpu", "card")]
    with ExitStack() as stack:
        workers = {
            (side, bits): stack.enter_context(_worker(side == "card" and has_card, bits))
            for side, bits in sides
        }
        stand_in = {key: key[0] == "card" and not has_card for key in sides}
        pending = {key: x.submit(_compiled, cases, stand_in[key]) for key, x in workers.items()}
        firsts = {key: x.result() for key, x in pending.items()}
        for case in cases:
            found = {
                key: x.submit(_timed, case, firsts[key][case], stand_in[key]).result()
                for key, x in workers.items()
            }
            yield from (_row(case, bits, found, has_card) for bits in (64, 32))


def _row(case: Case, bits: int, found: dict[Any, Timing | str], has_card: bool) -> Row:
    job, work = JOBS[case[0]], f"{JOBS[case[0]].name}, {case[1]}, {bits} bits"
    card, cpu, reference = found["card", bits], found["cpu", bits], found["cpu", 64]
    if isinstance(card, str) or isinstance(cpu, str) or isinstance(reference, str):
        return Row(
            work, holds=False, note=next(x for x in (card, cpu, reference) if isinstance(x, str))
        )
    size = np.abs(reference.result).max()
    error, theirs = (float(np.abs(x.result - reference.result).max() / size) for x in (card, cpu))
    holds = error <= job.tolerances[bits == 32] and theirs <= job.tolerances[1]
    if has_card:
        return Row(work, card, "the CPU", cpu, error=error, their_error=theirs, holds=holds)
    note = "no GPU: this error is that of its forms, run on the CPU"
    return Row(work, None, "the CPU", cpu, error=error, their_error=theirs, holds=holds, note=note)


def _worker(on_card: bool, bits: int) -> ProcessPoolExecutor:
    settings = {"JAX_ENABLE_X64": str(int(bits == 64)), "XLA_PYTHON_CLIENT_MEM_FRACTION": "0.4"}
    with mock.patch.dict(os.environ, settings | ({} if on_card else {"JAX_PLATFORMS": "cpu"})):
        worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        worker.submit(int).result()  # It starts now, with these settings.
    return worker


def _compiled(cases: list[Case], is_stand_in: bool) -> dict[Case, Timing | str]:
    warnings.simplefilter("ignore")  # Accuracy is judged by the results.
    if is_stand_in:
        chunks.MOST_FUSED = 1
    with ThreadPoolExecutor(max(hardware.cores() // 4, 1)) as pool:
        return dict(zip(cases, pool.map(lambda x: _once(x, is_stand_in), cases), strict=True))


def _timed(case: Case, first: Timing | str, is_stand_in: bool) -> Timing | str:
    if isinstance(first, str) or is_stand_in:
        return first
    calls = [_once(case, False)]
    if isinstance(calls[0], Timing) and calls[0].seconds < _BRIEF:
        calls += [_once(case, False) for _ in range(_REPEATS - 1)]
    if failures := [x for x in calls if isinstance(x, str)]:
        return failures[0]
    seconds = float(np.median([x.seconds for x in calls if isinstance(x, Timing)]))
    return Timing(first.result, seconds, max(first.seconds - seconds, 0))


def _once(case: Case, is_stand_in: bool) -> Timing | str:
    """A failure is told in its row, so that one run on a card shows them all."""
    job, start = JOBS[case[0]], time.perf_counter()
    try:
        with hardware.as_accelerator(is_stand_in):
            result = np.asarray(job.work(job.sizes[case[1]]), float)
    except Exception as error:
        return f"{type(error).__name__}: {str(error).splitlines()[0][:200]}"
    return Timing(result, time.perf_counter() - start, 0.0)
