"""Risk to the market's quotes: derivatives through the calibration, by quote, trade or bucket."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import AccuracyWarning, show
from rsjax.book import jacobian
from rsjax.book.figures import Figures
from rsjax.book.jacobian import Exposure, Positions
from rsjax.calibration import Calibration
from rsjax.calibration.results.response import Response
from rsjax.calibration.search.surface import call_delta
from rsjax.market.dynamics import Dynamics, Moves
from rsjax.methods import Method

# An error below this share of the trades' gross value, or of the vegas' gross sum, goes untold.
_OF_VALUE, _OF_VEGA, _ON_SADDLE = 0.01, 0.25, 0.05
_GREEKS = ("delta", "sticky_strike_delta", "quote_vega", "hedge_delta")
# From low strikes to high, each named for the option out of the money at its middle.
_BUCKETS = ("5P", "10P", "25P", "ATM", "25C", "10C", "5C")
_CALL_DELTAS = (0.925, 0.825, 0.625, 0.375, 0.175, 0.075)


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
    positions = jacobian.positions_of(fit, trades, method, underlying)
    return vegas(fit, positions, jacobian.exposures(response, positions, None, gradient=True))


def vegas(fit: Calibration, positions: Positions, found: list[Exposure]) -> pd.DataFrame:
    """`quote_risk` of these positions."""
    response, (jobs, quantities) = jacobian.response_of(fit), positions
    held = [job.quantity(quantities) for job in jobs]
    gradient, gross = np.zeros(response.at.point.size), 0.0
    # Trades by one method share its paths or its meshes, so their errors add with their signs.
    deviations: dict[Any, Any] = defaultdict(float)
    for job, quantity, (result, _, rows) in zip(jobs, held, found, strict=True):
        gradient += rows[0]
        deviations[type(job.method), len(rows)] += rows[1:]
        gross += float(np.abs(quantity * result.price)[job.places].sum())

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
        warnings.warn(note, AccuracyWarning, stacklevel=3)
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


def quote_greeks(
    fit: Calibration,
    trades: Any,
    method: Method | str | None = None,
    *,
    dynamics: Dynamics | None = None,
    underlying: str | None = None,
) -> pd.DataFrame:
    """A row for each trade, in order and for one unit, with the arguments of `quote_risk`.

    `delta` is the model's, with its parameters held. `sticky_strike_delta` holds each quote's
    volatility at its strike instead, and fits again as the spot moves. `quote_vega` raises every
    quote's volatility and fits again. `hedge_delta`, the one to hedge with, lets each volatility
    move with the spot: as `dynamics` has learnt, or else by the chain's skew, which
    `.attrs["notes"]` then says. Each, like `price`, has a column for its error.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> rs.quote_greeks(fit, rs.European(100, 1.0))["sticky_strike_delta"].round(2).to_list()
    [0.57]
    """
    response = jacobian.response_of(fit)
    positions = jacobian.positions_of(fit, trades, method, underlying)
    moves = Moves.of(fit.chain, dynamics)
    found = jacobian.exposures(response, positions, market_moves(response, moves), gradient=False)
    figures = through_fit(fit, positions, found)
    sides = {"": figures.found, "_error": figures.error}
    table = pd.DataFrame({x + end: sides[end][x] for x in ("price", *_GREEKS) for end in sides})
    table.attrs["notes"] = (moves.note,)
    return table


def market_moves(response: Response, quotes: Moves) -> np.ndarray:
    """Of (unknowns, spot): one for each Greek, and then all but the first's parts on any saddle."""
    by_spot, by_vols, by_both = map(response.move, (0, 1, quotes.of_quotes[0]), (1, 0, 1))
    points, on_saddle = np.stack([0 * by_spot, by_spot, by_vols, by_both], axis=1)
    moves = np.column_stack([points, [1, 1, 0, 1]])
    return np.vstack([moves, np.pad(on_saddle[1:], ((0, 0), (0, 1)))]) if on_saddle.any() else moves


def through_fit(fit: Calibration, positions: Positions, found: list[Exposure]) -> Figures:
    """Those of `quote_greeks`, from the exposures to the `market_moves`."""
    figures = Figures(positions.quantities)
    for job, (result, rows, _) in zip(positions.jobs, found, strict=True):
        figures.add(job, "price", result.price, result.error)
        for k, name in enumerate(_GREEKS):
            value, *deviations = rows[..., k]
            saddle = (
                [rows[0, :, k + len(_GREEKS) - 1]] if k and rows.shape[-1] > len(_GREEKS) else []
            )
            noise = np.transpose(deviations) if job.method.batching.is_sampled else None
            figures.add(job, name, value, np.linalg.norm(deviations + saddle, axis=0), noise)
    for note in jacobian.fit_warnings(fit):
        warnings.warn(note, AccuracyWarning, stacklevel=3)
    return figures


def vega_buckets(risk: pd.DataFrame) -> pd.DataFrame:
    """The vegas of `quote_risk`, summed: a row for each expiry and a column for each delta.

    Each quote goes to the nearest of the 5, 10 and 25 delta puts and calls, or the money. A bucket
    with no quote is NaN. The last row and the last column are totals.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> buckets = rs.vega_buckets(rs.quote_risk(fit, rs.European(100, 1.0)))
    >>> list(buckets), round(buckets.loc["Total", "Total"])
    (['5P', '10P', '25P', 'ATM', '25C', '10C', '5C', 'Total'], 39)
    """
    needed = {"expiry", "maturity", "call_delta", "vega"}
    if not isinstance(risk, pd.DataFrame) or not needed <= set(risk) or risk.empty:
        given = f"the columns {list(risk)}" if isinstance(risk, pd.DataFrame) else show(risk)
        raise ValueError(f"risk must be rows of the result of quote_risk, got {given}")
    maturity, first, row = np.unique(risk["maturity"], return_index=True, return_inverse=True)
    cell = row, np.digitize(risk["call_delta"], _CALL_DELTAS)
    sums, counts = np.zeros((2, maturity.size + 1, len(_BUCKETS) + 1))
    for table, values in ((sums, risk["vega"].to_numpy()), (counts, 1)):
        np.add.at(table, cell, values)
        table[-1], table[:, -1] = table.sum(axis=0), table.sum(axis=1)
        table[-1, -1] = table[:-1, -1].sum()
    labels = _labels(risk["expiry"].iloc[first].fillna("").to_list(), maturity)
    index = pd.Index([*labels, "Total"], name="expiry")
    columns = pd.Index([*_BUCKETS, "Total"], name="delta")
    return pd.DataFrame(np.where(counts > 0, sums, np.nan), index, columns)


def _labels(dates: list[str], maturity: np.ndarray) -> list[str]:
    """The dates, with the days to run where a date is missing or shared."""
    for digits in range(12):
        days = [f"{365 * years:.{digits}f}d" for years in maturity]
        labels = [
            date if date and dates.count(date) == 1 else f"{date} {length}".strip()
            for date, length in zip(dates, days, strict=True)
        ]
        if len(set(labels)) == len(labels):
            break
    return labels
