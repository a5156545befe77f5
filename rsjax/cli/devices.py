"""The devices that a command uses: the cores of this machine, and those of a cluster."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Annotated

import jax
import typer

from rsjax.execution.devices import use_every_core
from rsjax.execution.processes import require_same

_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[\da-fA-F:]+\]):(?P<port>\d{1,5})")

Coordinator = Annotated[
    str | None,
    typer.Option(help="Join a cluster whose process 0 listens here.", metavar="HOST:PORT"),
]
Processes = Annotated[int | None, typer.Option(help="How many the cluster has.", metavar="N")]
ProcessId = Annotated[int | None, typer.Option(help="Which this one is, from 0.", metavar="I")]


@contextlib.contextmanager
def cluster(
    coordinator: str | None, count: int | None, index: int | None, command: str | None
) -> Iterator[None]:
    """Join the `jax.distributed` cluster, if one is named. Only its first process prints."""
    if coordinator is None and count is None and index is None:
        yield
        return
    if coordinator is None or count is None or index is None:
        raise ValueError("a cluster needs all of --coordinator, --processes and --process-id")
    if not (address := _ADDRESS.fullmatch(coordinator)) or not 0 < int(address["port"]) < 2**16:
        raise ValueError(f"--coordinator must be HOST:PORT, as in node1:7777, got {coordinator!r}")
    if not 0 <= index < count:
        raise ValueError(
            f"--process-id must be from 0 to one less than --processes, got {index} and {count}"
        )
    use_every_core()
    is_loopback = address["host"] in ("localhost", "[::1]") or address["host"].startswith("127.")
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if is_loopback else None,
    )
    # The first exchange greets on standard output, which is for results alone.
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        require_same("command", lambda: command)
    finally:
        os.dup2(output, 1)
        os.close(output)
    with contextlib.ExitStack() as stack:
        if index > 0:
            nowhere = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
            stack.enter_context(contextlib.redirect_stdout(nowhere))
        yield
