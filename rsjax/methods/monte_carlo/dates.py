"""The times at which a contract looks at the spot."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax import contracts as c
from rsjax._core.checks import is_traced
from rsjax._core.pytree import Node
from rsjax._numerics import elementary as el
from rsjax.contracts.terms import starts_today
from rsjax.execution.padding import padded_list

# Lists are padded to this length, or to a power of four times it.
SHORTEST = 512


def nearness(horizon: Array) -> Array:
    """The gap below which two times are the same."""
    return jnp.maximum(c.SAME_DATE, 4 * el.precision().eps * lax.stop_gradient(horizon))


def padded(values: Any, size: int) -> Any:
    """With zeros. Traced values are left alone: each would cost a derivative."""
    return values if is_traced(values) else padded_list(values, size, "constant")


class Dates(Node):
    """A contract's dates, counted or listed, in a shape that does not depend on how many."""

    count: Any
    is_listed: Any
    listed: Any

    @classmethod
    def of(cls, dates: int | Array, size: int | None) -> Self:
        """Padded to at least any `size`."""
        listed = np.zeros(dates) if isinstance(dates, int) else dates
        count, is_listed = np.int32(len(listed)), np.bool_(listed is dates)
        return cls(count, is_listed, listed if size is None else padded(listed, size))

    def times(self, maturity: Array, elapsed: Array | None) -> Array:
        """Along a first axis: the dates, as `schedule` has them, and from then on the maturity."""
        index = jnp.arange(len(self.listed) + 1).reshape(-1, *[1] * maturity.ndim)
        listed, share = jnp.pad(self.listed, (0, 1)).reshape(index.shape), (index + 1) / self.count
        counted = maturity * share
        if elapsed is not None:
            listed = listed - jnp.where(listed > 0, elapsed, 0)
            counted = counted - jnp.where(maturity == 0, 0, elapsed * (1 - share))
        times = jnp.where(index < self.count, jnp.where(self.is_listed, listed, counted), maturity)
        # Out of order or past maturity, which under `jit` no constructor could see.
        sound = jnp.all(jnp.diff(times, axis=0) >= -2 * nearness(maturity), axis=0)
        times = jnp.where(times >= maturity - nearness(maturity), maturity, times)
        return times * jnp.where(sound, 1, jnp.nan)


@starts_today.register
def _starts_today(dates: Dates, maturity: Array) -> Array:
    return jnp.where(dates.is_listed, dates.listed[0], maturity) == 0


def date_count(dates: Any) -> Any:
    if isinstance(dates, Dates):
        return dates.count
    return dates if isinstance(dates, int) else len(dates)


def times_today(contract: Any) -> np.ndarray:
    """The `observation_times` of a contract of one maturity, in NumPy, which compiles nothing."""
    maturity, dates = float(contract.maturity), getattr(contract, "dates", None)
    if dates is None:
        return np.append(getattr(contract, "start", []), maturity)
    index = np.arange(len(dates.listed) + 1)
    own = np.append(dates.listed, 0) if dates.is_listed else maturity * ((index + 1) / dates.count)
    return np.where((index < dates.count) & (own < maturity - c.SAME_DATE), own, maturity)


def maturity_of(contract: c.Contract, spot: Array) -> Array:
    """With as many axes as the prices."""
    return contract.maturity[
        (None,) * (max(len(contract.shape), spot.ndim) - contract.maturity.ndim)
    ]


@functools.singledispatch
def observation_times(contract: Any, spot: Array) -> Array:
    """Along a first axis, before axes that broadcast to the prices. The last is the maturity."""
    maturity, dates = maturity_of(contract, spot), getattr(contract, "dates", None)
    if isinstance(contract, c.ForwardStart):
        return jnp.stack(jnp.broadcast_arrays(contract.start, maturity))
    if dates is None:
        return maturity[None]
    if isinstance(dates, Dates):
        return dates.times(maturity, contract._elapsed)
    times = jnp.moveaxis(c.schedule(contract._with(maturity=maturity)), -1, 0)
    if isinstance(dates, int):
        times = jnp.where(maturity == 0, 0, times)
    else:
        # A date at the first maturity moves with it.
        first = maturity.min()
        times = jnp.where(times >= first - nearness(first), first, times)
        sound = jnp.all(jnp.diff(dates) >= 0) & (dates[-1] <= maturity + 2 * nearness(maturity))
        times = jnp.concatenate([times, maturity[None]]) * jnp.where(sound, 1, jnp.nan)
    if isinstance(contract, c.Bermudan):
        times = jnp.concatenate([jnp.zeros_like(times[:1]), times])
    return times
