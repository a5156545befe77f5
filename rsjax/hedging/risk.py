"""All that the risk page tells of a book under a fit."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import Numbers, show
from rsjax._core.display import aligned, column_text
from rsjax._core.plain_data import plain_data
from rsjax._core.progress import Progress
from rsjax.book import scenarios as ladders
from rsjax.book.batches import at_spot
from rsjax.book.figures import Figures
from rsjax.book.jacobian import Positions, exposures, positions_of, response_of
from rsjax.book.positions import Book
from rsjax.book.quote_risk import market_moves, through_fit, vega_buckets, vegas
from rsjax.book.read import as_book
from rsjax.book.scenarios import State
from rsjax.book.valuation import price_book
from rsjax.calibration import Calibration
from rsjax.contracts import Contract
from rsjax.execution import threads
from rsjax.greeks.table import GREEKS
from rsjax.hedging.exposure import shock_moves, total_exposure
from rsjax.hedging.hedge import Hedge, checked_count, with_listed_options
from rsjax.market.dynamics import Dynamics, Moves
from rsjax.methods import Method
from rsjax.pricing.sensitivities import Names
from rsjax.tables.files import Source

HORIZONS = (7 / 365, 1 / 12)
# Beside each of these Greeks stand its counterparts through the fit.
_BY_QUOTES = {"delta": ("sticky_strike_delta", "hedge_delta"), "vega": ("quote_vega",)}
_THROUGH_FIT = sum(_BY_QUOTES.values(), ())
_STAGES = ("Pricing", "Scenarios", "Risk to the quotes")


@dataclass(frozen=True, repr=False, eq=False)
class BookRisk:
    """What `book_risk` finds. `write_report` makes a page of it.

    Attributes:
        trades: the rows of `price_book`, with each position's `sticky_strike_delta`,
            `hedge_delta` and `quote_vega`, and their errors.
        hedge: the result of `hedge`, or None if some trade has no derivatives.
        quotes: the result of `quote_risk`.
        scenarios: rows as from `scenarios`: every move of the spot, with one other move at a time.
        warnings: every warning about these figures, as a sentence.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> list(rs.book_risk(fit, rs.European(100, 1.0)).table().index[:3])
    ['value', 'delta', 'sticky_strike_delta']
    """

    fit: Calibration
    book: Book
    trades: pd.DataFrame
    quotes: pd.DataFrame
    scenarios: pd.DataFrame
    warnings: tuple[str, ...]
    hedge: Hedge | None = None

    def table(self) -> pd.DataFrame:
        """The book's totals, per unit of each move, with errors that allow for shared paths."""
        return _totals(self.trades.attrs["total"])

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `rsjax risk --json` prints it."""
        frames = {
            "trades": self.trades,
            "vega": vega_buckets(self.quotes).reset_index(),
            "scenarios": self.scenarios,
        }
        rows = {name: frame.to_dict("records") for name, frame in frames.items()}
        totals = self.table().to_dict("index")
        told = {"warnings": self.warnings, "fit_warnings": self.fit.warnings}
        hedge = self.hedge and self.hedge.to_dict()
        return plain_data({"totals": totals, **rows, "hedge": hedge, **told})

    def __repr__(self) -> str:
        return "\n".join(lines_of(self.table()))


def _totals(total: Mapping[str, float]) -> pd.DataFrame:
    order = "value", *(x for greek in GREEKS for x in (greek, *_BY_QUOTES.get(greek, ())))
    names = [name for name in order if name in total]
    errors = [total["error" if name == "value" else f"{name}_error"] for name in names]
    return pd.DataFrame({"total": [total[name] for name in names], "error": errors}, names)


def lines_of(totals: pd.DataFrame) -> list[str]:
    """A heading and a line for each of the totals, in widths that suit any that may follow."""
    names = [" " * max(map(len, _THROUGH_FIT)), *totals.index]
    values = [column_text(str(name), [x])[0] for name, x in totals["total"].items()]
    errors = column_text("error", totals["error"])
    return aligned((names, ["total".rjust(14), *values], ["error".rjust(8), *errors]), left=[True])


def book_risk(
    fit: Calibration,
    book: Book | Contract | Source,
    method: Method | str | None = None,
    *,
    spot_moves: Numbers = ladders.SPOT_MOVES,
    vol_moves: Numbers = ladders.VOL_MOVES,
    horizons: Numbers = HORIZONS,
    only: Names = None,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    on_totals: Callable[[pd.DataFrame], None] | None = None,
    underlying: str | None = None,
    dynamics: Dynamics | None = None,
    count: int = 3,
) -> BookRisk:
    """What `rsjax risk` reports: a book's value, Greeks, hedge, risk to the quotes, and scenarios.

    It is priced at the fit's spot. `on_totals` is given the rows of `BookRisk.table` as soon as
    they are known. The other arguments are as for `scenarios`, `price_book` and `hedge`.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> risk = rs.book_risk(fit, rs.European(100, 1.0))
    >>> round(risk.table().loc["quote_vega", "total"])
    39
    """
    if not isinstance(fit, Calibration):
        raise ValueError(f"fit must be the result of calibrate or load_fit, got {show(fit)}")
    count, daily = checked_count(count), Moves.of(fit.chain, dynamics)
    shares, shifts, times = ladders.checked_moves(spot_moves, vol_moves, horizons)
    with warnings.catch_warnings(action="ignore"):  # Pricing it warns again, for the page.
        given, model, spot = as_book(book, fit.chain, underlying), fit.model, fit.chain.spot
    book = replace(given, trades=at_spot(given, spot), settings=settings or given.settings)
    today = State(ladders.todays_regime(model), 0.0, 0.0)
    states = [
        today,
        *(today._replace(vol_move=move) for move in shifts),
        *(today._replace(horizon=time) for time in times),
        *(today._replace(regime=regime) for regime in range(model.regimes)),
    ]

    def stage(index: int) -> Progress:
        def report(_: str, share: float) -> None:
            if progress is not None:
                progress(_STAGES[index], (index + share) / len(_STAGES))

        report("", 0)
        return report

    tell = on_totals or (lambda _: None)

    def respond() -> None:
        market_moves(response_of(fit), daily)
        shock_moves(fit, daily)

    with warnings.catch_warnings(record=True, action="always") as caught:
        _warn_of_other_spots(given, spot)
        trades = price_book(model, book, None, method, only=only, progress=stage(0))
        tell(_totals(trades.attrs["total"]))
        moves = list(dict.fromkeys(states)), sorted({*shares})
        # The fit's response takes one core, and warns of nothing.
        with threads.precompile(respond if threads.share_programs() else None):
            table = ladders.profits(fit, book, method, *moves, is_rough=True, progress=stage(1))
        report, response = partial(stage(2), ""), response_of(fit)
        positions = positions_of(fit, book, method)
        found = exposures(response, positions, market_moves(response, daily), report, gradient=True)
        _add_columns(trades, through_fit(fit, positions, found))
        tell(_totals(trades.attrs["total"]).loc[list(_THROUGH_FIT)])
        quotes = vegas(fit, positions, found)
        tickets = _hedge(fit, book, trades, positions, found, daily, count)
    told = {str(warning.message): warning.category for warning in caught or ()}
    for text, category in told.items():
        warnings.warn(text, category, stacklevel=2)
    own = (text for text, category in told.items() if issubclass(category, UserWarning))
    shown = tuple(text for text in own if "compilation cache" not in text)
    return BookRisk(fit, book, trades, quotes, table, shown, tickets)


def _hedge(
    fit: Calibration,
    book: Book,
    trades: pd.DataFrame,
    positions: Positions,
    found: list[Any],
    moves: Moves,
    count: int,
) -> Hedge | None:
    """From the derivatives that the page has already."""
    units = trades["quantity"].replace(0, 1)
    greeks = {name: trades[name] / units for name in (*GREEKS, "hedge_delta") if name in trades}
    held = total_exposure(fit, book, positions, found, greeks, moves)
    if not all(np.isfinite(x).all() for x in held):
        return None
    return with_listed_options(fit, held, moves, count, [x.terms["maturity"] for x in book.trades])


def _add_columns(trades: pd.DataFrame, by_quotes: Figures) -> None:
    for name in _THROUGH_FIT:
        trades[name] = trades["quantity"] * by_quotes.found[name] + 0.0
        trades[f"{name}_error"] = trades["quantity"].abs() * by_quotes.error[name]
        total = by_quotes.total(name)
        trades.attrs["total"] |= {name: float(total.value), f"{name}_error": float(total.error)}


def _warn_of_other_spots(book: Book, spot: float) -> None:
    own = [trade.spot for trade in book.trades if trade.spot is not None and trade.needs_spot]
    if others := [level for level in own if not np.isclose(level, spot, rtol=1e-4)]:
        warnings.warn(
            f"{book.source} gives {len(others):,} of its trades another spot, such as "
            f"{others[0]:g}, but all are priced at the fit's, {spot:g}",
            stacklevel=2,
        )
