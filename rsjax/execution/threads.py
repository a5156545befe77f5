"""Independent work on several threads. XLA and BLAS both let go of Python's lock."""

import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from rsjax.execution import hardware, tracing

T = TypeVar("T")
Result = TypeVar("Result")

# Tracing holds Python's lock, so more would only add their memory.
_MOST_THREADS = 4
# JAX does not promise to keep this. Without it the results are the same, only slower.
try:
    from jaxlib.xla_client import execution_stream_id as _stream
except ImportError:
    _stream = None  # type: ignore[assignment]


def for_programs() -> int:
    """How many threads may run JAX's programs. Several devices must meet theirs in one order."""
    return min(hardware.cores(), _MOST_THREADS) if jax.device_count() == 1 else 1


def side_by_side(work: Callable[[T], None], queues: Sequence[Sequence[T]]) -> None:
    """`work` on every item. The first failure stops the rest.

    A thread keeps to one queue, whose first item may compile what the others need. Only when all
    are taken does it help with another's.
    """
    if for_programs() < 2 or sum(map(len, queues)) < 2:
        for queue in queues:
            for item in queue:
                work(item)
        return
    # One more than the cores, since two that trace at once keep only one busy.
    threads, stop = for_programs() + 1, threading.Event()

    @_with_these_settings
    def serve(queue: deque[T]) -> None:
        while not stop.is_set():
            try:
                item = queue.popleft()
            except IndexError:
                return
            work(item)

    rounds = [deque(queue) for queue in queues] * threads
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in as_completed([pool.submit(serve, queue) for queue in rounds]):
                future.result()
        finally:
            stop.set()


def mapped(function: Callable[..., Result], *items: Sequence) -> Iterator[Result]:
    """`map`, which runs ahead of whoever takes the results."""
    threads = min(len(items[0]), hardware.cores(), _MOST_THREADS)
    if threads < 2:
        yield from map(function, *items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(_with_these_settings(function), *items)


def of_programs(function: Callable[[T], Result], items: Sequence[T]) -> Iterator[Result]:
    """`mapped`, for a function that runs JAX's programs."""
    return (mapped if for_programs() > 1 else map)(function, items)


def programs(
    start: Callable[[T], Result], items: Sequence[T], *, are_brief: bool = False
) -> Iterator[Result]:
    """`map` for a function that starts a program, side by side where that helps.

    A CPU runs the programs of one stream in turn. Brief ones do not repay a thread, but a stream.
    """
    if not share_programs():
        return map(start, items)
    if not are_brief or _stream is None:
        return mapped(lambda item: jax.block_until_ready(start(item)), items)
    started = []
    for number, item in enumerate(items):
        with _stream(threading.get_ident() + number % _MOST_THREADS):
            started.append(start(item))
    return iter(started)


def share_programs() -> bool:
    """Whether programs run sooner side by side, as they do on a lone CPU device of many cores."""
    return hardware.is_cpu() and for_programs() > 1


@contextmanager
def precompile(work: Callable[[], object] | None) -> Iterator[None]:
    """Compile ahead: do any `work` beside the block, if there is a second core.

    Its result and its failures are dropped, since the call that it anticipates gives both again.
    """
    with ThreadPoolExecutor(1) as pool:
        if work is not None and hardware.cores() > 1:
            pool.submit(_with_these_settings(work))
        yield


def in_stages(first: Callable[..., T], second: Callable[..., Result], own: T, *rest: Any) -> Result:
    """`second(first(own, *rest), *rest)`, for two programs that compile side by side when new.

    `second` is compiled by a call on zeros, which must be quick to run.
    """
    leaves, tree = jax.tree.flatten((own, rest))
    if next(_calls(second, tree, *[getattr(leaf, "shape", ()) for leaf in leaves])):
        return second(first(own, *rest), *rest)
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(first, own, *rest))
    with precompile(lambda: second(zeros, *rest)):
        own = first(own, *rest)
    return second(own, *rest)


@functools.lru_cache(maxsize=1024)
def _calls(*signature: Any) -> Iterator[int]:
    """A count of those alike. It is only a hint: JAX keeps the programs."""
    return itertools.count()


def _with_these_settings(function: Callable[..., Result]) -> Callable[..., Result]:
    """JAX keeps a setting made by `with` for each thread."""
    is_double, is_forward = jax.config.values["jax_enable_x64"], tracing.is_forward_only()
    device, is_wide = jax.config.values["jax_default_device"], hardware.is_as_accelerator()

    def call(*arguments: object) -> Result:
        with (
            jax.enable_x64(is_double),
            jax.default_device(device),
            tracing.forward_only(is_forward),
            hardware.as_accelerator(is_wide),
        ):
            return function(*arguments)

    return call
