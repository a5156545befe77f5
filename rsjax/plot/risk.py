"""The heat map of risk to the market's quotes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rsjax.book.quote_risk import vega_buckets
from rsjax.calibration.search.objective import POINTS
from rsjax.plot import style

# With more expiries than this, the cells are too low to hold their figures.
_MOST_WRITTEN = 16


def quote_risk(risk: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A map of the result of `rs.quote_risk`, by expiry and delta, for one point of volatility.

    Blue gains when those quotes rise, red loses, and grey has no quotes.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> ax = rs.plot.quote_risk(rs.quote_risk(fit, rs.European(100, 1.0)))
    """
    table = vega_buckets(risk).iloc[:-1, :-1] / POINTS
    values = table.to_numpy()
    limit = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    ax = style.axes(ax, "delta (P for puts, C for calls)", "", grid=False)
    ax.set_facecolor("#dfe2e6")
    cells = ax.imshow(values, "RdBu", aspect="auto", interpolation="none", clim=(-limit, limit))
    ax.set_xticks(range(table.shape[1]), table.columns)
    named = range(0, len(table), len(table) // (_MOST_WRITTEN + 1) + 1)
    ax.set_yticks(named, [style.as_text(table.index[row]) for row in named])
    if len(table) <= _MOST_WRITTEN:
        digits = int(np.clip(2 - np.floor(np.log10(limit)), 0, 6))
        for row, column in np.argwhere(np.isfinite(values)).tolist():
            value = values[row, column]
            ink = "white" if abs(value) > 0.6 * limit else style.INK
            text = f"{value:z,.{digits}f}"
            ax.text(column, row, text, color=ink, ha="center", va="center", fontsize="x-small")
    ax.figure.colorbar(cells, ax=ax, label="vega, for one point", fraction=0.05, pad=0.03)
    return ax
