"""Total variance that falls with maturity, which no model of one asset can match."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rsjax.market.volatility import vols_of

_SLACK = 0.0025  # In volatility: room for rounding, and for lines drawn between the strikes.


class Fall(NamedTuple):
    """`size` is the least error in volatility that a fit must make at one of the two maturities."""

    size: float
    earlier: float
    later: float
    moneyness: float

    def __str__(self) -> str:
        return (
            f"The quotes have a calendar arbitrage: total variance falls from the maturity "
            f"{self.earlier:.3g} to {self.later:.3g}, at strikes of {self.moneyness:.0%} of the "
            f"forward. Any model must miss one of the two by {100 * self.size:.2g} volatility "
            "points or more; check those quotes, or leave one maturity out."
        )


def worst_fall(quotes: pd.DataFrame) -> Fall | None:
    """The largest at one ratio of strike to forward, from an earlier bid to a later ask."""
    maturity, strike, forward, vol = (
        quotes[name].to_numpy(float) for name in ("maturity", "strike", "forward", "implied_vol")
    )
    x = np.log(strike / forward)
    order = np.lexsort((x, maturity))
    times, firsts = np.unique(maturity[order], return_index=True)
    smiles, points = np.split(order, firsts[1:]), np.append(np.sort(x)[:: len(x) // 40 + 1], 0)
    root = np.sqrt(times)[:, None]

    def worst(bid: np.ndarray, ask: np.ndarray) -> Fall | None:
        low, high = (
            root * [np.interp(points, x[rows], side[rows], np.nan, np.nan) for rows in smiles]
            for side in (bid, ask)
        )
        peak = np.fmax.accumulate(low)
        is_peak = np.where(low == peak, np.arange(len(times))[:, None], 0)
        earlier = np.maximum.accumulate(is_peak)
        size = np.nan_to_num((peak - high) / (root[earlier, 0] + root))
        at = np.unravel_index(size.argmax(), size.shape)
        fall = Fall(size[at], times[earlier[at]], times[at[0]], np.exp(points[at[1]]))
        return fall if fall.size > _SLACK else None

    if not (fall := worst(vol, vol)) or quotes["bid"].isna().all():
        return fall
    options = quotes.assign(sign=np.where(quotes["kind"] == "put", -1.0, 1.0))
    bid, ask = (vols_of(options[side], options) for side in ("bid", "ask"))
    return worst(np.where(quotes["bid"].isna(), vol, bid), np.where(quotes["ask"].isna(), vol, ask))
