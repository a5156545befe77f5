"""Totals, remarks and labelled values under a table of options."""

import re
from dataclasses import replace

import numpy as np

from rsjax.market.layouts.names import SIGNS, find_column
from rsjax.market.layouts.title import role_of
from rsjax.market.symbols import is_symbol
from rsjax.tables.dates import find_date
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Table, filled_cells, key_of

_LONGEST = 200
_TOTAL = re.compile(r"(?i)(?:sub|grand )?tot(?:als?\b|$)")


def without_footer(table: Table, *, is_grid: bool) -> Table:
    """The table without its totals and its footer, whose labelled values join the title."""
    strike = find_column(table.keys, "strike")
    if strike is not None and not is_grid:
        unstruck = table.take(~table.where(strike, re.compile(r"\$?\d").match))
        totals = [unstruck.where(column, _TOTAL.match) for column in range(len(table.keys))]
        table = table.take(~np.isin(table.rows, unstruck.rows[np.any(totals, axis=0)]))
    footer: dict[int, list[str]] = {}
    for row, cells in reversed(filled_cells(table.body.tail(_LONGEST)).items()):
        labelled = len(cells) == 2 and role_of(cells[0])
        if not labelled and (is_grid or not _is_remark(cells, table)):
            break
        footer[row] = cells
    table = table.take(np.arange(len(table) - len(footer)))
    if len(table):
        footer |= {row: cells for row, cells in table.asides.items() if row > table.rows[-1]}
    values = [cells for cells in footer.values() if role_of(re.split("[:=]", cells[0])[0])]
    return replace(table, title=values + table.title, asides=table.asides | footer)


def _is_remark(cells: list[str], table: Table) -> bool:
    """Whether a row has few cells or no numbers, and a phrase but none of an option's terms."""
    is_full = len(cells) > max(1, sum(map(bool, table.names)) // 2)
    if is_full and any(map(number_readings, cells)):
        return False
    is_term = (is_symbol(cell) or key_of(cell) in SIGNS for cell in cells)
    return any(map(_is_phrase, cells)) and not any(is_term)


def _is_phrase(cell: str) -> bool:
    date = find_date(cell)
    words = re.search(r"[^\W\d]{3,}[^\w\"]+\w|\w\W+[^\W\d]{3,}|:$", cell)
    return words is not None and not (date and len(cell) - len(date[0]) < 6)
