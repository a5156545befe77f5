"""A panel on disk. panel.json holds all; states.csv and the last date's model.json are copies."""

import dataclasses
import datetime
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.plain_data import plain_data
from rsjax._core.transaction import locate
from rsjax.calibration.panel.dates import Day
from rsjax.calibration.panel.fit import HORIZON
from rsjax.calibration.panel.result import PanelFit
from rsjax.calibration.panel.states import index_of, state_names
from rsjax.calibration.results.files import MODEL_FILE, PANEL_FILE, RECORD, STATES_FILE, read
from rsjax.calibration.results.folder import (
    covariance_from_record,
    space_from_record,
    space_record,
    table_from_record,
)
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.settings import Settings
from rsjax.models import CashDividends, Curves
from rsjax.models.file import model_from_dict, model_to_dict, model_to_json
from rsjax.tables.csv_text import to_csv

FORMAT, VERSION = "rsjax-panel", 1


def panel_files(fit: PanelFit) -> dict[str, str]:
    """The text of the files that hold a panel, by name."""
    model = model_to_dict(fit.model())
    record = space_record(fit._space, vars(fit._settings), fit) | {
        "model": model,
        "point": fit._point,
        "markets": list(map(_market, fit._days)),
    }
    document = {"format": FORMAT, "version": VERSION} | fit.to_dict() | {RECORD: plain_data(record)}
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return {
        PANEL_FILE: "{\n" + ",\n".join(lines) + "\n}\n",
        STATES_FILE: to_csv(fit.states.reset_index()),
        MODEL_FILE: model_to_json(model),
    }


def panel_file(path: Path) -> Path | None:
    """The panel.json of a folder, or beside one of its files, if there is one."""
    is_inside = path.name in (PANEL_FILE, STATES_FILE, MODEL_FILE) and not path.is_dir()
    file = locate((path.parent if is_inside else path) / PANEL_FILE)
    return file if file.is_file() else None


def load_panel(file: Path) -> PanelFit:
    try:
        saved = json.loads(read(file))
        if (saved["format"], saved["version"]) != (FORMAT, VERSION):
            raise ValueError(f"it is not version {VERSION} of {FORMAT}")
        return _rebuilt(saved, saved[RECORD])
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{file} does not describe a panel: {cause}") from None


def _rebuilt(saved: dict[str, Any], record: dict[str, Any]) -> PanelFit:
    family = Family.of(model_from_dict(record["model"]))
    space = dataclasses.replace(space_from_record(saved["model"], family, record), horizon=HORIZON)
    states, point = _table(saved["states"]), np.array(record["point"], float)
    if point.size != len(family.entries) or states[state_names(family)].isna().any(axis=None):
        raise ValueError("some of its numbers are missing")
    labels = states.index.date if isinstance(states.index, pd.DatetimeIndex) else states.index
    markets = zip(labels, states["spot"], record["markets"], strict=True)
    stated = (
        "left_out",
        "max_error_vol",
        "converged",
        "starts",
        "starts_at_best",
        "seconds",
        "source",
    )
    return PanelFit(
        name=space.name,
        parameters=table_from_record(saved, space.lower[family.shared], space.upper[family.shared]),
        states=states,
        held_out=saved["held_out"] and _table(saved["held_out"]),
        warnings=tuple(saved["warnings"]),
        underlying=saved["underlying"] or "",
        _covariance=covariance_from_record(record),
        _space=space,
        _settings=Settings(**record["settings"]),
        _point=point,
        _days=tuple(_day(*market) for market in markets),
        **{key: saved[key] for key in stated},
    )


def _table(records: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(records)
    labels = (
        table.pop("chain")
        if "chain" in table
        else table.pop("date").map(datetime.date.fromisoformat)
    )
    return table.set_axis(index_of(list(labels)))


def _market(day: Day) -> dict[str, Any]:
    curves, paid = day.curves, day.cash_dividends
    own: dict[str, Any] = {"curves": [curves.maturity, curves.discount, curves.carry]}
    return own | ({} if paid is None else {"cash_dividends": np.array([paid.times, paid.amounts])})


def _day(label: Any, spot: float, market: dict[str, Any]) -> Day:
    paid = market.get("cash_dividends")
    curves = Curves._on_host(*np.array(market["curves"], float))
    return Day(label, spot, curves, paid and CashDividends(paid[0], paid[1], "all"))
