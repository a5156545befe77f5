import threading

import jax
import jax.numpy as jnp
import pytest

from rsjax.execution import hardware, threads


@pytest.fixture(autouse=True)
def _four_cores(monkeypatch):
    monkeypatch.setattr(hardware, "cores", lambda: 4)


def test_results_keep_their_order_and_the_callers_precision():
    second_is_done = threading.Event()

    def work(index):
        assert second_is_done.wait(60) if index == 0 else second_is_done.set() is None
        return index, jnp.result_type(float).name

    with jax.enable_x64(False):
        assert list(threads.mapped(work, range(2))) == [(0, "float32"), (1, "float32")]


def test_a_failure_reaches_the_caller_unless_the_work_only_compiles_ahead():
    with pytest.raises(ZeroDivisionError):
        list(threads.mapped(lambda x: 1 / x, [1, 0]))
    calls = []
    with threads.precompile(lambda: calls.append(1) or 1 / 0):
        pass
    assert calls == [1]


@pytest.mark.parametrize("has_streams", [True, False])
def test_each_brief_program_has_its_own_result_with_streams_or_without(monkeypatch, has_streams):
    assert threads._stream is not None
    if not has_streams:
        monkeypatch.setattr(threads, "_stream", None)
    found = threads.programs(jax.jit(jnp.square), [2.0, 3.0, 5.0], are_brief=True)
    assert list(found) == [4, 9, 25]
