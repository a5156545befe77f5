"""Each trade's delta and vega when the market moves and the model is fitted again."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import AccuracyWarning
from rsjax.book import jacobian
from rsjax.calibration import Calibration
from rsjax.methods import Method

_GREEKS = ("delta", "sticky_strike_delta", "quote_vega")


def quote_greeks(
    fit: Calibration,
    trades: Any,
    method: Method | str | None = None,
    *,
    underlying: str | None = None,
) -> pd.DataFrame:
    """A row for each trade, in order and for one unit, with the arguments of `quote_risk`.

    `delta` is the model's, with its parameters held. `sticky_strike_delta` holds each quote's
    volatility at its strike instead, and fits again as the spot moves. `quote_vega` raises every
    quote's volatility and fits again. Each, like `price`, has a column for its error.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> rs.quote_greeks(fit, rs.European(100, 1.0))["sticky_strike_delta"].round(2).to_list()
    [0.57]
    """
    response = jacobian.response_of(fit)
    by_spot, by_vols = response.move(0, 1), response.move(1, 0)
    points, on_saddle = np.stack([0 * by_spot, by_spot, by_vols], axis=1)
    moves = np.column_stack([points, [1, 1, 0]])
    if on_saddle.any():
        moves = np.vstack([moves, np.column_stack([on_saddle, [0, 0, 0]])])
    jobs = jacobian.jobs_of(fit, trades, method, underlying)
    table = np.zeros((sum(len(job.rows) for job in jobs), 1 + len(_GREEKS), 2))
    for job in jobs:
        result, rows = jacobian.jvp(response, job, moves)
        table[job.rows, 0] = np.transpose(result)
        own, *saddle = np.split(rows, len(moves) // len(_GREEKS), axis=-1)
        error = np.linalg.norm([*own[1:], *(part[0] for part in saddle)], axis=0)
        table[job.rows, 1:] = np.stack([own[0], error], axis=-1)
    for note in jacobian.fit_warnings(fit):
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    columns = [f"{name}{end}" for name in ("price", *_GREEKS) for end in ("", "_error")]
    return pd.DataFrame(table.reshape(len(table), len(columns)), columns=columns)
