"""Implied volatility: smiles, the surface, the term structure and the errors of a fit."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from rsjax._core.checks import Numbers
from rsjax.market.volatility import spread_vols
from rsjax.models import Model
from rsjax.plot import sources, style

if TYPE_CHECKING:
    from rsjax.calibration import Calibration
    from rsjax.market.chain import Chain

    Source: TypeAlias = Model | Chain | Calibration | pd.DataFrame

_DELTAS = {"1P": 0.01, "10P": 0.1, "50": 0.5, "10C": 0.9, "1C": 0.99}


def smile(
    source: "Source",
    maturity: Numbers = None,
    *,
    spot: float | None = None,
    strikes: Numbers = None,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Implied volatility against strike, at one maturity or several.

    A model gives a line at each `maturity` (a year by default), over `strikes` or a range that
    suits it, from `spot` (1 by default). A chain gives its quotes, with a bar from bid to ask, at
    the expiries nearest `maturity` (four across the chain by default); a calibration adds its line.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> ax = rs.plot.smile(model, maturity=[0.25, 1])
    """
    if isinstance(source, Model):
        maturities = sources.positive("maturity", 1.0 if maturity is None else maturity)
        level = sources.positive("spot", sources.any_spot(source) if spot is None else spot)[0]
        given = None if strikes is None else np.sort(sources.positive("strikes", strikes))
        ax = style.axes(ax, "strike / spot" if level == 1 else "strike", "implied volatility")
        colours = style.line_colours(ax, len(maturities), color)
        for time, colour in zip(maturities, colours, strict=True):
            where = sources.usual_strikes(source, time, level) if given is None else given
            name = _joined(label, style.tenor(time), len(maturities))
            ax.plot(where, sources.model_vols(source, time, where, level), color=colour, label=name)
    else:
        sources.reject_for_quotes(spot=spot, strikes=strikes)
        chosen = _nearest(sources.quotes_of(source), maturity)
        ax = style.axes(ax, "strike", "implied volatility")
        for rows, colour in zip(chosen, style.line_colours(ax, len(chosen), color), strict=True):
            name = _joined(label, style.as_text(sources.expiry_name(rows)), len(chosen))
            _quoted_smile(ax, rows, colour, name, alone=len(chosen) == 1)
    style.in_percent(ax.yaxis)
    style.legend(ax)
    return ax


def _joined(label: str | None, expiry: str, count: int) -> str:
    """A line's name in the legend. An empty `label` keeps it out."""
    if label is None:
        return expiry
    return f"{label}, {expiry}" if label and count > 1 else label


def _nearest(quotes: pd.DataFrame, maturity: Numbers) -> list[pd.DataFrame]:
    times, groups = np.unique(quotes["maturity"]), sources.expiries(quotes)
    if maturity is None:
        return [groups[i] for i in style.spread_out(len(groups), 4)]
    distance = np.abs(sources.positive("maturity", maturity)[:, None] - times)
    return [groups[i] for i in np.unique(distance.argmin(axis=1))]


def _quoted_smile(ax: Axes, rows: pd.DataFrame, colour: Any, name: str, *, alone: bool) -> None:
    strike, vol = rows["strike"].to_numpy(), rows["implied_vol"].to_numpy()
    fitted = "model_vol" in rows
    if {"bid", "ask", "kind", "discount"} <= set(rows) and rows["ask"].notna().any():
        bid, ask = (np.where(np.isnan(side), vol, side) for side in spread_vols(rows))
        look: Any = {"color": style.SPREAD} if alone else {"color": colour, "alpha": 0.3}
        # One broken line draws far faster than a line for each quote.
        bars = np.repeat(strike, 3), np.column_stack([bid, ask, np.nan * vol]).ravel()
        ax.plot(*bars, linewidth=2.5 if len(rows) < 60 else 1.5, solid_capstyle="butt", **look)
    ax.plot(
        strike,
        vol,
        "o",
        color=style.INK if alone and fitted else colour,
        markersize=float(np.clip(22 / np.sqrt(len(rows)), 1.8, 4)),
        markeredgewidth=0,
        label="" if fitted else name,
    )
    if fitted:
        marker = "_" if len(rows) == 1 else ""
        ax.plot(strike, rows["model_vol"], color=colour, linewidth=1.4, marker=marker, label=name)


