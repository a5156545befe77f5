"""From a path or a DataFrame to sheets of cells. The format is told by content, not by name."""

import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from rsjax.tables import nested
from rsjax.tables.delimited import check_cells, read_delimited
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, listed, quoted, text_of
from rsjax.tables.text import decode

MAX_BYTES = 256 * 2**20

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

_FOREIGN = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"version https://git-lfs": "a Git LFS pointer",
}
_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def name_of(source: Source) -> str:
    """What messages call a source."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return f"the {type(source).__name__}"
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"source is a {type(source).__name__}, but must be a path or a DataFrame")
    return Path(source).name or os.fspath(source)


def read_sheets(source: Source, *, sheet: str | None = None, names: object = None) -> list[Sheet]:
    """The cells of a source: one `Sheet`, or one for each worksheet (or the one named).

    `names` is what the user calls a column, or several, and so shows the language of a text.
    """
    name = name_of(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return [_from_frame(pd.DataFrame(source), name, first_row=0)]
    path = Path(source).expanduser()
    try:
        _check_size(path.stat().st_size, name)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe has no size to check beforehand.
    except FileNotFoundError:
        raise ValueError(f"{path}: no such file") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from error
    try:
        data = _unpack(data, name)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} is a damaged or cut-short workbook or archive") from error
    _check_size(len(data), name)
    words = [*names, *names.values()] if isinstance(names, Mapping) else [names]
    sheets = _from_bytes(data, name, sheet, words)
    # Undo what pandas or a spreadsheet did to the file on its way through.
    return [_without_row_numbers(_split_into_columns(each)) for each in sheets]


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds more than the limit of {MAX_BYTES >> 20} MB; split it")


def _unpack(data: bytes, name: str) -> bytes:
    """The content of a gzip file or of a zip of one file; anything else unchanged."""
    if data.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    if not data.startswith(_ZIP):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    files = [f for f in archive.infolist() if not f.is_dir() and "__MACOSX" not in f.filename]
    _check_size(sum(file.file_size for file in files), name)
    if "xl/workbook.xml" in archive.namelist():
        return data
    if len(files) != 1:
        raise ValueError(f"{name} is not an xlsx workbook, nor an archive of a single file")
    return archive.read(files[0])


def _from_bytes(data: bytes, name: str, sheet: str | None, words: list[object]) -> list[Sheet]:
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"{name} is {kind}; rsjax reads CSV, xlsx, xls, Parquet and JSON")
    if data.startswith((_ZIP, _XLS)):
        return _from_workbook(data, name, sheet)
    if data.startswith(b"PAR1"):
        return [_from_parquet(data, name)]
    text = decode(data, words)
    if text is None or "\0" in text:
        raise ValueError(f"{name} is not text, an xlsx workbook or a Parquet file")
    if wrapped := re.match(r"(?:\s*(?:```|//).*\n)+(?=\s*[\[{]\s*[\[{\"])", text):
        text = text[wrapped.end() :].rstrip("`\n ")  # JSON under a comment, or in a code fence.
    start = "".join(text[:10_000].split()).lower()
    if not start and not text.strip():
        raise ValueError(f"{name} is empty")
    if start.startswith(("<!doctype", "<html", "<?xml", "<head", "<body")):
        raise ValueError(
            f"{name} is a web page or XML, not a table; did the download fail? If a spreadsheet "
            "opens it, save it as xlsx or CSV"
        )
    if start.startswith(("{", "[{", "[]", '[["')):
        return [_from_json(text, name)]
    return [read_delimited(text, name)]


def _from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Sheet:
    index = frame.index
    # An index of whole numbers is mere row numbers, unless they are so sparse as to be strikes.
    counting = index.dtype.kind in "iu" and (
        len(index) < 2 or index.max() - index.min() < len(index)
    )
    if any(index.names) or (len(index) and not counting):
        frame = frame.reset_index(allow_duplicates=True)
    levels = map(frame.columns.get_level_values, range(frame.columns.nlevels))
    labels = tuple([text_of(label) for label in level] for level in levels)
    cells = frame.set_axis(range(frame.shape[1]), axis=1)
    cells.index = pd.RangeIndex(first_row, first_row + len(cells))
    for column in cells:
        if cells[column].dtype == object:
            cells[column] = cells[column].map(_scalar)
    return Sheet(name, cells, labels)


def _scalar(cell: object) -> object:
    """A plain list, as of a trade's dates, becomes text. Anything else nested is a blank."""
    if isinstance(cell, list | tuple | np.ndarray) and np.size(items := np.array(cell, object)):
        is_plain = all(map(pd.api.types.is_scalar, items.flat))
        return f"[{' '.join(map(str, items.flat))}]" if is_plain else None
    return cell if pd.api.types.is_scalar(cell) else None


