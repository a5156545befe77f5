"""Whether the options in a file are American."""

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american, parity
from rsjax.market.listing import Listing
from rsjax.market.tickers import is_european

# By whether such options are usually American, and whether these are found to be.
_STYLES = {
    (True, True): "American, as those on stocks and funds are",
    (True, False): "European, because some are offered below their exercise value",
    (False, False): "European",
    (False, True): "American, because put-call parity holds far better without the value of early "
    "exercise",
}


def spot_if_american(listing: Listing, pairs: pd.DataFrame) -> float | None:
    """The spot by which to value early exercise, or None for European options."""
    stated = _stated(listing)
    if stated is False:
        return None
    maturities = np.unique(pairs["maturity"])
    discounts = parity.implied_discounts(pairs, maturities)
    discounts = pd.Series(1.0 if discounts is None else discounts, maturities)
    forwards = parity.implied_forwards(pairs, discounts)["forward"]
    if stated is None:
        if listing.usually_american:
            is_american = not _cheaper_than_exercise(listing, pairs, discounts, forwards)
        else:
            is_american = _break_parity_as_americans(listing, pairs, discounts, forwards)
        other = "european" if is_american else "american"
        listing.note(
            f"The options are taken as {_STYLES[listing.usually_american, is_american]}; "
            f"if they are not, pass exercise={other!r} (--exercise {other})."
        )
        if not is_american:
            return None
    listing.note(
        "American prices are converted to European, with the cash dividends escrowed."
        if len(listing.cash.times)
        else "American prices are converted to European. Unless the quotes show otherwise, "
        "dividends are paid continuously, at the yield that each expiry's forward implies."
    )
    return _spot(listing, forwards)


def _stated(listing: Listing) -> bool | None:
    if listing.given.exercise:
        return listing.given.exercise == "american"
    if listing.has("american"):
        return bool(listing.options["american"].mean() > 0.5)
    if not is_european(listing.underlying):
        return None
    listing.note(f"The options are European, as those on {listing.underlying} are.")
    return False


def _spot(listing: Listing, forwards: pd.Series) -> float:
    """A spot from another moment than the quotes would look like a huge dividend yield."""
    spot = listing.stated_spot
    if len(forwards) and listing.given.dividend is None:
        maturity, forward = forwards.index[0], float(forwards.iloc[0])
        forward += float(listing.cash.until(maturity).sum())
        if spot is None or (maturity < 0.1 and abs(forward / spot - 1) > 1e-3 + 0.1 * maturity):
            return forward
    if spot is None:
        raise ValueError(f"{listing.name} has American options but no spot; pass spot (--spot)")
    return spot


def _break_parity_as_americans(
    listing: Listing, pairs: pd.DataFrame, discounts: pd.Series, forwards: pd.Series
) -> bool:
    """Early exercise curves call minus put, which no forward and no rate can straighten."""
    near = american.near_the_money(pairs)
    near = near[near.groupby("maturity")["strike"].transform("size") >= 5]
    miss = parity.mean_miss(near, discounts)
    if not miss > 0.2 or forwards.empty:
        return False
    spot = _spot(listing, forwards)
    rate = american.implied_rate(near, spot, listing.cash)
    flat = parity.flat_discounts(rate or 0, discounts.index)
    european = american.european_pairs(near, flat, spot, listing.cash)
    return parity.mean_miss(european, flat) < miss / 3


def _cheaper_than_exercise(
    listing: Listing, pairs: pd.DataFrame, discounts: pd.Series, forwards: pd.Series
) -> bool:
    """Only pairs that obey European parity count, since a stale quote can be too cheap as well."""
    spot = _spot(listing, forwards)
    sound = pairs[parity.misses(pairs, discounts).abs() <= 1]
    options = listing.options.loc[np.r_[sound["call"], sound["put"]]]
    ask = options["ask"].fillna(options["price"])
    shortfall = options["sign"] * (spot - options["strike"]) - ask
    # At the shortest expiries a shortfall can only be an error in the spot.
    short = options["maturity"] < 0.05
    margin = 1e-3 * spot + 2 * max(shortfall[short].max() if short.any() else 0, 0)
    return bool((shortfall > margin).sum() >= max(2, 0.005 * len(sound)))
