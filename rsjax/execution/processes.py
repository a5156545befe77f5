"""Agreement among the processes of a `jax.distributed` cluster. With one process, none is needed.

Every process must make the same calls in the same order.
"""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def on_first(action: Callable[[], Any]) -> Any:
    """Run `action` on the first process alone, and give all its result, which is plain data.

    If it fails, they all fail, so that none is left waiting.
    """
    if jax.process_count() == 1:
        return action()
    if jax.process_index() > 0:
        outcome = json.loads(_gather("")[0])
        if "error" in outcome:
            raise ValueError(f"the first process failed: {outcome['error']}")
        return outcome["result"]
    try:
        result = action()
    except Exception as error:
        _gather(json.dumps({"error": str(error)}))
        raise
    _gather(json.dumps({"result": result}))
    return result


def require_same(what: str, describe: Callable[[], Any]) -> None:
    """Refuse on every process, unless `describe()` prints alike on all."""
    if jax.process_count() == 1:
        return
    digests = _gather(hashlib.sha256(str(describe()).encode()).hexdigest())
    if others := [str(i) for i, digest in enumerate(digests) if digest != digests[0]]:
        raise ValueError(
            f"every process must have the same {what}, but process {others[0]} differs from "
            "process 0: give each the same files and options"
        )


def _gather(text: str) -> list[str]:
    """Each process's text, which is ASCII."""
    size = max(int(_stack(np.array([len(text)], np.int32)).max()), 1)
    # Few lengths, since each is compiled.
    padded = text.ljust(max(2 ** (size - 1).bit_length(), 64)).encode("ascii")
    rows = _stack(np.frombuffer(padded, np.uint8))
    owners = [device.process_index for device in jax.devices()]
    return [rows[owners.index(i)].tobytes().decode().rstrip() for i in range(jax.process_count())]


def _stack(own: np.ndarray) -> np.ndarray:
    """A row from each device. Unlike JAX's own helper, it allows machines of different sizes."""
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    split = NamedSharding(mesh, PartitionSpec("devices"))
    rows = jax.make_array_from_callback((mesh.size, own.size), split, lambda _: own[None])
    return np.asarray(jax.device_put(rows, NamedSharding(mesh, PartitionSpec())))
