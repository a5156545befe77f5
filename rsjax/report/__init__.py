"""Reports: single HTML pages, drawn with the public plots."""

import os

import pandas as pd

from rsjax._core.checks import show
from rsjax._core.output import PathLike, write_file
from rsjax.calibration import Calibration, ModelComparison, PanelComparison, PanelFit
from rsjax.estimation import ReturnsComparison, ReturnsFit
from rsjax.hedging.backtest import Backtest
from rsjax.hedging.risk import BookRisk
from rsjax.report.calibration import render_report
from rsjax.report.history import history_report
from rsjax.report.next_day import render_backtest, render_explained
from rsjax.report.panel import render_panel
from rsjax.report.risk import render_risk


def write_report(
    result: Calibration
    | ModelComparison
    | PanelFit
    | PanelComparison
    | ReturnsFit
    | ReturnsComparison
    | BookRisk
    | Backtest
    | pd.DataFrame,
    path: PathLike,
) -> None:
    """Write the page that the commands write: one HTML file, which holds its own pictures.

    A comparison gives the page of its best fit, with the others beside it. Missing folders are
    made, and a file that is there is replaced whole or not at all.

    >>> import pathlib, tempfile
    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rs.write_report(fit, page := pathlib.Path(folder, "report.html"))
    ...     "A poor fit" in page.read_text("utf-8")
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, got {show(path)}")
    if os.path.isdir(path) or os.fspath(path).endswith(("/", os.sep)):
        raise ValueError(f"path is the folder {path}, but must name a file, such as report.html")
    write_file(path, _page(result))


def _page(result: object) -> str:
    match result:
        case Calibration():
            return render_report(result)
        case ModelComparison():
            return render_report(result.best, result)
        case PanelFit():
            return render_panel(result)
        case PanelComparison():
            return render_panel(result.best, result)
        case ReturnsFit():
            return history_report(ReturnsComparison({result.model: result}))
        case ReturnsComparison():
            return history_report(result)
        case BookRisk():
            return render_risk(result)
        case Backtest():
            return render_backtest(result)
        case pd.DataFrame() if "explained" in result.attrs:
            return render_explained(result)
    raise ValueError(
        "result must come from calibrate, compare_models, calibrate_panel, compare_panels, "
        f"fit_returns, compare_returns, book_risk, explain or backtest, got {type(result).__name__}"
    )
