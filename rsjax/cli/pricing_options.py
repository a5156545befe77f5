"""The options of every command that prices: the method, its settings, and cash dividends."""

import dataclasses
import datetime
from collections import defaultdict
from typing import Annotated, Any

import typer

from rsjax.book.settings import read_settings
from rsjax.book.trades import known_name
from rsjax.cli import chain_options
from rsjax.cli.terminal import note
from rsjax.methods import METHODS
from rsjax.models import CashDividends, Model
from rsjax.models.dividends import ESCROWS

Values = list[float] | None
Words = list[str] | None


def option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def switch(flag: str, text: str) -> Any:
    return typer.Option(flag, help=text)


Method = Annotated[
    str | None, option("--method", "NAME", f"{', '.join(METHODS)}. The best by default.")
]
Paths = Annotated[str | None, option("--paths", "N", "Monte Carlo paths.")]
Steps = Annotated[str | None, option("--steps", "N", "The method's time steps.")]
Seed = Annotated[str | None, option("--seed", "N", "The Monte Carlo seed.")]
Tolerance = Annotated[
    str | None, option("--tolerance", "X", "The largest error, relative to the spot.")
]
Settings = Annotated[
    Words, option("--set", "NAME=VALUE...", "Any setting of the method, such as sobol=true.")
]
Escrow = Annotated[
    str | None,
    option(
        "--escrow",
        "maturity|all",
        "Which cash dividends count: by default, as in the model, or those up to each maturity.",
    ),
]


def settings(pairs: Words, **named: str | None) -> dict[str, Any]:
    """What --set and its short forms give."""
    short = [f"{name}={text}" for name, text in named.items() if text is not None]
    return read_settings([*short, *(pairs or [])])


def iso_date(flag: str, text: object) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(text))
    except ValueError:
        raise ValueError(f"{flag} must be a date written as YYYY-MM-DD, got {text!r}") from None


def with_cash_dividends(
    model: Model, pairs: Words, today: datetime.date | None, escrow: str | None = None
) -> tuple[Model, bool]:
    """The model with --cash-dividend and --escrow, and whether a dividend is given by its date."""
    own = model.cash_dividends
    rule = {} if own is None else {"escrow": own.escrow}
    if escrow is not None:
        rule = {"escrow": known_name("--escrow", escrow, ESCROWS)}
    if (given := chain_options.cash_dividends(pairs)) is None:
        if own is not None:
            return dataclasses.replace(model, cash_dividends=own._with(**rule)), False
        if escrow is not None:
            raise ValueError("--escrow applies only to cash dividends, and the model has none")
        return model, False
    from rsjax.market.dividends import schedule_of

    def ex_date(text: object) -> Any:
        day = iso_date("an ex-date in --cash-dividend", text)
        if today is None:
            raise ValueError("--cash-dividend has an ex-date, so give today's with --date")
        return day

    schedule: Any = schedule_of(given, ex_date)
    amounts: dict[float, float] = defaultdict(float)
    for when, amount in schedule:
        years = when if isinstance(when, float) else (when - today).days / 365
        if years > 0:
            amounts[years] += amount
        else:
            note(f"the dividend of {when} has gone ex, and is taken to be out of the spot")
    if own is not None:
        note("--cash-dividend replaces the model's own cash dividends")
    elif model.curves is not None:
        note(
            "these dividends come on top of any that the model's forwards hold: for a fitted "
            "model, give --cash-dividend to `rsjax calibrate`",
            "warning",
        )
    times = sorted(amounts)
    paid = CashDividends(times, [amounts[time] for time in times], **rule) if times else None
    is_dated = any(not isinstance(when, float) for when, _ in schedule)
    return dataclasses.replace(model, cash_dividends=paid), is_dated
