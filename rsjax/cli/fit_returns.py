"""`rsjax fit-returns`: regimes and jumps from a price history."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rsjax._core.checks import choice, number
from rsjax.cli import chain_options
from rsjax.cli.terminal import note, progress
from rsjax.execution.processes import on_first
from rsjax.models.file import model_to_json

if TYPE_CHECKING:
    from rsjax.estimation import ReturnsComparison

_FILES = ("model.json", "probabilities.csv", "report.html")


def _option(flag: str, metavar: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def fit_returns(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices: CSV, xlsx or Parquet.")],
    model: Annotated[
        str | None,
        _option(
            "--model",
            "NAME",
            "rs (regimes), lnj (jumps), rsj1 (regimes with shared jumps) or rsj2 (jumps by "
            "regime). Without it, all four are compared.",
        ),
    ] = None,
    regimes: Annotated[int, _option("--regimes", "N", "Number of regimes; 2 by default.")] = 2,
    start: Annotated[str | None, _option("--from", "DATE", "First price to use.")] = None,
    end: Annotated[str | None, _option("--to", "DATE", "Last price to use.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
    out: Annotated[
        Path | None, _option("--out", "DIR", "Write model.json, probabilities.csv and report.html.")
    ] = None,
    rate: Annotated[float, _option("--rate", "RATE", "Interest rate for model.json.")] = 0.0,
    dividend: Annotated[float, _option("--dividend", "YIELD", "Dividend for model.json.")] = 0.0,
    returns: Annotated[
        str | None, _option("--returns", "KIND", "log or simple, if the file holds returns.")
    ] = None,
    periods_per_year: Annotated[
        float | None, _option("--periods-per-year", "N", "By default, from the dates.")
    ] = None,
    sigma_floor: Annotated[
        float | None, _option("--sigma-floor", "SIGMA", "Least sigma per period; 0.001 a day.")
    ] = None,
    starts: Annotated[int | None, _option("--starts", "N", "Starting points to try.")] = None,
    seed: Annotated[int, _option("--seed", "N", "Seed of the starting points.")] = 0,
    column: Annotated[str | None, _option("--column", "NAME", "The column to read.")] = None,
    sheet: chain_options.Sheet = None,
    decimal: chain_options.Decimal = None,
    day_first: chain_options.DayFirst = None,
) -> None:
    """Estimate regimes and jumps from a price history, by maximum likelihood."""
    from rsjax.estimation.fit import MODELS, fit_models
    from rsjax.market.history.read import read_history

    models = MODELS if model is None else (choice("--model", model, MODELS),)
    number("--rate", rate, at_least=-1, at_most=1, hint="; write 3% as 0.03")
    number("--dividend", dividend, at_least=-1, at_most=1, hint="; write 3% as 0.03")
    if out is not None:
        on_first(lambda: _check_folder(out, file))
    history = read_history(
        file,
        start=start,
        end=end,
        returns=returns,
        periods_per_year=periods_per_year,
        column=column,
        sheet=sheet,
        decimal=decimal,
        day_first=day_first,
    )
    with progress("Fitting") as update:
        fits = fit_models(history, models, regimes, sigma_floor, starts, seed, update)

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
    from rsjax.tables.csv_text import to_csv

    fit = fits.best
    probabilities = fit.prices.to_frame().join(
        [fit.returns, fit.filtered.add_prefix("filtered_"), fit.smoothed.add_prefix("smoothed_")]
    )
    contents = (
        model_to_json(fit.to_model(rate=rate, dividend=dividend)),
        to_csv(probabilities.reset_index()),
        history_report(fits),
    )
    write_folder(out, dict(zip(_FILES, contents, strict=True)))
    note(
        f"Wrote {', '.join(_FILES)} for {fit.model} to {out}. The model has a rate of {rate:g} "
        f"(--rate) and a dividend of {dividend:g} (--dividend)."
    )
