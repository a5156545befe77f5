"""What the plots have in common: colours, axes and labels."""

from collections.abc import Iterable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

COLOURS = ("#2563a8", "#d1452f", "#e09f1f", "#3b9168", "#8458a8", "#3aa7c2", "#8c6244", "#777777")
"""The colour of each regime, from the calmest."""

INK = "#333333"
SPREAD = "#b4bcc6"
MOST_LEGEND_ENTRIES = 10

_TENORS = {
    "1d": 1 / 365, "1w": 7 / 365, "1m": 1 / 12, "3m": 0.25, "6m": 0.5,
    "1y": 1, "2y": 2, "5y": 5, "10y": 10, "30y": 30,
}  # fmt: skip


def axes(ax: Axes | None, xlabel: str, ylabel: str, *, grid: bool = True) -> Axes:
    """`ax`, or new axes, labelled and with a light frame."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    elif not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    if grid:
        ax.grid(True, color="#e6e8eb", linewidth=0.8)
    return ax


def regime_colour(regime: int) -> str:
    return COLOURS[regime % len(COLOURS)]


def line_colours(ax: Axes, count: int, chosen: Any = None) -> list[Any]:
    """The next colours that `ax` hasn't used, or for many lines a scale from first to last."""
    if chosen is not None:
        return [chosen] * count
    if count > 4:
        return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count)))
    used = len({str(line.get_color()) for line in ax.lines} - {INK, SPREAD})
    return [regime_colour(used + index) for index in range(count)]


def legend(ax: Axes, place: Any = "best") -> None:
    """A legend of what has a label, thinned out if long."""
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        shown = spread_out(len(handles), MOST_LEGEND_ENTRIES)
        entries = [handles[i] for i in shown], [labels[i] for i in shown]
        ax.legend(*entries, loc=place, frameon=False, fontsize="small")


def legend_above(ax: Axes, regimes: Iterable[object]) -> None:
    """A key to the regimes' colours, clear of a plot that fills its axes."""
    labels = [f"regime {name}" if name.isdigit() else name for name in map(as_text, regimes)]
    keys = [Line2D([], [], color=regime_colour(i), linewidth=4) for i in range(len(labels))]
    ax.legend(
        keys,
        labels,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        handlelength=1,
        ncols=min(len(labels), 5),
        frameon=False,
        fontsize="small",
    )


def spread_out(count: int, most: int) -> list[int]:
    """Up to `most` evenly spaced positions among `count`, the first and the last included."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def in_percent(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(percent))


def percent(value: float, _position: int | None = None) -> str:
    return f"{round(100 * value, 8):g}%"


def in_tenors(axis: Axis, maturities: np.ndarray) -> None:
    """Ticks at the usual tenors for a logarithmic axis, or else at its own maturities."""
    low, high = np.min(maturities), np.max(maturities)
    ticks = [time for time in _TENORS.values() if 0.9 * low <= time <= 1.1 * high]
    axis.set_major_locator(FixedLocator(ticks if len(ticks) > 1 else sorted({low, high})))
    axis.set_minor_locator(NullLocator())
    names = {time: name for name, time in _TENORS.items()}
    axis.set_major_formatter(FuncFormatter(lambda time, _: names.get(time) or tenor(time)))


def tenor(years: float) -> str:
    """A maturity in a few characters: "6h", "30d", "1.5y"."""
    days = 365 * years
    if days < 2:
        return f"{24 * days:.2g}h"
    is_round = years >= 0.1 and abs(years - round(years, 2)) < 1e-9 and abs(days % 1) > 1e-6
    return f"{years:.3g}y" if days >= 364.5 or is_round else f"{days:.0f}d"


def as_text(text: object) -> str:
    """Text from a file, in which matplotlib must not take dollar signs for mathematics."""
    return "".join(c for c in str(text)[:60] if c.isprintable()).replace("$", r"\$")
