"""Why a sheet is no chain, and the mapping of its own columns that might make it one."""

import contextlib
from itertools import pairwise

import numpy as np

from rsjax.market.layouts import columns
from rsjax.market.layouts.names import MAPPABLE, find_column, find_sides, keys_of, mapping, renaming
from rsjax.market.options import Options
from rsjax.tables.numerals import number_readings
from rsjax.tables.table import Sheet, Table, folded, listed


def not_a_chain(sheet: Sheet, name: str, given: Options) -> ValueError:
    top = sheet.top()
    header = max(top, key=lambda row: sum(map(_is_name, row)), default=[])
    shown, names = listed(header) or "blank", renaming(given.columns or {}, top)
    cells = {folded(cell) for row in top for cell in row}
    for wanted in names:
        if wanted not in cells:
            return ValueError(f"{name} has no column {wanted!r}; its columns are {shown}")
    keys = keys_of(header, names)
    lacks = "strike" if find_column(keys, "strike") is None else "price or volatility"
    if lacks == "strike" and {"close", "adjclose", "open"} & set(keys):
        return ValueError(
            f"{name} looks like a price history, not an option chain: it has no strikes"
        )
    if 2 * sum(not _is_name(cell) for cell in header if cell) >= max(len(header), 3):
        return ValueError(
            f"{name} is not an option chain that rsjax knows: its columns are {shown}. A table "
            "needs a header; a grid needs strikes or deltas such as 25P, and tenors such as 3M or "
            "full dates"
        )
    role, guess = lacks.split()[0], {}
    if any(header):
        table = sheet.table_at(top.index(header), decimal=given.decimal, day_first=given.day_first)
        guess = {role: header[column] for role, column in _guesses(table, keys).items()}
    how = (
        f"; to judge by the cells, perhaps {mapping({**(given.columns or {}), **guess})}"
        if role in guess or (role == "price" and guess.keys() & {"bid", "call_bid", "implied_vol"})
        else f", as in {mapping({role: 'NAME'})}"
    )
    return ValueError(
        f"{name} is not an option chain that rsjax knows: there is no {lacks} among the columns "
        f"{shown}. Map names in any language to their roles{how}. The roles are "
        f"{', '.join(MAPPABLE)}"
    )


def _is_name(cell: str) -> bool:
    is_datum = number_readings(cell) or columns.is_tenor_or_date(cell)
    return bool(cell) and not is_datum and sum(map(str.isdigit, cell)) < 5


def _guesses(table: Table, keys: list[str]) -> dict[str, int]:
    """A column for each role that no name gives. Only the user can say if they are right."""
    sides = find_sides(keys)
    known = {role: at for role in MAPPABLE[:8] if (at := find_column(keys, role)) is not None}
    taken = {*known.values(), *(column for side in sides.values() for column in side.values())}
    free = [column for column, name in enumerate(table.names) if name and column not in taken]
    numbers, dates = {}, {}
    guess: dict[str, int] = {}
    for column in free:
        with contextlib.suppress(ValueError):
            if table.holds(column, columns.is_date):
                dates[column] = np.sort(table.dates(column))[0]
            elif table.holds(column, columns.is_tenor_or_date):
                guess.setdefault("maturity", column)
            elif table.holds(column, number_readings):
                numbers[column] = np.nan_to_num(table.numbers(column))
            elif len(table.distinct(column)) == 2:
                guess.setdefault("kind", column)
    if dates and not {"expiry", "maturity", "days"} & {*known, *guess}:
        guess["expiry"] = max(dates, key=dates.__getitem__)
    if earlier := dates.keys() - {guess.get("expiry")}:
        guess["date"] = min(earlier, key=dates.__getitem__)
    varied = {column: values for column, values in numbers.items() if np.ptp(values) > 0}
    # Strikes are all positive and, for their size, vary less than prices or volumes do.
    levels = [c for c, values in varied.items() if values.min() > 0 and len(set(values)) > 2]
    if levels and "strike" not in known:
        guess["strike"] = max(levels, key=lambda column: varied[column].min())
        del varied[guess["strike"]]
    if not any(sides.values()):
        guess |= _values(varied)
    return {role: guess[role] for role in MAPPABLE if role in guess and role not in known}


def _values(numbers: dict[int, np.ndarray]) -> dict[str, int]:
    """Bids are just under their asks. A lone column is of volatilities if it varies little."""
    quotes = [
        (bid, ask)
        for bid, ask in pairwise(numbers)
        if np.mean((numbers[bid] <= numbers[ask]) & (numbers[bid] > numbers[ask] / 2)) > 0.5
    ]
    if len(quotes) == 1:
        return dict(zip(("bid", "ask"), quotes[0], strict=True))
    if len(quotes) == 2:  # If the puts are first, the reader sees that in the prices.
        roles = ("call_bid", "call_ask", "put_bid", "put_ask")
        return dict(zip(roles, (*quotes[0], *quotes[1]), strict=True))
    if len(numbers) != 1:
        return {}
    ((column, values),) = numbers.items()
    return {"implied_vol" if values.max() < 4 * values.min() else "price": column}
