"""`save_fit` and `load_fit`, for a fit to one date or to many."""

from rsjax._core.output import PathLike
from rsjax.calibration.panel.folder import load_panel, panel_file, panel_files
from rsjax.calibration.panel.result import PanelFit
from rsjax.calibration.results.folder import files_of, folder_path, load_calibration
from rsjax.calibration.results.output_folder import write_folder
from rsjax.calibration.results.result import Calibration


def save_fit(fit: Calibration | PanelFit, folder: PathLike) -> None:
    """Write the folder of `rsjax calibrate --out`, but for its report, for `load_fit` to open.

    Older results in the folder go, their report included. If a file that rsjax did not write is in
    the way, it raises a `ValueError` and changes nothing.

    >>> rs.save_fit(rs.calibrate(rs.synthetic_chain(), "black-scholes"), "fit")
    >>> rs.load_model("fit/model.json").regimes
    1
    """
    if not isinstance(fit, Calibration | PanelFit):
        raise ValueError(
            f"fit must be the result of calibrate or calibrate_panel, got {type(fit).__name__}"
        )
    contents = files_of(fit) if isinstance(fit, Calibration) else panel_files(fit)
    write_folder(folder_path(folder), contents, fit=fit)


def load_fit(folder: PathLike) -> Calibration | PanelFit:
    """The fit in a folder that `rsjax calibrate`, `calibrate_batch` or `save_fit` wrote.

    Version 0.1.0 did not record the options of a fit. For its folders, they are taken to be the
    weights and the loss under which the model is at a minimum, and a warning of the fit says so.

    >>> rs.save_fit(rs.calibrate(rs.synthetic_chain(), "black-scholes"), "fit")
    >>> fit = rs.load_fit("fit")
    >>> fit.name, len(fit.quotes)
    ('black-scholes', 128)
    """
    panel = panel_file(folder_path(folder))
    return load_panel(panel) if panel else load_calibration(folder)
