"""From a source to the options that it lists on each date."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rsjax.market import exchanges
from rsjax.market.layouts import columns, deltas, grid, roles, selection, stacks, title
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.recognition import BY_DELTA, DERIBIT, GRID, recognise
from rsjax.market.layouts.sections import with_sections, without_footer
from rsjax.market.layouts.unrecognised import not_a_chain
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.tickers import is_stock
from rsjax.tables.files import Source, name_of, read_sheets
from rsjax.tables.table import Sheet, quoted, texts_of, wall_clock


@dataclass(frozen=True)
class Day:
    """The rows of one date; `date` is None unless a column gives it."""

    date: dt.date | None
    name: str
    tables: list[ChainTable]
    given: Options

    def listing(self) -> Listing:
        listings = [_listing(table, self.given) for table in self.tables]
        listing = listings[0] if len(listings) == 1 else self._joined(listings)
        _apply_expiry(listing, self.given)
        return listing

    def _joined(self, listings: list[Listing]) -> Listing:
        """Sheets are one chain if each has its own expiries or kind, and they agree on the rest."""
        terms = [
            each.options[["expiry", "maturity", "sign"]].drop_duplicates() for each in listings
        ]
        tabs = ", ".join(quoted(table.tab) for table in self.tables)
        undated = [not each.has("expiry", "maturity") for each in listings]
        if any(undated) and pd.concat(terms)["sign"].duplicated().any():
            raise ValueError(
                f"{self.name} has quotes on the sheets {tabs}, but not each one's expiry; name "
                "them by full dates, or pick one with sheet (--sheet) and pass expiry (--expiry)"
            )
        spots = pd.Series([each.options["spot"].mean() for each in listings])
        if (
            pd.concat(terms).duplicated().any()
            or len({each.time.date() for each in listings if each.time}) > 1
            or len({each.has("implied_vol") for each in listings}) > 1
            or spots.max() > 1.02 * spots.min()
        ):
            raise ValueError(
                f"{self.name} has quotes on the sheets {tabs}, which are not each another expiry "
                "of one chain; pick one with sheet (--sheet)"
            )
        notes = [f"The {len(listings)} sheets are read as one chain."]
        return replace(
            max(listings, key=lambda each: each.time is not None),
            name=self.name,
            options=pd.concat([each.options for each in listings]),
            notes=list(dict.fromkeys(notes + [note for each in listings for note in each.notes])),
            dropped=sum((each.dropped for each in listings), Counter()),
        )


def days_in(source: Source, given: Options) -> list[Day]:
    """The source's quotes on one underlying, split by date but not otherwise parsed."""
    name, sheets = name_of(source), read_sheets(source, sheet=given.sheet, names=given.columns)
    tables = [_trimmed(table, given) for sheet in sheets for table in _tables_in(sheet, given)]
    if not tables:
        raise not_a_chain(sheets[0], name, given)
    if not any(map(len, tables)):
        raise ValueError(f"{tables[0].name} has a header but no quotes")
    tickers = {table: _tickers(table) for table in tables if len(table)}
    listed = (own[_are_options(table)] for table, own in tickers.items())
    ticker = selection.chosen_underlying(set().union(*listed), given.underlying, name)
    days: dict[dt.date | None, list[ChainTable]] = {}
    for table, own in tickers.items():
        wanted = (own == ticker) | (set(own) <= {ticker, ""})
        if wanted.any():
            for date, piece in _by_date(replace(table.take(wanted), ticker=ticker)).items():
                days.setdefault(date, []).append(piece)
    if list(days) == [None]:
        days = stacks.by_title(days[None]) or days
    elif None in days:
        days = {None: [piece for pieces in days.values() for piece in pieces]}
    return [Day(date, name, days[date], given) for date in sorted(days, key=str)]


