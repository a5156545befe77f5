"""A book's cells as numbers, times, lists and flags. A blank is None, and so is a fault."""

import datetime
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rsjax.book.faults import Faults
from rsjax.book.trades import TRUTHS, read_dates
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, quoted
from rsjax.tables.tenors import tenor_years

_FLAGS = TRUTHS | {"y": True, "x": True, "1": True, "n": False, "0": False}
_NEEDS_TODAY = "the {} is a date, so give today's with --date YYYY-MM-DD (date= in Python)"


class Cells:
    """Reads the columns of a table. Calendar dates count from `today`, actual/365.

    `maturities` are a chain's, by the days to each expiry. They allow for the time of day, and
    another date takes the latest such time. `mornings` has the earliest for the latest on each day.
    """

    def __init__(
        self, table: Table, today: datetime.date | None, maturities: Mapping[int, list[float]]
    ) -> None:
        self.table, self.today, self.faults = table, today, Faults(table.name)
        self.maturities = {days: max(years) for days, years in maturities.items()}
        self.mornings = {max(years): min(years) for years in maturities.values()}
        self.to_close = max((t - days / 365 for days, t in self.maturities.items()), default=0)
        self.has_dates = False
        self.passed: set[float] = set()
        """The times of the calendar dates that are before today."""

    def read(self, table: Table, column: int, role: str, form: str) -> list[Any]:
        """A column in the `form` that its term declares. The `table` has the same rows."""
        texts = table.text(column)
        wanted = np.array([not is_blank(text) for text in texts])
        # A blank has a meaning here, so a failed formula isn't one.
        for position in np.flatnonzero([text.startswith("#") for text in texts]):
            cause = f"the {role} is {quoted(texts[position])}, a spreadsheet's error"
            self.faults.add(table.rows[position], cause)
            wanted[position] = False
        values = np.full(len(texts), None, dtype=object)

        def fill(where: np.ndarray, parse: Callable[[Table], Any]) -> None:
            if not where.any():
                return
            part = table.take(where)
            found = self.faults.attempt(
                part.rows.tolist(), lambda some: parse(part.take(np.arange(len(part))[some]))
            )
            if found is not None:
                values[where] = np.fromiter(found, object)
            else:  # The rows that are sound still have their other terms checked.
                sound = where & ~np.isin(table.rows, list(self.faults.causes))
                fill(sound, parse)

        def each(parse: Callable[[str], Any]) -> Callable[[Table], list[Any]]:
            return lambda part: [parse(text) for text in part.text(column)]

        if form == "time":
            tenors = wanted & [tenor_years(text) is not None for text in texts]
            dated = wanted & ~tenors & [role == "expiry" or bool(date_readings(x)) for x in texts]
            if dated.any() and self.today is None:  # No row is to blame, so the first will do.
                raise table.error(int(dated.argmax()), _NEEDS_TODAY.format(role))
            fill(tenors, each(tenor_years))
            fill(dated, lambda part: [self._years(day, role) for day in part.dates(column)])
            wanted &= ~(tenors | dated)
        if form in ("number", "time"):
            fill(wanted, lambda part: part.numbers(column).tolist())
        elif form == "dates":
            is_typed = table.body.iloc[:, column].dtype.kind == "f"
            fill(wanted, each(lambda text: self._dates(text, is_typed=is_typed)))
        elif form == "list":
            fill(wanted, each(lambda text: self._numbers(text, role)))
        elif form == "flag":
            fill(wanted, each(lambda text: _flag(text, role)))
        else:
            values[wanted] = texts[wanted]
        return values.tolist()

    def _years(self, day: Any, role: str) -> float:
        self.has_dates = True
        if self.today is None:
            raise ValueError(_NEEDS_TODAY.format(role))
        day = np.datetime64(day, "D")
        if (days := (day - np.datetime64(self.today, "D")).astype(float)) < 0:
            self.passed.add(time := float(days) / 365)
            return time
        return self.maturities.get(int(days), max(float(days) / 365 + self.to_close, 0.0))

    def _dates(self, text: str, *, is_typed: bool) -> int | float | tuple[float, ...]:
        """A count or times. A lone whole number with a point may be either, and stays a float."""
        words = _words(text)
        if any(date_readings(word) or tenor_years(word) is not None for word in words):
            return tuple(self._time(word) for word in words)
        dates = read_dates([word.replace(",", ".") for word in words])
        if text.startswith(("[", "(")) and isinstance(dates, tuple):
            return dates
        if isinstance(dates, tuple) and len(dates) == 1 and dates[0].is_integer():
            return int(dates[0]) if is_typed else dates[0]
        return dates

    def _time(self, word: str) -> float:
        if (years := tenor_years(word)) is not None:
            return years
        try:
            (day,) = self.table.conventions.dates([word])
        except ValueError as fault:
            raise ValueError(f"dates has {quoted(word)}, which {fault}") from None
        return self._years(day, "observation date")

    def _numbers(self, text: str, role: str) -> tuple[float, ...] | None:
        conventions, words = self.table.conventions, _words(text)
        has_commas = conventions.decimal == "," or conventions.separator not in (",", None)
        if re.fullmatch(r"\d+,\d{3}" if has_commas else r"\d+,\d+", text):
            raise ValueError(f"the {role} is {quoted(text)}, one number or two: use spaces")
        try:
            numbers = conventions.numbers(words)
        except ValueError as fault:
            raise ValueError(f"the {role} has a value that {fault}: {quoted(text)}") from None
        if any(number is None or math.isnan(number) for number in numbers):
            raise ValueError(f"the {role} has a missing value: {quoted(text)}")
        return tuple(numbers) if words else None


def _words(text: str) -> list[str]:
    """Parted by spaces, semicolons or bars, or by commas that are no mark within a number."""
    words = [word.strip(",") for word in re.split(r"[\s;|]+", text.strip("[]() ")) if word]
    parts: list[str] = []
    for word in words:
        is_grouped = re.fullmatch(r"[1-9]\d{0,2}(,\d{3}\.\d+|\.\d{3},\d+)", word)
        is_list = word.count(",") > 1 or re.search("[.a-zA-Z/-]", text)
        parts += word.split(",") if is_list and not is_grouped else [word]
    return parts


def _flag(text: str, role: str) -> bool:
    if (flag := _FLAGS.get(text.lower().removesuffix(".0"))) is None:
        raise ValueError(f"{role} must be yes or no, got {quoted(text)}")
    return flag
