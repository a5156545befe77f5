"""What the rows around the table say: the time, the ticker, the spot, the rate and the yield."""

import datetime as dt
import re
from itertools import pairwise

import numpy as np

from rsjax.market.layouts.columns import ChainTable, is_value
from rsjax.market.layouts.names import roles_by_name
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.sessions import NEW_YORK
from rsjax.market.tickers import underlying_of
from rsjax.tables.dates import date_readings, find_date
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import key_of, quoted, wall_clock

_ROLES = roles_by_name("spot", "rate", "dividend", "date") | {
    **dict.fromkeys(("currentprice", "last", "lastprice", "lasttradeprice", "underlying"), "spot"),
    **dict.fromkeys(("usout", "time"), "date"),
}
_CODE = r"(?!(?:ALL|ATM|CALL|PUT|EOD|FX|OTC|OTM|US|USD|CBOE|CME|NSE)\b)[\^$./]?[A-Z][A-Z0-9.]{0,11}"
_TICKER = re.compile(
    r"(?:(?i:\b(?:quotes?|options|chain) (?:for|on) +|\b(?:inc|corp|etf|trust|fund|index)\.? \(|"
    r"^(?:\w+\.)*(?:symbol|ticker|underlying)(?: ?(?:index|stock|symbol))?[:=]? +)"
    rf"|^(?=\S+ (?i:options?\b|us equity)))({_CODE})(?!\w)"
    r"(?: +([\d.,]+)\b(?![-/:]| [A-Za-z]{3} \d))?"
)
_SPOT = re.compile(
    r"(?i)(?P<label>\b(?:spot|last|close|level|price|underlying|trade)\b[ a-z]{0,6}[:=]? *|@ *)?"
    r"(?<![\w.,:+-])\$?(?P<number>\d[\d.,]*\d)(?![\w%:]|[.,]\d)"
)
# In "Spot: 4000 | Rate: 4%" or "spot=4000 r=0.04", a label follows a number.
_BETWEEN_FIELDS = re.compile(
    r"(?<=[\d%])(?:(?: *[|;,] *| {2,})(?=[A-Za-z][A-Za-z ()%-]{0,24}[:=])| (?=[A-Za-z_]+ ?[:=]))"
)
_US_ZONE = re.compile(r"(?i)[ \d](?:[ecmp][sd]?t)$")


def ticker_in(table: ChainTable) -> str:
    return underlying_of(match[1]) if (match := _ticker(table)) else ""


def names_a_ticker(row: list[str]) -> bool:
    return _TICKER.search(as_line(row)) is not None


def _ticker(table: ChainTable) -> re.Match[str] | None:
    return next(filter(None, map(_TICKER.search, _lines(table.title))), None)


def as_line(cells: list[str]) -> str:
    """A row as one sentence, with plain spaces. A merged cell may be repeated."""
    return " ".join(" ".join(dict.fromkeys(cells)).split())[:300]


def _lines(rows: list[list[str]]) -> list[str]:
    return list(map(as_line, rows))


def apply_title(listing: Listing, table: ChainTable, given: Options) -> None:
    """Supply what the columns lack from labelled values, such as "Spot: 4468.17" or two cells."""
    beside_ticker = [("spot", match[2])] if (match := _ticker(table)) and match[2] else []
    for label, text in labelled(table.title) + beside_ticker:
        role = role_of(label)
        if role == "date" and listing.time is None and not listing.has("time"):
            try:
                listing.time = table.title_date(text)
            except ValueError:
                if given.date is None and (time := _settled(listing, table, text)) is None:
                    raise
                listing.time = None if given.date else time
        elif role in ("spot", "rate", "dividend") and not listing.has(role):
            if (value := table.title_number(text)) is None or (role == "spot" and value <= 0):
                continue
            if role == "spot":
                value = _with_its_thousands(listing, table, value)
            if role != "spot" and "%" not in text:
                in_percent = "%" in label or abs(value) > 0.25
                listing.bare_units[role] = "percent" if in_percent else "decimal"
                value /= 100 if in_percent else 1
            listing.options[role] = value
            listing.note(f"The {role}, {value:.7g}, comes from the title.")
    _date_from_sentences(listing, table, given)
    if given.spot is None and not listing.has("spot") and listing.has("strike"):
        _spot_from_sentences(listing, table)


def _with_its_thousands(listing: Listing, table: ChainTable, spot: float) -> float:
    """The separator splits a title's 4,012.50, which nobody puts in quotation marks, in two."""
    low, high = listing.options["strike"].agg(["min", "max"])
    rest = re.search(rf"\b{spot:g} (\d{{3}}(?:\.\d+)?)\b", "\n".join(_lines(table.title)))
    whole = 1000 * spot + float(rest[1]) if rest else 0
    return whole if spot < low / 2 < whole < 2 * high else spot


def _spot_from_sentences(listing: Listing, table: ChainTable) -> None:
    """The one price in the title that is among the strikes; "S&P 500" has no decimals or label."""
    low, high = listing.options["strike"].agg(["min", "max"])
    found: dict[float, str] = {}
    for line in _lines(table.title):
        if re.search(r"(?i)fwd|forward|futur|strike|\batm\b", line):
            continue
        for match in _SPOT.finditer(_without_dates(line)):
            values = set(number_readings(match["number"]).values())
            if match["label"] or re.search(r"[.,]\d\d?$|[.,]\d{4}", match["number"]):
                found |= {value: line for value in values if low <= value <= high}
    if len(found) == 1:
        spot, line = found.popitem()
        listing.options["spot"] = spot
        listing.note(f"The spot, {spot:.7g}, comes from {line[:70]!r} in the title.")


