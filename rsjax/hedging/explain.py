"""A book's profit between two fits, split by cause.

Each cause is added to those before it, and every trade is priced again:

    time        the days pass, under the first model and at the first spot
    unexplained the model is fitted to that state again, without the quotes that are gone
    spot        the spot moves, each quote keeps its volatility, and the model is fitted again
    volatility  each quote takes its later volatility, and the model is fitted again
    rates       the model takes the later curves and dividends
    model       the later fit takes that model's place
"""

import datetime
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import show
from rsjax._core.progress import Progress
from rsjax.book.positions import Book, frame_of
from rsjax.book.read import as_book
from rsjax.book.settlement import GIVE_PRICES, Settled, as_closes, closes_of, settle
from rsjax.book.underlyings import require_fitted
from rsjax.book.valuation import price_book
from rsjax.calibration import Calibration
from rsjax.calibration.moved_quotes import aged, followed, with_market
from rsjax.market.smiles import Smiles
from rsjax.methods import Method
from rsjax.models import Model

CAUSES = "time", "spot", "volatility", "rates", "model", "unexplained"


def explain(
    before: Calibration,
    after: Calibration,
    book: Any,
    prices: Any = None,
    *,
    method: Method | str | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    underlying: str | None = None,
) -> pd.DataFrame:
    """A row for each position, with its profit between two fits, by cause and in `total`.

    The causes are `time`, `spot`, `volatility`, `rates`, `model` and `unexplained`. `model` is what
    the later fit changed that the quotes' moves did not call for. The profit includes the `cash`
    that was paid. `write_report` makes a page of the result.

    Args:
        book: as it stood at the first fit. The other arguments are those of `price_book`.
        prices: the closes between, as `roll` takes them. On their own dates, the fits' spots serve.

    >>> monday, tuesday = rs.synthetic_chains(2)
    >>> before = rs.calibrate(monday, "black-scholes")
    >>> rows = rs.explain(before, rs.calibrate(tuesday, before), rs.European(100, 1.0))
    >>> print(rows["time"].round(2).to_list())
    [-0.01]
    """
    for name, fit in {"before": before, "after": after}.items():
        if not isinstance(fit, Calibration):
            raise ValueError(f"{name} must be the result of calibrate or load_fit, got {show(fit)}")
    start, days = _start_and_days(before, after)
    book = as_book(book, before.chain, underlying)
    require_fitted(
        book.underlyings or [before.chain.underlying], after.chain.underlying, book.source
    )
    if book.today and before.chain.date not in (None, book.today):
        raise ValueError(f"the book's times count from {book.today}, but before is of {start}")
    first, last = before.chain.spot, after.chain.spot
    still, rolled = _rolled(book, start, days, (first, last), prices)
    report = progress or (lambda stage, share: None)

    def value(model: Model, held: Settled, spot: float) -> np.ndarray:
        total = held.cash.copy()
        if held.kept:
            rows = price_book(model, held.book, spot, method, greeks=False, settings=settings)
            total[held.kept] += rows["value"].to_numpy()
        return total

    report("Pricing", 0.0)
    today = value(before.model, Settled(book, list(range(len(book))), np.zeros(len(book))), first)
    model, chain = aged(before, days, Smiles.of(after.chain))
    values = {"time": value(model, still, first)}
    vols = Smiles.of(after.chain)(*(chain.quotes[x].to_numpy() for x in ("strike", "maturity")))
    moves = {
        "unexplained": (chain, still),
        "spot": (with_market(chain, spot=last), rolled),
        "volatility": (with_market(chain, spot=last, vols=vols), rolled),
    }
    fit = before
    for count, (name, (moved, held)) in enumerate(moves.items(), 1):
        report(f"Fitting the move of the {name}" if count > 1 else "Fitting", count / 5)
        fit = followed(fit, moved)
        values[name] = value(fit.model, held, moved.spot)
    report("Pricing", 0.8)
    curves = {name: getattr(after.model, name) for name in ("curves", "cash_dividends")}
    values["rates"] = value(fit.model._with(**curves), rolled, last)
    values["model"] = final = value(after.model, rolled, last)

    steps = dict(zip(values, np.diff([today, *values.values()], axis=0) + 0.0, strict=True))
    columns = {
        "quantity": book.quantities,
        "value_before": today,
        "value_after": final - rolled.cash,
    }
    columns |= {"cash": rolled.cash, **{x: steps[x] for x in CAUSES}, "total": final - today}
    rows = frame_of({**book._columns(), **columns})
    rows.attrs["explained"] = {
        "source": book.source,
        "fits": [f"{x.name} fitted to {x.chain._headline()}" for x in (before, after)],
        "spots": (first, last),
        "days": days,
        "notes": (*book.notes, *(x for x in after.warnings if "earlier fit" in x)),
    }
    return rows


def _start_and_days(before: Calibration, after: Calibration) -> tuple[datetime.date, int]:
    first, last = before.chain.date, after.chain.date
    if first is None and last is None:
        return datetime.date.today(), 0
    if first is None or last is None:
        raise ValueError("only one of the fits has a date: read both chains with one (--date)")
    if last < first:
        raise ValueError(f"before is of {first} and after of {last}: give the earlier fit first")
    return first, (last - first).days


def _rolled(
    book: Book, start: datetime.date, days: int, spots: tuple[float, float], prices: Any
) -> tuple[Settled, Settled]:
    """The book after so many days at the first spot, and after the real closes."""
    if not days:
        return (Settled(book, list(range(len(book))), np.zeros(len(book))),) * 2
    dates = pd.date_range(start, periods=days + 1)
    real = pd.Series(spots, dates[[0, -1]])
    if prices is None:
        closes = closes_of(real, start, days)._replace(missing=GIVE_PRICES, holidays=0)
    else:
        given = as_closes(prices)
        _warn_of_other_closes(given, real)
        closes = closes_of(real.combine_first(given).rename(given.name), start, days)
    return settle(book, closes_of(pd.Series(spots[0], dates), start, days)), settle(book, closes)


def _warn_of_other_closes(given: pd.Series, spots: pd.Series) -> None:
    for date, gap in (given / spots - 1).dropna().items():
        if abs(gap) > 0.02:
            warnings.warn(
                f"the close of {date.date()} in {given.name} is {gap:+.1%} from the spot of that "
                "day's fit, which is used in its place",
                stacklevel=4,
            )
