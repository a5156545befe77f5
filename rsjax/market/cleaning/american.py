"""From American prices to European ones.

Each quote is matched by an American option on a lognormal price with a constant volatility, rate
and dividend yield, and is replaced by the European option with the same three. Where cash
dividends fall before its maturity, they are escrowed, and the yield is what remains.
"""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from rsjax.implied.exercise_premium import Cash, Scheme, put_premium, tree_premium
from rsjax.market.cleaning import parity
from rsjax.market.dividends import Dividends
from rsjax.market.volatility import vols_of

LOWEST_RATE = -0.01
_RATES = np.linspace(LOWEST_RATE, 0.2, 2101)
_BLOCK = 256  # Options at a time, so that a level of the tree stays in the cache.


def _loop(start: int, stop: int, step: Callable, state: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda state, count: step(count, state), range(start, stop), state)


_SCHEME = Scheme(6, 6, 8, 24, 64, np, ndtr, _loop)


def exercise_premium(
    spot: np.ndarray | float,
    strike: np.ndarray,
    maturity: np.ndarray,
    rate: np.ndarray,
    dividend: np.ndarray,
    vol: np.ndarray,
    sign: np.ndarray,
) -> np.ndarray:
    """The American price less the European.

    A call is the put with spot and strike, and rate and dividend, exchanged. A put at a rate of
    zero or less is taken to have none.
    """
    call = sign > 0
    spot, strike = np.where(call, strike, spot), np.where(call, spot, strike)
    rate, dividend = np.where(call, dividend, rate), np.where(call, rate, dividend)
    premium = np.where(np.isnan(vol), np.nan, 0.0)
    live = (rate > 0) & (vol > 0)
    terms = (spot / strike, rate * maturity, dividend * maturity, vol * np.sqrt(maturity))
    spot, r, q, vol = (term[live, None] for term in terms)
    premium[live] = strike[live] * put_premium(spot, r, q, vol, _SCHEME)
    return premium


def _premium(
    options: pd.DataFrame, spot: float, cash: Dividends, vol: np.ndarray, side: int = 1
) -> np.ndarray:
    forward, strike, maturity, discount, sign = (
        options[["forward", "strike", "maturity", "discount", "sign"]].to_numpy(dtype=float).T
    )
    rate = -np.log(discount) / maturity
    dividend = rate - np.log(forward / spot) / maturity
    premium = exercise_premium(spot, strike, maturity, rate, dividend, vol, side * sign)
    paying = np.flatnonzero(cash.until(maturity).any(axis=1) & (vol > 0))
    terms = np.stack([forward, strike, maturity, rate, vol, side * sign])[..., None]
    for first in range(0, len(paying), _BLOCK):
        block = paying[first : first + _BLOCK]
        premium[block] = _premium_with_cash(spot, cash, *terms[:, block])
    return premium


def _premium_with_cash(spot: float, cash: Dividends, *columns: np.ndarray) -> np.ndarray:
    """The yield is what gives the forward, once the dividends up to maturity are out."""
    forward, strike, maturity, rate, vol, sign = columns
    worth = cash.until(maturity[:, 0]) * np.exp(-rate * cash.times)
    counts = worth.any(axis=0)
    start, r = np.maximum(spot - worth.sum(axis=1, keepdims=True), 1e-6 * spot), rate * maturity
    escrowed = Cash(np.minimum(cash.times[counts] / maturity, 1), worth[:, counts])
    terms = start, strike, r, r - np.log(forward / start), vol * np.sqrt(maturity), sign
    return tree_premium(*terms, escrowed, _SCHEME)


