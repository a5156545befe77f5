"""Strikes from deltas, by the conventions in Reiswich and Wystup (2010).

With phi = 1 for a call and -1 for a put, a forward delta is phi N(phi d1), or phi (K / F) N(phi d2)
if adjusted for a premium paid in the underlying. A spot delta is that times D F / S.
"""

import re

import numpy as np
from scipy.special import log_ndtr, ndtri

from rsjax.market.listing import Listing


def set_strikes(listing: Listing) -> None:
    options = listing.options
    pair = re.fullmatch("([A-Z]{3})/?([A-Z]{3})", listing.underlying)
    currencies = bool(pair) or listing.currency_quotes
    maturity, delta = options["maturity"].to_numpy(), options["delta"].to_numpy()
    listing.require(np.abs(delta) < 1, "delta", "must be between -1 and 1")
    if convention := listing.given.delta_convention:
        adjusted, by_spot = "adjusted" in convention, np.full(len(delta), "spot" in convention)
        kind = f"{convention} deltas"
    else:  # The premium is paid in dollars if they are in the pair, or else in the first currency.
        adjusted, by_spot = bool(pair and pair[2] != "USD"), currencies & (maturity < 1.02)
        kind = (
            "spot deltas up to a year and forward deltas beyond" if currencies else "forward deltas"
        )
        kind += ", adjusted for the premium" if adjusted else ", not adjusted for the premium"
    spread = options["implied_vol"].to_numpy() * np.sqrt(maturity)
    carry = (options["discount"] * options["forward"] / options["spot"]).to_numpy()
    sign = np.where(delta < 0, -1, 1)
    size = np.where(delta == 0, 0.5, np.abs(delta) / np.where(by_spot, carry, 1))
    log_strike = spread**2 / 2 - sign * ndtri(size) * spread
    if adjusted:
        log_strike = _adjusted(log_strike, size, sign, spread)
    neutral = currencies or convention is not None
    at_the_money = neutral * (-1 if adjusted else 1) * spread**2 / 2
    options["strike"] = options["forward"] * np.exp(np.where(delta == 0, at_the_money, log_strike))
    options["sign"] = np.nan
    kind += f", as is usual for {pair[0]}" if pair and not convention else ""
    listing.note(
        f"Strikes come from {kind}; at the money is the "
        f"{'delta-neutral straddle' if neutral else 'forward'}. "
        "If that is wrong, pass delta_convention (--delta-convention)."
    )
    listing.drop(options["strike"].isna(), "no strike has that delta")


def _adjusted(
    start: np.ndarray, size: np.ndarray, sign: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Solve k + log N(phi d2) = log size for k = log(K / F), by Newton's method.

    The left side is concave, so from the unadjusted strike the steps reach the usual root, which
    for a call is the higher of two.
    """
    k = start
    with np.errstate(all="ignore"):
        for _ in range(30):
            d = sign * (-k / spread - spread / 2)
            miss = k + log_ndtr(d) - np.log(size)
            hazard = np.exp(-(d**2) / 2 - log_ndtr(d)) / np.sqrt(2 * np.pi)
            k = k - miss / (1 - sign * hazard / spread)
    return np.where(np.abs(miss) < 1e-9, k, np.nan)
