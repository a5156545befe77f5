"""The days and hours on which a market trades. A market is known by its time zone."""

import datetime as dt
import functools
import re

from rsjax.market import exchanges

NEW_YORK, MUMBAI, UTC = "America/New_York", "Asia/Kolkata", "UTC"
OPEN, CLOSE = dt.time(9, 30), dt.time(16)


@functools.cache
def _us_days(year: int, category: str) -> dict[dt.date, str]:
    """The NYSE's holidays or half days, with their names; none outside the library's years.

    `exchange_calendars` has them too, but takes twenty times as long to give them.
    """
    import holidays

    return dict(
        holidays.financial_holidays("XNYS", years=year, categories=category, language="en_US")
    )


def last_trading_day(day: dt.date) -> dt.date:
    """That day if the US exchanges are open on it, or else the last before it on which they are."""
    while day.weekday() > 4 or day in _us_days(day.year, "public"):
        day -= dt.timedelta(days=1)
    return day


def closing_time(day: dt.date, zone: str | None) -> dt.datetime:
    close = exchanges.close(day, zone) if zone in exchanges.EXCHANGES else CLOSE
    if zone == NEW_YORK and (name := _us_days(day.year, "half_day").get(day)):
        early = re.search(r"(\d\d?):(\d\d) ?pm", name)
        close = dt.time(int(early[1]) % 12 + 12, int(early[2])) if early else dt.time(13)
    return dt.datetime.combine(day, close)


def third_friday(year: int, month: int) -> dt.date:
    return dt.date(year, month, 15 + (4 - dt.date(year, month, 15).weekday()) % 7)
