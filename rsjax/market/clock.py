"""When the quotes were taken, when each option settles, and the years in between."""

import datetime as dt

import numpy as np
import pandas as pd

from rsjax.market import exchanges
from rsjax.market.layouts.names import mapping
from rsjax.market.listing import Listing
from rsjax.market.sessions import NEW_YORK, OPEN, UTC, closing_time, last_trading_day, third_friday
from rsjax.market.tickers import MORNING_ROOTS
from rsjax.tables.table import wall_clock

YEAR = dt.timedelta(days=365)


def quote_time(listing: Listing, given: dt.datetime | None) -> dt.datetime | None:
    """The time of the quotes: as the user gives it, as the file does, or from the last trades.

    A time that is stated for the quotes is kept. That of a download, or of a trade, only shows
    which close they are from, if it is outside the market's hours.
    """
    written, downloaded, traded = listing.time, listing.downloaded, False
    if listing.has("time"):
        written = listing.options["time"].max().to_pydatetime()
    elif written is None and listing.has("last_trade"):
        written, traded = listing.options["last_trade"].max().to_pydatetime(), True
        if given is None:
            downloaded = False  # A trade shows that the market was open, if only overnight.
            listing.date_is_guessed = True
            listing.note(
                f"The file has no quote date; it is inferred from the last trade, at "
                f"{written:%Y-%m-%d %H:%M}. If that is wrong, pass date (--date)."
            )
    time = wall_clock(written, listing.zone) if written else None
    if given and not (time and given == dt.datetime.combine(time, dt.time())):
        time = wall_clock(given, listing.zone)
        if time.time() != dt.time():
            return time
    if time is None or listing.zone == UTC:  # That market never closes.
        return time
    if time.time() == dt.time():
        time = closing_time(time.date(), listing.zone)
    if downloaded:
        return _last_open(listing, time)
    if traded and listing.zone == NEW_YORK:
        return min(time, closing_time(time.date(), NEW_YORK))
    return time


def _last_open(listing: Listing, download: dt.datetime) -> dt.datetime:
    day = last_trading_day(download.date() - dt.timedelta(days=download.time() < OPEN))
    time = min(download, closing_time(day, listing.zone))
    if time != download:
        listing.note(
            f"The market was closed at the time of the download, on {download:%A %Y-%m-%d}, so "
            f"the quotes are taken as those of the close on {day:%A %Y-%m-%d}."
        )
    return time


def set_maturities(listing: Listing, time: dt.datetime | None) -> None:
    """Fill in `maturity`, in years of 365 days, and move each `expiry` to when it settles."""
    if listing.has("expiry"):
        _count_maturities(listing, time)
    term = "expiry" if listing.has("expiry") else "maturity"
    listing.require(~np.isnan(listing["maturity"]), term, "every quote needs one")


def _count_maturities(listing: Listing, time: dt.datetime | None) -> None:
    options, given = listing.options, listing.given
    options["expiry"] = _settlements(listing)
    stated = options["maturity"]
    counted = stated * np.nan if time is None else (options["expiry"] - time) / YEAR
    gap = (counted - stated).abs()
    if listing.as_given:
        is_counted = given.date is not None and (gap >= 1 / 365).any()
    elif (gap > 4 / 365 + 0.02 * counted).sum() > gap.count() / 2:
        is_counted = not given.maps("maturity", "days")
        listing.note(
            f"The file's times to expiry differ from the dates by {365 * gap.median():.0f} days; "
            + ("the dates are used." if is_counted else "the column that was mapped is used.")
        )
    else:
        is_counted = True
    options["maturity"] = counted.fillna(stated) if is_counted else stated.fillna(counted)
    if time is None and not listing.has("maturity"):
        raise ValueError(
            f"{listing.name} has expiry dates but no quote date; pass date (--date)"
            + (f", or map one of {listing.columns}" if listing.columns else "")
            + f", as in {mapping({'date': next(iter(listing.unread_dates), 'NAME')})}"
        )
    if time and is_counted:
        where = f"in {listing.zone}" if listing.zone else "as written"
        listing.note(f"Maturities are counted from {time:%Y-%m-%d %H:%M}, with times {where}.")


def _settlements(listing: Listing) -> pd.Series:
    expiry = listing.options["expiry"]
    written = expiry.dt.normalize()
    days = {stamp: stamp.date() for stamp in written.dropna().unique()}
    if saturdays := [stamp for stamp in days if _is_dated_late(stamp.date(), listing.zone)]:
        days |= {stamp: last_trading_day(days[stamp]) for stamp in saturdays}
        listing.note("An expiry dated Saturday is taken as the last trading day before it.")
    ends = {stamp: _settlement(listing, day) for stamp, day in days.items()}
    end = written.map(ends).astype(expiry.dtype)
    timed = expiry != written
    morning = _settles_at_the_open(listing, end.dt.normalize(), timed)
    # Some vendors stamp every series with the close, and leave it to the root to say otherwise.
    morning &= ~timed | (expiry >= end)
    if morning.any() and not morning.all():
        listing.note(
            "Series settled at the open (9:30) are kept apart from those settled at the close."
        )
    opening = end.dt.normalize() + pd.Timedelta(hours=OPEN.hour, minutes=OPEN.minute)
    if (usual := exchanges.settlement(listing.underlying, monthly=True)) and not timed.all():
        listing.note(f"Monthly {listing.underlying} options settle at {usual:%H:%M}.")
    return expiry.where(timed, end).mask(morning, opening)


def _settlement(listing: Listing, day: dt.date) -> dt.datetime:
    close = closing_time(day, listing.zone)
    # Easter can bring the monthly expiry forward to Thursday.
    monthly = (third_friday(day.year, day.month) - day).days in (0, 1)
    time = exchanges.settlement(listing.underlying, monthly=monthly)
    return min(close, dt.datetime.combine(day, time)) if time else close


def _is_dated_late(day: dt.date, zone: str | None) -> bool:
    """Until 2015, monthly options were dated the Saturday after their last trading day."""
    if zone is None:
        return day.year <= 2015 and (day - third_friday(day.year, day.month)).days == 1
    return zone == NEW_YORK and day.weekday() == 5


def _settles_at_the_open(listing: Listing, day: pd.Series, timed: pd.Series) -> pd.Series:
    """By a column, or else by the root, or else by the index's custom for that day."""
    options = listing.options
    morning = options["root"].isin(MORNING_ROOTS)
    unknown = (options["root"] == "") & options["morning"].isna() & ~timed
    if listing.underlying in MORNING_ROOTS and unknown.any():
        monthly = [
            stamp
            for stamp in day.dropna().unique()
            if stamp.date() == last_trading_day(third_friday(stamp.year, stamp.month))
        ]
        usual = unknown & (day.isin(monthly) | (listing.underlying == "VIX"))
        if usual.any():
            listing.note(
                f"No symbol names the series, so monthly {listing.underlying} options are taken "
                "to settle at the open, as the standard ones do."
            )
        morning |= usual
    return options["morning"].fillna(morning.astype(float)) > 0
