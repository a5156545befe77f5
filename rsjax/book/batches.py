"""A book's trades in a few calls of the methods, so that no trade needs a program of its own.

Trades of one structure make a batch, in a standard width. A method may then merge its batches, to
price them on one set of paths or from one solution. Trades that come from no table, but from one
contract's arrays or the command's options, stay together as they were given.
"""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsjax._core.checks import number, show
from rsjax.book.faults import Faults
from rsjax.book.legs import Leg, legs_of, methods_of
from rsjax.book.positions import Book, grouped
from rsjax.book.trades import DECLARED, Trade, contract_of
from rsjax.book.underlyings import require_one
from rsjax.contracts import Contract
from rsjax.execution import batching
from rsjax.execution.padding import padded
from rsjax.methods import Method
from rsjax.models import Model
from rsjax.pricing.prices import set_up
from rsjax.transform.escrow import depends_on_maturity, is_escrowed

# They are few, so that tomorrow's book finds today's programs in the cache.
_WIDTHS: tuple[int, ...] = (1, 8, 64, 512)
# In one table of options.
_MOST_MATURITIES = 1024


class Job(NamedTuple):
    """One call of a method. Along their last axis, some of its prices are legs of trades."""

    contract: Contract
    spot: Any
    method: Method
    places: np.ndarray
    rows: np.ndarray
    signs: np.ndarray
    """For each of the `places`: the trade's position in the book, and how the leg counts in it."""

    @property
    def size(self) -> int:
        """How many prices it has, on each step of any ladder of spots."""
        shape = np.broadcast_shapes(self.contract.shape, np.shape(self.spot))
        return math.prod(shape[np.ndim(self.spot) > 1 :])

    def quantity(self, quantities: Sequence[float]) -> np.ndarray:
        """Of each of its prices, given the book's. It is 0 on the padding."""
        held = np.zeros(self.size)
        held[self.places] = self.signs * np.asarray(quantities)[self.rows]
        return held


