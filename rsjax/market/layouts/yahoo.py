"""Yahoo chains as yfinance gives them, with whatever columns the user added.

They have no spot and no quote time, and their own volatilities are unreliable.
"""

from dataclasses import replace

from rsjax.market.clock import NEW_YORK
from rsjax.market.layouts import columns, plain
from rsjax.market.listing import Listing
from rsjax.market.table import Table

ZONE = NEW_YORK


def recognises(keys: list[str]) -> bool:
    return {"lasttradedate", "strike", "bid", "ask"} <= set(keys)


def read(table: Table) -> Listing:
    keys = list(table.keys)
    if columns.symbol_column(table) is None and columns.find_column(keys, "expiry") is None:
        known = {*columns.NAMES["date"], *columns.NAMES["last_trade"]}
        others = [column for column, key in enumerate(keys) if key not in known]
        if (expiry := columns.column_holding(table, columns.is_date, others)) is not None:
            keys[expiry] = "expiry"
    ignore = ("implied_vol", "last", "maturity", "days")
    listing = plain.read(replace(table, keys=keys), ZONE, ignore=ignore)
    listing.downloaded = listing.usually_american = True
    return listing
