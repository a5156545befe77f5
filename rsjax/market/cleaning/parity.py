"""Forwards and discount factors from put-call parity, C - P = D (F - K)."""

import functools
from typing import Any

import numpy as np
import pandas as pd

_FEWEST_FOR_A_SLOPE = 3


def pairs_of(options: pd.DataFrame) -> pd.DataFrame:
    """One row for each strike with a call and a put.

    `gap` is C - P, `noise` is the most that it can be off if both spreads hold the true price,
    `cheaper` is the lower of the two prices, and `call` and `put` are the options' labels.
    """
    legs = options[["maturity", "strike", "price"]].assign(
        label=options.index, noise=(options["ask"] - options["bid"]) / 2
    )
    both = legs[options["sign"] > 0].merge(legs[options["sign"] < 0], on=["maturity", "strike"])
    # Lone prices, such as settlements, are trusted less the further they are in the money.
    gap = both["price_x"] - both["price_y"]
    noise = (both["noise_x"] + both["noise_y"]).fillna(5e-4 * both["strike"] + 5e-3 * gap.abs())
    pairs = both[["maturity", "strike"]].assign(
        gap=gap,
        noise=np.maximum(noise, 1e-5 * both["strike"]),
        cheaper=np.minimum(both["price_x"], both["price_y"]),
        call=both["label_x"],
        put=both["label_y"],
    )
    return pairs.sort_values(["maturity", "strike"], ignore_index=True)


@functools.cache
def no_pairs() -> pd.DataFrame:
    names = "maturity", "strike", "sign", "price", "bid", "ask"
    return pairs_of(pd.DataFrame(dict.fromkeys(names, np.empty(0))))


def usual_slope(pairs: pd.DataFrame) -> float | None:
    """How fast C - P falls with the strike in the first years: near 1, if their units agree."""
    slopes: list[float] = []
    for _, (strike, gap, _) in _by_expiry(pairs[pairs["maturity"] < 5]):
        if half := len(strike) // 2:
            slopes.extend((gap[:half] - gap[-half:]) / (strike[-half:] - strike[:half]))
    return float(np.median(slopes)) if len(slopes) >= 2 else None


def implied_discounts(pairs: pd.DataFrame, maturities: np.ndarray) -> np.ndarray | None:
    """A smooth discount curve through the slopes of parity, or None if no expiry has a slope.

    Each expiry gives a zero rate and its standard error, which is huge at the short end. The curve
    is the posterior mean of a Gaussian process in the square root of maturity, with the errors of
    outlying expiries widened as under a Student-t likelihood.
    """
    points = []
    for maturity, (strike, gap, noise) in _by_expiry(pairs):
        if len(strike) >= _FEWEST_FOR_A_SLOPE:
            design = np.column_stack([np.ones_like(strike), strike.mean() - strike])
            (_, slope), error = _robust_fit(design, gap, noise)
            if slope > 0 and np.isfinite(error):
                points.append((maturity, -np.log(slope) / maturity, error / slope / maturity))
    if not points:
        return None
    times, rates, errors = np.transpose(points)
    prior, variance = _rate_covariance(times, times), errors**2 + 1e-12
    inflation = np.ones_like(times)
    for _ in range(8):
        inverse = np.linalg.inv(prior + np.diag(variance * inflation))
        weights = inverse @ rates
        # Each rate is judged by what the others predict for it, lest a precise outlier hide.
        surprise = weights / np.diag(inverse)
        uncertainty = np.maximum(1 / np.diag(inverse) - variance * inflation, 0)
        excess = np.maximum(surprise**2 / 9 - uncertainty - variance, 0)
        inflation = 1 + (inflation - 1 + 9 * excess / variance) / 2
    # Beyond the last slope the rate stays flat, where the process would drift back to its mean.
    curve = _rate_covariance(np.minimum(maturities, times.max()), times) @ weights
    return np.exp(-curve * maturities)


def _rate_covariance(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A level of any size, humps of about 1% over a year or two, and ripples of 0.05%."""
    distance = np.subtract.outer(np.sqrt(times), np.sqrt(others))
    return 0.1**2 + 0.01**2 * np.exp(-(distance**2) / 2) + 5e-4**2 * np.exp(-8 * distance**2)


def implied_forwards(pairs: pd.DataFrame, discounts: pd.Series) -> pd.DataFrame:
    """By maturity, the `forward` that the pairs agree on, and the number of them in `support`."""
    found = {}
    for maturity, (strike, gap, noise) in _by_expiry(pairs):
        each = strike + gap / discounts[maturity]
        # An error in the discount factor matters in proportion to the distance from the forward.
        error = np.hypot(noise, 2e-3 * np.sqrt(maturity) * gap)
        (forward,), _ = _robust_fit(np.ones((len(each), 1)), each, error)
        if forward > 0:
            found[maturity] = (forward, np.sum(np.abs(each - forward) <= 2 * error))
    return pd.DataFrame.from_dict(found, "index", float, columns=["forward", "support"])


def prepaid_forwards(pairs: pd.DataFrame, discounts: pd.Series) -> pd.Series:
    """By maturity, the discounted forwards."""
    return (implied_forwards(pairs, discounts)["forward"] * discounts).dropna()


def flat_discounts(rate: float, maturities: Any) -> pd.Series:
    times = np.unique(maturities)
    return pd.Series(np.exp(-rate * times), times)


def misses(pairs: pd.DataFrame, discounts: pd.Series) -> pd.Series:
    """By how many times its noise each pair misses parity, at the forwards that fit best."""
    forward = pairs["maturity"].map(implied_forwards(pairs, discounts)["forward"])
    line = pairs["maturity"].map(discounts) * (forward - pairs["strike"])
    return (pairs["gap"] - line) / pairs["noise"]


def mean_miss(pairs: pd.DataFrame, discounts: pd.Series) -> float:
    return float(misses(pairs, discounts).abs().mean())


def _by_expiry(pairs: pd.DataFrame) -> list[tuple[float, np.ndarray]]:
    values = pairs[["strike", "gap", "noise"]].to_numpy()
    return [(time, values[rows].T) for time, rows in pairs.groupby("maturity").indices.items()]


def _robust_fit(
    design: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, float]:
    """The coefficients of a level or a line, and the standard error of the last of them.

    Nearly half the values may be stale. The start is the best by least median of squares
    (Rousseeuw, 1984) among exact fits to a few points; Tukey's biweight then refines it.
    """
    count, size = design.shape
    design, values = design / noise[:, None], values / noise
    anchors = np.unique(np.linspace(0, count - 1, 60 // size**2).round().astype(int))
    subsets = (
        anchors[np.transpose(np.triu_indices(len(anchors), 1))] if size == 2 else anchors[:, None]
    )
    starts = np.linalg.solve(design[subsets], values[subsets][..., None])[..., 0]
    median = min((count + size) // 2, count - 1)
    misses = np.sort(np.abs(starts @ design.T - values), axis=1)[:, median]
    best = starts[misses.argmin()]
    cut = max(7 * misses.min(), 0.5)
    for _ in range(5):
        residuals = values - design @ best
        weights = np.maximum(1 - (residuals / cut) ** 2, 0) ** 2
        covariance = np.linalg.pinv(design.T @ (weights[:, None] * design), rcond=1e-18)
        best = best + covariance @ design.T @ (weights * residuals)
    # The extra term keeps a few points that happen to line up from passing as exact.
    scatter = (weights @ residuals**2 + 0.1 / count) / max(weights.sum() - size, 0.5)
    return best, float(np.sqrt(scatter * covariance[-1, -1]))