def _from_parquet(data: bytes, name: str) -> Sheet:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_cells(file.metadata.num_rows * file.metadata.num_columns, name)
        return _from_frame(file.read().to_pandas(), name, first_row=1)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a damaged or cut-short Parquet file") from error


def _from_json(text: str, name: str) -> Sheet:
    """Every record in the document as a row, under a title of the values outside them."""
    try:
        document = nested.parse(text)
        rows = nested.rows_of(document)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{name} is cut short or is not valid JSON ({error})") from error
    if not rows:
        raise ValueError(f"{name} is JSON, but holds no list of records")
    check_cells(len(rows) * len(set().union(*rows)), name)
    sheet = _from_frame(pd.DataFrame(rows), name, first_row=1)
    title = (
        [path, str(value)]
        for path, value in nested.outer_values(document)
        if value is not None and not re.search(r"\d\d|\.\d", path)
    )
    return Sheet(name, sheet.cells, (*islice(title, 50), *sheet.labels))


def _from_workbook(data: bytes, name: str, sheet: str | None) -> list[Sheet]:
    """Every worksheet that has anything on it, or the one named."""
    # xlrd would write its remarks on standard output.
    log = {"logfile": io.StringIO()} if data.startswith(_XLS) else {}
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            book = pd.ExcelFile(io.BytesIO(data), "xlrd" if log else "openpyxl", engine_kwargs=log)
            tabs = [tab for tab in book.sheet_names if tab.lower() == str(sheet or tab).lower()]
            pages = {
                tab: book.parse(tab, header=None, dtype=object, na_filter=False) for tab in tabs
            }
    except Exception as error:  # Both engines let through whatever their parsers raise.
        raise ValueError(f"{name} is a damaged workbook, or has a password") from error
    if not pages:
        raise ValueError(f"sheet is {sheet!r}, but {name} has only {listed(book.sheet_names)}")
    sheets = []
    for tab, cells in pages.items():
        check_cells(cells.size, name)
        if cells.size:
            label = f"{name}, sheet {quoted(tab)}" if len(book.sheet_names) > 1 else name
            # pandas gives NaN for a formula's error, which must not pass for an empty cell.
            cells = cells.mask(cells.isna(), "#N/A").set_axis(cells.index + 1)
            sheets.append(Sheet(label, cells, tab=tab))
    if not sheets:
        raise ValueError(f"{name} is empty")
    return sheets


def _split_into_columns(sheet: Sheet) -> Sheet:
    """A spreadsheet that expects another separator puts each whole line into its first cell."""
    rows = [row for row in sheet.top() if any(row)]
    lines = sum(
        any(mark in row[0] for mark in ",;\t") and not number_readings(row[0]) for row in rows
    )
    if sheet.labels or any(any(row[1:]) for row in rows) or 2 * lines <= len(rows):
        return sheet
    return read_delimited("\n".join(map(text_of, sheet.cells.iloc[:, 0])) + "\n", sheet.name)


def _without_row_numbers(sheet: Sheet) -> Sheet:
    """pandas writes 0, 1, 2, ... under an empty name, in front of titles and labels alike."""
    if sheet.labels or min(sheet.cells.shape) < 2 or len(sheet.cells) < 3:
        return sheet
    name, *numbers = (row[0] for row in sheet.top())
    if name or numbers != [str(count) for count in range(len(numbers))]:
        return sheet
    return replace(sheet, cells=sheet.cells.iloc[:, 1:])
