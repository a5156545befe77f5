"""`rsjax calibrate`: its arguments. The work is in `calibrate_jobs`, which loads more slowly."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from rsjax.cli.arguments import Words, option, with_options
from rsjax.cli.fit_options import FIT
from rsjax.cli.reading_options import CHAIN

_MODELS = (
    "black-scholes, merton, kou, vg, nig, heston or bates; any of them with rs- in front; or "
    "rs-hybrid. Several give a comparison. The default is rs-merton."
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
        Path | None, option("--start", "MODEL.json", "A model to start from, such as yesterday's.")
    ] = None,
    out: Annotated[
        Path | None,
        option("--out", "DIR", "The folder for the model, the fit, its quotes and report.html."),
    ] = None,
    as_json: Annotated[bool, option("--json", None, "Print the result as JSON.")] = False,
    settings: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Fit a model to option quotes.

    With no file, it fits a built-in synthetic chain. Several files, or a file with several dates,
    are a batch: run it again with the same --out, and it goes on from where it stopped.
    """
    from rsjax.cli.calibrate_jobs import Settings, run_job

    names = [name for word in model or [] for name in re.split(r"[,\s]+", word.strip(", "))]
    run_job(files or [], reading, names, start, Settings(**settings), out, as_json)
