"""Self-contained HTML pages: templates, tables and pictures. Whatever is text is escaped."""

import base64
import contextlib
import functools
import io
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from rsjax._core.version import __version__
from rsjax.calibration import Calibration
from rsjax.calibration.results.recognition import signed

MISSING = "\N{EN DASH}"


def render(template: str, about: Calibration | None = None, **context: Any) -> str:
    """A page from one of the files in `templates`, which an output folder can tell for ours."""
    return signed(_filled(template, **context), about)


def _filled(template: str, **context: Any) -> str:
    page = _environment().get_template(template).render(context)
    return page.encode(errors="replace").decode()  # A file's name need not be valid Unicode.


@contextlib.contextmanager
def default_style() -> Iterator[None]:
    """Draw as matplotlib does out of the box: the user's style may be dark, or need LaTeX."""
    usual = matplotlib.rcParamsDefault
    defaults: Any = {key: usual[key] for key in usual if "backend" not in key}
    with matplotlib.rc_context(defaults):
        yield


def figure(width: float, height: float, *, margins: tuple[float, ...] | None = None) -> Figure:
    """A figure that pyplot knows nothing of, with sizes in inches.

    Fixed `margins` (left, bottom, right, top) take half the time of an automatic layout.
    """
    if margins is None:
        return Figure(figsize=(width, height), layout="constrained")
    left, bottom, right, top = margins
    drawing = Figure(figsize=(width, height))
    drawing.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height)
    return drawing


def image(drawing: Figure, alt: str) -> Markup:
    """A figure as an <img> that holds its own data."""
    buffer = io.BytesIO()
    # The browser sets the text, so that it doesn't matter which letters matplotlib's font has.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "rsjax"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img alt="{}" src="data:image/svg+xml;base64,{}">').format(alt, data)


def number(value: Any, digits: int = 4) -> str:
    """A table's cell: a number to a few significant digits, and anything else as text."""
    if value is None or pd.isna(value) is True:
        return MISSING
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if not isinstance(value, numbers.Real):
        return str(value)
    size = abs(float(value))
    if not 1e-4 <= size < 1e12:
        return f"{value:.{digits - 1}g}" if size else "0"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(size)), 0)}f}"


def table(frame: pd.DataFrame) -> Markup:
    """A DataFrame as a table. Its index is shown unless it only counts the rows."""
    counted = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    return Markup(_filled("table.html", frame=frame, show_index=not counted))


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rsjax.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.globals.update(table=table, version=__version__)
    return environment
