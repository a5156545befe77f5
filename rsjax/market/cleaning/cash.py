"""The cash dividends that the user gives, and those that the forwards show."""

import datetime as dt

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american, parity
from rsjax.market.clock import YEAR
from rsjax.market.dividends import Dividends
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.sessions import closing_time

OPTION = "cash_dividends (--cash-dividend EX-DATE=AMOUNT)"

_USUAL_RATE = 0.02


def set_dividends(listing: Listing, given: Options, time: dt.datetime | None) -> None:
    """An ex-date counts from its close, so an option that expires on it is ex-dividend too."""
    amounts: dict[float, float] = {}
    for when, amount in given.schedule:
        if isinstance(when, dt.datetime):
            if time is None:
                raise ValueError(
                    f"cash_dividends has ex-dates, but {listing.name} has no quote date; pass "
                    "date (--date), or give the times in years"
                )
            if when.date() <= time.date():
                listing.note(f"The dividend of {when.date()} has gone ex, and is left out.")
                continue
            when = (closing_time(when.date(), listing.zone) - time) / YEAR
        amounts[when] = amounts.get(when, 0) + amount
    if amounts:
        listing.cash = Dividends(*np.transpose(sorted(amounts.items())))


def paid(listing: Listing, maturity: pd.Series | np.ndarray | float) -> np.ndarray:
    """The present value of the dividends up to each maturity."""
    options = listing.options
    return listing.cash.present_value(maturity, options["maturity"], options["discount"].fillna(1))


def _unexplained(listing: Listing, prepaid: pd.Series) -> tuple[float, float, float] | None:
    """The first step in the discounted forwards that looks like a dividend: its size and span.

    `prepaid` is by maturity. With the known dividends added back, it should be about level.
    """
    times = prepaid.index.to_numpy()
    level = prepaid.to_numpy() + paid(listing, times)
    fall = -np.diff(level)
    # An error of a percent in the rate, or a fee for borrowing the stock, must not pass for one.
    large = np.abs(fall) > level[0] * (0.0025 + 0.01 * np.diff(times))
    # Early exercise blurs a dividend that was given.
    given = np.diff(paid(listing, times))
    large &= np.where(given > 0, np.abs(fall) > given / 3, fall > 0)
    if not large.any():
        return None
    first = int(large.argmax())
    return float(fall[first]), float(times[first]), float(times[first + 1])


def guessed_dividend(listing: Listing, pairs: pd.DataFrame, spot: float) -> Dividends | None:
    """The first dividend that American quotes show, half-way between the expiries around it.

    Calls that are exercised before it mask part of it, so it and their premiums are iterated.
    Unlike `implied_dividends`, this needs no good rate to start from.
    """
    discounts = parity.flat_discounts(_USUAL_RATE, pairs["maturity"])

    def prepaid(pairs: pd.DataFrame) -> pd.Series:
        return pd.concat([pd.Series({0.0: spot}), parity.prepaid_forwards(pairs, discounts)])

    if not (step := _unexplained(listing, prepaid(pairs))):
        return None
    amount, start, end = step
    around = pairs[pairs["maturity"].isin([start, end])]
    for _ in range(6):
        guess = Dividends(np.array([(start + end) / 2]), np.array([amount]))
        level = prepaid(american.european_pairs(around, discounts, spot, guess))
        last, amount = amount, level.get(start, np.nan) - level.get(end, np.nan)
        if not amount > 1.02 * last:
            break
    return guess


def note_unexplained(listing: Listing, spot: float | None) -> None:
    expiries = listing.options.groupby("maturity")[["expiry", "forward", "discount"]].first()
    prepaid = expiries["forward"] * expiries["discount"]
    # Days away, a gap to the spot is more likely that it was taken at another moment.
    if spot is not None and prepaid.index[0] > 0.03:
        prepaid = pd.concat([pd.Series({0.0: spot}), prepaid])
    if step := _unexplained(listing, prepaid):
        days = expiries["expiry"].dt.strftime("%Y-%m-%d").dropna().to_dict() | {0.0: "today"}
        start, end = (days.get(time, f"{time:.3g} years") for time in step[1:])
        listing.note(
            f"Between {start} and {end} the quotes imply a dividend of about {step[0]:.3g} that "
            f"was not given; pass {OPTION}."
            if step[0] > 0
            else f"Between {start} and {end} the quotes imply about {-step[0]:.3g} less in "
            f"dividends than was given; check {OPTION}."
        )
