"""CBOE's delayed quotes as JSON: one option a record, named by its symbol."""

from rsjax.market.layouts import plain
from rsjax.market.listing import Listing
from rsjax.market.sessions import NEW_YORK, closing_time
from rsjax.tables.table import Table


def read(table: Table, zone: str | None) -> Listing:
    listing = plain.read(table, zone)
    if listing.has("last_trade") and not listing.has("time"):
        # The document's own timestamp has no zone, and may be days after the market closed.
        trade = listing.options["last_trade"].max().to_pydatetime()
        listing.time = min(trade, closing_time(trade.date(), NEW_YORK))
        listing.note(f"The quotes are dated by the last trade, at {trade:%Y-%m-%d %H:%M}.")
    return listing
