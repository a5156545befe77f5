"""Loops whose length is known only at run time, in chunks of a fixed length on an accelerator.

There each trip sends the loop's condition to the host, and waits. A CPU gets the plain loop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax.execution import hardware

State = TypeVar("State")

MOST_FUSED = 16
"""Lower it to try these forms on a CPU, which takes long to compile many steps as one."""


class Chunk(NamedTuple):
    length: int = 1
    fused: int = 1
    """So many steps are written out, for the compiler to make fewer kernels of."""
    may_overrun: bool = False
    """Whether steps past the loop's end do no harm, and so need not be undone."""

    def of(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State]
    ) -> Callable[[State], State]:
        """The body of the loop."""
        if hardware.is_cpu() or self.length == 1:
            return step

        def one(state: State, _: None) -> tuple[State, None]:
            if self.may_overrun:
                return step(state), None
            is_due = goes_on(state)
            return jax.tree.map(lambda x, y: jnp.where(is_due, x, y), step(state), state), None

        return lambda state: lax.scan(
            one, state, length=self.length, unroll=min(self.fused, MOST_FUSED)
        )[0]

    def while_loop(
        self, goes_on: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        return lax.while_loop(goes_on, self.of(goes_on, step), state)

    def fori_loop(
        self, first: Any, end: Array, step: Callable[[Array, State], State], state: State
    ) -> State:
        start = jnp.zeros_like(end) + first, state
        return self.while_loop(lambda x: x[0] < end, lambda x: (x[0] + 1, step(*x)), start)[1]
