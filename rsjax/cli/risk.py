"""`rsjax risk`."""

import contextlib
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.cli.arguments import Option, Values, Words, option, with_options, years
from rsjax.cli.price import job_of, print_notes
from rsjax.cli.pricing_options import METHOD, ONLY, iso_date, method_and_settings
from rsjax.cli.reading_options import BOOK, PRICES
from rsjax.cli.terminal import note, progress
from rsjax.execution.processes import on_first, require_same

_PAGE = "risk.html"
_SCENARIOS = (
    Option("--spot-move", Values, "X...", "Scenarios of the spot: -0.1 0 0.1.", to="spot_moves"),
    Option("--vol-move", Values, "X...", "Scenarios of volatility: -0.05 0.05.", to="vol_moves"),
    Option(
        "--horizon",
        Words,
        "T...",
        "Scenarios of time, in years or such as 1w 3m.",
        lambda flag, words: [years(flag, word) for word in words],
        to="horizons",
    ),
)


@with_options(moves=_SCENARIOS, pricing=METHOD, greeks=ONLY, reading=(PRICES, *BOOK))
def risk(
    *,
    folder: Annotated[
        Path | None, typer.Argument(help="A folder that `calibrate` wrote.", metavar="[FOLDER]")
    ] = None,
    trades: Annotated[
        Path | None, typer.Argument(help="A book, as for `price --book`.", metavar="[BOOK]")
    ] = None,
    book: Annotated[Path | None, option("--book", "FILE", "The book, by name.")] = None,
    out: Annotated[
        Path, option("--out", "PATH", f"The page, or its folder. {_PAGE} by default.")
    ] = Path(_PAGE),
    as_json: Annotated[bool, option("--json", None, "Print all the figures as JSON.")] = False,
    moves: dict[str, Any],
    pricing: dict[str, Any],
    greeks: dict[str, Any],
    date: Annotated[
        str | None, option("--date", "YYYY-MM-DD", "Today, if the fit's quotes have no date.")
    ] = None,
    history: Annotated[
        Words | None,
        option("--dynamics", "FILE...", "Earlier chains, or saved dynamics, for how quotes move."),
    ] = None,
    tickets: Annotated[int, option("--count", "N", "The most options in the hedge; 3.")] = 3,
    reading: dict[str, Any],
) -> None:
    """Write a page of a book's value, Greeks, hedge, vega by expiry and delta, and scenarios.

    With no arguments, it fits a built-in chain and reports on an example book.

    \b
    rsjax calibrate quotes.csv --out fit
    rsjax risk fit trades.csv
    """
    from rsjax.book.example import example_book
    from rsjax.book.read import read_book
    from rsjax.calibration import calibrate, synthetic_chain
    from rsjax.calibration.results.folder import load_calibration
    from rsjax.hedging.risk import book_risk, lines_of
    from rsjax.report import write_report

    method, chosen = method_and_settings(**pricing)
    today = None if date is None else iso_date("--date", date)
    if trades and book:
        raise ValueError(f"give one book, got {trades} and {book}")
    book = trades or book
    if (folder is None) != (book is None):
        raise ValueError("give a folder that `rsjax calibrate --out` wrote and a book, or neither")
    page = page_for(out, _PAGE, [folder / "report.html", book] if folder and book else [])

    if folder is None or book is None:
        note("nothing was given, so this reports on an example book and a synthetic chain")
        with progress("Calibrating"):
            fit, held = calibrate(synthetic_chain(), "rs-merton", holdout=0), example_book()
    else:
        fit = load_calibration(folder)
        if today and fit.chain.date and today != fit.chain.date:
            note(f"--date is {today}, but the quotes are of {fit.chain.date}", "warning")
        clock = fit.chain if today in (None, fit.chain.date) else today
        held = read_book(book, date=clock, **reading)
        for text in fit.warnings:
            note(f"of the fit: {text}")
    print_notes(held)
    dynamics = _dynamics(history) if history else None
    options = method, chosen, moves, greeks, dynamics, tickets
    require_same("fit, book and options", lambda: (*job_of(fit.model, held), *options))

    def show(totals: Any) -> None:
        if not as_json:
            print(*lines_of(totals)["value" not in totals.index :], sep="\n", flush=True)

    with progress("Pricing") as update:
        given = {"settings": chosen, "progress": update, "on_totals": show, **greeks, **moves}
        found = book_risk(fit, held, method, dynamics=dynamics, count=tickets, **given)
    on_first(lambda: write_report(found, page))
    if as_json:
        print(json.dumps(found.to_dict(), indent=2))
    else:
        print(f"\nTo hedge:\n{found.hedge}")
    note(f"saved {page}")


def _dynamics(files: list[str]) -> Any:
    from rsjax.market.dynamics import Dynamics, fit_dynamics

    if len(files) == 1:
        with contextlib.suppress(ValueError):
            return Dynamics.load(files[0])
    with progress("Reading earlier chains"):
        return fit_dynamics(files)


def page_for(out: Path, name: str, inputs: list[Path]) -> Path:
    """Where the page goes. A place that cannot take it is rejected before the work."""
    from rsjax.calibration.results.output_folder import check_place

    page = out if out.suffix.lower() in (".html", ".htm") and not out.is_dir() else out / name
    check_place(page.parent)
    if page.exists() and any(path.exists() and path.samefile(page) for path in inputs):
        raise ValueError(f"--out would overwrite {page}; choose another name")
    return page
