"""A contract's terms where both columns and a symbol give them. A named column comes first."""

import numpy as np
import pandas as pd

from rsjax.market.tickers import MORNING_ROOTS
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, quoted


def with_symbols(frame: pd.DataFrame, symbols: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The frame with its blanks filled from the symbols."""
    merged = {}
    if "expiry" not in frame and (unsure := symbols["ambiguous"].iloc[0]):
        notes.append(
            f"The dates in symbols such as {quoted(unsure)} are read with the month first, and "
            "nothing confirms that; if the day is first, pass day_first=True (--day-first)."
        )
    for term, word in ("expiry", "expiry"), ("sign", "kind"), ("strike", "strike"):
        own, coded = frame.get(term, symbols[term]), symbols[term]
        if term == "expiry":
            own = own.mask(_names_the_same_day(own, symbols) & ~_adds_a_time(own, coded))
            coded = coded.mask(_adds_a_time(own, coded), own)
        differs = (own != coded) & own.notna() & coded.notna()
        if differs.any():
            notes.append(
                f"The {word} in the symbol differs from that in its column, first in row "
                f"{frame['row'][differs].iloc[0]}; the column is used."
            )
        merged[term] = own.fillna(coded)
    return frame.assign(root=symbols["root"], **merged)


def _adds_a_time(written: pd.Series, coded: pd.Series) -> pd.Series:
    """Where a column adds an hour to the symbol's day. One near midnight stands for the day."""
    return (written.dt.normalize() == coded) & written.dt.hour.between(6, 22)


def _names_the_same_day(written: pd.Series, symbols: pd.DataFrame) -> pd.Series:
    """Where a column's date is the symbol's, as a custom, a zone or a spreadsheet has moved it."""
    day, coded, root = written.dt.normalize(), symbols["expiry"], symbols["root"]
    late = (day - coded.dt.normalize()).dt.days
    saturday = (day.dt.day_of_week == 5) | (coded.dt.day_of_week == 5)
    last_traded = (late == -1) & root.isin(MORNING_ROOTS)
    swapped = symbols["is_sure"] & (day.dt.month == coded.dt.day) & (day.dt.day == coded.dt.month)
    moved = (late.abs() <= 2) & (saturday | (written != day))
    return (late == 0) | moved | last_traded | (swapped & (day.dt.year == coded.dt.year))


def require_symbols(table: Table, column: int, symbols: pd.DataFrame) -> None:
    texts = table.text(column)
    for position in np.flatnonzero(symbols["sign"].isna()).tolist():
        if not is_blank(texts[position]):
            raise table.error(position, f"{quoted(texts[position])} is not an option symbol")
