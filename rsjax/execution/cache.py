"""Compiled programs, kept in the user's cache folder. Trouble there costs only time."""

import contextlib
import os
import re
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from rsjax.execution.store import Store

MOST_BYTES = 2**30
# How JAX's warnings begin when the cache fails it. It then compiles afresh.
TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(\w*)"
_store: Store | None = None


def folder() -> Path:
    """Where the programs are kept. XDG_CACHE_HOME moves it, on every system."""
    home = Path(os.environ.get("XDG_CACHE_HOME", ""))
    base = home / "rsjax" if home.is_absolute() else platformdirs.user_cache_path("rsjax", False)
    return base / "compiled"


def enable_cache() -> None:
    """Keep compiled programs on disk, as the commands do, so that later runs need not make them.

    It does nothing if JAX has been told where to keep a cache, or to keep none. The folder is
    `rsjax/compiled` in the user's cache folder. It is held to 1 GB, and is safe to delete.

    >>> rs.enable_cache()
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or jax.config.values["jax_compilation_cache_dir"]:
        return
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        place = folder()
        # Whoever can write here can make us run their code.
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    with contextlib.suppress(OSError):
        _trim(place)
    jax.config.update("jax_compilation_cache_dir", str(place))
    compilation_cache.reset_cache()  # JAX settles on having none the first time that it compiles.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX keeps only what took a second, but a command compiles many small programs.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    keep_whole_programs()


def keep_whole_programs() -> None:
    """From now on, beside the entries of any cache that JAX has, so that none is traced again."""
    global _store
    place = jax.config.values["jax_compilation_cache_dir"]
    if place and jax.config.values["jax_enable_compilation_cache"]:
        _store = Store(Path(place))


def programs() -> Store | None:
    """Where whole programs are kept. On several devices, only JAX's own cache serves."""
    is_used = _store and jax.device_count() == 1 and not jax.config.values["jax_disable_jit"]
    return _store if is_used else None


def mend(warning: str) -> bool:
    """Whether a warning is about our own cache. JAX never replaces a damaged entry, so delete it.

    The warning names only the program, of which there may be good entries too. So a folder that
    the user named is left alone, and the warning is theirs to read.
    """
    trouble = re.match(TROUBLE, warning)
    if not trouble or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return False
    if trouble[1] == "reading":
        with contextlib.suppress(OSError, RuntimeError):
            for entry in folder().glob(f"{trouble[2]}-*"):
                entry.unlink()
    return True


def _trim(place: Path) -> None:
    """Keep the newest entries, up to `MOST_BYTES`."""
    entries = [(entry.stat(), entry) for entry in place.iterdir() if entry.is_file()]
    kept = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        kept += status.st_size
        if kept > MOST_BYTES:
            entry.unlink()
