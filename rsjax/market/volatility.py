"""Black's formula and its inverse for columns of any length, compiled once."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rsjax.execution.padding import filled
from rsjax.implied.black import implied_vol, unchecked_black

_BLOCK = 1024
_TERMS = ("forward", "strike", "maturity", "discount", "sign")


def prices_of(vols: np.ndarray | pd.Series, options: pd.DataFrame) -> np.ndarray:
    return _in_blocks(unchecked_black, vols, options)


def vols_of(prices: np.ndarray | pd.Series, options: pd.DataFrame) -> np.ndarray:
    """Implied volatilities, NaN where there is none or it is zero."""
    vols = _in_blocks(implied_vol, prices, options)
    return np.where(vols > 0, vols, np.nan)


def spread_vols(quotes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Those of a chain's bids and asks."""
    options = quotes.assign(sign=np.where(quotes["kind"] == "call", 1.0, -1.0))
    return vols_of(quotes["bid"], options), vols_of(quotes["ask"], options)


def _in_blocks(
    formula: Callable, first: np.ndarray | pd.Series, options: pd.DataFrame
) -> np.ndarray:
    # JAX compiles for each new shape, which would take longer than all the rest of the reading.
    size = len(options)
    if not np.isfinite(first).any():
        return np.full(size, np.nan)
    columns = [np.asarray(c, dtype=float) for c in (first, *(options[name] for name in _TERMS))]
    padded = [filled(column, size + -size % _BLOCK).reshape(-1, _BLOCK) for column in columns]
    blocks = [np.asarray(formula(*block), dtype=float) for block in zip(*padded, strict=True)]
    return np.concatenate(blocks)[:size]
