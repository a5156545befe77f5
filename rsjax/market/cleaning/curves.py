"""The spot, and each expiry's forward and discount factor, from the best source there is."""

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american, cash, cross_checks, levels, parity
from rsjax.market.cleaning.strikes import set_strikes
from rsjax.market.listing import Listing
from rsjax.market.volatility import vols_of

_SHORT = 0.1  # Years within which the discounted forward stands for the spot.
_WELL_SUPPORTED = 3


def set_curves(listing: Listing, pairs: pd.DataFrame) -> None:
    """Fill in `discount`, `forward` and `spot`.

    The user's word comes first, then the file's columns unless parity refutes them, then parity.
    """
    american_spot = listing.american_spot
    if american_spot is not None:
        pairs = american.near_the_money(pairs)
    rate_is_known = listing.given.rate is not None or listing.has("rate", "discount")
    _set_discounts(listing, pairs)
    if rate_is_known and len(pairs) and american_spot is None and not listing.undiscounted:
        cross_checks.check_stated_discounts(listing, pairs)
    spot = listing.stated_spot
    if spot is not None and (worth := float(cash.paid(listing, np.inf))) >= spot:
        raise ValueError(
            f"cash_dividends are worth {worth:.6g} today, but must be worth less than the spot, "
            f"{spot:.6g}"
        )
    if american_spot is not None and len(pairs) and listing.given.dividend is None:
        pairs = cash.european_pairs(listing, pairs, american_spot, rate_is_known=rate_is_known)
    _set_forwards(listing, pairs)
    listing.drop(np.isnan(listing["forward"]), "no forward")
    options, first, spot = listing.options, listing.nearest, listing.stated_spot
    implied = float(first["forward"] * first["discount"] + cash.paid(listing, first["maturity"]))
    if spot is None:
        spot = levels.as_spot(listing, implied)
    if spot is None:
        listing.note(
            f"The file has no spot; {implied:.6g} is the discounted forward of the first expiry."
        )
    elif len(pairs) and first["maturity"] < _SHORT and abs(implied / spot - 1) > 0.0025:
        listing.note(
            f"The spot is given as {spot:.7g}, but the first expiry implies {implied:.6g}. "
            "The forwards, and so the volatilities, follow the quotes."
        )
    options["spot"] = spot or implied
    levels.note_unread(listing)
    if listing.has("moneyness"):
        options["strike"] = options["moneyness"] * options["spot"]
        listing.note("Strikes are read as proportions of the spot.")
    elif listing.has("delta"):
        set_strikes(listing)
        options = listing.options
    if np.nanmin(np.abs(np.log(listing["strike"] / listing["forward"]))) > np.log(5):
        raise ValueError(
            f"{listing.name} has strikes from {options['strike'].min():g} to "
            f"{options['strike'].max():g}, but a forward of {first['forward']:.6g}; check the spot "
            "(--spot) and decimal mark (--decimal), and write % after strikes that are percentages"
        )


def _by_maturity(options: pd.DataFrame, column: str) -> pd.Series:
    """A column whose blanks are filled from the other rows of the same maturity."""
    return options[column].fillna(options.groupby("maturity")[column].transform("median"))


def _filled(listing: Listing, column: str) -> pd.Series:
    """The same, where a single value written once serves for all."""
    if not np.isnan(listing[column]).any():
        return listing.options[column]
    values = _by_maturity(listing.options, column)
    if listing.options[column].count() == 1 and column in ("rate", "dividend"):
        values = values.fillna(values.max())
    listing.require(values.notna(), column, "other expiries have one")
    return values


def _set_discounts(listing: Listing, pairs: pd.DataFrame) -> None:
    options = listing.options
    maturity = options["maturity"]
    rate = listing.given.rate
    if rate is None and listing.has("discount"):
        options["discount"] = _filled(listing, "discount")
        return
    if rate is None and listing.has("rate"):
        rate = _filled(listing, "rate")
    elif rate is None and listing.american_spot is not None:
        rate = _american_rate(listing, pairs, listing.american_spot)
    elif rate is None:
        maturities = np.unique(maturity)
        if (discounts := parity.implied_discounts(pairs, maturities)) is not None:
            options["discount"] = discounts[np.searchsorted(maturities, maturity)]
            listing.note("Discount factors come from put-call parity, smoothed across expiries.")
            cross_checks.check_implied_rate(listing)
            return
    if rate is None:
        listing.note("The file shows no interest rate, so it is taken as zero; pass rate (--rate).")
    options["discount"] = np.exp(-np.asarray(0.0 if rate is None else rate) * listing["maturity"])


def _american_rate(listing: Listing, pairs: pd.DataFrame, spot: float) -> float | None:
    rate = american.implied_rate(pairs, spot, listing.cash)
    # Calls that are worth exercising before a dividend make the rate look negative.
    if rate == american.LOWEST_RATE and not len(listing.cash.times):
        listing.guessed_cash = cash.guessed_dividend(listing, pairs, spot)
    if guess := listing.guessed_cash:
        rate = american.implied_rate(pairs, spot, guess)
        listing.note(
            "With dividends paid continuously no plausible rate fits, so early exercise allows "
            f"for one of {guess.amounts[0]:.3g} in about {365 * guess.times[0]:.0f} days."
        )
    if rate == american.LOWEST_RATE:
        listing.note(
            f"Put-call parity implies a rate of {rate:.0%} or less, which is not plausible, so it "
            f"is taken as zero. The cause may be dividends; pass rate (--rate) and {cash.OPTION}."
        )
        return 0.0
    if rate is not None:
        listing.note(
            f"A flat rate of {rate:.2%} fits put-call parity best. American quotes show it only "
            "roughly; pass rate (--rate) if you know it."
        )
    return rate


