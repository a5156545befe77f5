"""Yahoo chains as yfinance gives them, with whatever columns the user added.

They have no spot and no quote time, and their own volatilities are unreliable.
"""

import numpy as np

from rsjax.market.layouts import columns, plain
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.listing import Listing

_STALE_AFTER = np.timedelta64(30, "D")


def read(table: ChainTable) -> Listing:
    if not table.symbols and not table.has("expiry"):
        others = [column for column, key in enumerate(table.keys) if key != "lasttradedate"]
        # The expiry is the later, if the user added the day of the download too.
        if dated := table.holding(columns.is_date, others):
            table = table.with_key(max(dated, key=lambda at: np.nanmax(table.dates(at))), "expiry")
    listing = plain.read(table.without("implied_vol", "last"))
    trades = listing.options["last_trade"]
    if (trades - trades.dt.normalize()).median() > np.timedelta64(990, "m"):
        # Most trades after 16:30: these are Yahoo's UTC times, saved without their zone.
        trades = trades.dt.tz_localize("UTC").dt.tz_convert(table.zone).dt.tz_localize(None)
        listing.options["last_trade"] = trades
    # Yahoo stops updating a contract that does not trade, and goes on showing its bid and ask.
    listing.drop((trades < trades.max() - _STALE_AFTER) & (listing.options["bid"] > 0), "stale")
    return listing
