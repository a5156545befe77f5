"""Which files rsjax wrote, where no manifest lists them.

Versions 0.1.0 and 0.2.0 kept no manifest, and a copy may have lost it. Such a file counts only if
another bears it out, since a user's own can have the same name and the same form.
"""

import json
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.transaction import checksum
from rsjax.calibration.results import files
from rsjax.calibration.results.files import (
    BATCH_FILE,
    COMPARISON_FILE,
    FIT_FILE,
    MODEL_FILE,
    PROBABILITIES_FILE,
    QUOTES_FILE,
    RECORD,
    REPORT_FILE,
)
from rsjax.calibration.results.result import Fitted, rms
from rsjax.calibration.search.objective import POINTS
from rsjax.contracts import European
from rsjax.models import MertonJumps
from rsjax.models.file import load_model
from rsjax.pricing.prices import price

_HEADERS = {
    QUOTES_FILE: r"expiry,maturity,strike,kind,.*,model_price,model_vol",
    COMPARISON_FILE: r"model,parameters,rmse_vol,held_out_rmse_vol,.*,seconds(,leverage)?",
    BATCH_FILE: r"date,source,model,quotes,rmse_vol,held_out_rmse_vol,.*,error",
    PROBABILITIES_FILE: r"[^,]*,price,return(,filtered_\d+)+(,smoothed_\d+)+",
}
_FOOTER = re.compile(rb"Made by rsjax [^<]+</footer>\s*</body>\s*</html>\s*\Z")
_SIGNATURE = re.compile(rb"<!-- rsjax (\w*) (\w+) -->\s*\Z")


def signed(page: str, fit: Fitted | None) -> str:
    """A page that ends in its own checksum, and in the mark of any fit that it is about."""
    return f"{page}\n<!-- rsjax {_mark(fit)} {checksum(page.encode())} -->\n"


def is_page(path: Path, *, unsigned: bool) -> bool:
    """Whether rsjax made this page, and nobody has changed it. With `unsigned`, a footer serves."""
    content = _bytes(path)
    if found := _SIGNATURE.search(content):
        return checksum(content[: found.start()].rstrip(b"\r\n")) == found[2].decode()
    return unsigned and bool(_FOOTER.search(content))


def is_page_of(path: Path, fit: Fitted | None) -> bool:
    found = _SIGNATURE.search(_bytes(path))
    return bool(fit and found and found[1].decode() == _mark(fit))


def summary_in(folder: Path) -> dict[str, Any]:
    """The contents of a fit.json that rsjax wrote, or nothing. What `--json` prints is not that."""
    summary = _attempt(lambda: json.loads(_bytes(folder / FIT_FILE)))
    is_ours = isinstance(summary, dict) and {RECORD, "fingerprint"} & set(summary)
    return summary if is_ours and {"model", "date", "source", "rmse_vol"} <= set(summary) else {}


def is_cut_short(path: Path) -> bool:
    """Whether this is the start of a fit.json, as a full disk leaves it."""
    content = _bytes(path) if path.name == FIT_FILE else b""
    return content.startswith(b"{") and _attempt(json.loads, content) is None


def recognised(folder: Path) -> list[str]:
    """The results in a folder, but for pages, with those of its models or of its dates."""
    names = _fit(folder) + (_attempt(_returns_fit, folder) or [])
    for table in (COMPARISON_FILE, BATCH_FILE):
        parts = _attempt(_parts, folder, table) or []
        inner = [f"{part.name}/{name}" for part in parts for name in recognised(part)]
        names += [table, *inner] if inner else []
    return names


def _fit(folder: Path) -> list[str]:
    summary = summary_in(folder)
    quotes = _attempt(lambda: files.read_quotes(_table(folder, QUOTES_FILE)))
    if summary:
        has_model = _attempt(_is_summarised, folder / MODEL_FILE, summary)
        has_quotes = quotes is not None and _attempt(_has_error, quotes, summary["rmse_vol"])
    else:
        has_model = quotes is not None and _attempt(_reprices, folder / MODEL_FILE, quotes)
        has_quotes = has_model
    has_summary = summary or (has_model and is_cut_short(folder / FIT_FILE))
    found = has_model, has_quotes, has_summary
    return [name for name, is_ours in zip(files.FIT_FILES, found, strict=True) if is_ours]


def _is_summarised(path: Path, summary: dict[str, Any]) -> bool:
    text = _bytes(path).decode()
    if RECORD in summary:
        return json.loads(text) == summary[RECORD]["model"]
    return all(repr(value) in text for value in summary["parameters"].values())


def _has_error(quotes: pd.DataFrame, rmse_vol: float) -> bool:
    errors = POINTS * (quotes["model_vol"] - quotes["implied_vol"]).to_numpy()
    return abs(rms(errors) - rmse_vol) < 1e-10


def _reprices(path: Path, quotes: pd.DataFrame) -> bool:
    options = European(*(quotes[term].to_numpy() for term in ("strike", "maturity", "kind")))
    spot = quotes["spot"].iloc[0]
    with warnings.catch_warnings(action="ignore"):
        prices = price(load_model(path), options, spot)
    return bool(np.allclose(prices, quotes["model_price"], rtol=0, atol=1e-5 * spot))


def _returns_fit(folder: Path) -> list[str]:
    table = pd.read_csv(_table(folder, PROBABILITIES_FILE))
    today = table.filter(like="filtered_").iloc[-1].to_numpy()
    if _attempt(_is_estimate, folder / MODEL_FILE, today):
        return [PROBABILITIES_FILE, MODEL_FILE]
    return [PROBABILITIES_FILE] if is_page(folder / REPORT_FILE, unsigned=True) else []


def _is_estimate(path: Path, today: np.ndarray) -> bool:
    """Whether this is a model from returns, with these probabilities of the regimes."""
    model = load_model(path)
    has_form = model.curves is None and (model.regimes > 1 or isinstance(model.jumps, MertonJumps))
    return has_form and bool(np.allclose(model.probabilities, today, 1e-9, 1e-12))


def _parts(folder: Path, table: str) -> list[Path]:
    """The subfolders that a table speaks for: one for each model, or for each date."""
    models = set(pd.read_csv(_table(folder, table))["model"])
    inner = [path for path in folder.iterdir() if path.is_dir() and not path.is_symlink()]
    return [x for x in inner if x.name in models or (table == BATCH_FILE and _is_date(x))]


def _is_date(folder: Path) -> bool:
    """Whether a batch wrote this fit here. A copy of it has another name."""
    if "fingerprint" not in (summary := summary_in(folder)):
        return False
    chain = summary["date"], summary["source"]
    labels = (files.date_label(*chain, is_shared=shared) for shared in (False, True))
    return re.sub(r"\.\d+$", "", folder.name) in labels


def _table(folder: Path, name: str) -> Path:
    """The path of a table, if it starts as ours do."""
    header = _bytes(folder / name).partition(b"\n")[0].rstrip(b"\r").decode()
    if not re.fullmatch(_HEADERS[name], header):
        raise ValueError(f"{name} has another header")
    return folder / name


def _mark(fit: Fitted | None) -> str:
    return checksum(repr((fit.rmse_vol, float(fit.seconds))).encode())[:16] if fit else ""


def _bytes(path: Path) -> bytes:
    return (path.is_file() and _attempt(files.read, path)) or b""


def _attempt(reading: Callable[..., Any], *arguments: Any) -> Any:
    """None, if the file is absent or has another form."""
    try:
        return reading(*arguments)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None
