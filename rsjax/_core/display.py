"""Results as text, as HTML for notebooks, and as DataFrames, which alone need pandas."""

import html
import math
from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from rsjax._core.checks import is_traced

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 24
_GAP = "..."


def column_text(name: str, values: Any) -> list[str]:
    """A column of results with one number of decimals, so that the points line up."""
    if name.endswith("error"):
        return [f"{value:.2g}" for value in values]
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0) or 1
    digits = 7 if name in ("price", "value") else 4
    decimals = min(max(digits - 1 - math.floor(math.log10(largest)), 0), 10)
    return [f"{value:z.{decimals}f}" for value in values]


def aligned(columns: Sequence[Sequence[str]], left: Sequence[bool] = ()) -> list[str]:
    """The lines of a table. Columns are set flush right, unless `left` says otherwise."""
    padded = []
    for column, is_left in zip_longest(columns, left):
        width = max(map(len, column))
        padded.append([text.ljust(width) if is_left else text.rjust(width) for text in column])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]


def result_table(result: Any) -> "pd.DataFrame":
    """A row for each price, indexed by its position in the array of prices."""
    import pandas as pd

    columns = _columns(result)
    if columns is None:
        raise ValueError("a table needs numbers: make it outside jit, grad and vmap")
    shape = columns["price"].shape
    index = pd.MultiIndex.from_product(map(range, shape)) if len(shape) > 1 else None
    return pd.DataFrame({name: array.ravel() for name, array in columns.items()}, index)


def result_text(result: Any) -> str:
    name, cells = type(result).__name__, _result_cells(result)
    if cells is None:
        return f"{name}({', '.join(f'{k}={v!r}' for k, v in result._asdict().items())})"
    if not np.ndim(result.price):
        return f"{name}({', '.join(f'{k}={v}' for k, v in list(zip(*cells, strict=True))[1:])})"
    return "\n".join(
        [f"{name} of shape {np.shape(result.price)}", *aligned(list(zip(*cells, strict=True)))]
    )


def result_html(result: Any) -> str | None:
    cells = _result_cells(result)
    return None if cells is None else html_table(cells)


def are_numbers(leaves: Any) -> bool:
    """False inside a trace, and for trees of shapes, masks and the like."""
    arrays = np.ndarray, np.floating, float, jax.Array
    return all(
        isinstance(leaf, arrays) and not is_traced(leaf) and np.asarray(leaf).dtype.kind == "f"
        for leaf in leaves
    )


def _columns(result: Any) -> dict[str, np.ndarray] | None:
    given = result._asdict().items()
    fields = {name: x for name, x in given if name != "parameters" and x is not None}
    is_table = "price" in fields and are_numbers(fields.values())
    if not is_table or len(set(map(np.shape, fields.values()))) > 1:
        return None
    return {name: np.asarray(array) for name, array in fields.items()}


def _result_cells(result: Any) -> list[list[str]] | None:
    """A header and the first and last rows."""
    if (columns := _columns(result)) is None:
        return None
    shape, size, half = columns["price"].shape, columns["price"].size, _MOST_ROWS // 2
    shown = list(range(size)) if size <= _MOST_ROWS else [*range(half), *range(size - half, size)]
    places = [", ".join(map(str, np.unravel_index(row, shape))) for row in shown]
    texts = (column_text(name, array.flat[shown].tolist()) for name, array in columns.items())
    rows = [list(row) for row in zip(places, *texts, strict=True)]
    if size > _MOST_ROWS:
        rows.insert(half, [_GAP] + [""] * len(columns))
    return [["", *columns], *rows]


def html_table(cells: list[list[str]]) -> str:
    """Rows of text, of which the first row and the first column are headings."""

    def line(row: list[str], tag: str) -> str:
        rest = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])
        return f"<tr><th>{html.escape(row[0])}</th>{rest}</tr>"

    body = "".join(line(row, "td") for row in cells[1:])
    return f"<table><thead>{line(cells[0], 'th')}</thead><tbody>{body}</tbody></table>"
