"""The worksheets of an xlsx or xls workbook."""

import io
import warnings

import pandas as pd

from rsjax.tables.delimited import check_cells
from rsjax.tables.table import Sheet, listed, quoted

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_workbook(data: bytes, name: str, sheet: str | None) -> list[Sheet]:
    """Every worksheet that has anything on it, or the one named."""
    # xlrd would write its remarks on standard output.
    log = {"logfile": io.StringIO()} if data.startswith(XLS) else {}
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