def _without_dates(line: str) -> str:
    while date := find_date(line):
        line = f"{line[: date.start()]};{line[date.end() :]}"
    return line


def role_of(label: str) -> str | None:
    """That of a label, or of the last part of a JSON path."""
    leaf = key_of(label.rpartition(".")[2]) if re.fullmatch(r"[\w.]+", label) else ""
    leaf = "spot" if re.search(r"(?i)\bspot(?: ref\w*| rate| level)?\W*$", label) else leaf
    return _ROLES.get(key_of(label)) or _ROLES.get(leaf)


def labelled(title: list[list[str]]) -> list[tuple[str, str]]:
    """Each label with the value after it, beside it or under it."""
    found = []
    for row in title:
        cells = [field for cell in row for field in _BETWEEN_FIELDS.split(cell) if field]
        for cell, following in zip(cells, [*cells[1:], ""], strict=False):
            as_of = re.search(r"(?i)\bas (?:of|at|on)\b:? (.+)", cell)
            if as_of and not re.match("(?i)downloaded|the days are", cell):
                found.append(("as of", as_of[1]))
            label, text = re.split(r"[:=]|(?<=[a-zA-Z]) (?=\d)|$", cell, maxsplit=1)
            found.append((label, text.strip() or following))
    for above, below in pairwise(title):
        if not any(map(is_value, above)):
            pairs = list(zip(above, below, strict=False))
            numeric = all(map(is_value, filter(None, below)))
            found += pairs if numeric else [pair for pair in pairs if role_of(pair[0]) == "spot"]
    # The price of something that the title does not name is the least sure.
    return sorted(found, key=lambda pair: key_of(pair[0]).endswith(("last", "lastprice")))


def _date_from_sentences(listing: Listing, table: ChainTable, given: Options) -> None:
    """Where nothing else dates the quotes, a line such as "Downloaded as of 07-05-2022" does."""
    if listing.time or listing.has("time", "last_trade"):
        return
    footer = [cells for row, cells in table.asides.items() if row > table.rows[-1]]
    expiry = listing.options["expiry"].min() if listing.has("expiry") else given.moment("expiry")
    first = expiry.date() if expiry else None
    for line, date in _dated_lines(_lines(table.title), _lines(footer), first):
        if _US_ZONE.search(date[0]) and "barchart" in line.lower():
            listing.zone, listing.usually_american = listing.zone or NEW_YORK, True
        time, counted = _settled(listing, table, date[0]), _day_counted_from(listing)
        if time is None and given.date is None and not listing.has("maturity"):
            time = table.title_date(date[0])
        moment = given.moment()
        if time is None or (moment and moment.date() != time.date()):
            continue
        if counted and abs((time.date() - counted).days) > 1:
            continue
        how = f"The quotes are dated by {quoted(date[0])}, in {line[:70]!r}"
        if counted and time.date() > counted:  # The writer's clock is east of the market's.
            time = dt.datetime.combine(counted, dt.time())
            how += f", but the days to expiry count from {counted}, so that day's close is taken"
        listing.time, listing.date_is_guessed = time, moment is None
        listing.downloaded = listing.zone == NEW_YORK and moment is None
        listing.note(f"{how}. If that is wrong, pass date (--date).")
        return


def _dated_lines(
    title: list[str], footer: list[str], first: dt.date | None
) -> list[tuple[str, re.Match[str]]]:
    """The dates that follow "as of" or the like; or else the title's one date before any expiry."""
    said, bare = [], []
    for line in title + footer:
        if not (date := find_date(line)):
            continue
        before = line[: date.start()]
        if re.search(r"(?i)(?:exp|matur|div|earn)[\w .]{0,12}[:=]? ?$", before):
            continue
        if re.search(r"(?i)\b(?:on|of|at|date[d:]?) ?$", before):
            said.append((line, date))
        elif first and line in title:
            days = {time.date() for time in date_readings(date[0]).values()}
            bare += [(line, date)] if days and first not in days and min(days) < first else []
    # A report may be printed days after the prices that it holds.
    said.sort(key=lambda found: bool(re.search("(?i)download|export|generat|print", found[0])))
    return said or (bare if len({date[0] for _, date in bare}) == 1 else [])


def _day_counted_from(listing: Listing) -> dt.date | None:
    """The quote date that expiries and days to expiry imply, if the file has both."""
    days = (listing.options["maturity"].clip(0, 100) * 365).round()
    dates = (listing.options["expiry"] - days * np.timedelta64(1, "D")).dropna()
    return dates.dt.normalize().mode()[0].date() if len(dates) else None


def _settled(listing: Listing, table: ChainTable, text: str) -> dt.datetime | None:
    """The one reading of a date such as 11/8/23 that the rest of the file allows."""
    readings = date_readings(text)
    if (day_first := table.conventions.day_first) is not None:
        return readings.get(day_first)
    times = set(readings.values())
    if len(times) > 1 and (counted := _day_counted_from(listing)):
        times = {time for time in times if abs((time.date() - counted).days) <= 1}
    elif len(times) > 1 and _US_ZONE.search(text):
        times = {readings[False]}
    elif len(times) > 1 and listing.has("expiry"):
        first = listing.options["expiry"].min().date()
        times = {time for time in times if wall_clock(time, None).date() <= first}
    return times.pop() if len(times) == 1 else None
