"""Prices, errors and Greeks for every trade of a book."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rsjax._core.checks import AccuracyWarning
from rsjax._core.progress import Progress
from rsjax.book.batches import Job, at_spot, merged, plan
from rsjax.book.faults import name_rows
from rsjax.book.figures import Figures, for_each, gathered, sensitivities
from rsjax.book.positions import Book, frame_of, grouped
from rsjax.contracts import Contract
from rsjax.greeks.errors import significance_warning
from rsjax.greeks.table import GREEKS, By
from rsjax.methods import Method
from rsjax.methods.settings import name_of
from rsjax.models import Model
from rsjax.pricing.prices import tolerance_warning
from rsjax.pricing.sensitivities import Names, named

if TYPE_CHECKING:
    import pandas as pd

    from rsjax.tables.files import Source


def price_book(
    model: Model,
    book: "Book | Contract | Source",
    spot: float | None = None,
    method: Method | str | None = None,
    *,
    greeks: bool = True,
    only: Names = None,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    underlying: str | None = None,
) -> "pd.DataFrame":
    """A row for each trade, in order, with the columns of `rsjax price --book`.

    `price` is for one unit. `value`, the Greeks and all errors are for the position, so that their
    columns add up. `.attrs["total"]` has the book's totals, whose errors allow for shared paths.
    An `AccuracyWarning` names the rows whose figures are not to be trusted.

    Args:
        book: a `Book`, what `read_book` reads, or a contract.
        spot, method: for every trade, overruling the book's columns. By default, each trade gets
            the best method that applies.
        greeks: False gives prices only, which is faster.
        only: the Greeks to work out. With "parameters", each number of the model has a column.
        settings: for the methods in use, such as `{"paths": 1e6, "grid.steps": 64}`.
        progress: called with the stage, and the share of the work that is done.
        underlying: picks one ticker of several. Without it, a book on several is refused.

    >>> import pandas as pd
    >>> book = pd.DataFrame({"kind": ["C", "P"], "strike": 100, "tenor": "1Y", "qty": [10, -10]})
    >>> rows = rs.price_book(rs.Model(rs.BlackScholes(0.2)), book, 100.0, greeks=False)
    >>> print(rows[["kind", "quantity", "price", "value"]].round(2))
       kind  quantity  price  value
    0  call      10.0   7.97  79.66
    1   put     -10.0   7.97 -79.66
    """
    from rsjax.book.read import as_book

    book = as_book(book, underlying=underlying)
    wanted, jobs = wanted_greeks(greeks, only), plan(model, book, spot, method, settings)
    figures, quantity = value(model, book, jobs, spot, wanted, progress), np.array(book.quantities)
    found = columns_of(figures)
    held = {
        # Adding zero turns -0.0 into 0.0.
        name.replace("price", "value"): x * (abs(quantity) if "error" in name else quantity) + 0.0
        for name, x in found.items()
    }
    rows = frame_of(
        {**describe(book, jobs, spot), "quantity": quantity, "price": found["price"], **held}
    )
    totals = {name: figures.total(name) for name in figures.found}
    flat = _flat({x: y.value for x, y in totals.items()}, {x: y.error for x, y in totals.items()})
    rows.attrs["total"] = {name.replace("price", "value"): float(x) for name, x in flat.items()}
    return rows


def wanted_greeks(greeks: bool, only: Names) -> dict[str, By]:
    if only is not None and not greeks:
        raise ValueError("only names the Greeks to work out, but none were asked for")
    return named(only, GREEKS if greeks else ())


def describe(book: Book, jobs: Sequence[Job], spot: float | None) -> dict[str, Sequence[Any]]:
    """The columns that say what was priced, and how."""
    spots = [trade.spot if trade.needs_spot else None for trade in at_spot(book, spot)]
    return {**book._columns(), "spot": spots, "method": _methods(book, jobs)}


def _methods(book: Book, jobs: Sequence[Job]) -> list[str]:
    """A knock-in's is that of its knock-out leg."""
    names = np.empty(len(book), object)
    for sign in (1, -1):
        for job in jobs:
            names[job.rows[job.signs == sign]] = name_of(job.method)
    return names.tolist()


def value(
    model: Model,
    book: Book,
    batches: Sequence[Job],
    spot: float | None,
    wanted: Mapping[str, By],
    progress: Progress | None,
) -> Figures:
    """The prices and the `wanted` Greeks, after any warnings about them."""
    jobs, report = (
        merged(model, batches),
        None if progress is None else partial(progress, "Pricing"),
    )
    results = for_each(lambda i: sensitivities(model, jobs[i], [*wanted.values()]), jobs, report)
    figures, methods = gathered(book.quantities, jobs, results, wanted), _methods(book, jobs)
    spots = np.array([spot or trade.spot or 1.0 for trade in book.trades], float)
    for rows in grouped(range(len(book)), lambda row: (book.trades[row].contract, methods[row])):
        _warn(book, figures, spots, np.array(rows), methods[rows[0]])
    return figures


def columns_of(figures: Figures) -> dict[str, np.ndarray]:
    """For one unit of each trade: the price, its error, the Greeks, and then their errors."""
    return {name: x + 0.0 for name, x in _flat(figures.found, figures.error).items()}


def _flat(found: Mapping[str, Any], error: Mapping[str, Any]) -> dict[str, Any]:
    errors = {f"{name}_error": x for name, x in error.items() if name != "price"}
    return {"price": found["price"], "error": error["price"], **found, **errors}


def _warn(book: Book, figures: Figures, spots: np.ndarray, rows: np.ndarray, method: str) -> None:
    """One warning for the prices of these trades, and one for their Greeks."""

    def prices(some: Any) -> str | None:
        return tolerance_warning(figures.found["price"][some], figures.error_ratio[some], method)

    def greeks(some: Any) -> str | None:
        found, error = ({x: y[some] for x, y in z.items()} for z in (figures.found, figures.error))
        message = significance_warning(found, error, spots[some])
        return message and f"by {method}, {message}"

    for warning in (prices, greeks):
        if message := warning(rows):
            if book.source:
                numbers = [book.trades[row].row or 0 for row in rows if warning(row)]
                message = f"{name_rows(book.source, numbers)}: {message}"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
