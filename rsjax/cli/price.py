"""`rsjax price`."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.book import valuation
from rsjax.book.batches import plan
from rsjax.book.positions import Book
from rsjax.book.trades import CONTRACTS, LONGEST_USUAL_MATURITY, known_name
from rsjax.cli import chain_options as opt
from rsjax.cli import pricing_options as pricing
from rsjax.cli import tables
from rsjax.cli.pricing_options import Values, option, switch
from rsjax.cli.term_options import combinations, flag_of, with_terms
from rsjax.cli.terminal import by_stage, note, progress
from rsjax.execution.processes import require_same
from rsjax.methods import METHODS
from rsjax.models import Model
from rsjax.models.file import load_model, model_to_dict


@with_terms
def price(
    model: Annotated[Path, typer.Argument(help="A model file, such as `calibrate` writes.")],
    spot: Annotated[Values, option("--spot", "S...", "Today's price of the underlying.")] = None,
    contract: Annotated[
        str | None, option("--contract", "NAME", f"{', '.join(CONTRACTS)}. The first by default.")
    ] = None,
    cash_dividend: opt.CashDividend = None,
    escrow: pricing.Escrow = None,
    method: pricing.Method = None,
    paths: pricing.Paths = None,
    steps: pricing.Steps = None,
    seed: pricing.Seed = None,
    tolerance: pricing.Tolerance = None,
    settings: pricing.Settings = None,
    book: Annotated[
        Path | None, option("--book", "FILE", "Price the trades in this table, with totals.")
    ] = None,
    date: Annotated[
        str | None, option("--date", "YYYY-MM-DD", "Today, for a book's dates and for ex-dates.")
    ] = None,
    underlying: opt.Underlying = None,
    column: opt.Column = None,
    sheet: opt.Sheet = None,
    decimal: opt.Decimal = None,
    day_first: opt.DayFirst = None,
    no_greeks: Annotated[bool, switch("--no-greeks", "Prices only, which is faster.")] = False,
    as_table: Annotated[bool, switch("--table", "A table: the default on a terminal.")] = False,
    as_csv: Annotated[bool, switch("--csv", "CSV: the default into a file or a pipe.")] = False,
    as_json: Annotated[bool, switch("--json", "JSON.")] = False,
    **terms: Any,
) -> None:
    """Print prices, errors and Greeks, for every combination of the terms or for a book.

    \b
    rsjax price model.json --spot 100 --strike 90 100 110 --maturity 0.5 1
    rsjax price model.json --spot 100 --book trades.csv
    """
    if as_table + as_csv + as_json > 1:
        raise ValueError("give only one of --table, --csv and --json")
    method = None if method is None else known_name("--method", method, METHODS)
    chosen = pricing.settings(settings, paths=paths, steps=steps, seed=seed, tolerance=tolerance)
    today = None if date is None else pricing.iso_date("--date", date)
    loaded, has_ex_dates = pricing.with_cash_dividends(
        load_model(model), cash_dividend, today, escrow
    )
    reading: dict[str, Any] = {"sheet": sheet, "decimal": decimal, "day_first": day_first}
    reading["underlying"] = underlying
    if book is None:
        unused = {"date": None if has_ex_dates else date, "column": column or None, **reading}
        _refuse(unused, "applies only to a --book")
        held = Book.of(combinations(contract, terms, spot))
    else:
        from rsjax.book.read import read_book

        _refuse({"contract": contract, **terms}, "does not apply to a --book, which has its own")
        if spot and len(spot) > 1:
            raise ValueError(f"a --book takes one --spot, got {len(spot)}")
        held = read_book(book, date=today, columns=opt.column_map(column), **reading)
        if today and not (held.date or has_ex_dates):
            raise ValueError(f"--date does not apply: nothing in {held.source} comes from a date")
    print_notes(held)
    require_same("model, trades and options", lambda: (*job_of(loaded, held), spot, method, chosen))

    with progress("Pricing") as update:
        work: dict[str, Any] = {"greeks": not no_greeks, "progress": by_stage(update)}
        if book is None:  # This way needs no pandas, which is slow to load.
            jobs = plan(loaded, held, None, method, chosen)
            found = valuation.value(loaded, held, jobs, **work)
            columns = valuation.describe(held, jobs, None) | {
                k: x.tolist() for k, x in found.items()
            }
            rows, total = tables.rows_of(columns), None
        else:
            level = spot[0] if spot else None
            frame = valuation.price_book(loaded, held, level, method, settings=chosen, **work)
            rows, total = tables.rows_of(frame.to_dict("list")), valuation.totals(frame)
    _print(rows, total, as_json, as_table or (sys.stdout.isatty() and not as_csv))


def job_of(model: Model, book: Book) -> tuple[Any, ...]:
    """What the processes of a cluster must agree on, since they share each run's paths."""
    return model_to_dict(model), book.trades, book.quantities


def print_notes(book: Book) -> None:
    """Say on standard error what was assumed of a book, and what looks amiss."""
    for text in book.notes:
        note(text)
    longest = max(x.terms["maturity"] for x in book.trades)
    if longest > LONGEST_USUAL_MATURITY and not book.source:  # A table's notes have said so.
        note(f"maturities are in years, and one is {longest:g}", "warning")


def _refuse(options: Mapping[str, Any], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{flag_of(name)} {reason}")


def _print(
    rows: Sequence[tables.Row], total: tables.Row | None, as_json: bool, as_table: bool
) -> None:
    lines = [*rows, {"contract": "total", **total}] if total else rows
    if as_json:
        sys.stdout.write(tables.as_json(rows, total))
    else:
        sys.stdout.write(tables.as_table(lines) if as_table else tables.as_csv(lines))
