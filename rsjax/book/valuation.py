"""Prices, errors and Greeks for every trade of a book."""

import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rsjax._core.checks import AccuracyWarning
from rsjax._core.progress import Progress
from rsjax.book.batches import Job, at_spot, plan
from rsjax.book.faults import name_rows
from rsjax.book.positions import GREEK_ERRORS, RESULTS, Book, frame_of, grouped
from rsjax.contracts import Barrier, Contract, DoubleBarrier, European, Knock
from rsjax.execution.threads import side_by_side
from rsjax.greeks.errors import significance_warning
from rsjax.greeks.table import GREEKS
from rsjax.methods import Method, choose
from rsjax.methods.settings import name_of
from rsjax.models import Model
from rsjax.pricing.prices import judged_estimate, tolerance_warning
from rsjax.pricing.sensitivities import by_name

if TYPE_CHECKING:
    import pandas as pd

    from rsjax.tables.files import Source

# From here on, a Monte Carlo run is worth taking in pieces, to tell how far it has come.
_MANY_PATHS = 1_000_000


def price_book(
    model: Model,
    book: "Book | Contract | Source",
    spot: float | None = None,
    method: Method | str | None = None,
    *,
    greeks: bool = True,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    underlying: str | None = None,
) -> "pd.DataFrame":
    """A row for each trade, in order, with the columns of `rsjax price --book`.

    `price` is for one unit. `value`, the Greeks and all errors are for the position, so that their
    columns add up. An `AccuracyWarning` names the rows that are in warning.

    Args:
        book: a `Book`, what `read_book` reads, or a contract.
        spot, method: for every trade, overruling the book's columns. By default, each trade gets
            the best method that applies.
        greeks: False gives prices only, which is faster.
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
    jobs = plan(model, book, spot, method, settings)
    found = value(model, book, jobs, greeks=greeks, progress=progress)
    quantity = np.array(book.quantities)
    held = {
        # Adding zero turns -0.0 into 0.0.
        name.replace("price", "value"): x * (abs(quantity) if "error" in name else quantity) + 0.0
        for name, x in found.items()
    }
    return frame_of(
        {**describe(book, jobs, spot), "quantity": quantity, "price": found["price"], **held}
    )


def totals(rows: "pd.DataFrame") -> dict[str, float]:
    """Errors add up as if all went one way, since rows that share paths are not independent."""
    return {name: float(np.sum(rows[name].to_numpy())) for name in RESULTS[1:] if name in rows}


def describe(book: Book, jobs: Sequence[Job], spot: float | None) -> dict[str, Sequence[Any]]:
    """The columns that say what was priced, and how."""
    methods = {row: name_of(job.method) for job in jobs for row in job.rows}
    spots = [trade.spot if trade.needs_spot else None for trade in at_spot(book, spot)]
    return {**book._columns(), "spot": spots, "method": [methods[i] for i in range(len(book))]}


def value(
    model: Model, book: Book, jobs: Sequence[Job], *, greeks: bool, progress: Progress | None
) -> dict[str, np.ndarray]:
    """For one unit of each trade: the price, its error, and any Greeks and their errors."""
    names = ("price", "error", *RESULTS[3:]) if greeks else ("price", "error")
    columns = evaluate(model, book, jobs, greeks=greeks, progress=progress)
    for alike in grouped(range(len(jobs)), lambda i: (type(jobs[i].contract), id(jobs[i].method))):
        rows = np.concatenate([jobs[i].rows for i in alike])
        _warn(book, columns, np.sort(rows), name_of(jobs[alike[0]].method))
    return {name: columns[name] + 0.0 for name in names}


def evaluate(
    model: Model, book: Book, jobs: Sequence[Job], *, greeks: bool, progress: Progress | None = None
) -> dict[str, np.ndarray]:
    """`value` without its warnings, and with each trade's `spot` and `error_ratio`."""
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(book), np.nan))
    lock, done = threading.Lock(), 0.0

    def price(job: Job) -> None:
        counted = 0.0

        def report(part: float, whole: float) -> None:
            nonlocal done, counted
            with lock:
                done, counted = done - counted, len(job.rows) * part / whole
                done += counted
                if progress is not None:
                    progress("Pricing", done / len(book))

        is_long = len(jobs) == 1 or getattr(job.method, "paths", 0) >= _MANY_PATHS
        found = _work(model, job, report if progress and is_long else None, greeks=greeks)
        found["spot"] = job.spot
        arrays = {name: np.broadcast_to(x, job.quantity.shape) for name, x in found.items()}
        with lock:
            for name, array in arrays.items():
                columns[name][job.rows] = array[: len(job.rows)]
        report(1, 1)

    queues = grouped(range(len(jobs)), lambda index: _program(jobs[index]))
    # The longest go first, so that none is left to run alone at the end.
    queues.sort(key=lambda queue: jobs[queue[0]].method.batching.overhead)
    side_by_side(price, [[jobs[index] for index in queue] for queue in queues])
    return columns


