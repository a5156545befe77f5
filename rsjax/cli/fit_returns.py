"""`rsjax fit-returns`: regimes and jumps from a price history."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rsjax._core.checks import choice, number
from rsjax.cli.arguments import option, with_options
from rsjax.cli.reading_options import HISTORY
from rsjax.cli.terminal import note, progress
from rsjax.execution.processes import on_first
from rsjax.models.file import model_to_dict, model_to_json
from rsjax.tables.csv_text import to_csv

if TYPE_CHECKING:
    from rsjax.estimation import ReturnsComparison

_FILES = ("model.json", "probabilities.csv", "report.html")
_MODELS = (
    "rs (regimes), lnj (jumps), rsj1 (regimes with shared jumps) or rsj2 (jumps by regime). "
    "Without it, all four are compared."
)


@with_options(reading=HISTORY)
def fit_returns(
    *,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices: CSV, xlsx or Parquet.")],
    model: Annotated[str | None, option("--model", "NAME", _MODELS)] = None,
    regimes: Annotated[int, option("--regimes", "N", "Number of regimes; 2 by default.")] = 2,
    as_json: Annotated[bool, option("--json", None, "Print JSON instead of tables.")] = False,
    out: Annotated[
        Path | None, option("--out", "DIR", "Write model.json, probabilities.csv and report.html.")
    ] = None,
    rate: Annotated[float, option("--rate", "RATE", "Interest rate for model.json.")] = 0.0,
    dividend: Annotated[float, option("--dividend", "YIELD", "Dividend for model.json.")] = 0.0,
    sigma_floor: Annotated[
        float | None, option("--sigma-floor", "SIGMA", "Least sigma per period; 0.001 a day.")
    ] = None,
    starts: Annotated[int | None, option("--starts", "N", "Starting points to try.")] = None,
    seed: Annotated[int, option("--seed", "N", "Seed of the starting points.")] = 0,
    reading: dict[str, Any],
) -> None:
    """Estimate regimes and jumps from a price history, by maximum likelihood."""
    from rsjax.estimation.fit import MODELS, Search, fit_models
    from rsjax.market.history.read import read_history

    models = MODELS if model is None else (choice("--model", model, MODELS),)
    number("--rate", rate, at_least=-1, at_most=1, hint="; write 3% as 0.03")
    number("--dividend", dividend, at_least=-1, at_most=1, hint="; write 3% as 0.03")
    if out is not None:
        on_first(lambda: _check_folder(out, file))
    history = read_history(file, **reading)
    with progress("Fitting") as update:
        search = Search(regimes, sigma_floor, starts, seed)
        fits = fit_models(history, models, search, lambda i, n: update("Fitting", i / n))

    result = fits if model is None else fits.best
    for text in result.notes:
        note(text)
    if out is not None:
        on_first(lambda: _write(fits, out, rate, dividend))
    print(json.dumps(result.to_dict(), indent=2) if as_json else result.summary())


def _check_folder(out: Path, file: Path) -> None:
    """Find out before the work is done."""
    from rsjax.calibration.results.output_folder import check_folder, results_among

    if results_among([file], out, _FILES):
        raise ValueError(f"--out is {out}, where the results would replace {file.name} itself")
    check_folder(out, _FILES)


def _write(fits: "ReturnsComparison", out: Path, rate: float, dividend: float) -> None:
    from rsjax.calibration.results.output_folder import write_folder
    from rsjax.report.history import history_report

    fit = fits.best
    probabilities = fit.prices.to_frame().join(
        [fit.returns, fit.filtered.add_prefix("filtered_"), fit.smoothed.add_prefix("smoothed_")]
    )
    contents = (
        model_to_json(model_to_dict(fit.to_model(rate=rate, dividend=dividend))),
        to_csv(probabilities.reset_index()),
        history_report(fits),
    )
    write_folder(out, dict(zip(_FILES, contents, strict=True)))
    note(
        f"Wrote {', '.join(_FILES)} for {fit.model} to {out}. The model has a rate of {rate:g} "
        f"(--rate) and a dividend of {dividend:g} (--dividend)."
    )
