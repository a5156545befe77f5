"""Columns whose role is shown by their cells, or by the columns beside them, and not by a name.

One that holds a date or a price for the whole chain is used where its cells and its name leave one
meaning. The others are kept on the listing, so that a note or an error can name them.
"""

import contextlib
import datetime as dt
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns, selection
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.names import (
    KNOWN,
    NAMES,
    SIDED_ROLES,
    TERM_ROLES,
    find_sides,
    mapping,
    roles_by_name,
)
from rsjax.market.listing import Level, Listing
from rsjax.market.options import Options
from rsjax.tables.dates import date_readings, month_of
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import key_of, listed, mostly, quoted

_OTHER_DATE = re.compile("div|earn|list|issue|first|start|incep|exp|matur|deliver|settl|prev")
_OTHER_PRICE = re.compile(
    "open|high|low|prev|prior|bid|ask|vwap|avg|chg|change|strike|atm|52|vol|size|mult|lot|pain"
    "|code|id$"
)
_HINTS = {
    "forward": re.compile("fwd|forward|fut"),
    "spot": re.compile("underl|^und|^ul|spot|stock"),
}
_READ = KNOWN - set(roles_by_name(*SIDED_ROLES, "spot", "forward"))
_DRIFT = 1.01  # Of a price, while its chain is downloaded.
_FEW_DAYS = pd.Timedelta(days=4)


def with_times(table: ChainTable, given: Options) -> ChainTable:
    """The table, with the keys of its columns of dates changed to say which dates they are."""
    table = _of_the_month(table, given)
    keys = table.keys
    if "tradedate" in keys and "biddate" in keys:  # Then it is each option's last trade.
        table = table.with_key(keys.index("tradedate"), "")
    time = table.find("time")
    if time is not None and not table.has("date") and table.holds(time, _is_moment):
        repeats = selection.contracts(table).duplicated().mean() > 0.3
        table = table.with_key(time, "timestamp" if repeats else "lastupdated")
    expiry = table.column("expiry")
    if expiry is None or not any(map(columns.is_time, table.distinct(expiry))):
        if (dated := _dated_columns(table, r"^key\d|expir")) and not table.has("maturity"):
            table = table.without("expiry").with_key(dated[0], "expiry")
        elif given.expiry is not None and "date" in keys and "lasttradedate" not in keys:
            table = table.with_key(keys.index("date"), "date" if table.symbols else "asof")
    if not table.has("date") and table.has(*TERM_ROLES, "symbol"):
        return with_quote_dates(table, lambda: selection.contracts(table))
    return table


def with_quote_dates(table: ChainTable, contracts: Callable[[], pd.Series]) -> ChainTable:
    """A column of dates under which the same contracts come again is that of the quotes."""
    for column in range(len(table.keys)):
        if _could_date_quotes(table, column) and len(table.distinct(column)) > 1:
            rows = pd.DataFrame({"contract": contracts().to_numpy(), "date": table.text(column)})
            if rows["contract"].duplicated().mean() > 0.3 and rows.duplicated().mean() < 0.05:
                return table.with_key(column, "asof")
    return table


def _of_the_month(table: ChainTable, given: Options) -> ChainTable:
    """Where expiries are months alone, as in Jun-24, the rows of the user's expiry."""
    column = table.find(*NAMES["expiry"], "contractmonth", "expirymonth", "deliverymonth", "mmy")
    if column is None or not table.holds(column, month_of) or table.has("maturity", "days"):
        return table
    if table.symbols_have_expiries() or _dated_columns(table, "expir"):
        return table
    expiry = given.moment("expiry")
    rows = table.where(
        column, lambda text: expiry and month_of(text) == expiry.date().replace(day=1)
    )
    if not rows.any():
        months = listed(table.distinct(column), 8)
        raise ValueError(
            f"{table.name} gives only the months of expiry, {months}; pass the full date of one "
            "of them as expiry (--expiry)"
        )
    return table.take(rows).without("expiry")


def _is_moment(text: str) -> bool:
    """Whether a cell is a date with a time of day, as a Unix time is."""
    return bool(date_readings(text) and re.search(r":\d\d|^\d{10}", text))


def _dated_columns(table: ChainTable, pattern: str) -> list[int]:
    """The columns of dates whose keys have a pattern. They may be too sparse for a sample."""
    likely = (column for column, key in enumerate(table.keys) if re.search(pattern, key))
    return [c for c in likely if mostly(columns.is_date, [*filter(None, table.distinct(c)[:100])])]


def _holds_dates(table: ChainTable, column: int) -> bool:
    """A bare number is a date only if it is Unix time, or its column's name says so."""
    pattern = r"\d{5}" if "dat" in table.keys[column] else r"1\d{9}(?:\d{3})*"
    return table.holds(column, lambda text: columns.is_date(text) or re.fullmatch(pattern, text))


def _could_date_quotes(table: ChainTable, column: int) -> bool:
    key = table.keys[column]
    return key not in KNOWN and not _OTHER_DATE.search(key) and _holds_dates(table, column)


