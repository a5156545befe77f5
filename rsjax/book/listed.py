"""What goes without saying for a listed option: the terms in its symbol, its style and its size."""

import datetime
import math
import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from rsjax.book.columns import how_to_map
from rsjax.book.faults import name_rows
from rsjax.book.naming import LIKE_AN_OPTION, Symbol, is_code
from rsjax.book.rows import Row
from rsjax.book.underlyings import is_ticker
from rsjax.book.words import OPTION_CLASS, word_of
from rsjax.market import tickers
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, quoted
from rsjax.tables.tenors import tenor_years

_SHARES_A_CONTRACT = 100.0
_OPENS_OR_CLOSES = re.compile(r"(?i)(?:(?:buy|sell)[ _]?)?to[ _]?(?:open|close)|[bs]t[oc]")
_MONTH_FIRST = "a symbol's month is taken to come first; if not, pass day_first (--day-first)"
_VANILLA = (None, "european", "american")


class Listed:
    """Completes a table's rows, and notes what it assumes. A `mapped` role overrules a symbol."""

    def __init__(self, table: Table, columns: dict[str, int], mapped: Collection[str]) -> None:
        self.source, self.columns, self.mapped = table.name, columns, mapped
        # The rows that are a broker's by their looks, though no symbol of theirs could be read.
        self.seem_listed = {*table.rows.tolist()} if _counts_contracts(table, columns) else set()
        for column in (column for column in range(len(table.keys)) if is_code(table, column)):
            self.seem_listed.update(table.rows[table.where(column, LIKE_AN_OPTION.search)].tolist())
        self._assumed: dict[str, list[int]] = defaultdict(list)

    def expiry(self, row: Row, text: str) -> str:
        """The row's expiry. A symbol fills a blank, and settles what 06/07/24 means."""
        if row.symbol is None or (day := row.symbol.expiry) is None:
            return text
        days = _days(text)
        if row.symbol.is_ambiguous and len(days) != 1:
            self._assume(row, _MONTH_FIRST)
        return day.isoformat() if day in days or (not days and tenor_years(text) is None) else text

    def complete(self, row: Row, cells: dict[str, Any], *, is_dated: bool) -> dict[str, Any]:
        """Its cells with what its symbol and its underlying imply. Its expiry may be a date."""
        contract = cells.get("contract") and word_of(cells["contract"])
        # Our own output names the contract, gives years, and counts units.
        if contract not in _VANILLA or (contract and not is_dated):
            return cells
        if row.symbol:
            cells = cells | self._terms(row.symbol, cells)
        if not contract and tickers.is_stock(row.underlying):
            if row.symbol or is_dated:
                cells["contract"] = "american"
                self._assume(row, "taken as American, as options on stocks and funds are")
            else:
                self._assume(row, "taken as European, with no contract, symbol or date given")
        if cells.get("multiplier") is None and row.underlying:
            if row.symbol or (is_dated and row.number in self.seem_listed):
                cells["multiplier"] = self._size(row)
            elif "multiplier" not in self.columns and row.underlying not in tickers.COINS:
                self._assume(row, "with no multiplier, the quantity is in units of the underlying")
        return cells

    def notes(self) -> list[str]:
        return [f"{name_rows(self.source, rows)}: {text}" for text, rows in self._assumed.items()]

    def _terms(self, symbol: Symbol, cells: dict[str, Any]) -> dict[str, Any]:
        kind, strike = cells.get("kind") or symbol.kind, cells.get("strike") or symbol.strike
        days = _days(cells["expiry"])
        agrees = {
            "kind": kind[0].lower() == symbol.kind[0],
            "strike": math.isclose(strike, symbol.strike, rel_tol=1e-4),
            # A symbol may have the day after the last of trading.
            "expiry": not (days and symbol.expiry)
            or symbol.is_ambiguous
            or any(abs((day - symbol.expiry).days) <= 1 for day in days),
        }
        for role, holds in agrees.items():
            if not holds and role not in self.mapped:
                raise ValueError(
                    f"the {role} differs from that in the symbol {quoted(symbol.text)}; if the "
                    f"column is right, say so with {how_to_map(role)}"
                )
        return {"kind": kind, "strike": strike}

    def _size(self, row: Row) -> float:
        if row.underlying in tickers.COINS:
            return 1.0
        if not is_ticker(row.underlying):
            raise ValueError(
                f"the size of a listed option on {row.underlying} is not known: add a column "
                f"multiplier, or name it with {how_to_map('multiplier')}"
            )
        self._assume(row, "each counts 100 times, as a listed option in the US does")
        return _SHARES_A_CONTRACT

    def _assume(self, row: Row, text: str) -> None:
        self._assumed[text].append(row.number)


def _days(text: str) -> set[datetime.date]:
    """A month alone, as in 202406 or JUN 24, has none."""
    return set() if is_blank(text) else {moment.date() for moment in date_readings(text).values()}


def _counts_contracts(table: Table, columns: dict[str, int]) -> bool:
    """Whether a table without symbols shows all the same that it is a broker's."""
    if "quantity" in columns and "contracts" in table.keys[columns["quantity"]]:
        return True
    cells = (text for column in range(len(table.keys)) for text in table.sample[column])
    return any(
        _OPENS_OR_CLOSES.fullmatch(text)
        or (word_of(text) not in ("option", "options") and OPTION_CLASS.fullmatch(word_of(text)))
        for text in cells
    )
