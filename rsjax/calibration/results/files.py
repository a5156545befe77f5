"""The files of an output folder: their names, and how they are read."""

import io
import re
from pathlib import Path

import pandas as pd

from rsjax.market.chain import QUOTE_COLUMNS

MODEL_FILE, QUOTES_FILE, FIT_FILE = "model.json", "quotes.csv", "fit.json"
COMPARISON_FILE, BATCH_FILE, PROBABILITIES_FILE = "comparison.csv", "batch.csv", "probabilities.csv"
PANEL_FILE, STATES_FILE = "panel.json", "states.csv"
REPORT_FILE, RISK_FILE = "report.html", "risk.html"
FIT_FILES = (MODEL_FILE, QUOTES_FILE, FIT_FILE)
RECORD = "objective"
"""The key in fit.json of all that `Calibration.to_dict` leaves out."""
MODEL_COLUMNS = ("model_price", "model_vol")

_TEXT, _MAY_BE_BLANK = ("expiry", "kind"), ("bid", "ask")
_LARGEST_FILE = 2**28


def read(path: Path) -> bytes:
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"it is larger than {_LARGEST_FILE // 2**20} MB")
    return path.read_bytes()


def read_quotes(path: Path) -> pd.DataFrame:
    """The table as it was written, in order of maturity and strike."""
    try:
        quotes = pd.read_csv(io.BytesIO(read(path)), dtype=str).dropna(how="all")
        if missing := [name for name in (*QUOTE_COLUMNS, *MODEL_COLUMNS) if name not in quotes]:
            raise ValueError(f"it has no column {missing[0]}, with commas between the columns")
        numbers = [name for name in (*QUOTE_COLUMNS, *MODEL_COLUMNS) if name not in _TEXT]
        quotes[numbers] = quotes[numbers].map(float)  # To the last bit, which pandas may not keep.
        if quotes.empty or quotes[numbers].drop(columns=list(_MAY_BE_BLANK)).isna().any(axis=None):
            raise ValueError("some of its numbers are missing")
    except ValueError as error:
        raise ValueError(f"{path} is not as `rsjax calibrate` wrote it: {error}") from None
    quotes = quotes.fillna({"expiry": ""})
    return quotes.sort_values(["maturity", "strike"], kind="stable", ignore_index=True)


def date_label(date: object, source: str, *, is_shared: bool) -> str:
    """The folder of a chain in a batch: its date, with its file's name where that is not enough."""
    name = re.sub(r"[^\w-]+", "_", Path(source).stem)[:80].strip("_") or "chain"
    if not date:
        return name
    return f"{date}_{name}" if is_shared else str(date)
