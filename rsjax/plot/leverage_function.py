"""The leverage function."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FixedLocator, NullLocator

from rsjax._core.checks import Numbers
from rsjax.models import Leverage, Model
from rsjax.plot import sources, style

if TYPE_CHECKING:
    from rsjax.calibration import Calibration

_POINTS = 400
_TICKS = (0.02, 0.05, 0.1, 0.2, 0.5, 0.7, 1, 1.5, 2, 5, 10, 20)


def leverage(
    source: "Leverage | Model | Calibration", times: Numbers = None, *, ax: Axes | None = None
) -> Axes:
    """L against time, or for local leverage a map over the price and time.

    With `times`, local leverage is drawn as a line against the price at each of them.

    >>> skew = rs.Leverage([0.5, 1], [[1.5, 1, 0.8], [1.2, 1, 0.9]], spots=[80, 100, 120])
    >>> len(rs.plot.leverage(skew, [0.25, 1]).lines)
    2
    """
    function = getattr(getattr(source, "model", source), "leverage", source)
    if not isinstance(function, Leverage):
        given = "one without" if function is None else f"a {type(source).__name__}"
        raise ValueError(f"source must be a Leverage, or a model or a fit with one, got {given}")
    ends = np.asarray(function.times)
    edges = np.append(ends[0] / 2, ends)
    if function.spots is None:
        if times is not None:
            raise ValueError("times applies only to local leverage, and this is in time alone")
        ax = style.axes(ax, "time", "leverage")
        ax.stairs(np.asarray(function.values), edges, baseline=None, color=style.COLOURS[0])
        ax.set(xscale="log", ylim=(0, None))
        style.in_tenors(ax.xaxis, edges)
        return ax
    lowest, highest = np.quantile(np.asarray(function.spots), [0.04, 0.98])
    spots = np.linspace(lowest, highest, _POINTS)
    if times is not None:
        chosen, ax = sources.positive("times", times), style.axes(ax, "price", "leverage")
        lines = np.asarray(function(chosen[:, None], spots))
        colours = style.line_colours(ax, len(chosen))
        for time, line, colour in zip(chosen, lines, colours, strict=True):
            ax.plot(spots, line, color=colour, label=style.tenor(time))
        ax.set_ylim(bottom=0)
        style.legend(ax)
        return ax
    ax = style.axes(ax, "price", "time", grid=False)
    values = np.asarray(function(ends[:, None], spots))
    most = max(np.exp(np.quantile(np.abs(np.log(values)), 0.98)), 1.5)
    look: Any = {"cmap": "RdBu_r", "norm": LogNorm(1 / most, most), "rasterized": True}
    cells = ax.pcolormesh(np.linspace(spots[0], spots[-1], _POINTS + 1), edges, values, **look)
    ax.set_yscale("log")
    style.in_tenors(ax.yaxis, edges)
    scale: Any = {"ticks": FixedLocator(_TICKS), "format": "%g", "extend": "both"}
    bar = ax.figure.colorbar(cells, ax=ax, label="leverage", **scale)
    bar.ax.yaxis.set_minor_locator(NullLocator())
    return ax
