"""A book on a later date: what has fixed, been hit, paid and expired on the way."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rsjax._core.checks import show
from rsjax.book.faults import Faults
from rsjax.book.positions import Book, Payment
from rsjax.book.trades import CLASSES, DECLARED, DEFAULTS, Trade
from rsjax.contracts.closes import Closes, Rolled
from rsjax.market.chain import Chain
from rsjax.market.history.read import read_closes

GIVE_PRICES = "so give the closes with --prices FILE (prices= in Python)"
_NAMES = {kind: name for name, kind in CLASSES.items()}


class Settled(NamedTuple):
    book: Book
    kept: list[int]
    """The place that each of its trades had."""
    cash: np.ndarray
    """What each of the earlier trades paid, for the whole position."""


def settle(book: Book, closes: Closes) -> Settled:
    """The book after these closes, or a ValueError that lists the rows which they can't settle."""
    faults, payments = Faults(book.source), []
    trades, quantities, kept, cash = [], [], [], np.zeros(len(book))
    for place, (trade, quantity) in enumerate(zip(book.trades, book.quantities, strict=True)):
        row = place if trade.row is None else trade.row
        with faults.noting(trade.row):
            left, rolled = rolled_trade(trade, closes)
            for time, reason, amount in rolled.paid:
                cash[place] += quantity * amount
                about = closes.date(time), row, trade.contract, reason
                payments.append(Payment(*about, quantity * amount + 0.0))
            if left is not None:
                trades.append(left)
                quantities.append(quantity * rolled.scale)
                kept.append(place)
    faults.refuse()
    later = replace(
        book,
        trades=tuple(trades),
        quantities=tuple(quantities),
        labels={name: [column[i] for i in kept] for name, column in book.labels.items()},
        today=closes.date(closes.elapsed),
        date=book.date and closes.date(closes.elapsed),
        payments=tuple(sorted(payments)),
    )
    return Settled(later, kept, cash)


def rolled_trade(trade: Trade, closes: Closes) -> tuple[Trade | None, Rolled]:
    """What is left of it, with its times counted from the last close."""
    terms, name = dict(trade.terms), trade.contract
    if closes.last < 0 and min(times_of(trade)) >= 0:
        return trade, Rolled(terms)
    if isinstance(count := terms.get("dates"), int):
        if closes.last < 0:
            raise ValueError("it has expired, so its dates must be listed, and not counted")
        terms["dates"] = tuple(terms["maturity"] * (k / count) for k in range(1, count + 1))
    optional = {key: x for key, x in DEFAULTS[name].items() if key in DECLARED[name]}
    rolled = CLASSES[name]._rolled(optional | terms, closes)
    if rolled.terms is None:
        return None, rolled
    name = _NAMES[rolled.kind] if rolled.kind else name
    left: dict[str, Any] = {}
    for key, value in rolled.terms.items():
        form = DECLARED[name][key].form
        if value is None or (key not in terms and value == DEFAULTS[name][key]):
            continue
        if form == "dates":
            value = tuple(x - closes.elapsed for x in value if not closes.has_passed(x))
        left[key] = value - closes.elapsed if form == "time" else value
    spot = trade.spot if closes.last < 0 else None
    return replace(trade, contract=name, terms=left, spot=spot), rolled


def times_of(trade: Trade) -> list[float]:
    """Its times and its listed dates."""
    declared, dates = DECLARED[trade.contract], trade.terms.get("dates")
    own = [x for name, x in trade.terms.items() if declared[name].form == "time"]
    return own + list(dates if isinstance(dates, Sequence) else ())


def closes_of(
    prices: "pd.Series | None", start: datetime.date, last: int, missing: str = GIVE_PRICES
) -> Closes:
    if prices is None:
        return Closes(start, np.zeros(0, int), np.zeros(0), last, missing)
    days = (prices.index - pd.Timestamp(start)).days.to_numpy()
    return Closes(start, days, prices.to_numpy(), last, f"which {prices.name} lacks")


def as_closes(prices: Any) -> pd.Series:
    """By date, from a mapping, a Series, a table or a file. It is named for its source."""
    if isinstance(prices, Mapping):
        prices = pd.Series(list(prices.values()), [as_date("a date of prices", x) for x in prices])
    if isinstance(prices, pd.Series) and all(isinstance(x, datetime.date) for x in prices.index):
        prices = prices.set_axis(pd.DatetimeIndex(prices.index))
    return read_closes(prices)


def as_date(name: str, date: Any) -> datetime.date:
    try:
        return datetime.datetime.fromisoformat(
            str(date.date if isinstance(date, Chain) else date)
        ).date()
    except ValueError:
        raise ValueError(f"{name} must be written as YYYY-MM-DD, got {show(date)}") from None
