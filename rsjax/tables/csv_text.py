"""CSV output that a spreadsheet opens safely and that reads back exactly.

A spreadsheet runs a cell that starts with = + - or @. One that splits on semicolons or tabs does
not honour the quotation marks of a comma-separated file, so a cell can also start in the middle of
a text. An apostrophe goes at each such start, and the reader takes it out again.
"""

import functools
import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = r"""(?=(?:['"]|[^\S\t\n])*[-+=@\uff0b\uff0d\uff1d\uff20])"""
_START = re.compile(rf"(^|[;\t\n]){_FORMULA}")
_ESCAPE = re.compile(rf"(^|[;\t\n])'{_FORMULA}")
_NUMBER = re.compile(r"[-+](?:\d[\d.,]*|\.\d+)(?:[eE][-+]?\d+)?%?|-+")


def to_csv(frame: "pd.DataFrame") -> str:
    """The frame as CSV, without its index, and with every number at full precision."""
    columns = [_fields(cells) for _, cells in frame.items()]
    return csv_lines([frame.columns]) + "".join(map(_line, zip(*columns, strict=True)))


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Rows of cells as CSV. None is a blank."""
    return "".join(_line(map(_field, row)) for row in rows)


def unescaped(cell: str) -> str:
    """A cell without the apostrophes that keep it from running as a formula."""
    return _ESCAPE.sub(r"\1", cell)


def _line(fields: Iterable[str]) -> str:
    return (",".join(fields) or '""') + "\n"


def _fields(cells: "pd.Series") -> list[str]:
    """Numbers and text repeat down a column, so each is written once."""
    values = (cells.astype(str) if cells.dtype.kind == "M" else cells).tolist()
    write = functools.lru_cache(None, typed=True)(_field) if cells.dtype != object else _field
    return [
        "" if blank else write(x) for x, blank in zip(values, cells.isna().tolist(), strict=True)
    ]


def _field(cell: object) -> str:
    if type(cell) is float and math.isfinite(cell):
        return str(cell)
    text = "" if cell is None else re.sub("\r\n?", "\n", str(cell))
    if not _NUMBER.fullmatch(text):
        text = _START.sub(r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search('[,;\t\n"]', text) else text
