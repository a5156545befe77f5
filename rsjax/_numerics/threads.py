"""Independent work on several threads. XLA and BLAS both let go of Python's lock."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import TypeVar

import jax

from rsjax._numerics import hardware

T = TypeVar("T")
Result = TypeVar("Result")

# Tracing holds Python's lock, so more would only add their memory.
_MOST_THREADS = 4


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

    @_in_this_precision
    def serve(queue: deque[T]) -> None:
        while not stop.is_set():
            try:
                item = queue.popleft()
            except IndexError:
                return
            work(item)

    turns = [deque(queue) for queue in queues] * threads
    with ThreadPoolExecutor(threads) as pool:
        try:
            for future in as_completed([pool.submit(serve, queue) for queue in turns]):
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
        yield from pool.map(_in_this_precision(function), *items)


@contextmanager
def meanwhile(work: Callable[[], object] | None) -> Iterator[None]:
    """Compile ahead: do any `work` beside the block, if there is a second core.

    Its result and its failures are dropped, since the call that it anticipates gives both again.
    """
    with ThreadPoolExecutor(1) as pool:
        if work is not None and hardware.cores() > 1:
            pool.submit(_in_this_precision(work))
        yield


def _in_this_precision(function: Callable[..., Result]) -> Callable[..., Result]:
    """JAX keeps a setting made by `with` for each thread."""
    is_double = jax.config.values["jax_enable_x64"]

    def call(*arguments: object) -> Result:
        with jax.enable_x64(is_double):
            return function(*arguments)

    return call
