"""From a source to the options that it lists on each date."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from rsjax.market import exchanges
from rsjax.market.layouts import columns, deltas, grid, selection, stacks, title, unread
from rsjax.market.layouts.footers import without_footer
from rsjax.market.layouts.recognition import BY_DELTA, DERIBIT, GRID, Layout, recognise
from rsjax.market.layouts.roles import with_times
from rsjax.market.layouts.sections import with_sections
from rsjax.market.layouts.unrecognised import not_a_chain
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.tickers import is_stock
from rsjax.tables.files import Source, name_of, read_sheets
from rsjax.tables.table import Sheet, Table, quoted, texts_of, wall_clock


@dataclass(frozen=True)
class _Part:
    """One sheet's rows, and what was decided in choosing them."""

    layout: Layout
    table: Table
    tab: str
    notes: list[str]
    ticker: str = ""
    zone: str | None = None
    time: dt.datetime | None = None
    dropped: Counter[str] = field(default_factory=Counter)

    def listing(self, given: Options) -> Listing:
        table, notes, dropped = self.table, list(self.notes), self.dropped.copy()
        if not self.layout.is_grid:
            table = selection.one_snapshot(table, self.zone, given.moment(), notes, dropped)
        listing = self.layout.read(table, self.zone)
        listing.notes = list(dict.fromkeys(notes + listing.notes))
        listing.dropped = dropped + listing.dropped
        pair = deltas.pair_in(self.tab) if self.layout is BY_DELTA else ""
        listing.underlying = listing.underlying or self.ticker or pair
        listing.zone = listing.zone or exchanges.zone_of(listing.underlying)
        american = listing.usually_american or self.layout.american or is_stock(self.ticker)
        listing.usually_american = american and not listing.is_index
        listing.downloaded |= self.layout.downloaded
        listing.time = self.time or listing.time
        title.apply_title(listing, table, given)
        among = list(range(len(table.names)))
        if self.layout.is_grid:
            corner = grid.corner_of(table)
            among = [c for c in among if c != corner and not grid.is_label(table.names[c])]
        unread.apply(listing, table, given, among)
        return listing


@dataclass(frozen=True)
class Day:
    """The rows of one date; `date` is None unless a column gives it."""

    date: dt.date | None
    name: str
    parts: list[_Part]
    given: Options

    def listing(self) -> Listing:
        listings = [part.listing(self.given) for part in self.parts]
        listing = listings[0] if len(listings) == 1 else self._joined(listings)
        _apply_expiry(listing, self.given)
        return listing

    def _joined(self, listings: list[Listing]) -> Listing:
        """Sheets are one chain if each has its own expiries or kind, and they agree on the rest."""
        terms = [
            each.options[["expiry", "maturity", "sign"]].drop_duplicates() for each in listings
        ]
        tabs = ", ".join(quoted(part.tab) for part in self.parts)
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
    name, sheets = name_of(source), read_sheets(source, sheet=given.sheet)
    parts = [part for sheet in sheets for part in _parts_of(sheet, given)]
    if not parts:
        raise not_a_chain(sheets[0], name, given)
    parts = [part for part in parts if len(part.table)] or parts
    if not len(parts[0].table):
        raise ValueError(f"{parts[0].table.name} has a header but no quotes")
    tickers = [_tickers(part) for part in parts]
    listed = (own[_are_options(part, part.table)] for part, own in zip(parts, tickers, strict=True))
    ticker = selection.chosen_underlying(set().union(*listed), given.underlying, name)
    days: dict[dt.date | None, list[_Part]] = {}
    for part, own in zip(parts, tickers, strict=True):
        wanted = (own == ticker) | (set(own) <= {ticker, ""})
        if wanted.any():
            for date, piece in _by_date(part, part.table.take(wanted), ticker).items():
                days.setdefault(date, []).append(piece)
    if list(days) == [None]:
        days = _by_title(days[None]) or days
    elif None in days:
        days = {None: [piece for pieces in days.values() for piece in pieces]}
    return [Day(date, name, days[date], given) for date in sorted(days, key=str)]


def _parts_of(sheet: Sheet, given: Options) -> list[_Part]:
    if not (found := recognise(sheet, given)):
        return []
    parts = []
    for block in stacks.split(sheet, *found):
        if not (own := recognise(block, given)):
            raise not_a_chain(block, f"{sheet.name}, from row {block.cells.index[0]},", given)
        # A cell of one table may show how another's numbers and dates are written.
        table = replace(own[1], conventions=found[1].conventions)
        parts.append(_trimmed(own[0], table, sheet.tab, given))
    return parts or [_trimmed(*found, sheet.tab, given)]


def _by_title(parts: list[_Part]) -> dict[dt.date | None, list[_Part]]:
    """Tables by the dates in their titles, if those differ."""
    days: dict[dt.date | None, list[_Part]] = {}
    times = stacks.dated([(part.table, part.tab, part.layout.is_grid) for part in parts])
    for part, time in zip(parts, times, strict=False):
        days.setdefault(time.date(), []).append(replace(part, time=time))
    return days


def _trimmed(layout: Layout, table: Table, tab: str, given: Options) -> _Part:
    """The table without its footer, its banners and any second line of its header."""
    notes: list[str] = []
    table = without_footer(table, is_grid=layout.is_grid)
    if not layout.is_grid and len(table):
        table = with_times(with_sections(table, tab, notes), given)
    elif layout is GRID and len(table):
        table = grid.with_dates(table)
    if len(table) > 1 and not any(map(columns.is_value, row := texts_of(table.body.head(1))[0])):
        table = replace(table, subheader=row).take(np.arange(1, len(table)))
    return _Part(layout, table, tab, notes)


def _tickers(part: _Part) -> np.ndarray:
    tickers = part.layout.underlyings(part.table)
    return tickers if any(tickers) else np.full(len(tickers), title.ticker_in(part.table))


def _are_options(part: _Part, table: Table) -> np.ndarray:
    """Deribit's futures stay too, since they give its forwards."""
    return selection.are_options(table) | (part.layout is DERIBIT)


def _by_date(part: _Part, table: Table, ticker: str) -> dict[dt.date | None, _Part]:
    if part.layout is GRID:
        return {
            date: replace(part, table=table.take(rows), ticker=ticker)
            for date, rows in selection.by_date(table, None).items()
        }
    zone = part.layout.zone or columns.zone_of(table, ticker)
    keep = _are_options(part, table)
    return {
        date: replace(
            part,
            table=table.take(rows[keep[rows]]),
            ticker=ticker,
            zone=zone,
            dropped=+Counter({"not an option": int((~keep[rows]).sum())}),
        )
        for date, rows in selection.by_date(table, zone).items()
        if keep[rows].any()
    }


def _apply_expiry(listing: Listing, given: Options) -> None:
    """The user's expiry supplies or overrules the file's only one, or picks one of several."""
    options, moment = listing.options, given.moment("expiry")
    days = options["expiry"].dt.date.dropna()
    if moment is None:
        if not listing.has("expiry", "maturity"):
            raise ValueError(
                f"{listing.name} has no expiry in {listing.columns}; pass expiry (--expiry), or "
                "map a column with columns (--column expiry=NAME)"
            )
        return
    expiry = wall_clock(moment, listing.zone)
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
