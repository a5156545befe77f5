"""From a path or a DataFrame to sheets of cells. The format is told by content, not by name."""

import gzip
import io
import os
import re
import zipfile
import zlib
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from rsjax.tables import nested
from rsjax.tables.delimited import check_cells, read_delimited
from rsjax.tables.resaved import as_first_saved
from rsjax.tables.table import Sheet, text_of
from rsjax.tables.text import decode
from rsjax.tables.workbooks import XLS, XLSX, read_workbook

MAX_BYTES = 256 * 2**20

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

_FOREIGN = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"version https://git-lfs": "a Git LFS pointer",
}


def name_of(source: Source) -> str:
    """What messages call a source."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return f"the {type(source).__name__}"
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"source is a {type(source).__name__}, but must be a path or a DataFrame")
    return Path(source).name or os.fspath(source)


def read_sheets(source: Source, *, sheet: str | None = None) -> list[Sheet]:
    """The cells of a source: one `Sheet`, or one for each worksheet (or the one named)."""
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
    return [as_first_saved(cells) for cells in _from_bytes(data, name, sheet)]


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{name} holds more than the limit of {MAX_BYTES >> 20} MB; split it")


def _unpack(data: bytes, name: str) -> bytes:
    """The content of a gzip file or of a zip of one file; anything else unchanged."""
    if data.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    if not data.startswith(b"PK\x03\x04"):
        return data
    archive = zipfile.ZipFile(io.BytesIO(data))
    files = [f for f in archive.infolist() if not f.is_dir() and "__MACOSX" not in f.filename]
    _check_size(sum(file.file_size for file in files), name)
    if "xl/workbook.xml" in archive.namelist():
        return data
    if len(files) != 1:
        raise ValueError(f"{name} is not an xlsx workbook, nor an archive of a single file")
    return archive.read(files[0])


def _from_bytes(data: bytes, name: str, sheet: str | None) -> list[Sheet]:
    for magic, kind in _FOREIGN.items():
        if data.startswith(magic):
            raise ValueError(f"{name} is {kind}; rsjax reads CSV, xlsx, xls, Parquet and JSON")
    if data.startswith((XLSX, XLS)):
        return read_workbook(data, name, sheet)
    if data.startswith(b"PAR1"):
        return [_from_parquet(data, name)]
    text = decode(data)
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
