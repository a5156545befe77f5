"""A fit on disk: model.json, quotes.csv, and fit.json, which says what was minimised."""

import dataclasses
import datetime
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import show
from rsjax._core.output import PathLike
from rsjax._core.plain_data import plain_data
from rsjax._core.transaction import locate
from rsjax.calibration.results.files import (
    FIT_FILE,
    FIT_FILES,
    MODEL_COLUMNS,
    MODEL_FILE,
    PANEL_FILE,
    QUOTES_FILE,
    RECORD,
    REPORT_FILE,
    read,
    read_quotes,
)
from rsjax.calibration.results.recovery import recover
from rsjax.calibration.results.result import Calibration, Fitted
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.problem import Optimum, Problem
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.market.chain import Chain
from rsjax.models import Model
from rsjax.models.file import load_model, model_from_dict, model_to_dict, model_to_json
from rsjax.tables.csv_text import to_csv


def load_calibration(path: PathLike) -> Calibration:
    folder = _folder(folder_path(path))
    model_file, quotes_file, fit_file = (locate(folder / name) for name in FIT_FILES)
    model, quotes = load_model(model_file), read_quotes(quotes_file)
    chain = Chain(
        quotes.drop(columns=list(MODEL_COLUMNS)),
        float(quotes["spot"].iloc[0]),
        source=str(folder / QUOTES_FILE),
        cash_dividends=model.cash_dividends,
    )
    try:
        saved = json.loads(read(fit_file)) if fit_file.exists() else {}
        if saved:
            date = saved["date"] and datetime.date.fromisoformat(saved["date"])
            account = {"date": date, "source": saved["source"], "dropped": dict(saved["dropped"])}
            account["underlying"] = str(saved.get("underlying") or "")
            chain = dataclasses.replace(chain, **account)
        fit = _rebuilt(saved, model, chain, quotes) if RECORD in saved else None
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{folder / FIT_FILE} does not describe this fit: {cause}") from None
    return fit or recover(model, chain, folder)


def files_of(fit: Calibration, **more: str) -> dict[str, str]:
    """The text of the files that hold a fit, by name, with `more` keys in fit.json."""
    model = model_to_dict(fit.model)
    record = json.dumps(fit.to_dict() | {RECORD: _record(fit, model)} | more, indent=2) + "\n"
    return {MODEL_FILE: model_to_json(model), QUOTES_FILE: to_csv(fit.quotes), FIT_FILE: record}


def _record(fit: Calibration, model: dict[str, Any]) -> dict[str, Any]:
    problem = fit._solved()
    assert problem.optimum is not None
    # The bounds hold what `fix` and `bounds` said.
    settings = {k: v for k, v in vars(problem.settings).items() if k not in ("fix", "bounds")}
    own = {"model": model, "notes": fit.chain.notes}
    record = space_record(problem.space, settings, fit)
    return plain_data(record | own | problem.optimum._asdict())


def space_record(space: Space, settings: dict[str, Any], fit: Fitted) -> dict[str, Any]:
    return {
        "settings": {name: value for name, value in settings.items() if name != "optimizer"},
        "status": fit.parameters["status"].to_list(),
        "covariance": fit._covariance,
        "lower": space.lower,
        "upper": space.upper,
        "start": space.origin,
        "has_start": space.has_start,
        "prior": space.prior,
        "projects": space.family.projects,
    }


def space_from_record(name: str, family: Family, record: dict[str, Any]) -> Space:
    family = dataclasses.replace(family, projects=bool(record["projects"]))
    lower, upper, start = (np.array(record[key], float) for key in ("lower", "upper", "start"))
    space = Space(name, family, lower, upper, start, bool(record["has_start"]))
    return dataclasses.replace(space, prior=float(record.get("prior", 0)))


def covariance_from_record(record: dict[str, Any]) -> np.ndarray | None:
    return None if record.get("covariance") is None else np.array(record["covariance"], float)


def table_from_record(saved: dict[str, Any], lower: np.ndarray, upper: np.ndarray) -> pd.DataFrame:
    columns = {
        "value": list(saved["parameters"].values()),
        "standard_error": np.array(list(saved["standard_errors"].values()), float),
        "lower": lower,
        "upper": upper,
        "status": saved[RECORD]["status"],
    }
    return pd.DataFrame(columns, pd.Index(list(saved["parameters"]), name="parameter"))


def _rebuilt(
    saved: dict[str, Any], model: Model, chain: Chain, quotes: pd.DataFrame
) -> Calibration:
    record = saved[RECORD]
    settings = Settings(**record["settings"])
    family = Family.of(model._with(leverage=None), settings.fit_regime and model.regimes > 1)
    if list(saved["parameters"]) != [str(entry) for entry in family.parameters]:
        raise ValueError(f"{MODEL_FILE} holds another kind of model")
    space, point = (
        space_from_record(saved["model"], family, record),
        np.array(record["point"], float),
    )
    chain = dataclasses.replace(chain, notes=tuple(record["notes"]))
    problem = Problem.of(chain, space, settings)
    kept = None if record.get("kept") is None else np.array(record["kept"], float)
    optimum = Optimum(point, float(record["tolerance"]), float(record.get("anchor", 1)), kept)
    problem = dataclasses.replace(problem, optimum=optimum)
    if model_to_dict(model) != model_to_dict(model_from_dict(record["model"])):
        raise ValueError(f"{MODEL_FILE} has been changed since it was fitted")
    stated = ("converged", "starts", "starts_at_best", "held_out_rmse_vol", "seconds")
    leverage = saved.get("leverage", {})
    fit = Calibration(
        name=space.name,
        model=model,
        chain=problem.chain,
        quotes=quotes,
        parameters=table_from_record(saved, space.lower, space.upper),
        warnings=tuple(saved["warnings"]),
        _leverage_unknowns=leverage.get("unknowns", 0),
        _saved_without=(leverage.get("rmse_vol_without"), leverage.get("inside_spread_without")),
        _problem=problem,
        _covariance=covariance_from_record(record),
        **{key: saved[key] for key in stated},
    )
    # A spreadsheet that saves the file keeps about nine digits.
    same_error = abs(fit.rmse_vol - saved["rmse_vol"]) < 1e-5
    if not (same_error and saved["quotes"] == len(quotes) == len(problem.chain)):
        raise ValueError(f"{QUOTES_FILE} has been changed since it was fitted")
    return fit


def folder_path(folder: PathLike) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise ValueError(f"folder must be the name of one, got {show(folder)}")
    return Path(folder)


def _folder(path: Path) -> Path:
    is_folder = path.is_dir() or locate(path / MODEL_FILE).is_file()
    if not is_folder and not locate(path).exists():
        raise ValueError(f"there is no folder {path}")
    folder = path if is_folder else path.parent
    if not is_folder and path.name not in (*FIT_FILES, REPORT_FILE):
        raise ValueError(f"{path} is a file, but a fit is the folder that `rsjax calibrate` wrote")
    if locate(folder / PANEL_FILE).is_file():
        raise ValueError(
            f"{folder} holds a panel, and this needs one date's fit: make that by "
            f"`rsjax calibrate CHAIN --start {folder} --out DIR`"
        )
    missing = [name for name in (MODEL_FILE, QUOTES_FILE) if not locate(folder / name).is_file()]
    if missing and (inner := max(folder.glob(f"*/{MODEL_FILE}"), default=None)):
        raise ValueError(f"{folder} is not one fit but holds some: name one, as {inner.parent}")
    if missing:
        raise ValueError(
            f"{folder} lacks {' and '.join(missing)}, which `rsjax calibrate --out` writes"
        )
    return folder
