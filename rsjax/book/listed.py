"""What goes without saying for a listed option: the terms in its symbol, its style and its size."""

import datetime
import math
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from rsjax.book.columns import how_to_map
from rsjax.book.faults import name_rows
from rsjax.book.naming import LIKE_AN_OPTION, Symbol, is_code
from rsjax.book.underlyings import is_ticker
from rsjax.book.words import OPTION_CLASS, word_of
from rsjax.market import tickers
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, quoted
from rsjax.tables.tenors import tenor_years

_SHARES_A_CONTRACT = 100.0
_MOST_ROWS_NAMED = 10
_OPENS_OR_CLOSES = re.compile(r"(?i)(?:(?:buy|sell)[ _]?)?to[ _]?(?:open|close)|[bs]t[oc]")
_MONTH_FIRST = "a symbol's month is taken to come first; if not, pass day_first (--day-first)"
_VANILLA = (None, "european", "american")


class Listed:
    """Completes the rows of a table, and keeps an account of what it has assumed.

    `symbols` and `underlyings` have an entry for each row. The roles that are `mapped` overrule
    a symbol.
    """

    def __init__(
        self,
        table: Table,
        columns: dict[str, int],
        mapped: Collection[str],
        symbols: Sequence[Symbol | None],
        underlyings: Sequence[str],
    ) -> None:
        self.table, self.columns, self.mapped = table, columns, mapped
        self.symbols, self.underlyings = symbols, underlyings
        self.in_contracts = any(underlyings) and _counts_contracts(table, columns)
        codes = (column for column in range(len(table.keys)) if is_code(table, column))
        self.has_code = [table.where(column, LIKE_AN_OPTION.search) for column in codes]
        self._assumed: dict[str, list[int]] = defaultdict(list)

    def expiries(self) -> list[Any]:
        """The cells of the expiry. A symbol fills a blank, and settles what 06/07/24 means."""
        cells: list[Any] = [None] * len(self.table)
        texts = [""] * len(self.table)
        if (column := self.columns.get("expiry")) is not None:
            cells, texts = self.table.body.iloc[:, column].tolist(), [*self.table.text(column)]
        for position, (symbol, text) in enumerate(zip(self.symbols, texts, strict=True)):
            if symbol is None or symbol.expiry is None:
                continue
            days = _days(text)
            if symbol.doubt and len(days) != 1:
                self._assume(position, _MONTH_FIRST)
            if symbol.expiry in days or (not days and tenor_years(text) is None):
                cells[position] = symbol.expiry.isoformat()
        return cells

    def complete(self, position: int, row: dict[str, Any], *, is_dated: bool) -> dict[str, Any]:
        """The row with what its symbol and its underlying imply. Its expiry may be a date."""
        symbol, underlying = self.symbols[position], self.underlyings[position]
        contract = row.get("contract") and word_of(row["contract"])
        # Our own output names the contract, gives years, and counts units.
        if contract not in _VANILLA or (contract and not is_dated):
            return row
        if symbol:
            row = row | self._terms(position, symbol, row)
        if not contract and tickers.is_stock(underlying):
            if symbol or is_dated:
                row["contract"] = "american"
                self._assume(position, "taken as American, as options on stocks and funds are")
            else:
                self._assume(position, "taken as European, with no contract, symbol or date given")
        if row.get("multiplier") is None and underlying:
            seems_listed = self.in_contracts or any(column[position] for column in self.has_code)
            row |= self._size(position, is_listed=bool(symbol) or (seems_listed and is_dated))
        return row

    def notes(self) -> list[str]:
        return [
            f"{name_rows(self.table.name, rows, _MOST_ROWS_NAMED)}: {text}"
            for text, rows in self._assumed.items()
        ]

    def _terms(self, position: int, symbol: Symbol, row: dict[str, Any]) -> dict[str, Any]:
        kind, strike = row.get("kind") or symbol.kind, row.get("strike") or symbol.strike
        days = _days(row.get("expiry") or "")
        agrees = {
            "kind": kind[0].lower() == symbol.kind[0],
            "strike": math.isclose(strike, symbol.strike, rel_tol=1e-4),
            # A symbol may have the day after the last of trading.
            "expiry": not (days and symbol.expiry)
            or symbol.doubt
            or any(abs((day - symbol.expiry).days) <= 1 for day in days),
        }
        for role, holds in agrees.items():
            if not holds and role not in self.mapped:
                raise ValueError(
                    f"the {role} differs from that in the symbol {quoted(symbol.text)}; if the "
                    f"column is right, say so with {how_to_map(role)}"
                )
        return {"kind": kind, "strike": strike}

    def _size(self, position: int, *, is_listed: bool) -> dict[str, float]:
        underlying = self.underlyings[position]
        if underlying in tickers.COINS:
            return {"multiplier": 1.0} if is_listed else {}
        if is_listed and is_ticker(underlying):
            self._assume(position, "each counts 100 times, as a listed option in the US does")
            return {"multiplier": _SHARES_A_CONTRACT}
        if is_listed:
            raise ValueError(
                f"the size of a listed option on {underlying} is not known: add a column "
                f"multiplier, or name it with {how_to_map('multiplier')}"
            )
        if "multiplier" not in self.columns:
            self._assume(position, "with no multiplier, the quantity is in units of the underlying")
        return {}

    def _assume(self, position: int, text: str) -> None:
        self._assumed[text].append(int(self.table.rows[position]))


def settles_at_the_open(symbol: Symbol | None) -> bool:
    return symbol is not None and symbol.root in tickers.MORNING_ROOTS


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
