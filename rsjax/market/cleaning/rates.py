"""Whether a rate or a yield of 0.1, written without a percent sign, is 10% or 0.1%."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from rsjax.market.cleaning import american
from rsjax.market.cleaning.curves import set_curves
from rsjax.market.listing import Listing
from rsjax.market.volatility import vols_of

_HIGH = 0.08  # As a decimal, a rate above this is rarer than the same number in percent.


def settle_units(listing: Listing, pairs: pd.DataFrame) -> None:
    for role in ("rate", "dividend"):
        unused = getattr(listing.given, role) is not None or not listing.has(role)
        if unused or (role == "rate" and listing.has("discount")):
            continue
        unit, value = listing.bare_units.get(role), float(np.nanmedian(listing[role]))
        if unit == "percent" and role == "rate":
            _undo_percent(listing, pairs, 100 * value)
        if unit in (None, "percent") or (abs(value) < 0.005 and (unit == "decimal" or not value)):
            continue
        read = f"The {role} of {value:.4g} is read as"
        is_high = abs(value) >= _HIGH
        among_percents = "percent" in listing.bare_units.values() and not listing.has("forward")
        # Without pairs, an error in the yield's unit can hide one in the rate's.
        both = role == "rate" and pairs.empty and listing.bare_units.get("dividend") != "percent"
        others = [{}, {"dividend": 0.01}] if both and "dividend" in listing.bare_units else [{}]
        as_decimal, as_percent = (
            min(_misfit(listing, pairs, {role: scale} | other) for other in others)
            for scale in (1, 0.01)
        )
        if as_decimal > max(0.002, 2 * as_percent):
            against = "put-call parity" if len(pairs) else "the file's own volatilities"
            evidence = (
                f"the quotes then miss {against} by {100 * as_percent:.2f} volatility points, "
                f"not {100 * as_decimal:.2f}"
            )
        elif as_percent > 2 * as_decimal:
            continue
        elif unit == "headed":
            evidence = "its header says so"
        elif is_high and role == "rate" and abs(carry := _carry(listing)) < abs(value) / 3:
            evidence = f"the forwards grow by only {carry:.1%} a year"
        elif is_high and among_percents:
            evidence = "the file's other rate, or its volatilities, are in percent with no sign"
        else:
            if is_high or among_percents:
                listing.note(
                    f"{read} {value:.1%}, and nothing in the file confirms that; if it is "
                    f"{value:.4g}%, pass {role} (--{role})."
                )
            continue
        listing.options[role] /= 100
        listing.bare_units[role] = "percent"
        listing.note(f"{read} {value:.4g}%, since {evidence}.")


def _undo_percent(listing: Listing, pairs: pd.DataFrame, written: float) -> None:
    """Where inflation is high, a rate of 0.45 does mean 45%."""
    as_percent = _misfit(listing, pairs, {}) if 0 < written < 1 else np.nan
    if as_percent > 0.002 and as_percent > 4 * _misfit(listing, pairs, {"rate": 100}):
        listing.options["rate"] *= 100
        listing.bare_units["rate"] = "decimal"
        listing.note(
            f"But the rate of {written:.4g} is read as {written:.1%}, since as a percentage it "
            f"would miss the quotes by {100 * as_percent:.2f} volatility points."
        )


def _carry(listing: Listing) -> float:
    options = listing.options
    growth = np.log(options["forward"] / (listing.stated_spot or np.nan))
    return float((growth / options["maturity"]).dropna().median())


def _misfit(listing: Listing, pairs: pd.DataFrame, scales: dict[str, float]) -> float:
    """The usual gap between calls' and puts' volatilities, or ours and the file's; NaN if none."""
    if listing.has("implied_vol") or not (len(pairs) or listing.has("vendor_vol")):
        return np.nan
    scaled = {role: listing.options[role] * scale for role, scale in scales.items()}
    options = listing.options.assign(**scaled)
    trial = replace(listing, options=options, notes=[], dropped=Counter())
    set_curves(trial, pairs)
    options = trial.options
    distance = np.log(options["strike"] / options["forward"]).abs() / np.sqrt(options["maturity"])
    near = options[distance < 0.3]
    if near.empty:
        return np.nan
    spot = listing.american_spot
    premium = 0 if spot is None else american.premiums(near, spot, listing.cash)
    # A price that no volatility explains counts as a miss of all of it.
    near = near.assign(vol=np.nan_to_num(vols_of(near["price"] - premium, near)))
    if len(pairs):
        strikes = near.groupby(["maturity", "strike"])["vol"]
        gaps = (strikes.max() - strikes.min())[strikes.size() > 1]
    else:
        gaps = (near["vol"] - near["vendor_vol"].where(near["vendor_vol"] > 0)).abs()
        gaps = gaps.set_axis(near["maturity"]).dropna()
    return float(gaps.groupby(level="maturity").median().mean())
