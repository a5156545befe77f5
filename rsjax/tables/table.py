"""A sheet of raw cells, and the table of text, numbers and dates under its header."""

import contextlib
import datetime as dt
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from rsjax.tables.conventions import Conventions, UnreadableCell, check_year_is_last
from rsjax.tables.dates import UTC_IN_NAME, date_readings, unknown_zone, zone_named
from rsjax.tables.numerals import is_blank, number_readings

_HEADER_DEPTH = 60
_MOST_ASIDES = 5_000
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"


def key_of(name: str) -> str:
    """A column's name without case, accents, spaces or punctuation."""
    letters = unicodedata.normalize("NFKD", name.lower().replace("\u03c3", "sigma"))
    return re.sub("[^a-z0-9]", "", letters)


def folded(name: str) -> str:
    """A name without regard to case, runs of spaces, or how its accents and widths are coded."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    # Turkish pairs I with a dotless i, and i with a dotted I.
    return " ".join(letters.replace("\u0131", "i").replace("i\u0307", "i").split()).rstrip(":")


def text_of(cell: object) -> str:
    """A cell of any type as trimmed text; empty if it is missing."""
    if isinstance(cell, str):
        return cell.strip(_PADDING)
    return "" if pd.isna(cell) is True else str(cell)


def quoted(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Iterable[str], most: int = 30) -> str:
    """The first of the names that are not empty, for a message."""
    shown = [quoted(name) for name in names if name]
    return ", ".join(shown[:most]) + ", ..." * (len(shown) > most)


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def texts_of(cells: pd.DataFrame) -> list[list[str]]:
    """Each row as text."""
    return [[*map(text_of, row)] for row in cells.to_numpy(dtype=object)]


def filled_cells(rows: pd.DataFrame) -> dict[int, list[str]]:
    """By row number, the cells that are not empty."""
    return {at: [*filter(None, row)] for at, row in zip(rows.index, texts_of(rows), strict=True)}


@dataclass(frozen=True, eq=False)
class Sheet:
    """Cells as the source holds them, indexed by row number.

    `labels` are the rows that a typed source keeps apart from its cells, such as the column
    levels of a DataFrame. `separator` is that of a text file, and `tab` a worksheet's name.
    """

    name: str
    cells: pd.DataFrame
    labels: tuple[list[str], ...] = ()
    separator: str | None = None
    tab: str = ""

    def top(self) -> list[list[str]]:
        """The first rows as text, among which the header must be."""
        return [*self.labels, *texts_of(self.cells.head(_HEADER_DEPTH))]

    def table_at(
        self, position: int, *, decimal: str | None = None, day_first: bool | None = None
    ) -> "Table":
        """The table whose header is that row of `top`."""
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal is {decimal!r}, but must be '.' or ','")
        top = self.top()
        names = top[position]
        body = self.cells.iloc[max(position + 1 - len(self.labels), 0) :]
        is_data, is_aside = _sort_rows(body, names)
        asides = filled_cells(body[is_aside].head(_MOST_ASIDES))
        body = body[is_data]
        conventions = Conventions(body, self.separator, decimal, day_first)
        keys = [key_of(name) for name in names]
        second = top[position + 1] if position + 1 < len(self.labels) else None
        return Table(self.name, names, keys, top[:position], body, conventions, asides, second)


def _sort_rows(body: pd.DataFrame, header: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Which rows may hold data, and which may be banners or footnotes.

    Blank rows, repeats of the header, totals, and words alone are not data.
    """
    filled, echoes, words = np.zeros((3, len(body)), dtype=int)
    for column, name in enumerate(header):
        cells = body.iloc[:, column]
        if cells.dtype.kind == "O":
            codes, texts = _distinct(cells)
            filled += (texts != "")[codes]
            echo = (((texts == name) | (texts == name.title())) & (texts != ""))[codes]
            echoes += echo
            words += echo & name.isalpha()
        else:
            filled += cells.notna().to_numpy()
    named = sum(name != "" for name in header)
    keep = (filled > 0) & (echoes < max(named, 1)) & (words < max(3, named / 2))
    if named < 2 or not keep.any():
        return keep, np.zeros_like(keep)
    rows = np.flatnonzero(keep)
    is_aside = keep & (filled <= min(2, named - 1))
    sparse = (filled <= named // 2) & (filled < np.median(filled[rows]))
    for row in {*rows[filled[rows] == 1][:1000], *rows[-5:]}:
        first = next(filter(None, map(text_of, body.iloc[row])))
        sentence = filled[row] == 1 or (sparse[row] and re.search(r"[:#*]|[a-z] [a-z]", first))
        keep[row] = not (key_of(first) in ("total", "totals") or (sentence and _is_prose(first)))
        is_aside[row] |= not keep[row]
    return keep, is_aside


def _is_prose(text: str) -> bool:
    words = re.match(r"#|\*|\W{3,}$|\W*[^\W\d]{2,}(?:[\s:.]|$)", text)
    is_date = date_readings(text) and len(re.findall(r"[^\W\d]{2,}", text)) < 6
    return words is not None and not is_blank(text) and not is_date


def _distinct(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells as text, and each row's index into them. Parsing these alone is quick."""
    codes, values = pd.factorize(cells)
    return codes, np.array([*map(text_of, values.tolist()), ""], dtype=object)


@dataclass(frozen=True, eq=False)
class Table:
    """The rows under a header. Columns are addressed by position, since names may repeat.

    `title` has the rows above the header, and `asides` the filled cells of those below it that
    have next to nothing in them, by row number. `subheader` is a second line of the header.
    """

    name: str
    names: list[str]
    keys: list[str]
    title: list[list[str]]
    body: pd.DataFrame
    conventions: Conventions
    asides: dict[int, list[str]]
    subheader: list[str] | None = None

    def __len__(self) -> int:
        return len(self.body)

    @property
    def rows(self) -> np.ndarray:
        """The number of each row in the source."""
        return self.body.index.to_numpy()

    @functools.cached_property
    def sample(self) -> list[list[str]]:
        """For each column, the cells that are not blank in a few evenly spread rows."""
        columns = (map(text_of, cells) for cells in self.spread(9).body.to_numpy(dtype=object).T)
        return [[text for text in cells if not is_blank(text)] for cells in columns]

    def holds(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of a column's `sample` passes a test. A bad cell is met later."""
        return mostly(test, self.sample[column])

    def holding(
        self, test: Callable[[str], object], among: Iterable[int] | None = None
    ) -> list[int]:
        """The columns, of all or of some, whose cells mostly pass a test."""
        among = range(len(self.keys)) if among is None else among
        return [column for column in among if self.holds(column, test)]

    def find(self, *keys: str) -> int | None:
        """The column of the first of these keys that the header has."""
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def take(self, rows: np.ndarray) -> Self:
        """The table of some rows, by mask or by position."""
        return replace(self, body=self.body.iloc[rows])

    def spread(self, count: int) -> Self:
        """The table of at most so many evenly spread rows."""
        return self.take(np.linspace(0, len(self) - 1, min(len(self), count)).astype(int))

    def with_key(self, column: int, key: str) -> Self:
        return replace(self, keys=[*self.keys[:column], key, *self.keys[column + 1 :]])

    def with_column(self, name: str, cells: object) -> Self:
        """The table with one more column, for what the source says outside its columns."""
        body = self.body.copy(deep=False)
        body[f"added {len(self.names)}"] = pd.Series(cells, body.index, dtype=object)
        names, keys = [*self.names, name], [*self.keys, key_of(name)]
        return replace(self, names=names, keys=keys, body=body)

    def error(self, position: int, message: str) -> ValueError:
        return ValueError(f"{self.name}, row {self.rows[position]}: {message}")

    def _once(self, work: Callable[..., Any], column: int, *more: Any) -> Any:
        """`work` of a column's cells. The tests of a column's role each read it again."""
        done = self.__dict__.setdefault("_done", {})
        if (key := (work, column, *more)) not in done:
            done[key] = work(self, column, *more)
        return done[key]

    def _cells(self, column: int) -> pd.Series:
        return self.body.iloc[:, column]

    def _texts(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        return _distinct(self._once(Table._cells, column))

    def text(self, column: int) -> np.ndarray:
        codes, texts = self._once(Table._texts, column)
        return texts[codes]

    def distinct(self, column: int) -> list[str]:
        return list(dict.fromkeys(self._once(Table._texts, column)[1][:-1]))

    def mapped(self, column: int, function: Callable[[str], object]) -> np.ndarray:
        """A function of each row's text, which is called once for each distinct cell."""
        codes, texts = self._once(Table._texts, column)
        return np.array([function(text) for text in texts])[codes]

    def where(self, column: int, test: Callable[[str], object]) -> np.ndarray:
        """A mask of the rows whose text passes a test."""
        return self.mapped(column, lambda text: bool(test(text)))

    def require(self, column: int, holds: Callable[[str], object], fault: str) -> None:
        """Raise an error that names the first cell to fail a test, and its `fault`."""
        for position in np.flatnonzero(~self.where(column, holds)).tolist():
            cell = quoted(self.text(column)[position])
            raise self.error(position, f"{self._label(column)} is {cell}, {fault}")

    def numbers(self, column: int, flags: re.Pattern[str] | None = None) -> np.ndarray:
        """A column as floats, NaN where blank. A percentage becomes a fraction.

        `flags` matches letters that may be attached to a number, and are passed over.
        """
        return self._once(Table._numbers, column, flags).copy()

    def _numbers(self, column: int, flags: re.Pattern[str] | None) -> np.ndarray:
        cells = self._once(Table._cells, column)
        if cells.dtype.kind in "fiu":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            if np.isinf(values).any():
                problem = f"{self._label(column)} is infinite, but must be a number"
                raise self.error(int(np.isinf(values).argmax()), problem)
            return values
        codes, distinct = pd.factorize(cells)
        texts = [*map(text_of, distinct.tolist()), ""]
        typed = [index for index, cell in enumerate(distinct.tolist()) if not isinstance(cell, str)]
        with self._naming_cell(column, codes, texts):
            bare = [flags.sub("", text) for text in texts] if flags else texts
            return np.array(self.conventions.numbers(bare, typed), dtype=float)[codes]

    def dates(self, column: int, zone: str | None = None, *, is_series: bool = False) -> np.ndarray:
        """A column as datetime64, NaT where blank.

        Times are as written, except that those with a time zone are converted to `zone`, if given.
        A series has its order to show whether the year comes first.
        """
        codes, texts = self._once(Table._texts, column)
        with self._naming_cell(column, codes, list(texts)):
            moments = self.conventions.dates(list(texts))
            if self.conventions.day_first is None and not is_series:
                check_year_is_last(list(texts), moments)
        if written := self.zone_of(column):
            moments = [
                m.replace(tzinfo=m.tzinfo or written) if m and m.time() != dt.time() else m
                for m in moments
            ]
        return np.array([m and wall_clock(m, zone) for m in moments], dtype="datetime64[s]")[codes]

    def zone_of(self, column: int) -> dt.tzinfo | None:
        """The zone of a column's bare times, if its name or a column of one time zone gives it."""
        if UTC_IN_NAME.search(key_of(self.names[column])):
            return dt.UTC
        named = self.find("timezone", "tz")
        zones = [] if named is None else self.distinct(named)
        return zone_named(zones[0].lower(), 2020) if len(zones) == 1 else None

    def title_number(self, text: str) -> float | None:
        """Text from outside the table as a number, read as the table's are; None if not one."""
        return self._from_title(text, self.conventions.numbers) if number_readings(text) else None

    def title_date(self, text: str) -> dt.datetime | None:
        is_date = date_readings(text) or unknown_zone(text)
        return self._from_title(text, self.conventions.dates) if is_date else None

    def _from_title(self, text: str, read: Callable[[list[str]], list]) -> Any:
        try:
            return read([text])[0]
        except UnreadableCell as fault:
            raise ValueError(f"{self.name}: {quoted(text)} in the title {fault}") from None

    def _label(self, column: int) -> str:
        return quoted(self.names[column]) if self.names[column] else f"column {column + 1}"

    @contextlib.contextmanager
    def _naming_cell(self, column: int, codes: np.ndarray, texts: list[str]) -> Iterator[None]:
        try:
            yield
        except UnreadableCell as fault:
            problem = f"{self._label(column)} is {quoted(texts[fault.index])}, which {fault}"
            raise self.error(int(np.argmax(codes == fault.index)), problem) from None


def wall_clock(moment: dt.datetime, zone: str | None) -> dt.datetime:
    """What a clock in `zone` shows at that moment; with no zone, the time as written."""
    if zone and moment.tzinfo and (moment.time() != dt.time() or zone == "UTC"):
        # Midnight is left alone: it is how vendors write a plain date.
        moment = moment.astimezone(ZoneInfo(zone))
    return moment.replace(tzinfo=None)
