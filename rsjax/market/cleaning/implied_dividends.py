"""The cash dividends that American quotes show, for valuing their early exercise.

A dividend is a step in the discounted forwards, which calls that are exercised before it partly
mask. Expiry by expiry, it is given the date, or left as the yield, that best restores parity.
"""

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american, parity
from rsjax.market.dividends import NONE, Dividends
from rsjax.market.listing import Listing

_PLACES = (0.1, 0.35, 0.65, 0.9)  # Of the way from one expiry to the next.
_FEWEST = 5


def european_pairs(
    listing: Listing, pairs: pd.DataFrame, spot: float, *, rate_is_known: bool
) -> pd.DataFrame:
    """The converted pairs. Any dividends go into `guessed_cash`, and the rate follows them."""
    european = american.european_pairs(pairs, listing.discounts, spot, listing.exercise_cash)
    if not _suspects(european, listing.discounts, spot, 0.0, spot):
        return european
    found, rate = NONE, None
    for _ in range(4):
        if not len((cash := _implied(pairs, listing.discounts, spot)).times):
            break
        found, last = cash, rate
        if rate_is_known or (rate := american.implied_rate(pairs, spot, cash)) is None:
            break
        listing.options["discount"] = np.exp(-rate * listing.options["maturity"])
        if last is not None and abs(rate - last) < 2e-3:
            break
    if found is NONE:
        return european
    listing.guessed_cash = found
    paid = (
        f"{amount:.3g} in about {365 * time:.0f} days" for time, amount in zip(*found, strict=True)
    )
    listing.note(
        f"Put-call parity holds far better with cash dividends of {' and '.join(paid)}, so early "
        "exercise allows for them." + (f" The rate is then {rate:.2%}." if rate is not None else "")
    )
    return american.european_pairs(pairs, listing.discounts, spot, found)


def _suspects(
    european: pd.DataFrame, discounts: pd.Series, spot: float, start: float, level: float
) -> bool:
    """Whether the discounted forwards fall steeply from `level`, or fall where parity fails."""
    prepaid = parity.prepaid_forwards(european, discounts)
    fall = -np.diff(prepaid, prepend=level) / spot
    steep = fall > 0.01 + 0.03 * np.diff(prepaid.index, prepend=start)
    falling = european[european["maturity"].isin(prepaid.index[fall > 0.0025])]
    misses = parity.misses(falling, discounts).abs().groupby(falling["maturity"]).mean()
    return bool(steep.any() or (misses > 0.5).any())


def _implied(pairs: pd.DataFrame, discounts: pd.Series, spot: float) -> Dividends:
    """The dividends that explain the pairs much better than a continuous yield does."""
    cash, start, level = NONE, 0.0, spot
    smooth = american.european_pairs(pairs, discounts, spot, NONE)
    for maturity, own in pairs.groupby("maturity"):
        if len(own) < _FEWEST:
            continue
        european = smooth.loc[own.index]
        if len(cash.times):
            european = american.european_pairs(own, discounts, spot, cash)
        if _suspects(european, discounts, spot, start, level):
            times = start + (maturity - start) * np.array(_PLACES)
            trials = [_with_dividend(own, discounts, spot, cash, t, level) for t in times]
            best = min(trials, key=lambda trial: _miss(trial[0], discounts))
            if _miss(best[0], discounts) < _miss(european, discounts) / 2:
                european, cash = best
        if np.isfinite(prepaid := parity.prepaid_forwards(european, discounts).max()):
            start, level = maturity, prepaid
    return cash


def _with_dividend(
    pairs: pd.DataFrame,
    discounts: pd.Series,
    spot: float,
    cash: Dividends,
    time: float,
    level: float,
) -> tuple[pd.DataFrame, Dividends]:
    """One expiry's pairs, and the dividends with one more that takes its forward from `level`."""
    maturity = pairs["maturity"].iloc[0]
    discount = discounts[maturity]

    def schedule(forwards: pd.Series) -> Dividends:
        fall = max(level - discount * forwards.get(maturity, level / discount), 0)
        amount = fall / discount ** (time / maturity)
        return Dividends(np.append(cash.times, time), np.append(cash.amounts, amount))

    european = american.european_pairs(pairs, discounts, spot, schedule, iterations=10)
    return european, schedule(parity.implied_forwards(european, discounts)["forward"])


def _miss(pairs: pd.DataFrame, discounts: pd.Series) -> float:
    return float(parity.misses(pairs, discounts).abs().mean())
