"""`rsjax explain` and `rsjax backtest`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.cli.arguments import option, with_options
from rsjax.cli.calibrate import FIT
from rsjax.cli.price import job_of, print_notes
from rsjax.cli.pricing_options import METHOD, method_and_settings
from rsjax.cli.reading_options import BOOK, CHAIN, PRICES
from rsjax.cli.risk import page_for
from rsjax.cli.terminal import note, progress
from rsjax.execution.processes import on_first, require_same

_EXPLAIN, _BACKTEST = "explain.html", "backtest.html"
AsJson = Annotated[bool, option("--json", None, "Print all the figures as JSON.")]


@with_options(pricing=METHOD, reading=(PRICES, *BOOK))
def explain(
    *,
    before: Annotated[Path, typer.Argument(help="The folder of the earlier fit.")],
    after: Annotated[Path, typer.Argument(help="That of the later one.")],
    book: Annotated[Path, typer.Argument(help="The book, as it stood at the earlier fit.")],
    out: Annotated[
        Path, option("--out", "PATH", f"The page, or its folder. {_EXPLAIN} by default.")
    ] = Path(_EXPLAIN),
    as_json: AsJson = False,
    pricing: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Write a page of a book's profit between two fits, by cause.

    \b
    rsjax calibrate tuesday.csv --start monday --out tuesday
    rsjax explain monday tuesday trades.csv
    """
    from rsjax.book.read import read_book
    from rsjax.calibration.results.folder import load_calibration
    from rsjax.cli import tables
    from rsjax.hedging import explain as profits
    from rsjax.report import write_report

    method, chosen = method_and_settings(**pricing)
    page = page_for(out, _EXPLAIN, [before / "report.html", after / "report.html", book])
    fits = load_calibration(before), load_calibration(after)
    held = read_book(book, date=fits[0].chain, **reading)
    print_notes(held)
    require_same(
        "fits, book and options", lambda: ([job_of(x.model, held) for x in fits], method, chosen)
    )
    with progress("Explaining") as update:
        given: dict[str, Any] = {"method": method, "settings": chosen, "progress": update}
        rows = profits.explain(*fits, held, reading.get("prices"), **given)
    on_first(lambda: write_report(rows, page))
    totals = rows[[*profits.CAUSES, "total"]].sum()
    if as_json:
        print(tables.as_json(rows.to_dict("list"), totals.to_dict()), end="")
    else:
        print(totals.to_string(float_format="{:z,.6g}".format))
    note(f"saved {page}")


@with_options(settings=FIT, reading=CHAIN)
def backtest(
    *,
    files: Annotated[
        list[Path] | None, typer.Argument(help="Option chains of many dates.", metavar="[FILE]...")
    ] = None,
    model: Annotated[
        str | None, option("--model", "NAME", "As for `calibrate`. rs-merton by default.")
    ] = None,
    book: Annotated[
        Path | None, option("--book", "FILE", "The trades to hedge, in place of standard options.")
    ] = None,
    start: Annotated[
        str | None, option("--from", "DATE", "The first to hedge on. Earlier ones teach the rules.")
    ] = None,
    end: Annotated[str | None, option("--to", "DATE", "The last to hedge on.")] = None,
    out: Annotated[
        Path, option("--out", "PATH", f"The page, or its folder. {_BACKTEST} by default.")
    ] = Path(_BACKTEST),
    as_json: AsJson = False,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Refit and hedge from day to day, and write a page of each rule's errors beside Black's.

    With no file, it takes 40 synthetic days.
    """
    from rsjax.calibration import synthetic_chains
    from rsjax.hedging import backtest as days
    from rsjax.market.read import read_chains
    from rsjax.report import write_report

    page = page_for(out, _BACKTEST, [*(files or []), *filter(None, [book])])
    if not files:
        note("no file was given, so this hedges along 40 synthetic days")
    chains = read_chains(files, **reading) if files else synthetic_chains(40)
    with progress("Hedging") as update:
        given = {"start": start, "end": end, "progress": update, **settings}
        found = days.backtest(chains, model or days.DEFAULT_MODEL, book, **given)
    on_first(lambda: write_report(found, page))
    print(json.dumps(found.to_dict(), indent=2) if as_json else found)
    note(f"saved {page}")
