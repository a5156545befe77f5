"""What is priced for each trade of a book, and by which method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from rsjax._core.checks import number
from rsjax.book.faults import Faults
from rsjax.book.positions import by_structure
from rsjax.book.trades import DECLARED, Trade, contract_of, known_name
from rsjax.contracts import Barrier, DoubleBarrier
from rsjax.methods import METHODS, Method, choose
from rsjax.methods.settings import default_method, make_methods, name_of
from rsjax.models import Model


class Leg(NamedTuple):
    """The trade at a `row` of the book is the sum of its legs, each with its `sign`."""

    row: int
    sign: int
    trade: Trade
    method: Method


def legs_of(model: Model, trades: Sequence[Trade], methods: Mapping[int, Method]) -> list[Leg]:
    """A knock-in is the European less the knock-out, so that it needs no program of its own."""
    legs = [Leg(row, 1, trades[row], method) for row, method in methods.items()]
    in_use = {type(method): method for method in methods.values()}
    knock_ins = [i for i, leg in enumerate(legs) if leg.trade.terms.get("knock", "").endswith("in")]
    for alike in by_structure([legs[i].trade for i in knock_ins]):
        _, _, first, method = legs[knock_ins[alike[0]]]
        option = contract_of([first])
        if not isinstance(option, Barrier | DoubleBarrier) or method.batching.is_sampled:
            continue
        if option.has_rebate or option.hit or type(method) is not type(choose(model, option, None)):
            continue
        best = choose(model, contract_of([_european(first)]), None)
        for index in (knock_ins[i] for i in alike):
            row, _, trade, _ = legs[index]
            out = replace(trade, terms={**trade.terms, "knock": option.knock.replace("in", "out")})
            legs[index] = Leg(row, -1, out, method)
            legs.append(Leg(row, 1, _european(trade), in_use.setdefault(type(best), best)))
    return legs


def _european(option: Trade) -> Trade:
    terms = {name: option.terms[name] for name in DECLARED["european"] if name in option.terms}
    return replace(option, contract="european", terms=terms, method=None)


def methods_of(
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
