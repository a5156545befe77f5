"""What `rsjax calibrate` does: one chain or a batch, with one model or several."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsjax.calibration.batch import Done, folder_for, run_batch, table_of
from rsjax.calibration.comparison import ModelComparison, compare_models, spaces_of
from rsjax.calibration.fit import DEFAULT_MODEL, part_of
from rsjax.calibration.panel.result import PanelFit
from rsjax.calibration.precision import in_double_precision
from rsjax.calibration.refit import Start, inherited
from rsjax.calibration.results.files import BATCH_FILE, COMPARISON_FILE, FIT_FILES, REPORT_FILE
from rsjax.calibration.results.folder import files_of
from rsjax.calibration.results.output_folder import (
    check_folder,
    check_inputs,
    write_folder,
)
from rsjax.calibration.results.result import Calibration, as_text
from rsjax.calibration.saving import load_fit
from rsjax.calibration.search.families import name_of
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.synthetic import synthetic_chain
from rsjax.cli import terminal
from rsjax.cli.panel_job import run_panel
from rsjax.execution.devices import use_every_core
from rsjax.execution.processes import on_first
from rsjax.market.chain import Chain
from rsjax.market.read import PendingChain, read_chains
from rsjax.models.file import load_model
from rsjax.tables.csv_text import to_csv


def run_job(
    files: list[Path],
    reading: dict[str, Any],
    names: list[str],
    start: Path | None,
    options: dict[str, Any],
    out: Path | None,
    as_json: bool,
    is_panel: bool,
) -> None:
    use_every_core()
    if reading and not files:
        raise ValueError(f"{next(iter(reading))} is for reading a file, and no file was given")
    work = run_panel if is_panel else _run
    in_double_precision(work)(files, reading, _models(names, start), out, as_json, **options)
    if not out:
        terminal.note("nothing was saved; --out DIR saves the fit and a report")


def _run(
    files: list[Path],
    reading: dict[str, Any],
    starts: Sequence[Start | PanelFit],
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    models = [x.model() if isinstance(x, PanelFit) else x for x in starts]
    settings = Settings(**inherited(models[0]) | options)
    # Every fault in the arguments is rejected before a file is read.
    spaces = [space for space, _ in spaces_of(models, dataclasses.replace(settings, penalty=0.0))]
    if out:
        on_first(lambda: check_inputs(files, out, [*_names([x.name for x in spaces]), BATCH_FILE]))
    if not files:
        terminal.note("no file was given, so this fits a built-in synthetic chain")
        _one_chain(synthetic_chain(), models, settings, out, as_json)
    elif len(entries := read_chains(files, **reading)) == 1:
        chain = entries[0].read()
        models = [x.model(chain) if isinstance(x, PanelFit) else x for x in starts]
        _one_chain(chain, models, settings, out, as_json)
    else:
        _batch(entries, models, settings, out, as_json)


def _models(names: list[str], start: Path | None) -> Sequence[Start | PanelFit]:
    if start is None:
        return names or [DEFAULT_MODEL]
    fit = load_fit(start) if start.is_dir() else None
    model = fit.model() if isinstance(fit, PanelFit) else fit.model if fit else load_model(start)
    if names and [name.lower() for name in names] != [name_of(model)]:
        raise ValueError(
            f"--model is {' '.join(names)}, but {start} holds a {name_of(model)} model"
        )
    return [fit or model]


def _names(models: list[str]) -> list[str]:
    """The files that one chain gives, under these models."""
    own = [*FIT_FILES, REPORT_FILE]
    if len(models) == 1:
        return own
    return [*own, COMPARISON_FILE, *(f"{model}/{name}" for model in models for name in own)]


def _one_chain(
    chain: Chain, models: Sequence[Start], settings: Settings, out: Path | None, as_json: bool
) -> None:
    terminal.print_chain(chain)
    if out:  # A fault of the quotes is told first, and one of the folder before the work.
        names = [Problem.of(chain, *plan).space.name for plan in spaces_of(models, settings)]
        on_first(lambda: check_folder(out, _names(names)))
    with terminal.progress("Calibrating") as update:
        comparison = compare_models(chain, models, progress=update, **vars(settings))
    best, several = comparison.best, len(models) > 1
    if out:
        on_first(lambda: _save(comparison, out))
    if as_json:
        summaries = [fit.summary() for fit in comparison.fits.values()]
        print(json.dumps(best.summary() | ({"comparison": summaries} if several else {}), indent=2))
    else:
        print(f"{comparison}\n\n{best}" if several else best)
    if out:
        terminal.note(f"saved model.json, fit.json, quotes.csv and report.html in {out}")


def _save(comparison: ModelComparison, out: Path) -> None:
    several = len(comparison) > 1
    contents = _files(comparison.best, comparison if several else None)
    if several:
        contents[COMPARISON_FILE] = to_csv(comparison.table().reset_index())
        for fit in comparison.values():
            contents |= {f"{fit.name}/{name}": text for name, text in _files(fit).items()}
    write_folder(out, contents)


def _batch(
    entries: list[PendingChain],
    models: Sequence[Start],
    settings: Settings,
    out: Path | None,
    as_json: bool,
) -> None:
    plans = spaces_of(models, dataclasses.replace(settings, penalty=0.0))
    plans = [(space, dataclasses.replace(own, penalty=settings.penalty)) for space, own in plans]
    folder = None if out is None else folder_for(out, plans, _report)
    ends: list[Done] = []
    with terminal.progress("Calibrating") as update:
        for index, (space, own) in enumerate(plans):
            progress = part_of(update, space.name, index / len(plans), 1 / len(plans))
            for done in run_batch(entries, space, own, folder, progress):
                ends.append(done)
                if error := done.summary.get("error"):
                    terminal.note(f"skipped {done.summary['date'] or 'a file'}: {error}", "warning")
    fitted, resumed = sum(end.model is not None for end in ends), sum(end.resumed for end in ends)
    if not fitted:
        raise ValueError(f"none of the {len(entries)} chains could be fitted")
    table = table_of([end.summary for end in ends])
    if folder and len(plans) > 1:
        on_first(lambda: folder.save_table(to_csv(table)))
    if as_json:
        print(json.dumps([end.summary for end in ends], indent=2))
    else:
        shown = table.filter(
            ["model", "quotes", "rmse_vol", "held_out_rmse_vol", "converged", "regime"]
        )
        labels = table["date"].fillna(table["source"])
        print(as_text(shown.astype(object).where(shown.notna(), "").set_index(labels)))
    earlier = f" ({resumed} by an earlier run)" if resumed else ""
    place = f"; the table is {out / BATCH_FILE}" if out else ""
    terminal.note(f"fitted {fitted} of {len(ends)}{earlier}{place}")


def _files(fit: Calibration, comparison: ModelComparison | None = None) -> dict[str, str]:
    return files_of(fit) | {REPORT_FILE: _report(fit, comparison)}


def _report(fit: Calibration, comparison: ModelComparison | None = None) -> str:
    from rsjax.report.calibration import render_report  # matplotlib loads only for a report.

    return render_report(fit, comparison)