def premiums(options: pd.DataFrame, spot: float, cash: Dividends) -> np.ndarray:
    """How much of each `price` is the right to exercise early; NaN if no volatility explains it."""
    price = options["price"].to_numpy()
    premium, last, last_miss = np.zeros((3, len(options)))
    active = np.arange(len(options))
    for step in range(12):  # The secant method, on those that have not yet settled.
        some, guess = options.iloc[active], premium[active]
        miss = _premium(some, spot, cash, vols_of(price[active] - guess, some)) - guess
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = (last_miss[active] - miss) / (guess - last[active]) if step else 1.0
        last[active], last_miss[active] = guess, miss
        premium[active] += miss / np.clip(np.nan_to_num(slope, nan=1), 0.2, 5)
        active = active[np.abs(miss) > 1e-7 * spot]
        if not len(active):
            break
    premium[active] = np.nan
    # An option that is worth exercising now has the same price at any low volatility.
    payoff = (options["sign"] * (spot - options["strike"])).to_numpy()
    premium[price < 1.002 * payoff] = np.nan
    return np.maximum(premium, 0)


def near_the_money(pairs: pd.DataFrame) -> pd.DataFrame:
    """Up to nine pairs an expiry, spread over the strikes at which both options have time value."""
    near = pairs[pairs["cheaper"] >= 0.2 * pairs.groupby("maturity")["cheaper"].transform("max")]
    groups = near.groupby("maturity").indices.values()
    picks = [
        np.unique(rows[np.linspace(0, len(rows) - 1, 9).round().astype(int)]) for rows in groups
    ]
    return near.iloc[np.concatenate(picks)] if picks else near


def european_pairs(
    pairs: pd.DataFrame,
    discounts: pd.Series,
    spot: float,
    cash: Dividends | Callable[[pd.Series], Dividends],
    iterations: int = 5,
) -> pd.DataFrame:
    """The pairs with both premiums taken out of `gap`, so that parity holds for them.

    The premiums depend on the forward, which depends on them, so the two are iterated. Both
    legs take the volatility of the cheaper, which is the better determined. Dividends that
    are not known may be a function of the forwards.
    """
    legs = pairs.assign(sign=np.where(pairs["gap"] < 0, 1.0, -1.0), price=pairs["cheaper"])
    legs["discount"] = legs["maturity"].map(discounts)
    european, own = pairs, np.zeros(len(legs))
    for _ in range(iterations):
        forwards = parity.implied_forwards(european, discounts)["forward"]
        legs["forward"] = legs["maturity"].map(forwards).fillna(spot)
        vol = vols_of(legs["price"] - own, legs)
        paid = cash(forwards) if callable(cash) else cash
        own, other = (np.nan_to_num(_premium(legs, spot, paid, vol, side)) for side in (1, -1))
        european = pairs.assign(gap=pairs["gap"] - legs["sign"].to_numpy() * (own - other))
    return european


def implied_rate(pairs: pd.DataFrame, spot: float, cash: Dividends) -> float | None:
    """The flat rate at which the converted prices best obey parity; None if too few can tell.

    The slope of American parity is no discount factor: the put's premium grows with the strike
    and makes the rate look negative.
    """
    counts = pairs["maturity"].value_counts()
    maturities = np.sort(counts.index[counts >= 3])[-6:]
    if not len(maturities):
        return None
    pairs = pairs[pairs["maturity"].isin(maturities)]

    def misses(rate: float) -> np.ndarray:
        discounts = parity.flat_discounts(rate, maturities)
        european = european_pairs(pairs, discounts, spot, cash)
        return np.nan_to_num(parity.misses(european, discounts))

    # The misses are nearly linear in the rate, so each step searches along their secant.
    last, rate = 0.01, 0.04
    last_misses = misses(last)
    for _ in range(6):
        here = misses(rate)
        along = here + np.outer(_RATES - rate, (here - last_misses) / (rate - last))
        # A Laplace likelihood of unknown scale, and a prior that matters only for short expiries.
        cost = len(pairs) * np.log(np.abs(along).mean(axis=1) + 1e-3)
        cost += ((_RATES - 0.02) / 0.03) ** 2 / 2
        last, last_misses, rate = rate, here, float(_RATES[cost.argmin()])
        if abs(rate - last) < 2.5e-4:
            break
    return rate
