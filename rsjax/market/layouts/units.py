"""Columns whose unit must be told from their values."""

import re

import numpy as np

from rsjax.market.layouts.columns import ChainTable, sound_dates
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import is_blank, number_readings
from rsjax.tables.table import quoted
from rsjax.tables.tenors import PER_YEAR, tenor_parts, tenor_years

_RATES = ("rate", "dividend")
_LONGEST_IN_YEARS = 50
_LARGEST_DECIMAL = {"volatility": 3.0, "rate": 0.25, "moneyness": 5.0, "delta": 1.0}


def has_percent_signs(table: ChainTable, column: int) -> bool:
    return table.holds(column, lambda text: "%" in text)


def fractions(table: ChainTable, column: int, quantity: str) -> np.ndarray:
    """A column as decimals. Bare numbers are in percent if they are typically too large."""
    values, is_percent = _fractions(table, column, quantity)
    if is_percent:
        table.note(f"The values of {quoted(table.names[column])} are read as percentages.")
    return values


def _fractions(table: ChainTable, column: int, quantity: str) -> tuple[np.ndarray, bool]:
    values, name = table.numbers(column), quoted(table.names[column])
    signed = table.where(column, lambda text: "%" in text)
    bare = ~signed & (np.abs(values) > 0)
    if not bare.any():
        return values, False
    hundredths = np.round(values / 100, 14)
    if quantity == "volatility" and signed.sum() > bare.sum():  # A sign was forgotten, or cut off.
        typical = np.median(values[signed])
        values = np.where(bare & (values > 10 * typical), hundredths, values)
        if (odd := bare & ~((values > typical / 4) & (values < typical * 4))).any():
            raise table.error(int(odd.argmax()), f"{name} lacks the percent sign that others have")
        return values, False
    largest = _LARGEST_DECIMAL[quantity] / (3 if "%" in name and quantity != "moneyness" else 1)
    if np.median(np.abs(values[bare])) <= largest:
        return values, False
    return np.where(bare, hundredths, values), True


def vendor_vols(table: ChainTable, column: int) -> np.ndarray:
    """Volatilities that are only a check on ours, so a bad cell is no fault."""
    try:
        return _fractions(table, column, "volatility")[0]
    except ValueError:
        return np.full(len(table), np.nan)


def curves(table: ChainTable, at: dict[str, int]) -> dict[str, np.ndarray]:
    """Those of the spot, forward, discount factor, rate and yield that have a column."""
    found = {
        role: table.numbers(at[role]) for role in ("spot", "forward", "discount") if role in at
    }
    return found | {r: fractions(table, at[r], "rate") for r in _RATES if r in at}


def bare_units(table: ChainTable, at: dict[str, int]) -> dict[str, str]:
    """Whether a rate, yield or volatility without a sign was read as "percent" or "decimal".

    It is "headed" if it was read as a decimal, though its header says that it is in percent.
    """
    found = {}
    for role in at.keys() & {*_RATES, "implied_vol"}:
        if not has_percent_signs(table, at[role]):
            is_percent = _fractions(table, at[role], "rate" if role in _RATES else "volatility")[1]
            # A workbook holds 5% as 0.05, whatever its header says.
            headed = re.search("(?i)%|pct|percent", table.names[at[role]])
            said = headed and table.conventions.separator
            found[role] = "percent" if is_percent else "headed" if said else "decimal"
    return found


def time_to_expiry(
    table: ChainTable, column: int, *, in_years: bool = False
) -> dict[str, np.ndarray]:
    """A column of dates as `expiry`, or one of tenors or numbers as `maturity`."""
    name = table.names[column]
    filled = [text for text in table.distinct(column) if not is_blank(text)]
    if not filled:
        return {}
    if tenor_years(filled[0]) is not None:
        table.require(column, lambda x: is_blank(x) or tenor_parts(x), "which is not a tenor")
        return {"maturity": table.mapped(column, tenor_years).astype(float)}
    if table.holds(column, lambda text: date_readings(text) or not number_readings(text)):
        return {"expiry": sound_dates(table, column)}
    values = table.numbers(column)
    if unit := re.search("month|week|day|^dte$", name.lower()):
        count, per_year = PER_YEAR[unit[0][0]]
        return {"maturity": values * count / per_year}
    longest, whole = np.nanmax(values), not np.any(values % 1 > 0)
    # One huge value among fractions of a year is a slip, which is refused later by its row.
    if in_years or (not whole and (longest <= _LONGEST_IN_YEARS or np.nanmedian(values) < 3)):
        return {"maturity": values}
    if longest <= 10:
        table.note(f"The values of {quoted(name)} are read as years.")
        return {"maturity": values}
    if longest <= _LONGEST_IN_YEARS:
        raise ValueError(
            f"{table.name}: {quoted(name)} runs to {longest:g}, which could be days or years; "
            "write the unit, as in 30D, 6M or 2Y, or name the column 'days', 'months' or 'years'"
        )
    table.note(f"The values of {quoted(name)} are read as days.")
    return {"maturity": values / 365}
