"""Risk to the market's quotes: the derivatives of a value, through the calibration."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import AccuracyWarning
from rsjax.book import jacobian
from rsjax.calibration import Calibration
from rsjax.calibration.results.response import Response
from rsjax.calibration.search.surface import call_delta
from rsjax.methods import Method

# An error below this share of the trades' gross value, or of the vegas' gross sum, goes untold.
_OF_VALUE, _OF_VEGA, _ON_SADDLE = 0.01, 0.25, 0.05


def quote_risk(
    fit: Calibration,
    trades: Any,
    method: Method | str | None = None,
    *,
    underlying: str | None = None,
) -> pd.DataFrame:
    """The derivative of the trades' total value by each quote's volatility, through the fit.

    It is what moving that one quote and calibrating again would give, with the same weights, loss,
    bounds, penalty and leverage.

    Args:
        fit: the result of `calibrate` or `load_fit`.
        trades: a contract, whose prices are summed if it has several, or a book as `price_book`
            takes it. All are valued at the fit's spot.
        method: for the trades' prices. By default the best that applies to each.
        underlying: picks one ticker of a book on several.

    Returns:
        `fit.quotes`, with `call_delta`, Black's forward delta of the call at that strike; `vega`,
        per unit of volatility; and `vega_error`, mostly from the pricing of the trades. Each
        warning is an `AccuracyWarning`, and a sentence in `.attrs["notes"]`.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> risk = rs.quote_risk(fit, rs.European(100, 1.0))
    >>> len(risk), round(risk["vega"].sum())
    (128, 39)
    """
    response = jacobian.response_of(fit)
    gradient, gross = np.zeros(response.at.point.size), 0.0
    # Trades by one method share its paths or its meshes, so their errors add with their signs.
    deviations: dict[Any, Any] = defaultdict(float)
    for job in jacobian.jobs_of(fit, trades, method, underlying):
        result, rows = jacobian.gradient(response, job)
        gradient += rows[0]
        deviations[type(job.method), len(rows)] += rows[1:]
        gross += float(np.abs(job.quantity[: len(job.rows)] * result.price).sum())

    vega, on_saddle = response.by_quote(gradient)
    notes = jacobian.fit_warnings(fit) + _undetermined(response, gradient, gross)
    parts = (response.by_quote(row, rough=True)[0] for rows in deviations.values() for row in rows)
    error = np.sqrt(sum((part**2 for part in parts), np.zeros_like(vega)))
    if not np.isfinite(vega).all():
        notes.append("Some trade has no finite derivative by the model, so there are no vegas.")
    elif error.sum() > _OF_VEGA * np.abs(vega).sum() > 1e-6 * gross:
        notes.append(
            f"The errors of the vegas come to {error.sum() / np.abs(vega).sum():.0%} of their "
            "size: price the trades with more paths or nodes."
        )
    if np.abs(on_saddle).sum() > _ON_SADDLE * np.abs(vega).sum() > 1e-6 * gross:
        notes.append(
            "The fit of the leverage stopped on a saddle of its cost, which leaves "
            f"{np.abs(on_saddle).sum() / np.abs(vega).sum():.0%} of the vegas' size uncertain. "
            "`vega_error` includes it."
        )
    error = np.hypot(error, on_saddle)
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    assert fit._problem is not None
    added = {"call_delta": call_delta(fit._problem.surface), "vega": vega, "vega_error": error}
    risk = pd.concat([fit.quotes, pd.DataFrame(added, index=fit.quotes.index)], axis=1)
    risk.attrs["notes"] = tuple(notes)
    return risk


def _undetermined(response: Response, gradient: np.ndarray, gross: float) -> list[str]:
    change, names = response.undetermined(gradient)
    if not change > _OF_VALUE * gross:
        return []
    return [
        f"The quotes leave a direction undetermined, mostly of {', '.join(names)}, and the value "
        f"depends on it: a fit about as good could change it by {change:.3g}. The quotes do not "
        "hedge that, and their vegas may be large and unsteady. Fix a parameter, add quotes, or "
        "calibrate with a penalty."
    ]
