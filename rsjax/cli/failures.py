"""The one place where what goes wrong becomes a short message and an exit code."""

import contextlib
import io
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import jax

from rsjax._core.checks import AccuracyWarning
from rsjax.cli.terminal import note
from rsjax.execution import cache

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_SECONDS_OF_GRACE = 1.0
_ERASE_BAR_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def guarded(command: Callable[[], object]) -> int:
    """Run `command` and return its exit code. Only a fault in rsjax itself shows a traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # What goes to a file or a pipe is data, which must not depend on the code page.
            is_data = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = _show_warning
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
        note(_describe(error), "error")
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


def _describe(error: Exception) -> str:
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


def watch_for_interrupts() -> None:
    """Raise KeyboardInterrupt as usual, but end the process if the main thread can't.

    Python would notice Ctrl-C during a compiled call only when the call returns.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    noticed = threading.Event()

    def interrupt(*_: object) -> None:
        noticed.set()
        raise KeyboardInterrupt

    def wait() -> None:
        if bytes([signal.SIGINT]) not in iter(lambda: alarm.recv(1), b""):
            return
        # Files are written from Python, so none is half done while the main thread is stuck.
        if not noticed.wait(_SECONDS_OF_GRACE):
            # Past `sys.stderr`, which a progress bar takes over and would draw itself under.
            os.write(2, _ERASE_BAR_AND_SHOW_CURSOR * os.isatty(2) + b"error: interrupted\n")
            leave()

    # The interpreter writes each signal's number here at once, whatever the main thread is doing.
    alarm, trigger = socket.socketpair()
    trigger.setblocking(False)
    signal.set_wakeup_fd(trigger.detach(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=wait, daemon=True).start()


def leave() -> NoReturn:
    """End the process without waiting for the work that JAX has in hand."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(INTERRUPTED)