def term_structure(
    source: "Source",
    maturities: Numbers = None,
    *,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The implied volatility at the forward, against maturity.

    A model is drawn at `maturities`, by default from a week to five years. Quotes are interpolated
    within each expiry that has strikes on both sides of its forward.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> ax = rs.plot.term_structure(model)
    """
    smiles = sources.smiles(source, maturities, np.geomspace(7 / 365, 5, 30), np.ones(1))
    times = np.array([rows["maturity"].iloc[0] for rows in smiles])
    market = [_at_the_forward(rows, "implied_vol") for rows in smiles if "implied_vol" in rows]
    model = [_at_the_forward(rows, "model_vol") for rows in smiles if "model_vol" in rows]
    ax = style.axes(ax, "maturity", "volatility at the forward")
    (colour,) = style.line_colours(ax, 1, color)
    if market and model:
        ax.plot(times, market, "o", color=style.INK, markersize=4, label="market", zorder=3)
        ax.plot(times, model, color=colour, label="model" if label is None else label)
    else:
        ax.plot(times, market or model, "o" if market else "-", color=colour, label=label)
    ax.set_xscale("log")
    style.in_tenors(ax.xaxis, np.concatenate([times, ax.dataLim.intervalx.clip(1e-6, times[-1])]))
    style.in_percent(ax.yaxis)
    style.legend(ax)
    return ax


def _at_the_forward(rows: pd.DataFrame, column: str) -> float:
    """One expiry's volatility there; NaN unless there are strikes on both sides of it."""
    return float(np.interp(0, np.log(rows["ratio"]), rows[column], left=np.nan, right=np.nan))


def surface(source: "Source", maturities: Numbers = None, *, ax: Axes | None = None) -> Axes:
    """Contours of implied volatility over strike / forward and maturity.

    A model is drawn at `maturities`, by default from a month to two years. A chain gives its quoted
    volatilities and a calibration its fitted ones, blank where there are no quotes.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> ax = rs.plot.surface(model)
    """
    ratios = np.linspace(0.7, 1.3, sources.POINTS)
    smiles = sources.smiles(source, maturities, np.geomspace(1 / 12, 2, 20), ratios)
    times = np.array([rows["maturity"].iloc[0] for rows in smiles])
    if not isinstance(source, Model):
        first, last = pd.concat(smiles)["ratio"].quantile([0.02, 0.98])
        ratios = np.linspace(first, last, sources.POINTS)
    column = "model_vol" if "model_vol" in smiles[0] else "implied_vol"
    vols = [np.interp(ratios, rows["ratio"], rows[column], np.nan, np.nan) for rows in smiles]
    if len(times) < 2 or np.isfinite(np.array(vols)).sum() < 2 * len(times) or not np.ptp(ratios):
        raise ValueError("a surface needs two maturities or more, each with a range of strikes")
    ax = style.axes(ax, "strike / forward", "maturity", grid=False)
    # A flat surface would otherwise be drawn as a map of its rounding errors.
    low, high = np.nanmin(vols), np.nanmax(vols)
    levels = MaxNLocator(20, steps=[1, 2, 5, 10]).tick_values(low - 0.005, high + 0.005)
    contours = ax.contourf(ratios, times, np.round(vols, 4), levels=levels, cmap="viridis")
    ax.set_yscale("log")
    style.in_tenors(ax.yaxis, times)
    scale = FuncFormatter(style.percent)
    ax.figure.colorbar(contours, ax=ax, label="implied volatility", format=scale)
    return ax


def fit(source: "Calibration | pd.DataFrame", *, ax: Axes | None = None) -> Axes:
    """A map of the errors of a calibration: a row for each expiry and a cell for each quote.

    Quotes are placed by Black's delta, so that short and long expiries line up. Red is a model
    above the market. The colours saturate at the largest 2% of the errors.

    >>> ax = rs.plot.fit(rs.calibrate(rs.synthetic_chain(), "black-scholes"))
    """
    groups = sources.expiries(sources.quotes_of(source, fitted=True))
    cells, errors = zip(*(_cells(rows, row) for row, rows in enumerate(groups)), strict=True)
    error = np.concatenate(errors)
    limit = max(float(np.nanquantile(np.abs(error), 0.98)), 0.01)
    corners: Any = np.concatenate(cells)
    tiles = PolyCollection(corners, array=error, cmap="RdBu_r", clim=(-limit, limit), linewidths=0)
    tiles.set(antialiased=False, rasterized=len(error) > 500)
    ax = style.axes(ax, "delta (P for puts, C for calls)", "", grid=False)
    ax.add_collection(tiles)
    ax.set_xticks([NormalDist().inv_cdf(share) for share in _DELTAS.values()], list(_DELTAS))
    named = range(0, len(groups), len(groups) // 17 + 1)
    ax.set_yticks(named, [style.as_text(sources.expiry_name(groups[row])) for row in named])
    span = corners[..., 0].min(), corners[..., 0].max()
    ax.set(xlim=span, ylim=(len(groups) - 0.5, -0.5), facecolor="#dfe2e6")
    label = "model less market, volatility points"
    ax.figure.colorbar(tiles, ax=ax, label=label, extend="both", fraction=0.05, pad=0.03)
    return ax


def _cells(rows: pd.DataFrame, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners and the error of each quote's cell, which reaches halfway to its neighbours."""
    vol = rows["implied_vol"].to_numpy()
    deviation = vol * np.sqrt(rows["maturity"].to_numpy())
    ratio = rows["strike"].to_numpy() / rows["forward"].to_numpy()
    place = np.clip(np.log(ratio) / deviation - deviation / 2, -8, 8)  # Minus Black's d1.
    order = np.argsort(place)
    place = place[order]
    gaps = np.minimum(np.diff(place) / 2, 0.4) if len(place) > 1 else np.array([0.1])
    left = place - np.concatenate([gaps[:1], gaps])[: len(place)]
    right = place + np.concatenate([gaps, gaps[-1:]])[: len(place)]
    x = np.stack([left, right, right, left], axis=1)
    y = np.broadcast_to(row + np.array([-0.5, -0.5, 0.5, 0.5]), x.shape)
    return np.stack([x, y], axis=2), 100 * (rows["model_vol"].to_numpy() - vol)[order]
