"""Whole programs on disk, found without tracing them. JAX's own cache needs the traced program.

The key holds all that a trace can depend on: the package's source, the libraries' versions and
settings, the machine, and the arguments' structure and shapes. A user's own class or function may
change unseen, so a program that involves one is never kept.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import threading
import types
import uuid
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from rsjax.execution import hardware, tracing

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy")
_KNOWN = {"rsjax", "builtins", "copyreg", *_LIBRARIES}
# Settings with these words in their names change no program.
_IDLE = ("log", "explain", "cache", "traceback")

Make = Callable[[str], Compiled]
"""Compiles a program under this name."""


class _OursOnly(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        is_named = isinstance(part, type | types.FunctionType)
        if is_named and part.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{part} is the user's")
        return NotImplemented


class Store:
    """The programs in one folder. Trouble there costs only time."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._programs: dict[Hashable, Compiled | None] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def find(self, function: Any, settings: Hashable, given: Any, make: Make) -> Compiled | None:
        """The function's program for arguments like those `given`, unless it is not to be kept."""
        leaves, tree = jax.tree.flatten((tuple(given), {}))
        shapes = tuple((x.shape, x.dtype.name, x.weak_type) for x in map(jax.typeof, leaves))
        key = function, (settings, tree, shapes, _context())
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._programs:
                name = _file_name(*key)
                self._programs[key] = _open(self.folder / name, tree, make) if name else None
        return self._programs[key]


def _context() -> Hashable:
    settings = (x for x in jax.config.values.items() if not any(word in x[0] for word in _IDLE))
    return str(sorted(settings)), tracing.is_forward_only(), hardware.is_as_accelerator()


def _file_name(function: Any, call: Hashable) -> str | None:
    name = f"{function.__module__}.{getattr(function, '__qualname__', '<unnamed>')}"
    if "<" in name or not name.startswith("rsjax."):  # What a closure holds is not in the key.
        return None
    pickler = _OursOnly(text := io.BytesIO())
    pickler.fast = True  # Or equal keys would differ by which of their parts are one object.
    try:
        pickler.dump((name, call, _installation()))
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    return f"rsjax_{function.__name__}-{hashlib.sha256(text.getvalue()).hexdigest()}"


@functools.cache
def _installation() -> Hashable:
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    device, vectors = jax.devices()[0], np.show_config("dicts").get("SIMD Extensions")
    versions = sys.version, *(sys.modules[name].__version__ for name in _LIBRARIES)
    machine = platform.machine(), str(vectors), hardware.cores(), hardware.memory()
    backend = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return source.hexdigest(), versions, machine, backend


def _open(path: Path, arguments: Any, make: Make) -> Compiled:
    with contextlib.suppress(Exception):  # It is not there, or is damaged.
        code, results = pickle.loads(zlib.decompress(path.read_bytes()))
        _link_lapack()
        return deserialize_and_load(code, arguments, jax.tree.structure(results))
    # A program that came out of JAX's cache can't be saved again. By a new name, none does.
    program = make(name := f"kept_{uuid.uuid4().hex}")
    with contextlib.suppress(Exception):
        for copy in path.parent.glob(f"jit_{name}-*"):
            copy.unlink()
        code, _, tree = serialize(program)
        # Equinox's modules outlive pickling, but their bare structures do not.
        kept = zlib.compress(pickle.dumps((code, tree.unflatten(range(tree.num_leaves)))), level=1)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(kept)
        Path(file.name).replace(path)
    hardware.release_memory()
    return program


@functools.cache
def _link_lapack() -> None:
    """JAX does this only as it lowers a call to LAPACK, and a program that finds none crashes."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("getrf", np.float64)
