"""How a contract declares its terms, and the checks that several contracts share."""

import dataclasses
import functools
import numbers
from typing import Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from rsjax._core.checks import (
    Numbers,
    broadcast_shape,
    check_increasing,
    choice,
    is_traced,
    kind_sign,
    number,
    show,
    whole,
)
from rsjax._core.pytree import Count, Word

MOST_DATES = 100_000
# A date this near the maturity, in years, is the maturity.
SAME_DATE = 1e-9

Form = Literal["number", "time", "kind", "dates", "list", "word", "flag", "function"]


class Term(NamedTuple):
    """What the command line, books and passing time need to know of a contract's field."""

    form: Form
    """Numbers, times and kinds broadcast. Times and dates come nearer as the contract ages."""
    text: str
    required: bool
    choices: tuple[str, ...]
    unless: str = ""
    """Another term, with which this one is no longer required."""

    @property
    def broadcasts(self) -> bool:
        return self.form in ("number", "time", "kind")


def term(
    form: Form, text: str, *, required: bool = True, choices: tuple[str, ...] = (), unless: str = ""
) -> Any:
    """A field of a contract. `text` is its line of help."""
    static = form in ("word", "flag", "function")
    return eqx.field(static=static, metadata={"term": Term(form, text, required, choices, unless)})


def dates_term(*, required: bool = True, unless: str = "") -> Any:
    text = "Exercise or fixing dates: a count, or times in years."
    return term("dates", text, required=required, unless=unless)


def terms_of(kind: Any) -> dict[str, Term]:
    """The terms of a contract or of its class. A field that declares nothing is a number."""
    plain = Term("number", "", True, ())
    return {f.name: f.metadata.get("term", plain) for f in dataclasses.fields(kind) if f.init}


def as_maturity(value: Numbers) -> Array:
    return number("maturity", value, at_least=0)


def as_kind(value: Any) -> str | Array:
    # A single kind is structure, so that `vmap` over the other terms has nothing to map here.
    if isinstance(value, str):
        return Word(choice("kind", value, ("call", "put")))
    return kind_sign(value)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {show(value)}")
    return bool(value)


def as_dates(value: Numbers, maturity: Array, *, may_be_over: bool = False) -> int | Array:
    """If they `may_be_over`, an empty list says that all of them have passed."""
    if value is None:
        raise ValueError("dates must be a count of equal steps or a list of times, got None")
    if isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0:
        return Count(whole("dates (a count, or a list)", value, at_least=1, at_most=MOST_DATES))
    times = number("dates", value, at_least=0)
    if may_be_over and are_over(times):
        return times
    if times.ndim != 1 or not 0 < times.size <= MOST_DATES:
        raise ValueError(f"dates must be a list of 1 to {MOST_DATES:,} times, got {show(times)}")
    check_increasing("dates", times)
    if not is_traced(times):
        check_order("dates", np.asarray(times)[-1], "maturity", maturity)
    return times


def are_over(dates: Any) -> bool:
    return getattr(dates, "shape", None) == (0,)


@functools.singledispatch
def starts_today(dates: Any, maturity: Array) -> Array:
    """Whether today is one of the dates. A method registers any form of its own for them."""
    return maturity == 0 if isinstance(dates, int) else (dates[..., :1] == 0).any(axis=-1)


def check_order(first_name: str, first: Any, last_name: str, last: Any) -> None:
    """Of two times."""
    require(
        f"{first_name} must not be past {last_name}",
        lambda early, late: early <= late + SAME_DATE,
        **{first_name: first, last_name: last},
    )


def require(rule: str, holds: Any, **terms: Any) -> None:
    """Refuse terms that contradict each other, with the first values for which `holds` fails."""
    broadcast_shape(**terms)
    if is_traced(terms):
        return
    values = np.broadcast_arrays(*terms.values())
    if np.any(wrong := ~holds(*values)):
        first, *others = zip(terms, (x[wrong][0] for x in values), strict=True)
        rest = " and ".join(f"{name} {value:g}" for name, value in others)
        raise ValueError(f"{rule}, got {first[1]:g} with {rest}")
