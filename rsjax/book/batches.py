"""A book's trades in batches, so that no trade needs a compiled program of its own.

The trades of a batch differ only in strikes, levels and the like, so they share a transform or a
set of paths. All batches of one contract and method are padded to one width. Trades that come from
no table, but from one contract's arrays or the command's options, stay together as they were given.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsjax._core.checks import number, show
from rsjax.book.faults import Faults
from rsjax.book.positions import Book, by_structure, grouped
from rsjax.book.trades import DECLARED, Trade, contract_of, known_name
from rsjax.book.underlyings import require_one
from rsjax.contracts import Contract
from rsjax.methods import METHODS, Method
from rsjax.methods.settings import default_method, make_methods, name_of
from rsjax.models import Model
from rsjax.pricing.prices import set_up

# They are few, so that tomorrow's book finds today's programs in the cache.
_WIDTHS: tuple[int, ...] = (1, 8, 64, 512)


class Job(NamedTuple):
    """One call of a method. The trades at `rows` of the book come first, and then padding."""

    rows: list[int]
    contract: Contract
    spot: Any
    method: Method
    quantity: np.ndarray
    """In the width of the batch, to which the prices broadcast. It is 0 on the padding."""


def plan(
    model: Model,
    book: Book,
    spot: float | None = None,
    method: Method | str | None = None,
    settings: Mapping[str, Any] | None = None,
) -> list[Job]:
    """The calls that price a book, or a ValueError that lists the rows which cannot be priced."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    require_one([trade.underlying for trade in book.trades], book.source)
    faults = Faults(book.source)
    trades = at_spot(book, spot)
    methods = _methods(model, trades, method, settings or book.settings, faults)
    jobs = []

    def add_job(rows: list[int], width: int, single: set[str]) -> None:
        def job(some: slice) -> Job:
            own, padding = rows[some], width - len(rows[some])
            batch = [trades[row] for row in own + own[-1:] * padding]
            spots = [trade.spot or 1.0 for trade in batch]
            contract = contract_of(batch, single)
            level = number("spot", spots[0] if "spot" in single else spots)
            method, checked, start = set_up(model, contract, level, methods[own[0]])
            method.prepare(checked, contract._remainder(), start)
            quantity = np.array([book.quantities[row] for row in own] + [0.0] * padding)
            return Job(own, contract, level, methods[own[0]], quantity)

        if found := faults.attempt([trades[row].row for row in rows], job):
            jobs.append(found)

    with warnings.catch_warnings(action="ignore"):  # Choosing the methods has given them.
        for alike in grouped(methods, lambda row: (trades[row].contract, id(methods[row]))):
            contract = trades[alike[0]].contract
            times = [name for name, x in DECLARED[contract].items() if x.form == "time"]
            single = _shared([trades[row] for row in alike], ["kind", *times])
            if book.source:
                sharing = _by_dates(trades, alike, times)
                width = _width([len(rows) for rows in sharing], methods[alike[0]])
                single |= {*times}
            else:
                sharing = _by_dates(trades, alike, [])
                width = max(map(len, sharing))
            for rows in sharing:
                for start in range(0, len(rows), width):
                    add_job(rows[start : start + width], width, single)
    faults.refuse()
    return jobs


def at_spot(book: Book, spot: float | None) -> Sequence[Trade]:
    """The trades, with `spot` overruling their own."""
    if spot is None:
        return book.trades
    if (level := number("spot", spot, above=0)).ndim:
        raise ValueError(f"a book takes one spot, got {show(spot)}")
    plain = float(level)
    return [replace(trade, spot=plain) for trade in book.trades]


def _methods(
    model: Model,
    trades: Sequence[Trade],
    method: Method | str | None,
    settings: Mapping[str, Any],
    faults: Faults,
) -> dict[int, Method]:
    """The method for each position in the book, but for those of a structure that has a fault."""
    if isinstance(method, str):
        method = known_name("method", method, METHODS)
    elif not isinstance(method, Method | None):
        raise ValueError(f"method must be a method such as Fourier(), or its name, got {method!r}")
    elif method is not None and settings:
        raise ValueError("give a method with its own settings, or its name and settings, not both")

    def name(group: Sequence[Trade]) -> str:
        contract = contract_of(group)
        if contract.needs_spot and any(trade.spot is None for trade in group):
            raise ValueError(f"{group[0].contract} needs --spot, or a spot in the book")
        spots = [1.0 if trade.spot is None else trade.spot for trade in group]
        contract._check_spot(number("spot", spots, above=0))
        if isinstance(method, Method):
            return name_of(method)
        return method or group[0].method or default_method(model, contract, settings)

    names: dict[int, str] = {}
    for rows in by_structure(trades):
        if found := faults.attempt_on([trades[row] for row in rows], name):
            names |= dict.fromkeys(rows, found)
    if isinstance(method, Method):
        return dict.fromkeys(sorted(names), method)
    if settings:  # A setting may be meant for the method of a bad row.
        faults.refuse()
    made = make_methods(list(dict.fromkeys(names.values())), settings)
    return {row: made[names[row]] for row in sorted(names)}


def _by_dates(trades: Sequence[Trade], rows: list[int], times: list[str]) -> list[list[int]]:
    """The rows that can share a batch."""
    return grouped(rows, lambda row: (trades[row].structure, *map(trades[row].terms.get, times)))


def _shared(trades: Sequence[Trade], terms: list[str]) -> set[str]:
    """Methods do less work where they can see that all have one spot, or one of these terms."""
    values = {name: {trade.terms.get(name) for trade in trades} for name in terms}
    values["spot"] = {trade.spot for trade in trades}
    return {name for name, distinct in values.items() if len(distinct) == 1}


def _width(sizes: list[int], method: Method) -> int:
    """The width that wastes least."""
    overhead = method.batching.overhead
    widths = [width for width in _WIDTHS if 8 * width >= overhead]
    return min(widths, key=lambda width: (overhead + width) * sum(-(-n // width) for n in sizes))
