"""`rsjax calibrate`: its arguments. The work is in `calibrate_jobs`, which loads more slowly."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.cli.arguments import Option, Words, option, pairs, with_options, years
from rsjax.cli.reading_options import CHAIN

_MODELS = (
    "black-scholes, merton, kou, vg, nig, heston, bates, double-heston or rough-heston; any of "
    "them with rs- in front; or rs-hybrid. Several give a comparison. The default is rs-merton."
)


@pairs("NAME=VALUE, such as kappa=2")
def _fixed(name: str, text: str) -> tuple[str, Any]:
    """`kappa=2`, or with one for each regime, `sigma=0.1,0.3`."""
    values = [float(word) for word in text.strip("[] ").split(",")]
    return name, values if len(values) > 1 else values[0]


@pairs("NAME=LOW:HIGH, such as rho=-0.9:0")
def _bounded(name: str, text: str) -> tuple[str, Any]:
    """`rho=-0.9:0`, where either end may be left out."""
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return name, (low, high)


# The fields of `Settings`.
FIT = (
    Option(
        "--leverage", str, "KIND", "Add a leverage function: of time, or local for the whole smile."
    ),
    Option("--regimes", int, "N", "For rs- models: 2 by default, at most 8."),
    Option(
        "--no-switch-jumps",
        bool,
        None,
        "The price does not jump when the regime changes.",
        lambda flag, given: not given,
        to="switch_jumps",
    ),
    Option(
        "--fit-regime", bool, None, "Fit the probabilities of today's regime, not just pick one."
    ),
    Option("--weights", str, "KIND", "equal (the default), spread or vega."),
    Option("--loss", str, "KIND", "squared (the default), or the robust huber or cauchy."),
    Option("--loss-scale", float, "POINTS", "Where a robust loss gives way; 0.5 by default."),
    Option("--min-maturity", str, "TIME", "The shortest to keep: years, or 7d, 2w, 3m.", years),
    Option("--max-maturity", str, "TIME", "The longest to keep.", years),
    Option("--min-delta", float, "DELTA", "0.02 keeps the quotes between 2 and 98 delta."),
    Option("--max-delta", float, "DELTA", "Of the option out of the money at each strike."),
    Option("--fix", Words, "NAME=VALUE...", "Hold parameters: kappa=2, 'sigma[0]=0.1'.", _fixed),
    Option("--bounds", Words, "NAME=LOW:HIGH...", "Bound parameters: rho=-0.9:0, xi=:2.", _bounded),
    Option("--penalty", float, "COST", "The cost of moving from --start, or from the date before."),
    Option("--starts", int, "N", "How many starts to try."),
    Option("--holdout", float, "SHARE", "The share left out of a second fit; 0.2 by default."),
    Option("--single-precision", bool, None, "Search in 32 bits and polish in 64."),
    Option("--seed", int, "N", "Of the starts; 0 by default."),
)


@with_options(settings=FIT, reading=CHAIN)
def calibrate(
    *,
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Option chains: CSV, xlsx, Parquet or JSON.", metavar="[FILE]..."),
    ] = None,
    model: Annotated[Words | None, option("--model", "NAME...", _MODELS)] = None,
    start: Annotated[
        Path | None,
        option(
            "--start", "FIT", "An earlier fit's folder, for a refit; or a model file to start from."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option("--out", "DIR", "The folder for the model, the fit, its quotes and report.html."),
    ] = None,
    panel: Annotated[
        bool, option("--panel", None, "Fit one set of parameters to all the dates.")
    ] = False,
    as_json: Annotated[bool, option("--json", None, "Print the result as JSON.")] = False,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Fit a model to option quotes.

    With no file, it fits a built-in synthetic chain. Several files, or a file with several dates,
    are a batch: run it again with the same --out, and it goes on from where it stopped. With
    --panel they share their parameters, and differ only in their state.
    """
    from rsjax.cli.calibrate_jobs import run_job

    names = [name for word in model or [] for name in re.split(r"[,\s]+", word.strip(", "))]
    run_job(files or [], reading, names, start, settings, out, as_json, panel)
