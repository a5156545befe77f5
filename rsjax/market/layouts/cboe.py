"""CBOE's delayed-quote downloads: a title, then calls beside puts, each with its symbol.

Until 2018 the expiry and strike are only in the symbol. The title has the ticker or name with the
last price on one line, and the time of the download, in the reader's language, on the next.
"""

import re

import numpy as np

from rsjax.market.layouts import plain
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.selection import tickers_of
from rsjax.market.listing import Listing
from rsjax.market.sessions import NEW_YORK, closing_time
from rsjax.market.tickers import is_us_index

# Before 2010 these roots were SPX weeklies and quarterlies, whose day no download shows.
_UNDATED_ROOTS = r"(?:JX[A-Z]|QSE|QSZ|QZQ|SAQ|SKQ|SLQ|SQG|SQP|SZQ|SZU|UKQ) "


def is_title(rows: list[list[str]]) -> bool:
    """Whether these rows are a download's title, whatever has been done to its columns."""
    text = "\n".join(" ".join(row) for row in rows)
    return re.search(r"(?i)\d{4} @ \d+:\d\d ET|\blast:.*change:.*\s+date:", text) is not None


def read(table: ChainTable) -> Listing:
    listing = plain.read(table)
    _read_title(listing, table)
    roots = listing.options["root"]
    if roots.str.endswith(" ").any():  # One underlying had many roots then.
        listing.note("The symbols give only the month, so expiry is taken as its third Friday.")
        if is_us_index(listing.underlying):
            listing.options["morning"] = float(listing.underlying != "XEO")
            listing.drop(roots.str.fullmatch(_UNDATED_ROOTS), "expiry day unknown")
    return listing


def _read_title(listing: Listing, table: ChainTable) -> None:
    """The time, and the underlying on the line above it, among any lines that the user added."""
    rows = [
        [cell for cell in row if cell and not cell.startswith("Unnamed: ")] for row in table.title
    ]
    rows = [cells for cells in rows if cells]
    stamps = [re.split(r"(?i)\b(?:bid|last)\b", " ".join(cells))[0] for cells in rows]
    times = [table.title_date(re.sub(r"(?i)^date\s*:", "", stamp).strip()) for stamp in stamps]
    if dated := [row for row, time in enumerate(times) if time]:
        row = max(dated, key=lambda row: (bool(re.search(r"(?i)@|^date:", stamps[row])), row))
        listing.time, rows = times[row], rows[:row]
    if rows:
        _read_underlying(listing, rows[-1], table)


def _read_underlying(listing: Listing, cells: list[str], table: ChainTable) -> None:
    prices = (table.title_number(re.sub(r"(?i)^last\s*:", "", cell)) for cell in cells[1:])
    spot = next((price for price in prices if price is not None), 0)
    if spot and not listing.has("spot"):
        listing.options["spot"] = spot
        listing.note(f"The spot, {spot:.7g}, comes from the title.")
    if ticker := re.match(r"\W?([A-Za-z.]+) \(", cells[0]):
        listing.underlying = ticker[1].upper()
    index = re.search(r"(?i)^\^|\bindex\)?$", cells[0])
    if index and not re.search(r"(?i)OEX|S&P 100|ETF|fund|trust|shares", cells[0]):
        listing.is_index = True


def underlyings(table: ChainTable) -> np.ndarray:
    """A download is of one underlying, however many roots it has."""
    names, counts = np.unique(tickers_of(table).astype(str), return_counts=True)
    return np.full(len(table), names[counts.argmax()], dtype=object)


def read_json(table: ChainTable) -> Listing:
    """The same quotes as JSON: one option a record, named by its symbol."""
    listing = plain.read(table)
    if listing.has("last_trade") and not listing.has("time"):
        # The document's own timestamp has no zone, and may be days after the market closed.
        trade = listing.options["last_trade"].max().to_pydatetime()
        listing.time = min(trade, closing_time(trade.date(), NEW_YORK))
        listing.note(f"The quotes are dated by the last trade, at {trade:%Y-%m-%d %H:%M}.")
    return listing
