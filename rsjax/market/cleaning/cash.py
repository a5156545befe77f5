"""The cash dividends that the user gives, and those that the quotes show.

A dividend is a step in the discounted forwards, which calls that are exercised before it partly
mask. Expiry by expiry, it is given the date, or left as the yield, that best restores parity.
"""

import datetime as dt

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american, parity
from rsjax.market.clock import YEAR
from rsjax.market.dividends import NONE, Dividends
from rsjax.market.listing import Listing
from rsjax.market.sessions import closing_time

OPTION = "cash_dividends (--cash-dividend EX-DATE=AMOUNT)"

_USUAL_RATE = 0.02
_PLACES = (0.1, 0.35, 0.65, 0.9)  # Of the way from one expiry to the next.
_FEWEST = 5


def set_dividends(listing: Listing, time: dt.datetime | None) -> None:
    """An ex-date counts from its close, so an option that expires on it is ex-dividend too."""
    amounts: dict[float, float] = {}
    for when, amount in listing.given.schedule:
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
    if not len(listing.cash.times):
        return np.zeros(np.shape(maturity))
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
    Unlike `_implied`, this needs no good rate to start from.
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


def european_pairs(
    listing: Listing, pairs: pd.DataFrame, spot: float, *, rate_is_known: bool
) -> pd.DataFrame:
    """The converted pairs. Any dividends go into `guessed_cash`, and the rate follows them."""
    european = american.european_pairs(pairs, listing.discounts, spot, listing.exercise_cash)
    are_given = listing.given.cash_dividends is not None
    if are_given or not _suspects(european, listing.discounts, spot, 0.0, spot):
        return european
    found, rate = NONE, None
    for _ in range(4):
        if not len((cash := _implied(pairs, listing.discounts, spot)).times):
            break
        found, last = cash, rate
        if rate_is_known or (rate := american.implied_rate(pairs, spot, cash)) is None:
            break
        listing.options["discount"] = np.exp(-rate * listing.options["maturity"])
        if last is not None and abs(rate - last) < 2e-3:
            break
    if found is NONE:
        return european
    listing.guessed_cash = found
    listed = (
        f"{amount:.3g} in about {365 * time:.0f} days" for time, amount in zip(*found, strict=True)
    )
    listing.note(
        f"Put-call parity holds far better with cash dividends of {' and '.join(listed)}, so early "
        "exercise allows for them." + (f" The rate is then {rate:.2%}." if rate is not None else "")
    )
    return american.european_pairs(pairs, listing.discounts, spot, found)


def _suspects(
    european: pd.DataFrame, discounts: pd.Series, spot: float, start: float, level: float
) -> bool:
    """Whether the discounted forwards fall steeply from `level`, or fall where parity fails."""
    prepaid = parity.prepaid_forwards(european, discounts)
    fall = -np.diff(prepaid, prepend=level) / spot
    steep = fall > 0.01 + 0.03 * np.diff(prepaid.index, prepend=start)
    falling = european[european["maturity"].isin(prepaid.index[fall > 0.0025])]
    misses = parity.misses(falling, discounts).abs().groupby(falling["maturity"]).mean()
    return bool(steep.any() or (misses > 0.5).any())


def _implied(pairs: pd.DataFrame, discounts: pd.Series, spot: float) -> Dividends:
    """The dividends that explain the pairs much better than a continuous yield does."""
    cash, start, level = NONE, 0.0, spot

    def with_one_more(own: pd.DataFrame, time: float) -> tuple[pd.DataFrame, Dividends]:
        """One expiry's pairs, and the dividends with one that takes its forward from `level`."""
        maturity = own["maturity"].iloc[0]
        discount = discounts[maturity]

        def schedule(forwards: pd.Series) -> Dividends:
            fall = max(level - discount * forwards.get(maturity, level / discount), 0)
            amount = fall / discount ** (time / maturity)
            return Dividends(np.append(cash.times, time), np.append(cash.amounts, amount))

        european = american.european_pairs(own, discounts, spot, schedule, iterations=10)
        return european, schedule(parity.implied_forwards(european, discounts)["forward"])

    smooth = american.european_pairs(pairs, discounts, spot, NONE)
    for maturity, own in pairs.groupby("maturity"):
        if len(own) < _FEWEST:
            continue
        european = smooth.loc[own.index]
        if len(cash.times):
            european = american.european_pairs(own, discounts, spot, cash)
        if _suspects(european, discounts, spot, start, level):
            trials = [with_one_more(own, start + (maturity - start) * place) for place in _PLACES]
            best = min(trials, key=lambda trial: parity.mean_miss(trial[0], discounts))
            if parity.mean_miss(best[0], discounts) < parity.mean_miss(european, discounts) / 2:
                european, cash = best
        if np.isfinite(prepaid := parity.prepaid_forwards(european, discounts).max()):
            start, level = maturity, prepaid
    return cash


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
