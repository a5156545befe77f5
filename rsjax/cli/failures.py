"""The one place where what goes wrong becomes a short message and an exit code."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax

from rsjax._core.checks import AccuracyWarning
from rsjax.cli.terminal import note
from rsjax.execution import cache

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


def guarded(command: Callable[[], object]) -> int:
    """Run `command` and return its exit code. Only a fault in rsjax itself shows a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # What goes to a file or a pipe is data, which must not depend on the code page.
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", AccuracyWarning)
            # Each damaged entry must be seen to be mended, even where warnings are turned off.
            warnings.filterwarnings("always", cache.TROUBLE)
            code = _exit_code(command)
        sys.stdout.flush()
    except KeyboardInterrupt:
        code = INTERRUPTED
    except BrokenPipeError:
        _flush_or_abandon_output()
        return FAILED
    except (ValueError, OSError) as error:
        note(describe(error), "error")
        _flush_or_abandon_output()
        return BAD_INPUT
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        note("this needs more memory than there is; ask for less at a time", "error")
        return FAILED
    if code == INTERRUPTED:
        note("interrupted", "error")
    return code


def describe(error: Exception) -> str:
    """An error in a user's words: "quotes.csv: No such file or directory"."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _exit_code(command: Callable[[], object]) -> int:
    try:
        command()
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    text = " ".join(str(message).split())
    if not cache.mend(text):
        note(text, "warning")


def _flush_or_abandon_output() -> None:
    """Keep Python from failing once more when it flushes standard output on its way out."""
    try:
        sys.stdout.flush()
    except OSError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
