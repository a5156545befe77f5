"""A book from a file or a DataFrame."""

import datetime
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rsjax.book import trades as spelling
from rsjax.book import underlyings
from rsjax.book.cells import Cells
from rsjax.book.columns import NAMING, mapping_of, sort_columns, with_quantity
from rsjax.book.faults import Faults, name_rows
from rsjax.book.listed import Listed
from rsjax.book.positions import Book, by_structure
from rsjax.book.rows import UNPRICED, UNREADABLE, Row, account_of, sort_rows
from rsjax.book.sections import find_table
from rsjax.book.settlement import GIVE_PRICES, as_closes, as_date, closes_of, settle, times_of
from rsjax.book.trades import CONTRACTS, DECLARED, FIRST_TERMS, TERMS, Trade, known_name
from rsjax.book.words import KINDS, OPTION_CLASS, SIDES, SYNONYMS, in_our_words, word_of
from rsjax.contracts import Contract, check_contract
from rsjax.market.chain import Chain
from rsjax.market.symbols import is_symbol
from rsjax.market.tickers import MORNING_ROOTS
from rsjax.methods import METHODS
from rsjax.tables.dates import date_readings
from rsjax.tables.files import Source, name_of, read_sheets
from rsjax.tables.table import Table, key_of, quoted

_FORMS = {name: term.form for name, term in TERMS.items()} | dict.fromkeys(
    ("spot", "quantity", "multiplier"), "number"
)
_KNOCKS = {"knockout": "out", "ko": "out", "knockin": "in", "ki": "in"}


