"""Delimited text with any common separator."""

import csv
import functools
import io
import re
from collections import Counter
from itertools import takewhile

import pandas as pd

from rsjax.tables.csv_text import unescaped
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, quoted

MAX_COLUMNS = 2_000
MAX_CELLS = 60_000_000

_ENOUGH = 40  # Rows that must be alike before a last row that differs counts as cut.


def check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"{name} holds more than the limit of {MAX_CELLS:,} cells; split it")


def read_delimited(text: str, name: str) -> Sheet:
    """The cells of CSV, TSV and the like, numbered as a spreadsheet would number their rows."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text[:200_000].split("\n")[:200])
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    lines = text.split("\n")
    _reject_if_cut_short(lines, separator, name)
    width = max(line.count(separator) for line in lines) + 1
    if width > MAX_COLUMNS or width * len(lines) > MAX_CELLS:
        raise ValueError(
            f"{name} has {len(lines):,} rows of up to {width:,} columns; "
            f"the limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells"
        )
    del lines
    try:
        cells = pd.read_csv(
            # A first row of full width keeps the parser from judging the width by a title.
            io.BytesIO((separator.join("x" * width) + "\n" + text).encode()),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            names=range(width),
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{name} is cut short, or has a quotation mark that is never closed"
        ) from error
    if re.search(r"'[\s'\"]{0,99}[^\w\s]", text):
        cells = cells.map(unescaped, na_action="ignore").astype(object)
    return Sheet(name, cells.iloc[1:], separator=separator)


def _separator(lines: list[str]) -> str:
    """The separator that splits the most lines into the same number of fields."""

    @functools.cache
    def widths(separator: str) -> list[int]:
        short = (line[:50_000].strip(" ") for line in lines)
        return [
            len(next(csv.reader([s], delimiter=separator, skipinitialspace=True))) for s in short
        ]

    def usual(separator: str) -> tuple[int, int]:
        """The commonest number of fields, and how many lines have it."""
        counts = Counter(width for width in widths(separator) if width > 1)
        return counts.most_common(1)[0] if counts else (1, 0)

    def agreement(separator: str) -> int:
        # Decimal commas can split rows as evenly as semicolons do, so any wide use of those wins.
        split = sum(width > 1 for width in widths(separator))
        return usual(separator)[1] if separator in ", " else 2 * split

    best = max("\t;|,", key=agreement)
    width, count = usual(",")
    # But a mark that the header lacks is part of the cells, like the bars in SPY|20210115|25.00C.
    headed = (width, 1) in zip(widths(","), widths(best), strict=True)
    if headed and (best == "|" or width >= max(usual(best)[0], 3)) and count > usual(best)[1]:
        best = ","
    spaced = sum(line.count(best) > 1 for line in lines) < len(lines) / 10
    return " " if spaced and agreement(" ") > 2 * agreement(best) else best


def _reject_if_cut_short(lines: list[str], separator: str, name: str) -> None:
    """A download that broke off ends in the first part of a row, as a rule without a line end."""
    ended = not lines[-1].strip()
    count = len(lines) - ended
    if count < 3 or separator == " ":
        return
    tail = lines[max(count - 200, 0) : count]
    *earlier, last = (next(csv.reader([line[:100_000]], delimiter=separator), []) for line in tail)
    width = len(earlier[-1])
    rows = list(takewhile(lambda row: len(row) == width, reversed(earlier)))
    if len(rows) < 2 or not width or not any(last):
        return
    start, usual = _kinds(last[0]), _kinds(rows[0][0])
    if ended:
        short = len(rows) >= _ENOUGH and len(last) > 2 and start == usual
    else:
        short = usual.startswith(start)
    cut = f"{name}, row {count}: the file is cut short"
    if short and len(last) < width:
        raise ValueError(f"{cut}, with {len(last)} of {width} fields in its last row")
    # The furthest of the rows may be the header.
    if not ended and len(last) == width and _is_stump(last[-1], [row[-1] for row in rows[:-1]]):
        raise ValueError(
            f"{cut}, to judge by its last field, {quoted(last[-1])}; "
            "if it is whole, end it with a line break"
        )


def _kinds(cell: str) -> str:
    """A cell with each word as "a" and each number as "9"."""
    return re.sub(r"[\d.,]+", "9", re.sub(r"[^\W\d]+", "a", cell))


def _is_stump(cell: str, above: list[str]) -> bool:
    """Whether a field stops sooner than all those above it, nearest first, and not by chance."""

    def form(text: str) -> str:
        return re.sub(r"\d", "9", re.sub(r"^-?\d+", "9", text.strip()))

    stump = form(cell)
    if not all(whole.startswith(stump) and whole != stump for whole in map(form, above)):
        return False
    if len(above) >= _ENOUGH:
        return True
    # In a short file, only a number that has lost whole digits stands out.
    sizes = [min(number_readings(text).values(), default=0) for text in (cell, *above)]
    return len(above) >= 5 and cell.strip() != "" and 5 * sizes[0] < min(sizes[1:])
