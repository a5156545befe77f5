"""`rsjax calibrate`: its arguments. The work is in `calibrate_jobs`, which loads more slowly."""

from pathlib import Path
from typing import Annotated

import typer

from rsjax.cli import chain_options as opt
from rsjax.cli import fit_options as fit


def calibrate(
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Option chains: CSV, xlsx, Parquet or JSON.", metavar="[FILE]..."),
    ] = None,
    model: fit.Models = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for the model, the fit, its quotes and report.html.", metavar="DIR"
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    leverage: fit.Leverage = None,
    regimes: fit.Regimes = None,
    no_switch_jumps: fit.NoSwitchJumps = False,
    fit_regime: fit.FitRegime = False,
    weights: fit.Weights = "equal",
    loss: fit.Loss = "squared",
    loss_scale: fit.LossScale = 0.5,
    min_maturity: fit.MinMaturity = None,
    max_maturity: fit.MaxMaturity = None,
    min_delta: fit.MinDelta = None,
    max_delta: fit.MaxDelta = None,
    fix: fit.Fix = None,
    bounds: fit.Bounds = None,
    start: fit.Start = None,
    penalty: fit.Penalty = 0.0,
    starts: fit.Starts = None,
    holdout: fit.Holdout = 0.2,
    seed: fit.Seed = 0,
    spot: opt.Spot = None,
    rate: opt.Rate = None,
    dividend: opt.Dividend = None,
    date: opt.Date = None,
    column: opt.Column = None,
    exercise: opt.Exercise = None,
    underlying: opt.Underlying = None,
    sheet: opt.Sheet = None,
    decimal: opt.Decimal = None,
    day_first: opt.DayFirst = None,
    expiry: opt.Expiry = None,
    cash_dividend: opt.CashDividend = None,
    delta_convention: opt.DeltaConvention = None,
) -> None:
    """Fit a model to option quotes.

    With no file, it fits a built-in synthetic chain. Several files, or a file with several dates,
    are a batch: run it again with the same --out, and it goes on from where it stopped.
    """
    from rsjax.calibration.search.settings import Settings
    from rsjax.cli.calibrate_jobs import run_job

    settings = Settings(
        regimes=regimes,
        switch_jumps=not no_switch_jumps,
        fit_regime=fit_regime,
        weights=weights,
        loss=loss,
        loss_scale=loss_scale,
        min_maturity=fit.years("--min-maturity", min_maturity),
        max_maturity=fit.years("--max-maturity", max_maturity),
        min_delta=min_delta,
        max_delta=max_delta,
        fix=fit.fixed_values(fix),
        bounds=fit.bound_pairs(bounds),
        penalty=penalty,
        starts=starts,
        holdout=holdout,
        seed=seed,
        leverage=leverage,
    )
    reading = {
        "spot": spot,
        "rate": rate,
        "dividend": dividend,
        "date": date,
        "columns": opt.column_map(column),
        "exercise": exercise,
        "underlying": underlying,
        "sheet": sheet,
        "decimal": decimal,
        "day_first": day_first,
        "expiry": expiry,
        "cash_dividends": opt.cash_dividends(cash_dividend),
        "delta_convention": delta_convention,
    }
    run_job(files or [], reading, fit.model_names(model), start, settings, out, as_json)
