"""Self-contained HTML pages: templates, tables and pictures. Whatever is text is escaped."""

import base64
import io
import math
import numbers
import warnings
from typing import Any

import jinja2
import matplotlib.style
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from rsjax._core.version import __version__
from rsjax.calibration.results.recognition import signed
from rsjax.calibration.results.result import Fitted

MISSING = "\N{EN DASH}"

# The user's style may be dark, or need LaTeX. The browser sets the text, so that it doesn't matter
# which letters matplotlib's font has.
_STYLE: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "rsjax"}]
default_style = matplotlib.style.context(_STYLE)


def render(template: str, about: Fitted | None = None, **context: Any) -> str:
    """A page from one of the files in `templates`, which an output folder can tell for ours."""
    return signed(_filled(template, **context), about)


def _filled(template: str, **context: Any) -> str:
    page = _TEMPLATES.get_template(template).render(context)
    return page.encode(errors="replace").decode()  # A file's name need not be valid Unicode.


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
    with warnings.catch_warnings():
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


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("rsjax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["number"] = number
_TEMPLATES.globals.update(table=table, version=__version__)
