"""The options of every command that prices: the method, its settings, and cash dividends."""

import dataclasses
import datetime
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from rsjax.book.trades import TRUTHS, known_name
from rsjax.cli.arguments import Option, Words
from rsjax.cli.reading_options import CASH_DIVIDEND
from rsjax.cli.terminal import note
from rsjax.methods import METHODS
from rsjax.models import CashDividends, Model
from rsjax.models.dividends import ESCROWS

METHOD = (
    Option("--method", str, "NAME", f"{', '.join(METHODS)}. The best by default."),
    Option("--paths", str, "N", "Monte Carlo paths."),
    Option("--steps", str, "N", "The method's time steps."),
    Option("--seed", str, "N", "The Monte Carlo seed."),
    Option("--tolerance", str, "X", "The largest error, relative to the spot."),
    Option("--set", Words, "NAME=VALUE...", "Any setting of the method, such as sobol=true."),
)
ONLY = (Option("--only", Words, "NAME...", "The Greeks to work out, such as delta vega."),)
DIVIDENDS = (
    CASH_DIVIDEND,
    Option(
        "--escrow",
        str,
        "maturity|all",
        "Which cash dividends count: by default, as in the model, or those up to each maturity.",
        lambda flag, word: known_name(flag, word, ESCROWS),
    ),
)


def method_and_settings(
    method: str | None = None, set: Sequence[str] = (), **short: str
) -> tuple[str | None, dict[str, Any]]:
    """What --method gives, and what --set and its short forms do."""
    name = None if method is None else known_name("--method", method, METHODS)
    return name, read_settings([*(f"{name}={text}" for name, text in short.items()), *set])


def read_settings(pairs: Sequence[str]) -> dict[str, Any]:
    """Settings from words such as "paths=1e6", "sobol=true" or "grid.steps=200"."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = (part.strip().lower() for part in pair.partition("="))
        if not name or not text:
            raise ValueError(f"--set takes NAME=VALUE, such as sobol=true, got {pair!r}")
        method, dot, setting = name.rpartition(".")
        owner = known_name("a setting's method", method, METHODS) if dot else ""
        name = owner + dot + setting.replace("-", "_")
        if name in settings:
            raise ValueError(f"the setting {name} is given twice")
        settings[name] = _typed(text)
    return settings


def _typed(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return TRUTHS.get(text, text)


def iso_date(flag: str, text: object) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(text))
    except ValueError:
        raise ValueError(f"{flag} must be a date written as YYYY-MM-DD, got {text!r}") from None


def with_cash_dividends(
    model: Model, today: datetime.date | None, cash_dividends: Any = None, **rule: str
) -> tuple[Model, bool]:
    """The model with --cash-dividend and --escrow, and whether a dividend is given by its date."""
    own = model.cash_dividends
    if own is not None:
        rule = {"escrow": own.escrow} | rule
    if cash_dividends is None:
        if own is not None:
            return dataclasses.replace(model, cash_dividends=own._with(**rule)), False
        if rule:
            raise ValueError("--escrow applies only to cash dividends, and the model has none")
        return model, False
    from rsjax.market.dividends import schedule_of

    def ex_date(text: object) -> Any:
        day = iso_date("an ex-date in --cash-dividend", text)
        if today is None:
            raise ValueError("--cash-dividend has an ex-date, so give today's with --date")
        return day

    schedule: Any = schedule_of(cash_dividends, ex_date)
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