def _program(job: Job) -> Hashable:
    """Jobs that may share a compiled program agree on this, so no thread waits for another."""
    contract = job.contract
    if not isinstance(contract, Knock):
        return type(job.method), type(contract)
    return type(job.method), Knock, contract.dates is None


def _work(
    model: Model, job: Job, progress: Callable[[int, int], None] | None, *, greeks: bool
) -> dict[str, Any]:
    if greeks and (legs := _by_parity(model, job)):
        plain, out = (_work(model, leg, None, greeks=True) for leg in legs)
        sums = {x: np.add(plain[x], out[x]) for x in plain if x.endswith("error")}
        sums["error_ratio"] = np.maximum(plain["error_ratio"], out["error_ratio"])
        gaps = {x: np.subtract(plain[x], out[x]) for x in GREEKS}
        return {"price": np.maximum(np.subtract(plain["price"], out["price"]), 0)} | gaps | sums
    given = model, job.contract, job.spot, job.method
    if greeks:
        found, error, ratio, _ = by_name(*given, only=GREEKS)
        found |= {"error": error["price"]} | {x: error[name] for name, x in GREEK_ERRORS.items()}
    else:
        result, ratio = judged_estimate(*given, progress)
        found = result._asdict()
    return found | {"error_ratio": 0.0 if ratio is None else ratio}


def _by_parity(model: Model, job: Job) -> tuple[Job, Job] | None:
    """A knock-in as the European less the knock-out, whose programs a book shares."""
    option = job.contract
    if not isinstance(option, Barrier | DoubleBarrier) or job.method.batching.is_sampled:
        return None
    is_default = type(job.method) is type(choose(model, option, None))
    if option.is_out or option.has_rebate or option.hit or not is_default:
        return None
    plain = European(option.strike, option.maturity, option.kind)
    out = option._with(knock=option.knock.replace("in", "out"))
    return job._replace(contract=plain, method=choose(model, plain, None)), job._replace(
        contract=out
    )


def _warn(book: Book, columns: Mapping[str, np.ndarray], rows: np.ndarray, method: str) -> None:
    """One warning for the prices of these trades, and one for their Greeks."""

    def prices(some: Any) -> str | None:
        return tolerance_warning(columns["price"][some], columns["error_ratio"][some], method)

    def sensitivities(some: Any) -> str | None:
        found = {x: columns[x][some] for x in ("price", *GREEKS)}
        error = {x: columns[GREEK_ERRORS[x]][some] for x in GREEKS}
        message = significance_warning(found, error, columns["spot"][some])
        return message and f"by {method}, {message}"

    for warning in (prices, sensitivities) if "delta" in columns else (prices,):
        if message := warning(rows):
            if book.source:
                numbers = [book.trades[row].row or 0 for row in rows if warning(row)]
                message = f"{name_rows(book.source, numbers)}: {message}"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
