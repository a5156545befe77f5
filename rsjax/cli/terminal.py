"""Notes and progress, on standard error. Standard output is for results alone."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator
from typing import Protocol

SECONDS_BETWEEN_LINES = 5.0


class Update(Protocol):
    """Tells a progress bar how much is done and, if that has changed, what is being done."""

    def __call__(self, done: float, total: float, description: str | None = None) -> None: ...


def note(text: str, label: str = "note") -> None:
    """Tell the user something. Control characters, as from a file, do not reach the terminal."""
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    print(f"{label}: {shown}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(description: str) -> Iterator[Update]:
    """A bar that vanishes when the work ends. A log gets a plain line now and then instead."""
    with (_bar if sys.stderr.isatty() else _lines)(description) as update:
        yield update


@contextlib.contextmanager
def _bar(title: str) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)

        def update(done: float, total: float, description: str | None = None) -> None:
            bar.update(task, completed=done, total=total, description=description)

        yield update


@contextlib.contextmanager
def _lines(title: str) -> Iterator[Update]:
    last = time.monotonic()

    def update(done: float, total: float, description: str | None = None) -> None:
        nonlocal last, title
        title = description or title
        if total > 0 and time.monotonic() - last >= SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            note(f"{title}, {math.floor(100 * done / total)}%", "progress")

    yield update
