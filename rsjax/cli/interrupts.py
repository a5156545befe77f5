"""Ctrl-C during a compiled call, which Python would notice only when the call returns."""

import os
import signal
import socket
import sys
import threading
from typing import NoReturn

from rsjax.cli.failures import INTERRUPTED

SECONDS_OF_GRACE = 1.0
_ERASE_BAR_AND_SHOW_CURSOR = b"\r\x1b[2K\x1b[?25h"


def watch() -> None:
    """Raise KeyboardInterrupt as usual, but end the process if the main thread can't."""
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
        if not noticed.wait(SECONDS_OF_GRACE):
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
