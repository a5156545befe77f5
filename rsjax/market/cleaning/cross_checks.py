"""A chain says most things twice. These compare the two, and note or reject what disagrees."""

import numpy as np
import pandas as pd

from rsjax.market.cleaning import parity
from rsjax.market.listing import Listing
from rsjax.market.tickers import VOLATILITY_INDICES

_WEEK = 7 / 365
_STEP = 0.02  # In volatility, beyond the spreads.
_NEAR_SPOT, _OTHER_SPOT, _OTHER_PRICE = 1.01, 1.1, 1.25
_FAR_OFF = np.log(4 / 3)


def check_smiles(listing: Listing, *, forward_is_guessed: bool) -> None:
    """A wrong forward lifts one side of the smile and lowers the other, leaving a step."""
    steps = {
        maturity: step
        for maturity, smile in listing.options.groupby("maturity")
        if (step := step_at_the_money(smile)) is not None
    }
    broken = {maturity: size for maturity, (size, noise) in steps.items() if abs(size) > noise}
    if not broken:
        return
    maturity = max(broken, key=lambda time: abs(broken[time]))
    seen = (
        f"the smile steps from puts to calls at {len(broken)} of {len(steps)} expiries, by "
        f"{100 * broken[maturity]:+.1f} points at {maturity:.3g} years, so the forward is too "
        f"{'low' if broken[maturity] > 0 else 'high'}"
    )
    check = "spot (--spot), rate (--rate) and dividend (--dividend)"
    if forward_is_guessed and 2 * len(broken) > len(steps):
        raise ValueError(f"{listing.name}: {seen}; pass {check}")
    listing.note(f"At the money, {seen}, or some quotes are stale; check {check}.")


def step_at_the_money(smile: pd.DataFrame) -> tuple[float, float] | None:
    """The calls' volatility less the puts' at the forward, and the most that noise explains."""
    forward, maturity, discount = smile[["forward", "maturity", "discount"]].to_numpy()[0]
    strike, vol, sign = smile[["strike", "implied_vol", "sign"]].to_numpy().T
    x, spread = np.log(strike / forward), (smile["ask"] - smile["bid"]).fillna(0).to_numpy()
    ends, noise = [], _STEP
    for side in 1, -1:
        rows = np.flatnonzero((sign == side) & (side * x >= 0) & (vol > 0))
        rows = rows[np.argsort(np.abs(x[rows]))[:3]]
        if len(rows) < 2 or abs(x[rows[0]]) > 0.7 * vol[rows[0]] * np.sqrt(maturity):
            return None
        slope, level = np.polyfit(x[rows], vol[rows], 1)
        ends.append(level)
        vega = 0.4 * discount * forward * np.sqrt(maturity)
        noise += np.median(spread[rows]) / vega / 2 + abs(slope * x[rows[0]]) / 4
    return ends[0] - ends[1], noise


def check_vendor_vols(listing: Listing, *, unit_is_known: bool) -> None:
    """A wrong time to expiry, or unit of price, scales every volatility alike."""
    options = listing.options
    vol = np.fmax(options["implied_vol"], options["vendor_vol"].quantile(0.25))
    width = vol * np.sqrt(options["maturity"])
    near = np.log(options["strike"] / options["forward"]).abs() < width
    options = options[near & (options["vendor_vol"] > 0.005)]
    # Over a few days, vendors' ways of counting time differ too much.
    long = options["maturity"] >= _WEEK
    options = options[long] if long.any() else options
    if options["vendor_vol"].nunique() < 3:  # One value for all is a placeholder.
        return
    ours, theirs = options["implied_vol"], options["vendor_vol"]
    low, ratio, high = np.log(ours / theirs).quantile([0.25, 0.5, 0.75])
    if abs(ratio) < _FAR_OFF / 3:
        gap = 100 * (ours - theirs).abs().median()
        listing.note(f"Near the money, the file's own volatilities are {gap:.2f} points from ours.")
        return
    seen = (
        f"the prices give volatilities of about {ours.median():.1%} near the money, but the file's "
        f"own are about {theirs.median():.1%}, as if the time to expiry were "
        f"{np.exp(2 * ratio):.2g} times what was read"
    )
    check = "date (--date) and expiry (--expiry)"
    guessed = listing.given.date is None and (listing.date_is_guessed or not listing.has("expiry"))
    wrong_time = guessed and abs(ratio) > _FAR_OFF and high - low < abs(ratio) / 2
    wrong_unit = not unit_is_known and min(abs(low), abs(high)) > np.log(2)
    if long.any() and (wrong_time or wrong_unit):
        raise ValueError(
            f"{listing.name}: {seen}; check the units of the prices and maturities, pass {check}, "
            "or choose between the two with columns (--column price=NAME or implied_vol=NAME)"
        )
    listing.note(f"{seen.capitalize()}. The prices are used; check {check}.")


