"""What the rows above the header say: the time, the spot, the rate and the dividend yield."""

import datetime as dt
import re

from rsjax.market.dates import date_readings
from rsjax.market.layouts.columns import NAMES, is_date
from rsjax.market.listing import Listing
from rsjax.market.numerals import number_readings
from rsjax.market.table import Table, key_of, quoted

_LABELS = {
    name: role for role in ("spot", "rate", "dividend") for name in NAMES[role] if len(name) > 2
}
_LABELS |= dict.fromkeys(NAMES["date"], "date") | {"last": "spot"}


def apply_title(listing: Listing, table: Table) -> None:
    """Supply what the columns lack from labelled values, such as "Spot: 4468.17" or two cells."""
    for label, text in _labelled(table.title):
        role = _LABELS.get(key_of(label))
        if role == "date" and listing.time is None and is_date(text):
            listing.time = title_time(text, table)
        elif role in ("spot", "rate", "dividend") and not listing.has(role):
            if (value := title_number(text, table)) is None:
                continue
            if role != "spot" and "%" not in text and abs(value) > 0.25:
                value /= 100
            listing.options[role] = value
            listing.note(f"The {role}, {value:.7g}, comes from the title.")


def _labelled(title: list[list[str]]) -> list[tuple[str, str]]:
    found = []
    for row in title:
        cells = [cell for cell in row if cell]
        for cell, following in zip(cells, [*cells[1:], ""], strict=False):
            label, text = re.split(r"\s*[:=]\s*|$", cell, maxsplit=1)
            found.append((label, text or following))
    return found


def title_number(text: str, table: Table) -> float | None:
    readings = number_readings(text)
    if len(set(readings.values())) > 1:
        marks = {table.habits.decimal} - {None} or table.habits.shown(number_readings)
        if len(marks) != 1:
            raise ValueError(
                f"{table.name}: {quoted(text)} in the title could be read in two ways; "
                "pass decimal='.' or ',' (--decimal)"
            )
        return readings[str(next(iter(marks)))]
    return next(iter(readings.values()), None)


def title_time(text: str, table: Table) -> dt.datetime | None:
    readings = date_readings(text)
    if len(set(readings.values())) > 1:
        orders = {table.habits.day_first} - {None} or table.habits.shown(date_readings)
        if len(orders) != 1:
            raise ValueError(
                f"{table.name}: {quoted(text)} in the title could be read in two ways; "
                "pass day_first=True or False (--day-first or --month-first)"
            )
        return readings[bool(next(iter(orders)))]
    return next(iter(readings.values()), None)