def use_dates(listing: Listing, table: ChainTable, given: Options, among: list[int]) -> None:
    found = {}
    for column in among:
        key = table.keys[column]
        if (key not in KNOWN or key in NAMES["date"]) and _holds_dates(table, column):
            with contextlib.suppress(ValueError):
                times = table.dates(column, listing.zone)
                times = times[~np.isnat(times)]
                if np.unique(times.astype("datetime64[D]")).size == 1:
                    found[column] = times.max().item()
    stated = listing.options["time"].max() if listing.has("time") else listing.time
    fitting = [c for c in found if _could_date_quotes(table, c) and _fits(listing, found[c], given)]
    if stated is None and len({found[column].date() for column in fitting}) == 1:
        column = max(fitting, key=found.__getitem__)
        if (moment := given.moment()) is None or moment.date() == found[column].date():
            stated = listing.time = found[column]
            listing.date_is_guessed = moment is None
            listing.note(
                f"The quotes are dated by {quoted(table.names[column])}, which holds one date. "
                "If that is wrong, pass date (--date)."
            )
    read = [given.moment(), stated, *np.unique(listing["expiry"]).tolist()] if found else []
    days = {time.date() for time in read if time}
    for column, time in found.items():
        if time.date() not in days and (name := table.names[column]):
            listing.unread_dates.append(name)
            listing.note(
                f"{quoted(name)} holds one date, {time.date()}, and is not read; if it is that "
                f"of the quotes, pass {mapping({'date': name})}."
            )


def _fits(listing: Listing, time: dt.datetime, given: Options) -> bool:
    """Whether the rest of the file allows a date to be that of the quotes, and not an expiry."""
    options, day = listing.options, pd.Timestamp(time.date())
    expiry = options["expiry"] if listing.has("expiry") else pd.Series([given.moment("expiry")])
    expiry = pd.to_datetime(expiry).dropna()
    if len(expiry) and (expiry >= day).mean() < 0.8:
        return False
    if listing.has("expiry") and listing.has("maturity"):
        counted = options["expiry"] - pd.to_timedelta(365 * options["maturity"].clip(0, 100), "D")
        return abs(counted.median() - day) <= _FEW_DAYS
    if listing.has("last_trade"):
        return abs(options["last_trade"].max() - day) <= _FEW_DAYS
    if len(expiry):  # Beside one expiry, it could be the last day of trading.
        return expiry.max() - day > _FEW_DAYS and expiry.min() - day < pd.Timedelta(days=800)
    return options["maturity"].nunique() > 1


def use_prices(listing: Listing, table: ChainTable, given: Options, among: list[int]) -> None:
    sides = find_sides(table.keys).values()
    values = {at for side in sides for role, at in side.items() if role not in ("price", "last")}
    stated = [np.nanmedian(listing[role]) for role in _HINTS if listing.has(role)]
    levels = [
        level
        for column in among
        if table.keys[column] not in _READ and column not in values and table.names[column]
        if (level := _level(listing, table, column, stated))
    ]
    for role in _HINTS:
        hinted = [level for level in levels if level.role == role]
        if len({level.values.median() for level in hinted}) != 1 or listing.has(role):
            continue
        if listing.has("strike") and not given.maps(role):
            listing.options[role] = listing.options["row"].map(hinted[0].values)
            listing.note(f"{quoted(hinted[0].name)} is read as the {role}.")
            stated.append(listing.options[role].median())
    rows = listing.options["row"]
    listing.unread_prices += [
        level for level in levels if rows.map(level.values).median() not in stated
    ]


def _level(listing: Listing, table: ChainTable, column: int, stated: list[float]) -> Level | None:
    """A column with one price at each expiry, all of them about as large as the strikes."""
    options = listing.options
    strikes = listing["strike"][~np.isnan(listing["strike"])]
    low, high = (strikes.min() / 1.5, strikes.max() * 1.5) if len(strikes) else (0, np.inf)

    def is_near(text: str) -> bool:
        return any(low < value < high for value in number_readings(text).values())

    if not table.sample[column] or not all(map(is_near, table.sample[column])):
        return None
    try:
        numbers = table.numbers(column)
    except ValueError:
        return None
    key = key_of(table.names[column])
    could_be = not _OTHER_PRICE.search(key) and key not in (*NAMES["spot"], *NAMES["forward"])
    if not could_be and np.nanmedian(numbers) in stated:  # It has been read.
        return None
    values, terms = pd.Series(numbers, table.rows), [options["expiry"], options["maturity"]]
    smiles = options["row"].map(values).groupby(terms, dropna=False)
    if (smiles.max() > _DRIFT * smiles.min()).any() or not values.between(low, high).any():
        return None
    role = next((role for role, hint in _HINTS.items() if could_be and hint.search(key)), "")
    if not role and len(options) < 3 * smiles.ngroups:  # Anything is level then.
        return None
    return Level(table.names[column], values, role, could_be)
