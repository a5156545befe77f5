"""Whether the options in a file are American."""

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american, parity
from rsjax.market.cleaning.curves import stated_spot
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.tickers import is_european

_OVERRULE = "if they are not, pass exercise={0!r} (--exercise {0})"


def spot_if_american(listing: Listing, given: Options, pairs: pd.DataFrame) -> float | None:
    """The spot by which to value early exercise, or None for European options."""
    stated = given.exercise == "american" if given.exercise else _stated(listing)
    if stated is False:
        return None
    maturities = np.unique(pairs["maturity"])
    discounts = parity.implied_discounts(pairs, maturities)
    discounts = pd.Series(1.0 if discounts is None else discounts, maturities)
    forwards = parity.implied_forwards(pairs, discounts)["forward"]
    if stated is None and not listing.usually_american:
        if not _break_parity_as_americans(listing, given, pairs, discounts, forwards):
            listing.note(f"The options are taken as European; {_OVERRULE.format('american')}.")
            return None
        listing.note(
            "The options are taken as American, because put-call parity holds far better without "
            f"the value of early exercise; {_OVERRULE.format('european')}."
        )
        stated = True
    spot = _spot(listing, given, forwards)
    if stated is None and _cheaper_than_exercise(listing, pairs, discounts, spot):
        listing.note(
            "The options are taken as European, because some are offered below their exercise "
            f"value; {_OVERRULE.format('american')}."
        )
        return None
    if stated is None:
        listing.note(
            "The options are taken as American, as those on stocks and funds are; "
            f"{_OVERRULE.format('european')}."
        )
    listing.note(
        "American prices are converted to European, with the cash dividends escrowed."
        if len(listing.cash.times)
        else "American prices are converted to European. Unless the quotes show otherwise, "
        "dividends are paid continuously, at the yield that each expiry's forward implies."
    )
    return spot


def _stated(listing: Listing) -> bool | None:
    if listing.has("american"):
        return bool(listing.options["american"].mean() > 0.5)
    if not is_european(listing.underlying):
        return None
    listing.note(f"The options are European, as those on {listing.underlying} are.")
    return False


def _spot(listing: Listing, given: Options, forwards: pd.Series) -> float:
    """A spot from another moment than the quotes would look like a huge dividend yield."""
    spot = stated_spot(listing, given)
    if len(forwards) and given.dividend is None:
        maturity, forward = forwards.index[0], float(forwards.iloc[0])
        forward += float(listing.cash.until(maturity).sum())
        if spot is None or (maturity < 0.1 and abs(forward / spot - 1) > 1e-3 + 0.1 * maturity):
            return forward
    if spot is None:
        raise ValueError(f"{listing.name} has American options but no spot; pass spot (--spot)")
    return spot


def _break_parity_as_americans(
    listing: Listing, given: Options, pairs: pd.DataFrame, discounts: pd.Series, forwards: pd.Series
) -> bool:
    """Early exercise curves call minus put, which no forward and no rate can straighten."""
    near = american.near_the_money(pairs)
    near = near[near.groupby("maturity")["strike"].transform("size") >= 5]
    miss = parity.misses(near, discounts).abs().mean()
    if not miss > 0.2 or forwards.empty:
        return False
    spot = _spot(listing, given, forwards)
    rate = american.implied_rate(near, spot, listing.cash)
    flat = parity.flat_discounts(rate or 0, discounts.index)
    european = american.european_pairs(near, flat, spot, listing.cash)
    return bool(parity.misses(european, flat).abs().mean() < miss / 3)


def _cheaper_than_exercise(
    listing: Listing, pairs: pd.DataFrame, discounts: pd.Series, spot: float
) -> bool:
    """Only pairs that obey European parity count, since a stale quote can be too cheap as well."""
    sound = pairs[parity.misses(pairs, discounts).abs() <= 1]
    options = listing.options.loc[np.r_[sound["call"], sound["put"]]]
    ask = options["ask"].fillna(options["price"])
    shortfall = options["sign"] * (spot - options["strike"]) - ask
    # At the shortest expiries a shortfall can only be an error in the spot.
    short = options["maturity"] < 0.05
    margin = 1e-3 * spot + 2 * max(shortfall[short].max() if short.any() else 0, 0)
    return bool((shortfall > margin).sum() >= max(2, 0.005 * len(sound)))
