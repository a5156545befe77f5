"""What kernels ask about the machine."""

import functools
import os

import jax

from rsjax._core.processes import cores as cores


def is_cpu() -> bool:
    """Whether to run small pieces of work one after another, rather than all at once.

    Call it as `hardware.is_cpu()` while tracing, so that tests can run both forms on a CPU.
    """
    return jax.default_backend() == "cpu"


@functools.cache
def memory() -> int:
    """The bytes of the first device. Where the system doesn't say, those of a small computer."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 16 * 10**9
