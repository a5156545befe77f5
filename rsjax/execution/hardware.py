"""What the machine is. Only `execution` asks."""

import ctypes
import functools
import os
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import jax

_as_accelerator = jax.make_user_context(default_value=False)
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def as_accelerator(is_so: bool = True) -> AbstractContextManager[Any]:
    """Around a call that is to take a GPU's forms and sizes, to try them without one."""
    return _as_accelerator(is_so)


def is_as_accelerator() -> bool:
    return _as_accelerator.value


def is_cpu() -> bool:
    """Whether a program that is traced now will run on a CPU."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) == "cpu" and not is_as_accelerator()


def cores() -> int:
    """The cores that this process may use. Asking does not start JAX."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return count or 1


@functools.cache
def memory() -> int:
    """The bytes of the first device, within any container's limit."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return 16 * 10**9
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limit = _CONTAINER_LIMIT.read_text().strip() if _CONTAINER_LIMIT.is_file() else ""
    return min(total, int(limit)) if limit.isdigit() else total


def release_memory() -> None:
    """Give the system what has been freed. glibc holds on to most of a compiler's 300 MB."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
