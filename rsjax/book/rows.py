"""Which rows of a table are trades, which are no positions, and which cannot be priced."""

import datetime
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsjax.book.columns import NAMING, Mapped, roles_of
from rsjax.book.faults import name_rows
from rsjax.book.naming import LIKE_AN_OPTION, Symbol, is_adjusted, symbols_of, underlyings_of
from rsjax.book.sections import Found
from rsjax.book.words import KNOWN, OPTION_CLASS, OTHER_CLASS, in_our_words, word_of
from rsjax.market import tickers
from rsjax.tables.dates import date_readings
from rsjax.tables.numerals import is_blank, number_readings
from rsjax.tables.table import Table, listed
from rsjax.tables.tenors import tenor_years

TRADE, UNREADABLE = "trade", "unreadable"
NO_POSITION = "left out, as no positions"
EXPIRED = "left out, as options that have expired"
UNPRICED = "left out, as positions that rsjax cannot price"

_TOTAL = re.compile(r"(?i)(?:\S+ ){0,2}(?:sub-?)?totals?:?|sum|summe|gesamt|合计|合計")
_CASH = re.compile(r"(?i)(?:\w+ )?cash\b.*|.*money market.*|pending\b.*")
_CURRENCY = re.compile(r"(?:USD|EUR|GBP|CHF|JPY|CAD|AUD|HKD)(?:\W\w+)?|[A-Z]{3}XX\W*")
_UNFILLED = re.compile(r"cancel+ed|rejected|failed|working")
# A statement may list each position, and then the lots or the executions that make it up.
_PARTS = {"summary": {"lot"}, "order": {"trade", "execution", "closedlot"}}


class Row(NamedTuple):
    """What is to become of a row, the cell by which a user knows it, and what it names."""

    number: int
    fate: str
    label: str
    symbol: Symbol | None
    underlying: str = ""

    @property
    def is_trade(self) -> bool:
        return self.fate in (TRADE, UNREADABLE)


def sort_rows(
    found: Found, mapped: Mapped, today: datetime.date | None
) -> tuple[list[Row], list[str | None]]:
    """Every row, and the role of each column in those that are trades."""
    table = found.table
    roles, symbols = roles_of(table, mapped, found.symbols), symbols_of(table, found.symbols)
    rows = list(_rows(found, roles, symbols, today))
    is_trade = np.array([row.is_trade for row in rows])
    if not is_trade.any():
        fault = f"{table.name} has a header but no trades"
        raise ValueError("\n  ".join([fault, *account_of(table.name, rows)]))
    # The words of cash and of totals may have hidden what a column is.
    if not is_trade.all():
        roles = roles_of(table.take(is_trade), mapped, found.symbols)
    names = underlyings_of(table, roles, mapped, symbols)
    return [row._replace(underlying=name) for row, name in zip(rows, names, strict=True)], roles


def _rows(
    found: Found, roles: list[str | None], symbols: list[Symbol | None], today: datetime.date | None
) -> Iterator[Row]:
    """A row that may be a trade with a term missing stays one, and so is refused."""
    table, has_symbols = found.table, any(symbols)
    texts = [
        table.mapped(c, lambda x: "" if is_blank(x) else x).tolist() for c in range(len(roles))
    ]
    each = zip(table.rows.tolist(), _void(table, texts), symbols, *texts, strict=True)
    for number, is_void, symbol, *cells in each:
        row = {role: cell for role, cell in zip(roles[::-1], cells[::-1], strict=True) if cell}
        name = symbol.text if symbol else row.get("symbol") or row.get("underlying") or ""
        is_total = not row.keys() & {"maturity", "expiry"} and "total" in map(str.lower, cells)
        if is_void or (is_total and not symbol):
            fate = NO_POSITION
        elif symbol:
            # A list of deals goes back in time. In one of positions, it is the date that is wrong.
            is_deal = "side" in roles and word_of(row.get("side", "")) not in ("long", "short")
            is_over = is_deal and today and symbol.expiry and symbol.expiry < today
            is_odd = is_adjusted(symbol) and "multiplier" not in row
            fate = EXPIRED if is_over else UNPRICED if is_odd else TRADE
        elif number in found.remarks and not _has_figures(row):
            fate = NO_POSITION
        elif any(in_our_words(x, row.get(x, "")) in KNOWN[x] for x in ("kind", "contract")):
            fate = TRADE
        else:
            named = [cell for role, cell in zip(roles, cells, strict=True) if role in NAMING]
            fate = _without_terms(row, [*filter(None, cells)], named, roles, has_symbols)
        yield Row(number, fate, name or next(filter(None, cells), ""), symbol)


def _void(table: Table, texts: list[list[str]]) -> list[bool]:
    """Orders that were not filled, and the parts of what another row has whole."""
    void = [False] * len(table)
    for key, cells in zip(table.keys, texts, strict=True):
        if re.search("status$|detail|discriminator", key):
            words = set(map(word_of, set(cells)))
            unwanted = {part for whole in words & _PARTS.keys() for part in _PARTS[whole]}
            unwanted |= set(filter(_UNFILLED.fullmatch, words))
            void = [was or word_of(cell) in unwanted for was, cell in zip(void, cells, strict=True)]
    return void


def _has_figures(row: dict[str | None, str]) -> bool:
    cells = (row.get(role, "") for role in ("quantity", "maturity", "expiry"))
    return any(number_readings(x) or date_readings(x) or tenor_years(x) for x in cells)


def _without_terms(
    row: dict[str | None, str],
    cells: list[str],
    named: list[str],
    roles: Sequence[str | None],
    has_symbols: bool,
) -> str:
    """The fate of a row with no symbol, no kind and no contract. `named` may hold its ticker."""

    def has(role: str) -> bool:
        return role in row and set(number_readings(row[role]).values()) != {0}

    name, words = next(filter(None, named), ""), [*map(word_of, cells)]
    # An account's type may be "Cash" too, so a ticker overrules the other cells.
    is_cash = _CURRENCY.fullmatch(name) or any(map(_CASH.fullmatch, [name] if name else cells))
    is_held = has("quantity") or "quantity" not in roles
    is_timed = has("maturity") or has("expiry")
    is_total = any(map(_TOTAL.fullmatch, [name, *cells[:1]] if name else cells))
    # A row without a figure, such as one of units under the header, holds nothing.
    if is_total or (is_cash and not is_timed) or not re.search(r"\d", "".join(cells)):
        return NO_POSITION
    if any(map(OTHER_CLASS.fullmatch, words)) and not has("strike"):
        return UNPRICED if is_held else NO_POSITION
    if has("strike"):
        return TRADE
    if is_held and (
        any(map(OPTION_CLASS.fullmatch, words)) or any(map(LIKE_AN_OPTION.search, named))
    ):
        return UNREADABLE
    if is_timed and not (has_symbols or tickers.future_root(name)):
        return TRADE
    if not is_held:
        return NO_POSITION
    if name or has_symbols:
        return UNREADABLE if not name and any(map(LIKE_AN_OPTION.search, cells)) else UNPRICED
    return TRADE if "quantity" in row else NO_POSITION


def account_of(source: str, rows: Sequence[Row]) -> list[str]:
    """A note for each reason for which rows are left out."""
    notes = []
    for fate in UNPRICED, EXPIRED, NO_POSITION:
        left = {row.number: row.label for row in rows if row.fate == fate}
        if labels := [*dict.fromkeys(filter(None, left.values()))]:
            notes.append(f"{name_rows(source, left)}: {fate}: {listed(labels, most=10)}")
    return notes