def plan(
    model: Model,
    book: Book,
    spot: float | None = None,
    method: Method | str | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    as_given: bool = True,
) -> list[Job]:
    """The book's batches, or a ValueError that lists the rows which cannot be priced.

    Unless `as_given`, trades from no table are batched like the rest.
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    require_one([trade.underlying for trade in book.trades], book.source)
    faults, trades = Faults(book.source), at_spot(book, spot)
    methods = methods_of(model, trades, method, settings or book.settings, faults)
    jobs = []
    with warnings.catch_warnings(action="ignore"):  # Choosing the methods has given them.
        legs = legs_of(model, trades, methods)
        for batch in _batches(model, legs, as_given and not book.source):
            rows = [leg.trade.row for leg in batch.legs]
            if job := faults.attempt(rows, lambda some, batch=batch: batch.job(model, some)):  # type: ignore[misc]
                jobs.append(job)
    faults.refuse()
    return jobs


def merged(model: Model, jobs: Sequence[Job]) -> list[Job]:
    """Fewer jobs for the same prices, where a method can merge those that have the same spots."""

    def key(index: int) -> Hashable:
        contract, spot, method, *_ = jobs[index]
        if method.batching.merge is None or np.shape(spot)[-1:] not in ((), (1,)):
            return index
        spot = np.asarray(spot)
        return (
            id(method),
            spot.shape,
            spot.tobytes(),
            *np.unique(_escrowed(model, contract.maturity)),
        )

    found = []
    for indices in grouped(range(len(jobs)), key):
        alike = dict(enumerate(jobs[index] for index in indices))
        _, spot, method, *_ = alike[0]
        if key(indices[0]) != indices[0] and (merge := method.batching.merge):
            for members, contract, places in merge(
                method, model, [x.contract for x in alike.values()]
            ):
                parts = [alike.pop(member) for member in members]
                starts = np.cumsum([0, *(part.size for part in parts)])
                real = np.concatenate([x.places + y for x, y in zip(parts, starts, strict=False)])
                rows, signs = (np.concatenate(x) for x in list(zip(*parts, strict=True))[-2:])
                found.append(Job(contract, spot, method, places[real], rows, signs))
        found += alike.values()
    return found


def at_spot(book: Book, spot: float | None) -> Sequence[Trade]:
    """The trades, with `spot` overruling their own."""
    if spot is None:
        return book.trades
    if (level := number("spot", spot, above=0)).ndim:
        raise ValueError(f"a book takes one spot, got {show(spot)}")
    plain = float(level)
    return [replace(trade, spot=plain) for trade in book.trades]


class _Batch(NamedTuple):
    legs: list[Leg]
    width: int
    single: set[str]
    """The terms on which they all agree. Methods do less work where they can see that."""
    has_rows_of_dates: bool = False

    def job(self, model: Model, some: slice) -> Job:
        legs = self.legs[some]
        trades = [leg.trade for leg in legs + legs[-1:] * (self.width - len(legs))]
        spots = [trade.spot or 1.0 for trade in trades]
        spot = number("spot", spots[0] if "spot" in self.single else spots)
        contract = (
            _with_rows_of_dates(trades)
            if self.has_rows_of_dates
            else contract_of(trades, self.single)
        )
        method, checked, start = set_up(model, contract, spot, legs[0].method)
        method.prepare(checked, contract, start)
        rows, signs = np.array([(leg.row, leg.sign) for leg in legs]).T
        return Job(contract, spot, method, np.arange(len(legs)), rows, signs)


def _batches(model: Model, legs: list[Leg], as_given: bool) -> Iterator[_Batch]:
    for alike in _grouped(legs, lambda leg: (leg.trade.contract, id(leg.method))):
        trades, how = [leg.trade for leg in alike], alike[0].method.batching
        times = [name for name, x in DECLARED[trades[0].contract].items() if x.form == "time"]
        single = _shared(trades, ["kind", *times] if as_given or not how.mixes_dates else [])
        if as_given:
            sharing = _grouped(alike, lambda leg: leg.trade.structure)
            yield from (_Batch(x, max(map(len, sharing)), single) for x in sharing)
            continue
        if isinstance(contract_of(trades[:1]), how.in_rows):
            yield from (_Batch(x, len(x), single) for x in _tables(alike))
            continue
        if how.mixes_dates:
            sharing = _grouped(alike, lambda leg: _without_dates(model, leg.trade))
        else:
            single |= {*times}
            sharing = _grouped(alike, lambda x: (x.trade.structure, *map(x.trade.terms.get, times)))  # noqa: B023
        width = _width(list(map(len, sharing)), batching.width(how.overhead, max(how.overhead, 64)))
        for some in sharing:
            has_rows = how.mixes_dates and bool(some[0].trade.terms.get("dates"))
            for start in range(0, len(some), width):
                yield _Batch(some[start : start + width], width, single, has_rows)


def _grouped(legs: list[Leg], key: Any) -> list[list[Leg]]:
    return [[legs[i] for i in some] for some in grouped(range(len(legs)), lambda i: key(legs[i]))]


def _tables(legs: list[Leg]) -> Iterator[list[Leg]]:
    """Options whatever their maturities, in tables of equal height."""
    for alike in _grouped(legs, lambda leg: leg.trade.structure):
        rows = _grouped(alike, lambda leg: leg.trade.terms["maturity"])
        count = -(-len(rows) // _MOST_MATURITIES)
        yield from ([leg for row in rows[start::count] for leg in row] for start in range(count))


def _without_dates(model: Model, trade: Trade) -> Hashable:
    """What trades must share to be one contract, if each may have its own dates."""
    dates, terms = trade.terms.get("dates"), trade.terms
    if dates:  # About as many dates are about as much work.
        terms = {**terms, "dates": padded(dates if isinstance(dates, int) else len(dates))}
    return replace(trade, terms=terms).structure, int(_escrowed(model, terms["maturity"]))


def _with_rows_of_dates(trades: Sequence[Trade]) -> Contract:
    """One contract, in which each has its own dates. A short row repeats its last."""

    def listed(dates: Any, maturity: float) -> Any:
        return maturity * (np.arange(1, dates + 1) / dates) if isinstance(dates, int) else dates

    rows = [listed(trade.terms["dates"], trade.terms["maturity"]) for trade in trades]
    index = np.arange(padded(max(map(len, rows))))
    dates = number("dates", [np.take(row, index, mode="clip") for row in rows])
    return contract_of([replace(x, terms={**x.terms, "dates": 1}) for x in trades])._with(
        dates=dates
    )


def _escrowed(model: Model, maturity: Any) -> np.ndarray:
    """A count of cash dividends, on which contracts must agree to see one process."""
    if model.cash_dividends is None or not depends_on_maturity(model):
        return np.zeros((), int)
    return is_escrowed(model.cash_dividends, maturity).sum(axis=-1)


def _shared(trades: Sequence[Trade], terms: list[str]) -> set[str]:
    """Of the spot and these terms, those that all have the same."""
    values = {name: {trade.terms.get(name) for trade in trades} for name in terms}
    values["spot"] = {trade.spot for trade in trades}
    return {name for name, distinct in values.items() if len(distinct) == 1}


def _width(sizes: list[int], overhead: float) -> int:
    """The width that wastes least."""
    widths = [width for width in _WIDTHS if 8 * width >= overhead]
    return min(widths, key=lambda width: (overhead + width) * sum(-(-n // width) for n in sizes))
