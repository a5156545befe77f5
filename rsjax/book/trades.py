"""Contracts as a user spells them, in options or in the rows of a book.

Names, terms and defaults are all read from the classes in `rsjax.contracts`.
"""

import inspect
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsjax import contracts
from rsjax.contracts import Contract
from rsjax.contracts.terms import Term, terms_of

# In years. A longer maturity was probably meant in days.
LONGEST_USUAL_MATURITY = 50
MOST_TRADES = 100_000
TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}

# Programs rely on the order of these columns. All other terms follow them.
FIRST_TERMS = (
    "kind", "strike", "maturity", "barrier", "knock", "dates", "average", "start", "bond_maturity",
)  # fmt: skip

CLASSES: dict[str, Any] = {"european": contracts.European} | {
    re.sub("(?<=.)(?=[A-Z])", "-", name).lower(): kind
    for name, kind in inspect.getmembers(contracts, inspect.isclass)
    if issubclass(kind, Contract) and kind not in (Contract, contracts.Option)
}
DECLARED = {name: terms_of(kind) for name, kind in CLASSES.items()}
# A payoff that is a function cannot be typed in a cell.
CONTRACTS = {
    name: kind
    for name, kind in CLASSES.items()
    if all(term.form != "function" for term in DECLARED[name].values())
}


def _all_terms() -> dict[str, Term]:
    """Each term as the first contract declares it, with the choices of all."""
    found: dict[str, Term] = {}
    for contract in CONTRACTS:
        for name, term in DECLARED[contract].items():
            first = found.get(name, term)
            found[name] = first._replace(choices=tuple(dict.fromkeys(first.choices + term.choices)))
    return {name: found[name] for name in (*FIRST_TERMS, *found)}


TERMS = _all_terms()
DEFAULTS = {
    contract: {name: x.default for name, x in inspect.signature(kind.__init__).parameters.items()}
    for contract, kind in CLASSES.items()
}


@dataclass(frozen=True)
class Trade:
    """A contract with one value for each term. `row` is its number in a book's source.

    `underlying` is a ticker, or empty if the source names none.
    """

    contract: str
    terms: Mapping[str, Any]
    spot: float | None = None
    method: str | None = None
    row: int | None = field(default=None, compare=False)
    underlying: str = ""

    @property
    def needs_spot(self) -> bool:
        return CLASSES[self.contract].needs_spot

    @property
    def structure(self) -> tuple[Any, ...]:
        """Trades that agree on this can be one contract, whose other terms are arrays."""
        declared = DECLARED[self.contract]
        fixed = {(name, x) for name, x in self.terms.items() if not declared[name].broadcasts}
        return self.contract, self.method, frozenset(self.terms), frozenset(fixed)


def known_name(what: str, text: str, names: Collection[str]) -> str:
    """Which of `names` the text is, whatever its case and separators."""
    letters = re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", text).lower())
    for name in names:
        if name.replace("-", "") == letters:
            return name
    raise ValueError(f"{what} must be one of {', '.join(names)}, got {text[:40]!r}")


def check_terms(contract: str, given: Collection[str], spell: Callable[[str], str]) -> None:
    """Refuse terms that are out of place or missing. `spell` names a term as the user knows it."""
    declared = DECLARED[contract]
    for term in given:
        if term not in declared:
            takers = ", ".join(name for name in CONTRACTS if term in DECLARED[name])
            raise ValueError(f"{spell(term)} does not apply to {contract}, only to {takers}")
    known = {*given, *default_words(contract)}
    known |= {name for name, term in declared.items() if term.unless in given}
    if missing := [name for name, term in declared.items() if term.required and name not in known]:
        raise ValueError(f"{contract} needs {' and '.join(map(spell, missing))}")


def default_words(contract: str) -> dict[str, str]:
    """The defaults that a row of results shows, such as the kind."""
    return {name: word for name, word in DEFAULTS[contract].items() if isinstance(word, str)}


def read_dates(words: Sequence[str]) -> int | tuple[float, ...]:
    """A count of equal steps, written as one number without a point, or else the times."""
    if len(words) == 1 and words[0].isdecimal():
        return int(words[0])
    try:
        return tuple(float(word) for word in words)
    except ValueError:
        got = " ".join(words)[:60]
        raise ValueError(f"dates must be a count, or times in years, got {got!r}") from None


def contract_of(trades: Sequence[Trade], single: Collection[str] = ()) -> Contract:
    """What is left to price of trades of one structure. They agree on the `single` terms too."""
    return as_written(trades, single)._remainder()


def as_written(trades: Sequence[Trade], single: Collection[str] = ()) -> Contract:
    """Trades of one structure as one contract of their own class."""
    first = trades[0]
    declared = DECLARED[first.contract]
    terms = {
        name: [trade.terms[name] for trade in trades]
        if declared[name].broadcasts and name not in single
        else value
        for name, value in first.terms.items()
    }
    return CLASSES[first.contract](**terms)


def trades_of(contract: Contract) -> list[Trade]:
    """A trade for each element of a contract's arrays, in row-major order."""
    name = next(name for name, kind in CLASSES.items() if isinstance(contract, kind))
    shape, columns = contract.shape, {}
    for term, declared in DECLARED[name].items():
        value = getattr(contract, term)
        if value is None or (declared.broadcasts and isinstance(value, int)):  # As for no rebate.
            continue
        if declared.form == "kind" and not isinstance(value, str):
            value = np.where(np.asarray(value) > 0, "call", "put")
        if declared.broadcasts or declared.form == "flag":
            columns[term] = np.broadcast_to(value, shape).ravel().tolist()
        elif hasattr(value, "shape"):
            columns[term] = [tuple(value.tolist())] * math.prod(shape)
        else:  # A static count becomes the plain one.
            columns[term] = [int(value) if isinstance(value, int) else value] * math.prod(shape)
    rows = zip(*columns.values(), strict=True)
    return [Trade(name, dict(zip(columns, row, strict=True))) for row in rows]
