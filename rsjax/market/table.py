"""A sheet of raw cells, and the table of text, numbers and dates under its header."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rsjax.market.dates import date_readings
from rsjax.market.numerals import is_blank, number_readings

_HEADER_DEPTH = 60
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


def key_of(name: str) -> str:
    """A column's name without case, accents, spaces or punctuation."""
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name.lower().replace("σ", "vol")))  # noqa: RUF001


def text_of(cell: object) -> str:
    """A cell of any type as trimmed text; empty if it is missing."""
    if isinstance(cell, str):
        return cell.strip(_PADDING)
    return "" if pd.isna(cell) is True else str(cell)


def quoted(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


@dataclass(frozen=True, eq=False)
class Sheet:
    """Cells as the source holds them, indexed by row number.

    `labels` are the rows that a typed source keeps apart from its cells, such as the column
    levels of a DataFrame. `separator` is that of a text file.
    """

    name: str
    cells: pd.DataFrame
    labels: tuple[list[str], ...] = ()
    separator: str | None = None

    def top(self) -> list[list[str]]:
        """The first rows as text, among which the header must be."""
        rows = self.cells.head(_HEADER_DEPTH).to_numpy(dtype=object)
        return [*self.labels, *([text_of(cell) for cell in row] for row in rows)]

    def table(
        self,
        is_header: Callable[[list[str]], bool],
        *,
        decimal: str | None = None,
        day_first: bool | None = None,
    ) -> "Table | None":
        """The table under the first row whose keys `is_header` accepts."""
        for position, row in enumerate(self.top()):
            if is_header([key_of(name) for name in row]):
                return self.table_at(position, decimal=decimal, day_first=day_first)
        return None

    def table_at(
        self, position: int, *, decimal: str | None = None, day_first: bool | None = None
    ) -> "Table":
        """The table whose header is that row of `top`."""
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {decimal!r}, but must be '.' or ','")
        top = self.top()
        body = self.cells.iloc[max(position + 1 - len(self.labels), 0) :]
        body = body[_holds_data(body, top[position])]
        habits = _Habits(body, self.separator, decimal, day_first)
        keys = [key_of(name) for name in top[position]]
        return Table(self.name, top[position], keys, top[:position], body, habits)


def _holds_data(body: pd.DataFrame, header: list[str]) -> np.ndarray:
    """False for blank rows, repeats of the header, and lines of prose such as footnotes."""
    filled, echoes, prose = np.zeros((3, len(body)), dtype=int)
    for column, name in enumerate(header):
        cells = body.iloc[:, column]
        if cells.dtype.kind != "O":
            filled += cells.notna().to_numpy()
            continue
        codes, texts = _distinct(cells)
        filled += (texts != "")[codes]
        echoes += ((texts == name) & (texts != ""))[codes]
        if column == 0:
            for position in np.flatnonzero((texts != "")[codes])[-5:]:
                prose[position] = _is_prose(texts[codes[position]])
    named = sum(name != "" for name in header)
    keep = (filled > 0) & (echoes < max(named, 1)) & ~((prose > 0) & (filled <= named // 2))
    for position in np.flatnonzero(keep & (filled == 1) & (named > 1)):
        keep[position] = not _is_prose("".join(map(text_of, body.iloc[position])))
    return keep


def _is_prose(text: str) -> bool:
    words = re.match(r"#|\*|\W*[^\W\d]{3,}(?:[\s:.]|$)", text)
    return words is not None and not is_blank(text) and not date_readings(text)


def _distinct(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells as text, and each row's index into them. Parsing these alone is quick."""
    codes, values = pd.factorize(cells)
    return codes, np.array([*map(text_of, values.tolist()), ""], dtype=object)


@dataclass(eq=False)
class _Habits:
    """How a file writes numbers and dates: as the user says, or as its unambiguous cells show."""

    body: pd.DataFrame
    separator: str | None
    decimal: str | None
    day_first: bool | None
    _shown: dict[Callable[[str], dict], set] = field(default_factory=dict)

    def shown(self, readings: Callable[[str], dict]) -> set:
        if readings not in self._shown:
            self._shown[readings] = _conventions(map(readings, self._texts()))
        return self._shown[readings]

    def _texts(self) -> Iterator[str]:
        sample = self.body.iloc[:: len(self.body) // 500 + 1].to_numpy(dtype=object)
        return (cell.strip(_PADDING) for cell in set(sample.flat) if isinstance(cell, str))


def _conventions(readings: Any) -> set:
    """The conventions without which some cell could not be read."""
    return {next(iter(reading)) for reading in readings if len(reading) == 1}


@dataclass(frozen=True, eq=False)
class Table:
    """The rows under a header. Columns are addressed by position, since names may repeat."""

    name: str
    names: list[str]
    keys: list[str]
    title: list[list[str]]
    body: pd.DataFrame
    habits: _Habits

    def __len__(self) -> int:
        return len(self.body)

    @property
    def rows(self) -> np.ndarray:
        """The number of each row in the source."""
        return self.body.index.to_numpy()

    def find(self, *keys: str) -> int | None:
        """The column of the first of these keys that the header has."""
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of some rows, by mask or by position."""
        return replace(self, body=self.body.iloc[rows])

    def error(self, position: int, message: str) -> ValueError:
        return ValueError(f"{self.name}, row {self.rows[position]}: {message}")

    def text(self, column: int) -> np.ndarray:
        codes, texts = _distinct(self.body.iloc[:, column])
        return texts[codes]

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, NaN where blank. A percentage becomes a fraction."""
        cells = self.body.iloc[:, column]
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            if np.isinf(values).any():
                problem = f"{self._label(column)} is infinite, but must be a number"
                raise self.error(int(np.isinf(values).argmax()), problem)
            return values.copy()
        codes, distinct = pd.factorize(cells)
        texts = [*map(text_of, distinct.tolist()), ""]
        readings = [number_readings(text) for text in texts]
        for index, cell in enumerate(distinct.tolist()):
            if not isinstance(cell, str) and "." in readings[index]:  # Typed, so not in doubt.
                readings[index] = dict.fromkeys(".,", readings[index]["."])
        given = self.habits.decimal
        usual = None
        if self.habits.separator in (",", None) and not any("," in text for text in texts):
            usual = "."
        choice = "decimal='.' or ',' (--decimal)"
        kind = f"a number with the decimal mark {given!r}" if given else "a number"
        chosen = self._settle(
            column, codes, texts, readings, number_readings, given, usual, kind, choice
        )
        return np.array(chosen, dtype=float)[codes]

    def dates(self, column: int, zone: str | None = None) -> np.ndarray:
        """A column as datetime64, NaT where blank.

        Times are as written, except that those with a time zone are converted to `zone`, if given.
        """
        codes, texts = _distinct(self.body.iloc[:, column])
        readings = [date_readings(text) for text in texts]
        given = self.habits.day_first
        choice = "day_first=True or False (--day-first or --month-first)"
        kind = "a date" if given is None else f"a date with the {'day' if given else 'month'} first"
        chosen = self._settle(
            column, codes, list(texts), readings, date_readings, given, None, kind, choice
        )
        moments = [moment and wall_clock(moment, zone) for moment in chosen]
        return np.array(moments, dtype="datetime64[s]")[codes]

    def _label(self, column: int) -> str:
        return quoted(self.names[column]) if self.names[column] else f"column {column + 1}"

    def _settle(
        self,
        column: int,
        codes: np.ndarray,
        texts: list[str],
        readings: list[dict],
        read: Callable[[str], dict],
        given: object,
        usual: object,
        kind: str,
        choice: str,
    ) -> list:
        """One reading of each distinct cell, by the convention that the column or table shows."""
        shown = {given} if given is not None else _conventions(readings)
        values = []
        for index, (text, reading) in enumerate(zip(texts, readings, strict=True)):
            possible = set(reading.values())
            if len(possible) > 1 and not shown:
                shown = self.habits.shown(read) or {usual} - {None}
            if given is not None or (len(possible) > 1 and len(shown) == 1):
                possible = {reading[convention] for convention in shown & reading.keys()}
            if len(possible) != 1 and not is_blank(text):
                either = " or ".join(sorted(str(v).removesuffix(" 00:00:00") for v in possible))
                fault = f"could be {either}; pass {choice}" if possible else f"is not {kind}"
                problem = f"{self._label(column)} is {quoted(text)}, which {fault}"
                raise self.error(int(np.argmax(codes == index)), problem)
            values.append(possible.pop() if possible else None)
        return values


def wall_clock(moment: dt.datetime, zone: str | None) -> dt.datetime:
    """What a clock in `zone` shows at that moment; with no zone, the time as written."""
    if zone and moment.tzinfo and (moment.time() != dt.time() or zone == "UTC"):
        # Midnight is left alone: it is how vendors write a plain date.
        moment = moment.astimezone(ZoneInfo(zone))
    return moment.replace(tzinfo=None)
