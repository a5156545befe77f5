"""`rsjax price`."""

import itertools
import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.book import trades, valuation
from rsjax.book.batches import plan
from rsjax.book.positions import Book
from rsjax.book.trades import CONTRACTS, DECLARED, MOST_TRADES, TERMS, Trade, known_name
from rsjax.cli import pricing_options, tables
from rsjax.cli.arguments import Option, Values, Words, option, with_options
from rsjax.cli.pricing_options import DIVIDENDS, METHOD, ONLY
from rsjax.cli.reading_options import BOOK, PRICES
from rsjax.cli.terminal import note, progress
from rsjax.contracts.terms import Term
from rsjax.execution.processes import require_same
from rsjax.models import Model
from rsjax.models.file import load_model, model_to_dict

_METAVARS = {"number": "X...", "list": "X...", "time": "T...", "dates": "N|T..."}


def _flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _option(name: str, term: Term) -> Option:
    if term.form == "flag":
        return Option(_flag_of(name), bool, None, term.text)
    kind: type = Values if term.form in ("number", "time", "list") else Words
    choices = f" One of {', '.join(term.choices)}." if term.form == "word" else ""
    return Option(_flag_of(name), kind, _METAVARS.get(term.form, "WORD..."), term.text + choices)


_CONTRACT = (
    Option("--contract", str, "NAME", f"{', '.join(CONTRACTS)}. The first by default."),
    *(_option(name, term) for name, term in TERMS.items()),
)


@with_options(
    terms=_CONTRACT, dividends=DIVIDENDS, pricing=METHOD, greeks=ONLY, reading=(PRICES, *BOOK)
)
def price(
    *,
    model: Annotated[Path, typer.Argument(help="A model file, such as `calibrate` writes.")],
    spot: Annotated[
        Values | None, option("--spot", "S...", "Today's price of the underlying.")
    ] = None,
    terms: dict[str, Any],
    dividends: dict[str, Any],
    pricing: dict[str, Any],
    book: Annotated[
        Path | None, option("--book", "FILE", "Price the trades in this table, with totals.")
    ] = None,
    date: Annotated[
        str | None, option("--date", "YYYY-MM-DD", "Today, for a book's dates and for ex-dates.")
    ] = None,
    reading: dict[str, Any],
    greeks: dict[str, Any],
    no_greeks: Annotated[
        bool, option("--no-greeks", None, "Prices only, which is faster.")
    ] = False,
    as_table: Annotated[
        bool, option("--table", None, "A table: the default on a terminal.")
    ] = False,
    as_csv: Annotated[
        bool, option("--csv", None, "CSV: the default into a file or a pipe.")
    ] = False,
    as_json: Annotated[bool, option("--json", None, "JSON.")] = False,
) -> None:
    """Print prices, errors and Greeks, for every combination of the terms or for a book.

    \b
    rsjax price model.json --spot 100 --strike 90 100 110 --maturity 0.5 1
    rsjax price model.json --spot 100 --book trades.csv
    """
    if as_table + as_csv + as_json > 1:
        raise ValueError("give only one of --table, --csv and --json")
    method, chosen = pricing_options.method_and_settings(**pricing)
    wanted = valuation.wanted_greeks(not no_greeks, greeks.get("only"))
    today = None if date is None else pricing_options.iso_date("--date", date)
    loaded, has_ex_dates = pricing_options.with_cash_dividends(
        load_model(model), today, **dividends
    )
    if book is None:
        if today and not has_ex_dates:
            raise ValueError("--date applies only to a --book")
        _reject((PRICES, *BOOK), reading, "applies only to a --book")
        held = Book.of(_combinations(spot, **terms))
    else:
        from rsjax.book.read import read_book

        _reject(_CONTRACT, terms, "does not apply to a --book, which has its own")
        if spot and len(spot) > 1:
            raise ValueError(f"a --book takes one --spot, got {len(spot)}")
        held = read_book(book, date=today, **reading)
        if today and not (held.date or has_ex_dates):
            raise ValueError(f"--date does not apply: nothing in {held.source} comes from a date")
    print_notes(held)
    require_same("model, trades and options", lambda: (*job_of(loaded, held), spot, method, chosen))

    with progress("Pricing") as update:
        if book is None:  # This way needs no pandas, which is slow to load.
            jobs = plan(loaded, held, None, method, chosen)
            found = valuation.columns_of(valuation.value(loaded, held, jobs, None, wanted, update))
            figures = {name: column.tolist() for name, column in found.items()}
            columns, total = valuation.describe(held, jobs, None) | figures, None
        else:
            level = spot[0] if spot else None
            frame = valuation.price_book(
                loaded, held, level, method, only=wanted, settings=chosen, progress=update
            )
            columns, total = frame.to_dict("list"), frame.attrs["total"]
    is_table = as_table or (sys.stdout.isatty() and not as_csv)
    write = tables.as_json if as_json else tables.as_table if is_table else tables.as_csv
    sys.stdout.write(write(columns, total))


def _combinations(spot: Values | None, contract: str = "european", **given: Any) -> list[Trade]:
    """A trade for every combination of the values, with the strike changing fastest."""
    name = known_name("--contract", contract, CONTRACTS)
    trades.check_terms(name, given, _flag_of)
    if not spot and CONTRACTS[name].needs_spot:
        raise ValueError(f"{name} needs --spot")
    choices = {term: [word] for term, word in trades.default_words(name).items()}
    choices |= {term: _values(term, DECLARED[name][term], x) for term, x in given.items()}
    order = sorted(choices, key=lambda term: (term == "strike", term == "maturity"))
    lists: list[list[Any]] = [spot or [1.0], *(choices[term] for term in order)]
    if (count := math.prod(map(len, lists))) > MOST_TRADES:
        raise ValueError(f"these terms make {count:,} prices, past the limit of {MOST_TRADES:,}")
    return [
        Trade(name, dict(zip(order, values, strict=True)), level)
        for level, *values in itertools.product(*lists)
    ]


def _values(name: str, term: Term, given: Any) -> list[Any]:
    """The values that a term takes in turn. Dates and lists are one value."""
    if term.choices:
        return [known_name(_flag_of(name), word, term.choices) for word in given]
    if term.form == "dates":
        return [trades.read_dates(given)]
    if term.form == "list":
        return [tuple(given)]
    return [given] if term.form == "flag" else given


def job_of(model: Model, book: Book) -> tuple[Any, ...]:
    """What the processes of a cluster must agree on, since they share each run's paths."""
    return model_to_dict(model), book.trades, book.quantities


def print_notes(book: Book) -> None:
    """Say on standard error what was assumed of a book, and what looks amiss."""
    for text in book.notes:
        note(text)
    longest = max(x.terms["maturity"] for x in book.trades)
    if longest > trades.LONGEST_USUAL_MATURITY and not book.source:  # A table's notes have said so.
        note(f"maturities are in years, and one is {longest:g}", "warning")


def _reject(group: Sequence[Option], given: Mapping[str, Any], reason: str) -> None:
    for each in group:
        if each.name in given:
            raise ValueError(f"{each.flag} {reason}")
