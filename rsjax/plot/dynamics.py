"""What happens over time: paths, regimes and the exercise boundary."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from rsjax._core.checks import Numbers, choice, number, whole
from rsjax.models import Model
from rsjax.plot import sources, style

if TYPE_CHECKING:
    from rsjax.calibration import PanelFit
    from rsjax.estimation import ReturnsFit

_FIELDS = ("spot", "variance", "rate", "intensity", "discount")


def paths(
    simulation: Any,
    times: Numbers,
    *,
    field: str = "spot",
    count: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """The first `count` paths that `simulate` gave for `times`, coloured by regime.

    `field` is "spot", "variance", "rate", "intensity" or "discount".

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> times = np.linspace(0.02, 1, 50)
    >>> ax = rs.plot.paths(rs.simulate(model, 100.0, times, paths=10, seed=0), times)
    """
    field, count = choice("field", field, _FIELDS), whole("count", count, at_least=1)
    if not hasattr(simulation, "regime") or not hasattr(simulation, field):
        raise ValueError(f"simulation must come from `simulate`, got a {type(simulation).__name__}")
    values = np.asarray(getattr(simulation, field))[:count]
    regime = np.asarray(simulation.regime)[:count].astype(int)
    when = np.asarray(number("times", times))
    if when.shape != values.shape[1:] or when.size < 2:
        raise ValueError(
            f"times must be the simulation's own, two or more: it has {values.shape[1]}, "
            f"and times has {when.size}"
        )
    ax = style.axes(ax, "years", field)
    _coloured_lines(ax, when, values, regime)
    return ax


def _coloured_lines(ax: Axes, x: np.ndarray, lines: np.ndarray, regime: np.ndarray) -> None:
    """Each step takes the colour of the regime that it ends in."""
    runs, colours = [], []
    for y, states in zip(lines, regime, strict=True):
        starts = [1, *(np.flatnonzero(np.diff(states[1:])) + 2)]
        for start, end in zip(starts, [*starts[1:], len(x)], strict=True):
            runs.append(np.column_stack([x[start - 1 : end], y[start - 1 : end]]))
            colours.append(style.regime_colour(states[start]))
    ax.add_collection(LineCollection(runs, colors=colours, linewidths=0.9))
    ax.autoscale_view()
    if regime.max() > 0:
        style.legend_above(ax, range(regime.max() + 1))


def regimes(
    source: "Model | ReturnsFit | PanelFit | pd.DataFrame",
    *,
    horizon: float | None = None,
    show: str = "probabilities",
    ax: Axes | None = None,
) -> Axes:
    """The probability of each regime over time, stacked with the most turbulent at the bottom.

    A model gives its forecast over `horizon` years, by default until it has nearly settled. A fit
    to returns gives its smoothed probabilities, or with `show="prices"` the price, coloured by the
    likeliest regime. A `PanelFit` gives those of its dates. A DataFrame, such as a fit's
    `filtered`, has a column for each regime.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> ax = rs.plot.regimes(model, horizon=2)
    """
    show = choice("show", show, ("probabilities", "prices"))
    if show == "prices" and not hasattr(source, "prices"):
        raise ValueError("show='prices' applies only to a result of `fit_returns`")
    if isinstance(source, Model):
        chances = _forecast(source, horizon)
    elif horizon is not None:
        raise ValueError("horizon applies only to a Model")
    elif not isinstance(chances := _history(source), pd.DataFrame):
        kind = type(source).__name__
        raise ValueError(
            f"source must be a Model, a ReturnsFit, a PanelFit or a DataFrame, got a {kind}"
        )
    dated = isinstance(chances.index, pd.DatetimeIndex)
    x = dates.date2num(chances.index) if dated else chances.index.to_numpy(dtype=float)
    xlabel = "" if dated else style.as_text(chances.index.name or "period")
    if show == "prices":
        ax = style.axes(ax, xlabel, "price")
        likeliest = chances.to_numpy().argmax(axis=1)
        _coloured_lines(ax, x, np.asarray(source.prices)[None], likeliest[None])  # type: ignore[union-attr]
    else:
        ax = style.axes(ax, xlabel, "probability", grid=False)
        _stack(ax, x, chances)
    ax.set_xlim(x[0], x[-1])
    if dated:
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return ax


def _stack(ax: Axes, x: np.ndarray, chances: pd.DataFrame) -> None:
    count = chances.shape[1]
    colours = [style.regime_colour(i) for i in reversed(range(count))]
    layers = ax.stackplot(x, chances.to_numpy().T[::-1], colors=colours, linewidth=0, alpha=0.85)
    layers[-1].set_alpha(0.3)  # The calmest regime is the background.
    ax.set_ylim(0, 1)
    style.in_percent(ax.yaxis)
    style.legend_above(ax, chances.columns)


def _history(source: Any) -> Any:
    return (
        source.probabilities if hasattr(source, "states") else getattr(source, "smoothed", source)
    )


def _forecast(model: Model, horizon: float | None, steps: int = 200) -> pd.DataFrame:
    """p exp(Q t), on the host: it isn't worth a compilation."""
    from scipy.linalg import expm

    rates = np.array(model.generator, dtype=float)
    np.fill_diagonal(rates, 0)
    generator = rates - np.diag(rates.sum(axis=1))
    if horizon is None:
        decays = -np.linalg.eigvals(generator).real
        horizon = min(4 / decays[decays > 1e-9].min(initial=np.inf), 30) or 1.0
    times = np.linspace(0, sources.positive("horizon", horizon)[0], steps + 1)
    today = np.eye(model.regimes)[model.regime] if isinstance(model.regime, int) else model.regime
    rows = np.asarray(today) @ expm(times[:, None, None] * generator)
    return pd.DataFrame(rows, pd.Index(times, name="years from today"))


def exercise_boundary(boundary: Any, *, ax: Axes | None = None) -> Axes:
    """The result of `rsjax.exercise_boundary` for one option: a line for each regime.

    The shaded side of a line is where exercise is best.

    >>> model = rs.Model(rs.BlackScholes(0.2), rate=0.05)
    >>> ax = rs.plot.exercise_boundary(rs.exercise_boundary(model, rs.American(100, 1.0, "put")))
    """
    if not all(hasattr(boundary, name) for name in ("times", "lower", "upper")):
        kind = type(boundary).__name__
        raise ValueError(f"boundary must come from `rsjax.exercise_boundary`, got a {kind}")
    times = np.asarray(boundary.times)
    if np.prod(times.shape[:-1]) != 1:
        raise ValueError(f"boundary must be that of one option, got the shape {times.shape[:-1]}")
    count = np.shape(boundary.lower)[-1]
    lower, upper = (np.reshape(x, (-1, count)).T for x in (boundary.lower, boundary.upper))
    times = times.ravel()
    ax = style.axes(ax, "years from today", "spot")
    for regime in range(count):
        look: Any = {"color": style.regime_colour(regime), "marker": "o" * (len(times) < 25)}
        for edge in (lower[regime], upper[regime]):
            if (real := (edge > 0) & np.isfinite(edge)).any():
                ax.plot(times, np.where(real, edge, np.nan), markersize=3.5, **look)
    if not ax.lines:
        ax.text(0.5, 0.5, "early exercise is never best", ha="center", transform=ax.transAxes)
        return ax
    view = ax.set_ylim(ax.get_ylim())
    for regime in range(count):
        edges = np.clip(lower[regime], *view), np.clip(upper[regime], *view)
        ax.fill_between(times, *edges, color=style.regime_colour(regime), alpha=0.1, linewidth=0)
    if count > 1:
        style.legend_above(ax, range(count))
    return ax
