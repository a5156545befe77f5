"""Delimited text in any common encoding, with any common separator."""

import codecs
import csv
import io
import re
from collections import Counter

import pandas as pd

from rsjax.market.table import Sheet

MAX_COLUMNS = 2_000
MAX_CELLS = 60_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, name: str) -> str:
    """The text of a file, with Unix line ends."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    start = data[:2000]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits and the names that matter are the same in every legacy code page.
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text or len(re.findall("[\x01-\x08\x0e-\x1f]", text[:2000])) > 2:
        raise ValueError(f"{name} is not text, an xlsx workbook or a Parquet file")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def read_delimited(text: str, name: str) -> Sheet:
    """The cells of CSV, TSV and the like, numbered as a spreadsheet would number their rows."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text[:200_000].split("\n")[:200])
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    lines = text.split("\n")
    _refuse_if_cut_short(lines, separator, name)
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
    return Sheet(name, cells.iloc[1:], separator=separator)


def _separator(lines: list[str]) -> str:
    """The separator that splits the most lines into the same number of fields."""

    def agreement(separator: str) -> int:
        short = (line[:50_000].strip(" ") for line in lines)
        rows = (next(csv.reader([s], delimiter=separator, skipinitialspace=True)) for s in short)
        counts = Counter(len(row) for row in rows if len(row) > 1)
        # Decimal commas can split rows as evenly as semicolons do, so any wide use of those wins.
        return max(counts.values(), default=0) if separator in ", " else 2 * counts.total()

    best = max("\t;|,", key=agreement)
    spaced = sum(line.count(best) > 1 for line in lines) < len(lines) / 10
    return " " if spaced and agreement(" ") > 2 * agreement(best) else best


def _refuse_if_cut_short(lines: list[str], separator: str, name: str) -> None:
    """A download that broke off ends, without a line end, in the first part of a row."""
    if len(lines) < 3 or not lines[-1].strip() or separator == " ":
        return

    def fields(line: str) -> list[str]:
        return next(csv.reader([line[:100_000]], delimiter=separator), [])

    def shape(cell: str) -> str:
        return re.sub(r"[\d.,]+", "9", re.sub(r"[^\W\d]+", "a", cell))

    *earlier, last = map(fields, lines[-4:])
    widths = {len(row) for row in earlier[-2:]}
    if (
        len(widths) == 1
        and len(last) < min(widths)
        and shape(earlier[-1][0]).startswith(shape(last[0]))
    ):
        raise ValueError(
            f"{name}, row {len(lines)}: the file is cut short, "
            f"with {len(last)} of {min(widths)} fields in its last row"
        )