def _set_forwards(listing: Listing, pairs: pd.DataFrame) -> None:
    options, spot = listing.options, listing.stated_spot
    if listing.given.dividend is None and listing.has("forward") and pairs.empty:
        options["forward"] = _filled(listing, "forward")
    elif listing.given.dividend is None and len(pairs):
        forward = _by_maturity(options, "forward")
        found = parity.implied_forwards(pairs, listing.discounts)
        if not listing.undiscounted:  # Those prices were converted at the stated forward.
            forward = _unrefuted(listing, forward, found, pairs)
        if forward.isna().any():
            listing.note("Forwards come from put-call parity.")
            forward = forward.fillna(options["maturity"].map(_completed(listing, found, spot)))
        options["forward"] = forward
    elif spot is None:
        raise ValueError(
            f"{listing.name} has no spot"
            + ("" if listing.given.dividend is not None else ", no forwards and no put-call pairs")
            + "; pass spot (--spot), with rate (--rate) and any dividend (--dividend)"
            + levels.advice(listing)
        )
    else:
        dividend = listing.given.dividend
        if dividend is None and listing.has("dividend"):
            dividend = _filled(listing, "dividend")
        elif dividend is None:
            dividend = 0.0
            if listing.given.cash_dividends is None:
                listing.note(
                    "Forwards assume no dividends; if there are any, pass dividend (--dividend) "
                    f"or {cash.OPTION}."
                )
        escrow = cash.paid(listing, np.inf)
        to_come = escrow - cash.paid(listing, options["maturity"])
        prepaid = (spot - escrow) * np.exp(-dividend * options["maturity"]) + to_come
        options["forward"] = prepaid / options["discount"]


def _unrefuted(
    listing: Listing, forward: pd.Series, found: pd.DataFrame, pairs: pd.DataFrame
) -> pd.Series:
    """The file's forwards, without those that parity can supply if it refutes any."""
    maturity = listing.options["maturity"]
    firm = found["forward"][found["support"] >= _WELL_SUPPORTED]
    miss = (forward.groupby(maturity).median() - firm).dropna()
    # Half a point of volatility between the call and the put, and more than the spreads explain.
    vega = 0.4 * firm * np.sqrt(firm.index.to_numpy(dtype=float))
    noise = pairs.groupby("maturity")["noise"].quantile(0.25)
    refuted = miss[miss.abs() > np.maximum(0.005 * vega, noise / 2).reindex(miss.index)]
    # A few stale pairs can agree with each other, but the smile then steps at their forward.
    stale = [t for t in refuted.index if _is_smoother(listing, t, firm[t] + miss[t], firm[t])]
    if stale:
        listing.note(
            f"At {len(stale)} of {len(miss)} expiries the file's forward is kept against put-call "
            "parity, because the smile's two sides meet at it."
        )
    refuted, firm = refuted.drop(stale), firm.drop(stale)
    if refuted.empty:
        return forward
    worst = refuted.abs().idxmax()
    kept = listing.given.maps("forward")
    use = "They are used, as mapped." if kept else "To keep them, map them (--column forward=NAME)."
    listing.note(
        f"The file's forwards break put-call parity at {len(refuted)} of {len(miss)} expiries: at "
        f"{worst:.3g} years it has {firm[worst] + miss[worst]:.6g}, and the quotes imply "
        f"{firm[worst]:.6g}. {use}"
    )
    return forward if kept else forward.mask(maturity.isin(firm.index))


def _is_smoother(listing: Listing, maturity: float, forward: float, other: float) -> bool:
    """Whether the smile has a step at the other forward, and less than half of it at this."""
    smile = listing.options[listing.options["maturity"] == maturity]
    here, there = (
        cross_checks.step_at_the_money(trial.assign(implied_vol=vols_of(trial["price"], trial)))
        for trial in (smile.assign(forward=forward), smile.assign(forward=other))
    )
    return bool(here and there and abs(there[0]) > max(there[1], 2 * abs(here[0])))


def _completed(listing: Listing, found: pd.DataFrame, spot: float | None) -> pd.Series:
    """Forwards by maturity, interpolated where parity has no pair, or only few that look stale."""
    maturities = np.unique(listing.options["maturity"])
    own = found["forward"].reindex(maturities)
    firm = found["forward"][found["support"] >= _WELL_SUPPORTED]
    firm = firm if len(firm) else found["forward"]
    if firm.empty:
        return own
    times = firm.index.to_numpy()
    logs = np.log(firm.to_numpy() + listing.cash.until(times).sum(axis=1))
    if spot is not None:
        times, logs = np.r_[0, times], np.r_[np.log(spot), logs]
    paid = listing.cash.until(maturities).sum(axis=1)
    between = np.exp(np.interp(maturities, times, logs)) - paid
    between[(maturities < times[0] - 3 / 365) | (maturities > times[-1] + 3 / 365)] = np.nan
    # A dividend can move the forward by a percent from the line through its neighbours.
    distance = np.abs(np.subtract.outer(maturities, times)).min(axis=1)
    stray = np.abs(np.log(own / between)) > 5e-4 + np.minimum(0.1 * distance, 0.02)
    stray &= (maturities >= firm.index[0] - 3 / 365) & (distance > 0)
    replaced = (own.isna() | stray) & np.isfinite(between)
    if count := int(replaced.sum()):
        listing.note(
            f"For {count} of {len(maturities)} expiries, with too few sound put-call pairs, "
            "the forward is interpolated."
        )
    return own.mask(replaced, between)
