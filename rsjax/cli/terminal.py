"""Notes and progress, on standard error. Standard output is for results alone."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from rsjax._core.progress import Progress

SECONDS_BETWEEN_LINES = 5.0


def note(text: str, label: str = "note") -> None:
    """Tell the user something. Control characters, as from a file, do not reach the terminal."""
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    print(f"{label}: {shown}\n", end="", file=sys.stderr, flush=True)


def print_chain(chain: object) -> None:
    """Say what was read, assumed and dropped."""
    print(repr(chain).removeprefix("Chain: "), file=sys.stderr)


def progress(title: str) -> contextlib.AbstractContextManager[Progress]:
    """A bar that vanishes when the work ends. A log gets a plain line now and then instead."""
    return _bar(title) if sys.stderr.isatty() else _lines(title)


@contextlib.contextmanager
def _bar(title: str) -> Iterator[Progress]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    errors = console.Console(stderr=True, soft_wrap=True)
    is_shared = sys.stdout.isatty()  # Then results are printed above the bar.
    with progress.Progress(
        *columns, console=errors, transient=True, redirect_stdout=is_shared
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda stage, share: bar.update(task, completed=share, total=1, description=stage)


@contextlib.contextmanager
def _lines(status: str) -> Iterator[Progress]:
    started, finished = time.monotonic(), threading.Event()

    def update(stage: str, share: float) -> None:
        nonlocal status
        status = f"{stage}, {math.floor(100 * share)}%"

    # A thread, since one compiled call can run for minutes without an update.
    def write() -> None:
        pause = SECONDS_BETWEEN_LINES
        while not finished.wait(pause):
            note(f"{status}, {time.monotonic() - started:.0f} s", "progress")
            pause = min(1.2 * pause, 60)

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield update
    finally:
        finished.set()
        writer.join()
