"""Quotes that admit a static arbitrage even after paying the spread.

Prices are undiscounted calls, and they and the strikes are in units of the forward. A set of
quotes is free of arbitrage if convex, decreasing curves pass between the bids and asks and rise
with maturity (Davis and Hobson, 2007). The highest such curve is the convex hull of the asks.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rsjax.market.volatility import prices_of, spread_vols

_SLACK = 0.005  # Of the price: room for the error in the forward.
_ASSUMED_SPREAD = 0.005  # In volatility, either side of a price that has no bid and ask.
_LEAST_FALL = 0.0025  # In volatility: room for rounding, and for lines drawn between the strikes.


def outliers(options: pd.DataFrame) -> np.ndarray:
    """A mask of few quotes whose removal leaves no spread, butterfly or calendar arbitrage."""
    bid, ask = options["bid"].to_numpy(), options["ask"].to_numpy()
    if np.isnan(bid).any():
        vol, rounding = options["implied_vol"], 5e-5 * options["forward"]
        low = prices_of(np.maximum(vol - _ASSUMED_SPREAD, 0), options) - rounding
        high = prices_of(vol + _ASSUMED_SPREAD, options) + rounding
        bid, ask = np.where(np.isnan(bid), low, bid), np.where(np.isnan(bid), high, ask)
    unit = (options["forward"] * options["discount"]).to_numpy()
    strike = (options["strike"] / options["forward"]).to_numpy()
    to_call = np.where(options["sign"] < 0, 1 - strike, 0)
    time_value = options["price"].to_numpy() / unit + to_call - np.maximum(1 - strike, 0)
    bid = bid / unit + to_call - _SLACK * time_value
    ask = ask / unit + to_call + _SLACK * time_value
    vol = options["implied_vol"].to_numpy()
    expiries = [rows for _, rows in sorted(options.groupby("maturity").indices.items())]
    smiles = []
    for rows in expiries:
        rows = rows[np.argsort(strike[rows])]
        smiles.append(rows[_convex_subset(strike[rows], bid[rows], ask[rows], vol[rows])])
    bad = np.ones(len(options), dtype=bool)
    bad[np.concatenate(smiles)] = False
    bad[_calendar_outliers(smiles, strike, bid, ask)] = True
    for rows in expiries:
        if len(expiries) > 1 and bad[rows].mean() > 0.5:  # The rest of it cannot be trusted either.
            bad[rows] = True
    return bad


def _hull(strike: np.ndarray, ask: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The highest convex, decreasing curve from (0, 1) under the asks, and the asks it touches."""
    x, y = [0.0, *strike.tolist()], [1.0, *ask.tolist()]
    corners = [0]
    for new in range(1, int(np.argmin(y)) + 1):
        while len(corners) > 1:
            a, b = corners[-2:]
            if (y[b] - y[a]) * (x[new] - x[a]) < (y[new] - y[a]) * (x[b] - x[a]):
                break
            corners.pop()
        corners.append(new)
    curve = np.interp(strike, np.take(x, corners), np.take(y, corners))
    return curve, [corner - 1 for corner in corners[1:]]


def _convex_subset(
    strike: np.ndarray, bid: np.ndarray, ask: np.ndarray, vol: np.ndarray
) -> np.ndarray:
    """The positions that are left after removing, one by one, the quote most to blame."""
    kept = np.arange(len(strike))
    while len(kept) > 1:
        curve, corners = _hull(strike[kept], ask[kept])
        excess = bid[kept] - curve
        worst = int(excess.argmax())
        if excess[worst] <= 1e-12:
            break
        # Either that bid is too high, or one of the two asks that hold the hull down is too low.
        side = int(np.searchsorted(corners, worst))
        suspects = [worst, *corners[max(side - 1, 0) : side + 1]]
        blamed = max(suspects, key=lambda i: _distance_from_smile(i, strike[kept], vol[kept]))
        kept = np.delete(kept, blamed)
    return kept


def _distance_from_smile(position: int, strike: np.ndarray, vol: np.ndarray) -> float:
    """How far a volatility is from the repeated-median line (Siegel, 1982) of its neighbours."""
    near = np.argsort(np.abs(strike - strike[position]), kind="stable")[1:9]
    x, y = strike[near] - strike[position], np.log(vol[near] / vol[position])
    if len(near) < 3:
        return abs(np.median(y))
    others = ~np.eye(len(near), dtype=bool)
    slopes = np.subtract.outer(y, y)[others] / np.subtract.outer(x, x)[others]
    slope = np.median(np.median(slopes.reshape(len(near), -1), axis=1))
    return abs(np.median(y - slope * x))


def _calendar_outliers(
    smiles: list[np.ndarray], strike: np.ndarray, bid: np.ndarray, ask: np.ndarray
) -> list[int]:
    """Where bids are above a later expiry's asks, the quotes in the most such conflicts."""
    conflicts = [np.empty((0, 2), dtype=int)]
    for count, later in enumerate(smiles[1:], start=1):
        earlier = np.concatenate(smiles[:count])
        curve, _ = _hull(strike[later], ask[later])
        ceiling = np.interp(strike[earlier], strike[later], curve, left=np.inf)
        high = earlier[bid[earlier] > ceiling + 1e-12]
        nearest = np.interp(strike[high], strike[later], np.arange(len(later))).round().astype(int)
        conflicts.append(np.column_stack([high, later[nearest]]))
    edges, blamed = np.concatenate(conflicts), []
    expiry = np.zeros(len(strike), dtype=int)
    for count, rows in enumerate(smiles):
        expiry[rows] = count
    # Between quotes in as many conflicts, blame the one whose expiry is in more.
    suspicion = np.bincount(expiry[edges].ravel(), minlength=len(smiles)) / (len(edges) + 1)
    while len(edges):
        scores = np.bincount(edges.ravel(), minlength=len(strike)) + suspicion[expiry]
        worst = np.flatnonzero(scores == scores.max())  # With nothing to tell them apart, both go.
        blamed += worst.tolist()
        edges = edges[~np.isin(edges, worst).any(axis=1)]
    return blamed


class Fall(NamedTuple):
    """Of total variance with maturity, which no model of one asset can match.

    `size` is the least error in volatility that a fit must make at one of the two maturities.
    """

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
        return fall if fall.size > _LEAST_FALL else None

    if not (fall := worst(vol, vol)) or quotes["bid"].isna().all():
        return fall
    bid, ask = spread_vols(quotes)
    return worst(np.where(quotes["bid"].isna(), vol, bid), np.where(quotes["ask"].isna(), vol, ask))
