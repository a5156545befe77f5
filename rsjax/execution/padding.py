"""Sizes rounded up to one of a few, so that similar work shares a compiled program."""

from typing import Any

import jax.numpy as jnp
import numpy as np

# Dates are filled up to this many, or to a multiple by a power of 4. Repeated dates cost little.
_FEWEST_DATES = 64


def padded(size: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, 16, 24, ..."""
    power = power_of_two(size)
    return 3 * power // 4 if power >= 4 and 4 * size <= 3 * power else power


def power_of_two(size: int) -> int:
    """The next one."""
    return 1 << max(size - 1, 0).bit_length()


def filled(values: Any, size: int) -> np.ndarray:
    """With the last repeated, up to this `size` along the first axis."""
    return np.asarray(values)[np.minimum(np.arange(size), len(values) - 1)]


def padded_dates(dates: Any, maturity: Any) -> Any:
    """With the last repeated. A count of dates stays one if it serves several maturities."""
    if isinstance(dates, int):
        if maturity.size != 1:
            return dates
        dates = np.asarray(maturity).item() * (np.arange(1, dates + 1) / dates)
    return padded_list(dates, _FEWEST_DATES, "edge")


def padded_list(values: Any, size: int, mode: Any) -> np.ndarray:
    """Filled up to `size`, or to a multiple by a power of 4, in this `mode` of `numpy.pad`."""
    values = np.asarray(values, jnp.result_type(float))
    while size < values.shape[-1]:
        size *= 4
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])], mode)


def padded_table(rows: int, columns: int) -> tuple[int, int]:
    """Small tables take a time that hardly depends on their size, so they are rounded up most."""
    if rows <= 4 and columns <= 128:
        return 4, 128
    height = 4 * -(-rows // 4) if 4 < rows <= 32 else padded(rows)
    is_small = height * columns <= 4096
    return height, max(power_of_two(columns), 64) if is_small else padded(columns)
