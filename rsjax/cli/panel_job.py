"""What `rsjax calibrate --panel` does."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsjax.calibration.panel.comparison import PanelComparison, fit_each, plans_of
from rsjax.calibration.panel.fit import settings_of
from rsjax.calibration.panel.folder import panel_files
from rsjax.calibration.panel.result import PanelFit
from rsjax.calibration.refit import Start
from rsjax.calibration.results.files import (
    COMPARISON_FILE,
    MODEL_FILE,
    PANEL_FILE,
    REPORT_FILE,
    STATES_FILE,
)
from rsjax.calibration.results.output_folder import check_folder, check_inputs, write_folder
from rsjax.calibration.synthetic import synthetic_chains, two_regime_market
from rsjax.cli import terminal
from rsjax.execution.processes import on_first
from rsjax.market.read import read_chains
from rsjax.tables.csv_text import to_csv

_FILES = PANEL_FILE, STATES_FILE, MODEL_FILE, REPORT_FILE
_SYNTHETIC_DAYS = 250


def run_panel(
    files: list[Path],
    reading: dict[str, Any],
    models: Sequence[Start | PanelFit],
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    plans = plans_of(models, settings_of(models[0], options))
    names, several = [space.name for space, _ in plans], len(plans) > 1
    if out:
        inner = [COMPARISON_FILE, *(f"{name}/{file}" for name in names for file in _FILES)]
        written = [*_FILES, *inner * several]
        on_first(lambda: check_inputs(files, out, written))
        on_first(lambda: check_folder(out, written))
    if not files:
        terminal.note("no file was given, so this fits a built-in synthetic history")
    chains: Any = (
        read_chains(files, **reading)
        if files
        else synthetic_chains(_SYNTHETIC_DAYS, two_regime_market())
    )

    def save(so_far: PanelComparison) -> None:
        if out:
            on_first(lambda: _save(so_far, out, names))

    with terminal.progress("Calibrating") as update:
        comparison = fit_each(chains, plans, update, save)
    best = comparison.best
    for name, reason in best.left_out.items():
        terminal.note(f"left out {name}: {reason}", "warning")
    if as_json:
        summaries = [fit.to_dict() for fit in comparison.values()]
        print(json.dumps(best.to_dict() | ({"comparison": summaries} if several else {}), indent=2))
    else:
        print(f"{comparison}\n\n{best}" if several else best)
    if out:
        terminal.note(f"saved {', '.join(_FILES[:-1])} and {REPORT_FILE} in {out}")


def _save(so_far: PanelComparison, out: Path, names: list[str]) -> None:
    """Each model is saved in its subfolder as it is done. Older results go only with the last."""
    from rsjax.report.panel import render_panel  # matplotlib loads only for a report.

    def files(fit: PanelFit, comparison: PanelComparison | None = None) -> dict[str, str]:
        return panel_files(fit) | {REPORT_FILE: render_panel(fit, comparison)}

    if len(names) == 1:
        return write_folder(out, files(so_far.best))
    is_last = len(so_far) == len(names)
    due = names if is_last else list(so_far)[-1:]
    contents = {
        f"{name}/{file}": text for name in due for file, text in files(so_far[name]).items()
    }
    if is_last:
        contents |= files(so_far.best, so_far)
        contents[COMPARISON_FILE] = to_csv(so_far.table().reset_index())
    return write_folder(out, contents, keep=lambda name: not is_last)