def check_implied_rate(listing: Listing) -> None:
    last = listing.options.loc[listing.options["maturity"].idxmax()]
    rate = -np.log(last["discount"]) / last["maturity"]
    if not -0.02 < rate < 0.2 and abs(rate) * last["maturity"] > 0.002:
        listing.note(
            f"Put-call parity implies a rate of {rate:.1%}, which is not plausible. The options "
            "may be American (--exercise), or the date or expiry wrong; or pass rate (--rate)."
        )


def check_stated_discounts(listing: Listing, pairs: pd.DataFrame) -> None:
    """Only a note, since American options that were taken as European look the same."""
    maturities = np.unique(pairs["maturity"])
    if (implied := parity.implied_discounts(pairs, maturities)) is None:
        return
    stated = listing.discounts[maturities]
    ours, theirs = -np.log([implied[-1], stated.iloc[-1]]) / maturities[-1]
    if abs(ours - theirs) < 0.02:
        return
    last = pairs[pairs["maturity"] == maturities[-1]]
    ours_miss, their_miss = (
        parity.misses(last, discounts).abs().median()
        for discounts in (pd.Series(implied, maturities), stated)
    )
    if len(last) >= 5 and their_miss > max(0.5, 3 * ours_miss):
        listing.note(
            f"The rate of {theirs:.2%} is used, but put-call parity implies {ours:.2%}; check the "
            "date and the style (--exercise), or pass rate (--rate)."
        )


def reject_a_mixture(listing: Listing) -> None:
    """Two spots at one moment, or two prices for most contracts, are two underlyings or days."""
    if not (seen := _two_spots(listing.options) or _two_prices(listing)):
        return
    raise ValueError(
        f"{listing.name} {seen}, so mixes underlyings, expiries or dates; map the column that "
        f"tells them apart{listing.columns and ', among '}{listing.columns} (--column "
        "underlying=NAME, or expiry, date or kind)"
    )


def _two_spots(options: pd.DataFrame) -> str:
    if not options["spot"].max() > _NEAR_SPOT * options["spot"].min():
        return ""
    spots = options.groupby(["time", "maturity"], dropna=False)["spot"].agg(["min", "max"])
    apart = spots[spots["max"] > _OTHER_SPOT * spots["min"]]
    if apart.empty:
        # A spot that drifts during a download does not give two smiles over the same strikes.
        terms = ["time", "maturity", "sign"]
        smiles = options.groupby([*terms, "spot"], dropna=False)["strike"]
        smiles = smiles.agg(low="min", high="max", size="size").query("size >= 3").reset_index()
        spots = smiles.groupby(terms, dropna=False).agg(
            min=("spot", "min"), max=("spot", "max"), low=("low", "max"), high=("high", "min")
        )
        apart = spots[(spots["max"] > _NEAR_SPOT * spots["min"]) & (spots["low"] < spots["high"])]
    return "has spots of {:.7g} and {:.7g}".format(*apart.iloc[0, :2]) if len(apart) else ""


def _two_prices(listing: Listing) -> str:
    options, terms = listing.options, ["time", "maturity", "strike", "moneyness", "delta", "sign"]
    if listing.are_distinct(*terms[1:]) or not options.duplicated(terms).any():
        return ""
    value = options["implied_vol"].fillna(options["ask"]).fillna(options["price"])
    same = options.assign(value=value.where(value > 0)).groupby(terms, dropna=False)
    twice = same["value"].count() > 1
    ratios = (same["value"].max() / same["value"].min())[twice]
    # One contract at one moment is never bid above its own ask, on whichever exchange.
    crossed = (same["bid"].max() > same["value"].min())[twice].mean() > 0.5
    is_far = ratios.median() >= _OTHER_PRICE or (crossed and options["implied_vol"].isna().all())
    if len(ratios) < max(3, 0.3 * same.ngroups) or not is_far:
        return ""
    return f"lists {len(ratios):,} contracts twice, {ratios.median() - 1:.0%} apart as a rule"


def check_one_underlying(listing: Listing) -> bool:
    """Note forwards that are not those of one asset, and say whether they are."""
    maturity, forward = listing["maturity"], listing["forward"]
    span, growth = np.ptp(maturity), np.log(forward[maturity.argmax()] / forward[maturity.argmin()])
    if listing.underlying in VOLATILITY_INDICES or listing.underlying.startswith("/"):
        seen = f"Each expiry of {listing.underlying} options is on a future of its own"
    elif abs(growth) > 0.03 + 0.25 * span:
        seen = (
            f"The forwards move by {growth / span:+.0%} a year, as if each expiry were on a "
            "different future"
        )
    else:
        return True
    listing.note(
        f"{seen}. The models describe one asset, not several futures, so fit one expiry at a "
        "time, which expiry (--expiry) picks."
    )
    return False
