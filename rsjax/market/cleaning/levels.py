"""Columns of one price that no name explained, set beside the forwards."""

import pandas as pd

from rsjax.market.layouts.names import mapping
from rsjax.market.listing import Level, Listing
from rsjax.tables.table import quoted

_NEAR, _AGREES = 0.1, 0.005


def as_spot(listing: Listing, implied: float) -> float | None:
    """The one price for all expiries that agrees with the spot that the quotes imply."""
    first, found = listing.nearest, {}
    for level in listing.unread_prices:
        prices = _by_maturity(listing, level)
        miss = abs(prices.median() / implied - 1)
        # Beside one expiry, a price that is nearer to its forward is more likely that.
        is_forward = len(prices) == 1 and abs(prices.median() / first["forward"] - 1) < miss
        is_one = prices.max() < 1.001 * prices.min() and not is_forward
        if level.could_be_spot and is_one and miss < _AGREES + 0.05 * first["maturity"]:
            found[float(prices.median())] = level.name
    if len(found) != 1:
        return None
    spot, name = found.popitem()
    listing.note(
        f"{quoted(name)} is read as the spot, since the first expiry implies {implied:.6g}."
    )
    return spot


def note_unread(listing: Listing) -> None:
    near = []
    for level in listing.unread_prices:
        first, prices = listing.nearest, _by_maturity(listing, level)
        is_used = prices.median() == listing["spot"][0]
        if len(prices) and not is_used and abs(prices.iloc[0] / first["forward"] - 1) < _NEAR:
            near.append(level)
    if near:
        listing.note(f"Not read, though near the forwards: {_advice(listing, near)}.")


def advice(listing: Listing) -> str:
    """For the error about a file that seems to have no spot."""
    levels = sorted(listing.unread_prices, key=lambda level: not level.role)
    return f". Or it may be in {_advice(listing, levels[:5])}" if levels else ""


def _advice(listing: Listing, levels: list[Level]) -> str:
    names = ", ".join(f"{quoted(level.name)} ({level.values.median():.7g})" for level in levels)
    prices = _by_maturity(listing, levels[0])
    role = levels[0].role or ("forward" if prices.nunique() > 1 else "spot")
    return f"{names}; map a spot or a forward as in {mapping({role: levels[0].name})}"


def _by_maturity(listing: Listing, level: Level) -> pd.Series:
    options = listing.options
    return options["row"].map(level.values).groupby(options["maturity"]).median().dropna()