def read_book(
    source: Source,
    *,
    date: str | datetime.date | Chain | None = None,
    prices: Any = None,
    underlying: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Book:
    """Read a table with a row for each trade, or a broker's export of positions or of deals.

    A ValueError lists every bad row, with its cause. `Book.notes` says what was assumed, and which
    rows were left out.

    Args:
        source: a CSV, xlsx, Parquet or JSON file, or a DataFrame.
        date: today, from which calendar dates count, actual/365. Or a chain, so that a date
            which it quotes has its maturity there, with the time of day.
        prices: the closes, as `roll` takes them, which settle the dates that are before today.
        underlying: keeps only the trades on that ticker.
        columns: the file's own names for columns, such as `{"quantity": "Anzahl"}`.
        sheet, decimal, day_first: as for `read_chain`, they settle what is ambiguous.

    >>> import pandas as pd
    >>> rs.read_book(pd.DataFrame({"kind": ["C", "P"], "strike": 100, "tenor": "6M", "qty": 5}))
    Book: 2 trades from the DataFrame (2 european)
    """
    sheets = read_sheets(source, sheet=sheet, names=columns)
    mapped, (today, maturities) = mapping_of(columns), _clock(date)
    found = find_table(name_of(source), sheets, mapped, decimal=decimal, day_first=day_first)
    rows, roles = sort_rows(found, mapped, today)
    notes = [*found.notes, *account_of(found.table.name, rows)]
    if underlying is not None:
        names, numbers = zip(*((x.underlying, x.number) for x in rows if x.is_trade), strict=True)
        notes += underlyings.check_pick(names, numbers, underlying, found.table.name)
        rows = [row for row in rows if underlyings.may_be_on(row.underlying, underlying)]
    unpriced = {row.number: row.underlying for row in rows if row.fate == UNPRICED}
    rows = [row for row in rows if row.is_trade]
    table = found.table.take(np.isin(found.table.rows, [row.number for row in rows]))

    table, roles = with_quantity(table, roles)
    read, others = sort_columns(table, roles)
    listed, cells = Listed(table, read, set(mapped.values())), Cells(table, today, maturities)
    trades, quantities = _positions(rows, cells, read, listed)

    notes += listed.notes()
    is_named = any(row.underlying for row in rows)
    if unused := [x for x, c in others.items() if roles[c] not in NAMING or not is_named]:
        notes.append(f"{table.name}: copied, not used in pricing: {', '.join(map(quoted, unused))}")
    if "quantity" not in read:
        notes.append(f"{table.name} has no quantity column, so each row counts once")
    notes += (f"{table.name}: {warning}" for warning in _warnings(table, read, trades))
    labels = {name: table.text(column).tolist() for name, column in others.items()}
    day = today if cells.has_dates else None
    book = Book(tuple(trades), tuple(quantities), labels, table.name, day, tuple(notes))
    book = replace(book, unpriced=unpriced, today=today)
    return book if today is None or not cells.passed else _settled(book, today, prices)


def _settled(book: Book, today: datetime.date, prices: Any) -> Book:
    """Without the dates that have passed."""
    closes = None if prices is None else as_closes(prices)
    if closes is not None:
        underlyings.require_one([trade.underlying for trade in book.trades], book.source)
    missing = f"which is before today's date, {today}, {GIVE_PRICES}"
    later, kept, _ = settle(book, closes_of(closes, today, -1, missing))
    if not later.trades:
        raise ValueError(f"all the trades of {book.source} were over before today's date, {today}")
    if over := {x.row or 0 for x in book.trades} - {book.trades[i].row for i in kept}:
        note = f"{name_rows(book.source, over)}: left out, as trades that were over before today"
        later = replace(later, notes=(*later.notes, note))
    return later


def _check(trades: Sequence[Trade], faults: Faults) -> None:
    with warnings.catch_warnings(action="ignore"):  # They wait until the book is priced.
        for alike in by_structure(trades):
            faults.attempt_on([trades[position] for position in alike], spelling.contract_of)
    faults.refuse()


def as_book(
    book: Book | Contract | Source, chain: Chain | None = None, underlying: str | None = None
) -> Book:
    """A book to be priced: as it is, from its source, or with one of each element of a contract."""
    if isinstance(book, Contract):
        check_contract(book)
        return Book.of(spelling.trades_of(book))
    if not isinstance(book, Book):
        book = read_book(book, date=chain, underlying=underlying)
    elif underlying is not None:
        book = book.on(underlying)
    if chain is not None:
        underlyings.require_fitted(book.underlyings, chain.underlying, book.source)
    if book.unpriced:
        warnings.warn(
            f"{name_rows(book.source, book.unpriced)}: these figures leave out "
            "positions that rsjax cannot price, such as shares and futures",
            stacklevel=3,
        )
    return book


def _positions(
    rows: list[Row], cells: Cells, columns: dict[str, int], listed: Listed
) -> tuple[list[Trade], list[float]]:
    """The trade in each row and how many are held, or a ValueError that lists the bad rows."""
    trades, quantities, faults = [], [], cells.faults
    for row in (row for row in rows if row.fate == UNREADABLE):
        cause = f"{quoted(row.label)} is no symbol that rsjax knows, so give its terms"
        faults.add(row.number, cause)
    values, are_dated = _values(rows, cells, columns, listed)
    _check_widths(cells.table, faults)
    for row, is_dated, *own in zip(rows, are_dated, *values.values(), strict=True):
        if row.number in faults.causes:
            continue
        given = dict(zip(values, own, strict=True))
        if is_dated and row.symbol and row.symbol.root in MORNING_ROOTS:
            given["maturity"] = cells.mornings.get(given["maturity"], given["maturity"])
        with faults.noting(row.number):
            given = listed.complete(row, given, is_dated=is_dated)
            trades.append(_trade(given, row.number, row.underlying))
        with faults.noting(row.number):
            quantities.append(_quantity(given))
    _check([_from_its_start(trade, cells.passed) for trade in trades], faults)
    return trades, quantities


def _from_its_start(trade: Trade, passed: set[float]) -> Trade:
    """As it was before any of its dates had passed, when its terms can be checked."""
    if not passed or not (age := -min(passed.intersection(times_of(trade)), default=0)):
        return trade

    def then(name: str, value: Any) -> Any:
        if isinstance(value, tuple) and name == "dates":
            return tuple(age + time for time in value)
        return age + value if TERMS[name].form == "time" else value

    return replace(trade, terms={name: then(name, x) for name, x in trade.terms.items()})


def _values(
    rows: list[Row], cells: Cells, columns: dict[str, int], listed: Listed
) -> tuple[dict[str, list[Any]], list[bool]]:
    """The values of each role, with the expiry as text; and which rows end on a calendar date."""
    table = cells.table
    values = {
        role: cells.read(table, column, role, _FORMS.get(role, "word"))
        for role, column in columns.items()
        if role != "expiry"
    }
    for role in SYNONYMS.keys() & values.keys():
        values[role] = [text and in_our_words(role, text) for text in values[role]]
    if "contract" in values:
        styles = set(filter(_is_style, set(values["contract"])))
        values["contract"] = [x if x in styles else None for x in values["contract"]]

    name = table.names[columns["expiry"]] if "expiry" in columns else "expiry"
    texts = table.text(columns["expiry"]) if "expiry" in columns else [""] * len(table)
    values["expiry"] = list(map(listed.expiry, rows, texts))
    # An expiry is read only where no maturity is given.
    given = values.get("maturity", [None] * len(table))
    needed = [x if t is None else "" for x, t in zip(values["expiry"], given, strict=True)]
    table, expiry = table.with_column(name, needed), len(table.names)
    found = cells.read(table, expiry, "expiry", "time")
    values["maturity"] = [x if t is None else t for x, t in zip(found, given, strict=True)]
    is_dated = table.where(expiry, date_readings)
    if "maturity" in columns and cells.has_dates:
        is_dated |= table.where(columns["maturity"], date_readings)
    return values, is_dated.tolist()


def _is_style(text: str | None) -> bool:
    """Under "contract", a symbol or "Equity Option" leaves the style open."""
    return not (text is None or OPTION_CLASS.fullmatch(word_of(text)) or is_symbol(text))


def _clock(date: Any) -> tuple[datetime.date | None, dict[int, list[float]]]:
    """Today, and a chain's maturities by their days: two, where one settles in the morning."""
    if not isinstance(date, Chain):
        return _today(date), {}
    if date.date is None:
        return None, {}
    found: dict[int, list[float]] = {}
    for day, years in date.quotes[["expiry", "maturity"]].drop_duplicates().itertuples(index=False):
        days = ((_today(day) or date.date) - date.date).days if day else None
        # A date that is only a label, far from its maturity, says nothing of the clock.
        if days is not None and abs(365 * years - days) < 1:
            found.setdefault(days, []).append(years)
    return date.date, found


def _check_widths(table: Table, faults: Faults) -> None:
    """A bare 1,000 in the last column spills its zeros beyond the header, and leaves 1."""
    beyond = max(column for column, name in enumerate(table.names) if name) + 1
    if table.conventions.separator != "," or beyond == len(table.names):
        return
    spilt = table.where(beyond, re.compile(r"\d{3}(?:\.\d+)?").fullmatch)
    spilt &= table.where(beyond - 1, re.compile(r"[-+]?[1-9]\d{0,2}").fullmatch)
    for row in table.rows[spilt]:
        faults.add(row, "it has more cells than the header; write 1,000 as 1000")


def _warnings(table: Table, columns: dict[str, int], trades: list[Trade]) -> Iterator[str]:
    """What is read as written, but was probably meant otherwise."""
    relative = [trade.contract in ("forward-start", "autocallable") for trade in trades]
    for role in "strike", "barrier", "lower", "upper":
        if role in columns and any(
            "%" in text and not is_relative
            for text, is_relative in zip(table.text(columns[role]), relative, strict=True)
        ):
            yield f"a {role} such as 95% is read as 0.95, not as a share of the spot"
    if max(trade.terms["maturity"] for trade in trades) > spelling.LONGEST_USUAL_MATURITY:
        yield "a maturity without a unit is in years; write days as 90D"
    if any("past" in trade.terms and not trade.terms.get("dates") for trade in trades):
        yield "an Asian with past fixings and no dates has had all its fixings"
    if len(underlyings.distinct(names := [trade.underlying for trade in trades])) > 1:
        yield f"the trades are on several underlyings: {underlyings.listed(names)}"


def _today(date: Any) -> datetime.date | None:
    return None if date is None else as_date("date", date)


def _trade(row: dict[str, Any], number: int, underlying: str) -> Trade:
    contract = known_name("contract", row.get("contract") or "european", CONTRACTS)
    declared, defaults = DECLARED[contract], spelling.DEFAULTS[contract]
    terms = {name: value for name, value in row.items() if name in TERMS and value is not None}
    for name in [name for name in terms if name not in FIRST_TERMS and terms[name] == 0]:
        # Spreadsheets fill in "no" and 0 where a term is absent.
        if name not in declared or defaults[name] == 0:
            del terms[name]
    spelling.check_terms(contract, terms, lambda term: f"the {term}")
    if "kind" in declared and "kind" not in terms:
        raise ValueError(f"{contract} needs the kind, call or put")
    for name, word in terms.items():
        if choices := declared[name].choices:
            short = {"kind": KINDS, "knock": _KNOCKS}.get(name, {}).get(key_of(word))
            terms[name] = short if short in choices else known_name(name, word, choices)
    if isinstance(terms.get("dates"), float):
        terms["dates"] = _count(terms["dates"], terms["maturity"])
    method = row.get("method") and known_name("method", row["method"], METHODS)
    terms = spelling.default_words(contract) | terms
    return Trade(contract, terms, row.get("spot"), method, number, underlying)


def _count(dates: float, maturity: float) -> int:
    """A column with blanks in it is often saved as floats, which makes a count of 12 "12.0"."""
    if dates > maturity or dates == maturity == 1:
        return int(dates)
    raise ValueError(
        f"dates is '{dates}', a count or a time: for a count write {dates:g}, for a time {dates:g}Y"
    )


def _quantity(row: dict[str, Any]) -> float:
    for role in ("quantity", "multiplier"):
        if role in row and row[role] is None:
            raise ValueError(f"the {role} is missing")
    quantity = row.get("quantity", 1.0) * row.get("multiplier", 1.0)
    # An exercise or a transfer is no sale, but a minus sign says which way it went.
    if "side" not in row or (quantity < 0 and SIDES.get(row["side"]) != 1):
        return quantity
    if row["side"] is None:
        raise ValueError("the side is missing")
    if quantity < 0:
        raise ValueError("the side is buy or long, so the quantity must not be negative")
    return SIDES[known_name("side", row["side"], SIDES)] * quantity
