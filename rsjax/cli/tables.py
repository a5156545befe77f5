"""Columns of results as an aligned table, CSV or JSON."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from rsjax._core.display import aligned, column_text
from rsjax._core.plain_data import plain_data
from rsjax.tables.csv_text import csv_lines

Columns = Mapping[Any, Sequence[Any]]
Total = Mapping[str, float] | None


def as_json(columns: Columns, total: Total) -> str:
    """An object with `rows`, and for a book `total`. What is not a number is null."""
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    listed = textwrap.indent(",\n".join(json.dumps(plain_data(row)) for row in rows), "  ")
    ending = f', "total": {json.dumps(plain_data(total))}' if total else ""
    return f'{{"rows": [\n{listed}\n]{ending}}}\n'


def as_csv(columns: Columns, total: Total) -> str:
    """CSV at full precision."""
    rows = zip(*_with_total(columns, total).values(), strict=True)
    return csv_lines([columns, *(map(_flat, row) for row in rows)])


def as_table(columns: Columns, total: Total) -> str:
    """Aligned columns. What is the same in every row before the price goes in a heading."""
    terms = list(columns)[: list(columns).index("price")]
    heading, shown, is_text = [], [], []
    for name, cells in _with_total(columns, total).items():
        if name not in terms:
            numbers = iter(column_text(name, [cell for cell in cells if cell is not None]))
            texts = ["" if cell is None else next(numbers) for cell in cells]
        elif name in ("strike", "maturity", "quantity") or len(set(map(_flat, cells))) > 1:
            texts = [_text(cell) for cell in cells]
        else:
            heading += [f"{_text(name)}: {_text(cells[0])}"] * bool(_text(cells[0]))
            continue
        shown.append([_text(name), *texts])
        is_text.append(any(isinstance(cell, str) for cell in cells))
    return "\n".join([", ".join(heading)] * bool(heading) + aligned(shown, left=is_text)) + "\n"


def _with_total(columns: Columns, total: Total) -> Columns:
    last = {"contract": "total", **(total or {})}
    return {name: [*cells, last.get(name)] for name, cells in columns.items()} if total else columns


def _flat(cell: Any) -> Any:
    """A list as text, and None for NaN, which is how a DataFrame keeps a blank."""
    return " ".join(map(repr, cell)) if isinstance(cell, tuple) else plain_data(cell)


def _text(cell: Any) -> str:
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float):
        return f"{cell:.8g}"
    text = "".join(c if c.isprintable() else " " for c in str(_flat(cell)))
    return text if len(text) <= 40 else text[:37] + "..."
