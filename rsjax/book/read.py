"""A book from a file or a DataFrame."""

import datetime
import re
import warnings
from typing import Any

from rsjax._core.checks import show
from rsjax.book import trades as spelling
from rsjax.book.cells import Cells
from rsjax.book.columns import KINDS, SIDES, SYNONYMS, find_table, roles_of
from rsjax.book.faults import Faults
from rsjax.book.positions import Book, by_structure
from rsjax.book.trades import (
    CONTRACTS,
    DECLARED,
    FIRST_TERMS,
    LONGEST_USUAL_MATURITY,
    TERMS,
    Trade,
    known_name,
)
from rsjax.contracts import Contract, check_contract
from rsjax.market.chain import Chain
from rsjax.methods import METHODS
from rsjax.tables.files import Source
from rsjax.tables.table import Table, key_of, quoted

_FORMS = {name: term.form for name, term in TERMS.items()} | {
    "expiry": "time",
    **dict.fromkeys(("spot", "quantity", "multiplier"), "number"),
}
_KNOCKS = {"knockout": "out", "ko": "out", "knockin": "in", "ki": "in"}


def read_book(
    source: Source,
    *,
    date: str | datetime.date | Chain | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Book:
    """Read a table with a row for each trade. A ValueError lists every bad row, with its cause.

    Args:
        source: a CSV, xlsx, Parquet or JSON file, or a DataFrame.
        date: today, from which calendar dates count, actual/365. Or a chain, so that a date
            which it quotes has its maturity there, with the time of day.
        sheet, decimal, day_first: as for `read_chain`, they settle what is ambiguous.

    >>> import pandas as pd
    >>> rs.read_book(pd.DataFrame({"kind": ["C", "P"], "strike": 100, "tenor": "6M", "qty": 5}))
    Book: 2 trades from the DataFrame (2 european)
    """
    table = find_table(source, sheet, decimal, day_first)
    columns, others = roles_of(table)
    cells = Cells(table, *_clock(date))
    values = {
        role: cells.read(column, role, _FORMS.get(role, "word"))
        for role, column in columns.items()
        if role != "expiry"
    }
    if "expiry" in columns:  # It is read only where no maturity is given.
        given = values.get("maturity", [None] * len(table))
        lacking = [position for position, years in enumerate(given) if years is None]
        cells.table = table.take(lacking)  # type: ignore[arg-type]
        found = iter(cells.read(columns["expiry"], "expiry", "time") if lacking else ())
        values["maturity"] = [next(found) if years is None else years for years in given]

    for role in SYNONYMS.keys() & values.keys():
        values[role] = [word and SYNONYMS[role].get(key_of(word), word) for word in values[role]]

    trades, quantities, faults = [], [], cells.faults
    _check_widths(table, faults)
    for position, number in enumerate(table.rows.tolist()):
        if number in faults.causes:
            continue
        row = {role: column[position] for role, column in values.items()}
        try:
            trades.append(_trade(row, number))
        except ValueError as error:
            faults.add(number, error)
        try:
            quantities.append(_quantity(row))
        except ValueError as error:
            faults.add(number, error)
    _check_contracts(trades, faults)
    faults.refuse()

    notes = []
    if others:
        notes.append(f"{table.name}: copied, not used in pricing: {', '.join(map(quoted, others))}")
    if "quantity" not in columns:
        notes.append(f"{table.name} has no quantity column, so each row counts once")
    notes += _doubts(table, columns, trades)
    labels = {name: table.text(column).tolist() for name, column in others.items()}
    today = cells.today if cells.has_dates else None
    return Book(tuple(trades), tuple(quantities), labels, table.name, today, tuple(notes))


def as_book(book: Book | Contract | Source, chain: Chain | None = None) -> Book:
    """A book as it is, from its source, or with one of each element of a contract."""
    if isinstance(book, Contract):
        check_contract(book)
        return Book.of(spelling.trades_of(book))
    return book if isinstance(book, Book) else read_book(book, date=chain)


def _clock(date: Any) -> tuple[datetime.date | None, dict[int, float]]:
    """Today, and a chain's maturities by their days. Of two on one day, the later stands."""
    if not isinstance(date, Chain):
        return _today(date), {}
    if date.date is None:
        return None, {}
    pairs = date.quotes[["expiry", "maturity"]].drop_duplicates().itertuples(index=False)
    found = {(_today(day) or date.date) - date.date: years for day, years in pairs if day}
    # A date that is only a label, far from its maturity, says nothing of the clock.
    return date.date, {x.days: t for x, t in found.items() if abs(365 * t - x.days) < 1}


def _check_widths(table: Table, faults: Faults) -> None:
    """A bare 1,000 in the last column spills its zeros beyond the header, and leaves 1."""
    beyond = max(column for column, name in enumerate(table.names) if name) + 1
    if table.conventions.separator != "," or beyond == len(table.names):
        return
    spilt = table.where(beyond, re.compile(r"\d{3}(?:\.\d+)?").fullmatch)
    spilt &= table.where(beyond - 1, re.compile(r"[-+]?[1-9]\d{0,2}").fullmatch)
    for row in table.rows[spilt]:
        faults.add(row, "it has more cells than the header; write 1,000 as 1000")


def _doubts(table: Table, columns: dict[str, int], trades: list[Trade]) -> list[str]:
    """What is read as written, but was probably meant otherwise."""
    doubts = []
    relative = [trade.contract in ("forward-start", "autocallable") for trade in trades]
    for role in "strike", "barrier", "lower", "upper":
        if role in columns and any(
            "%" in text and not is_relative
            for text, is_relative in zip(table.text(columns[role]), relative, strict=True)
        ):
            doubts.append(f"a {role} such as 95% is read as 0.95, not as a share of the spot")
    if max(trade.terms["maturity"] for trade in trades) > LONGEST_USUAL_MATURITY:
        doubts.append("a maturity without a unit is in years; write days as 90D")
    ticker = table.find("underlying", "ticker")
    if ticker is not None and "spot" not in columns and len({*table.distinct(ticker)} - {""}) > 1:
        doubts.append("the trades name several underlyings, but one model and spot price them all")
    return [f"{table.name}: {doubt}" for doubt in doubts]


def _today(date: Any) -> datetime.date | None:
    try:
        return None if date is None else datetime.datetime.fromisoformat(str(date)).date()
    except ValueError:
        raise ValueError(f"date must be written as YYYY-MM-DD, got {show(date)}") from None


def _trade(row: dict[str, Any], number: int) -> Trade:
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
    return Trade(
        contract, spelling.default_words(contract) | terms, row.get("spot"), method, number
    )


def _count(dates: float, maturity: float) -> int:
    """A column with blanks in it is often saved as floats, which makes a count of 12 "12.0"."""
    if dates > maturity or dates == maturity == 1:
        return int(dates)
    raise ValueError(
        f"dates is '{dates}', a count or a time: for a count write {dates:g}, for a time {dates:g}Y"
    )


def _quantity(row: dict[str, Any]) -> float:
    for role in ("quantity", "side", "multiplier"):
        if role in row and row[role] is None:
            raise ValueError(f"the {role} is missing")
    quantity = row.get("quantity", 1.0) * row.get("multiplier", 1.0)
    if "side" not in row:
        return quantity
    sign = SIDES[known_name("side", row["side"], SIDES)]
    if quantity < 0:
        raise ValueError("with a side, the quantity must not be negative: one of them is the sign")
    return sign * quantity


def _check_contracts(trades: list[Trade], faults: Faults) -> None:
    """The contracts' own checks. Their warnings wait until the book is priced."""

    def check(group: list[Trade]) -> None:
        rows = [trade.row for trade in group]
        faults.attempt(rows, lambda some: spelling.contract_of(group[some]))

    with warnings.catch_warnings(action="ignore"):
        for positions in by_structure(trades):
            check([trades[position] for position in positions])