def _tables_in(sheet: Sheet, given: Options) -> Iterator[ChainTable]:
    if (whole := recognise(sheet, given)) is None:
        return
    if not (blocks := stacks.split(sheet, whole)):
        yield whole
    for block in blocks:
        if (table := recognise(block, given)) is None:
            raise not_a_chain(block, f"{sheet.name}, from row {block.cells.index[0]},", given)
        # A cell of one table may show how another's numbers and dates are written.
        yield replace(table, conventions=whole.conventions)


def _trimmed(table: ChainTable, given: Options) -> ChainTable:
    """The table without its footer, its banners and any second line of its header."""
    table = without_footer(table)
    if not table.layout.is_grid and len(table):
        table = roles.with_times(with_sections(table), given)
    elif table.layout is GRID and len(table):
        table = grid.with_dates(table)
    if len(table) > 1 and not any(map(columns.is_value, row := texts_of(table.body.head(1))[0])):
        table = replace(table, subheader=row).take(np.arange(1, len(table)))
    return table


def _tickers(table: ChainTable) -> np.ndarray:
    tickers = (table.layout.underlyings or selection.tickers_of)(table)
    return tickers if any(tickers) else np.full(len(tickers), title.ticker_in(table))


def _are_options(table: ChainTable) -> np.ndarray:
    """Deribit's futures stay too, since they give its forwards."""
    return selection.are_options(table) | (table.layout in (DERIBIT, GRID))


def _by_date(table: ChainTable) -> dict[dt.date | None, ChainTable]:
    if table.layout is not GRID:
        table = replace(table, zone=table.layout.zone or columns.market_zone(table))
    options = _are_options(table)
    return {
        date: table.take(rows).keep(options[rows], "not an option")
        for date, rows in selection.by_date(table).items()
        if options[rows].any()
    }


def _listing(table: ChainTable, given: Options) -> Listing:
    layout, earlier = table.layout, table.notes
    table = replace(table, notes=[])  # A day may be read more than once.
    if not layout.is_grid:
        table = selection.one_snapshot(table, given.moment())
    earlier, table.notes[:] = earlier + table.notes, []
    listing = layout.read(table)
    listing.notes = list(dict.fromkeys(earlier + table.notes + listing.notes))
    listing.dropped = table.dropped + listing.dropped
    pair = deltas.pair_in(table.tab) if layout is BY_DELTA else ""
    listing.underlying = listing.underlying or table.ticker or pair
    listing.zone = listing.zone or exchanges.zone_of(listing.underlying)
    american = listing.usually_american or layout.american or is_stock(table.ticker)
    listing.usually_american = american and not listing.is_index
    listing.downloaded |= layout.downloaded
    listing.time = table.time or listing.time
    title.apply_title(listing, table, given)
    among = list(range(len(table.names)))
    if layout.is_grid:
        corner = grid.corner_of(table)
        among = [c for c in among if c != corner and not grid.is_label(table.names[c])]
    roles.use_dates(listing, table, given, among)
    roles.use_prices(listing, table, given, among)
    return listing


def _apply_expiry(listing: Listing, given: Options) -> None:
    """The user's expiry supplies or overrules the file's only one, or picks one of several."""
    options, moment = listing.options, given.moment("expiry")
    if moment is None:
        if not listing.has("expiry", "maturity"):
            raise ValueError(
                f"{listing.name} has no expiry in {listing.columns}; pass expiry (--expiry), or "
                "map a column with columns (--column expiry=NAME)"
            )
        return
    expiry, days = wall_clock(moment, listing.zone), options["expiry"].dt.date.dropna()
    if (days == expiry.date()).any():
        listing.drop(options["expiry"].dt.date != expiry.date(), "other expiry")
        if expiry.time() == dt.time():
            return
    elif (days if len(days) else options["maturity"]).nunique() > 1:
        listed = ", ".join(map(str, sorted(set(days))[:8])) or "several maturities"
        raise ValueError(f"expiry is {expiry.date()}, but {listing.name} has {listed}")
    elif len(days):
        listing.note(f"The file's expiry, {days.iloc[0]}, is overruled.")
    listing.options = listing.options.assign(expiry=np.datetime64(expiry, "s"), maturity=np.nan)
