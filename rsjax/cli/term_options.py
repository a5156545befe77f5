"""An option for each term that any contract declares, and the trades that they spell."""

import itertools
import math
from typing import Any

from rsjax.book import trades as spelling
from rsjax.book.trades import CONTRACTS, DECLARED, MOST_TRADES, TERMS, Trade, known_name
from rsjax.cli.arguments import Option, Values, Words
from rsjax.contracts.terms import Term

_METAVARS = {"number": "X...", "list": "X...", "time": "T...", "dates": "N|T..."}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _option(name: str, term: Term) -> Option:
    if term.form == "flag":
        return Option(flag_of(name), bool, None, term.text)
    kind: type = Values if term.form in ("number", "time", "list") else Words
    choices = f" One of {', '.join(term.choices)}." if term.form == "word" else ""
    return Option(flag_of(name), kind, _METAVARS.get(term.form, "WORD..."), term.text + choices)


CONTRACT = (
    Option("--contract", str, "NAME", f"{', '.join(CONTRACTS)}. The first by default."),
    *(_option(name, term) for name, term in TERMS.items()),
)


def combinations(spot: Values | None, contract: str = "european", **given: Any) -> list[Trade]:
    """A trade for every combination of the values, with the strike changing fastest."""
    name = known_name("--contract", contract, CONTRACTS)
    spelling.check_terms(name, given, flag_of)
    if not spot and CONTRACTS[name].needs_spot:
        raise ValueError(f"{name} needs --spot")
    choices = {term: [word] for term, word in spelling.default_words(name).items()}
    choices |= {term: _values(term, DECLARED[name][term], x) for term, x in given.items()}
    order = sorted(choices, key=lambda term: (term == "strike", term == "maturity"))
    lists: list[list[Any]] = [spot or [1.0], *(choices[term] for term in order)]
    if (count := math.prod(map(len, lists))) > MOST_TRADES:
        raise ValueError(f"these terms make {count:,} prices, past the limit of {MOST_TRADES:,}")
    return [
        Trade(name, dict(zip(order, values, strict=True)), level)
        for level, *values in itertools.product(*lists)
    ]


def _values(name: str, term: Term, given: Any) -> list[Any]:
    """The values that a term takes in turn. Dates and lists are one value."""
    if term.choices:
        return [known_name(flag_of(name), word, term.choices) for word in given]
    if term.form == "dates":
        return [spelling.read_dates(given)]
    if term.form == "list":
        return [tuple(given)]
    return [given] if term.form == "flag" else given
