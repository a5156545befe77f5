"""Which of two readings a file means, where 1.234 or 01/02/2024 alone cannot tell."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import pandas as pd

from rsjax.tables.dates import date_readings, unknown_zone
from rsjax.tables.numerals import is_blank, number_readings


class UnreadableCell(ValueError):
    """The cell at `index` has no reading, or two; the message completes "the cell ..."."""

    def __init__(self, index: int, fault: str) -> None:
        super().__init__(fault)
        self.index = index


@dataclass(eq=False)
class Conventions:
    """How a table writes numbers and dates.

    The user's word decides; failing that, the cells of the same column that can be read in only
    one way; then such cells in other columns; then what is universal for that kind of file.
    """

    body: pd.DataFrame
    separator: str | None
    decimal: str | None
    day_first: bool | None
    _shown: dict[Callable, set] = field(default_factory=dict)

    def numbers(self, texts: list[str], typed: Iterable[int] = ()) -> list:
        """The cells at the positions `typed` were numbers in the source, so have one reading."""
        readings = [number_readings(text) for text in texts]
        for index in typed:
            if "." in readings[index]:
                readings[index] = dict.fromkeys(".,", readings[index]["."])
        points = self.separator in (",", None) and not any("," in text for text in texts)
        usual = {"."} if points else set()
        values = self._allowed(readings, number_readings, self.decimal, usual)
        kind = f"a number with the decimal mark {self.decimal!r}" if self.decimal else "a number"
        return _one_each(texts, values, kind, "decimal='.' or ',' (--decimal)")

    def dates(self, texts: list[str]) -> list:
        readings = [date_readings(text) for text in texts]
        usual = {True} if any(re.match(r"\d\d?\. ?\d\d?\.", text) for text in texts) else set()
        values = self._allowed(readings, date_readings, self.day_first, usual)
        first = "day" if self.day_first else "month"
        kind = "a date" if self.day_first is None else f"a date with the {first} first"
        option = "day_first=True or False (--day-first or --month-first)"
        return _one_each(texts, values, kind, option)

    def _allowed(self, readings: list[dict], read: Callable, given: object, usual: set) -> list:
        """The set of values that each cell may have, once the convention is settled."""
        if given is not None:
            return [{reading[given]} if given in reading else set() for reading in readings]
        values = [set(reading.values()) for reading in readings]
        if any(len(possible) > 1 for possible in values):
            shown = _conventions(readings) or self._shown_elsewhere(read) or usual
            if len(shown) == 1:
                (way,) = shown
                return [{each[way]} if way in each else set(each.values()) for each in readings]
        return values

    def _shown_elsewhere(self, read: Callable[[str], dict]) -> set:
        if read not in self._shown:
            sample = self.body.iloc[:: len(self.body) // 500 + 1].to_numpy(dtype=object)
            texts = {cell.strip() for cell in sample.flat if isinstance(cell, str)}
            self._shown[read] = _conventions(map(read, texts))
        return self._shown[read]


def _one_each(texts: list[str], values: list[set], kind: str, option: str) -> list:
    """Each cell's only value, or None for a blank."""
    for index, (text, possible) in enumerate(zip(texts, values, strict=True)):
        if len(possible) > 1:
            either = sorted(str(value).removesuffix(" 00:00:00") for value in possible)
            raise UnreadableCell(index, f"could be {' or '.join(either)}; pass {option}")
        if not possible and not is_blank(text):
            if zone := unknown_zone(text):
                kind += f" in a known time zone; write {zone} as an offset, such as +02:00"
            raise UnreadableCell(index, f"is not {kind}")
    return [next(iter(possible), None) for possible in values]


def check_year_is_last(texts: list[str], moments: list) -> None:
    """Refuse dates like 24/03/05 that, with the year first, are far closer and as likely."""
    short = [i for i, text in enumerate(texts) if re.match(r"\d\d([-/.])\d\d\1\d\d(?!\d)", text)]
    others = [date_readings(f"20{texts[i]}").get(True) for i in short]
    if len(short) < 2 or not all(others):
        return
    readings = [moments[i].date() for i in short], [x.date() for x in others if x]
    spans = [max(days) - min(days) for days in readings]
    weekends = [sum(day.weekday() > 4 for day in days) for days in readings]
    # Two dates may be close by chance, so they need the weekends on their side too.
    if 3 * spans[1] < spans[0] and weekends[1] + (len(short) == 2) <= weekends[0]:
        remedy = "write years with four digits, or if it comes last, pass day_first (--day-first)"
        raise UnreadableCell(short[0], f"may have the year first; {remedy}")


def _conventions(readings: Iterable[dict]) -> set:
    """The conventions without which some cell could not be read."""
    return {next(iter(reading)) for reading in readings if len(reading) == 1}
