"""OptionMetrics' IvyDB option prices: one option a row, with the strike in thousandths."""

import pandas as pd

from rsjax.market.layouts import plain
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.listing import Listing

_SPX = "108105"
_OWN_NAMES = {"exdate", "cpflag", "secid"}
_NAMES = _OWN_NAMES | {"strikeprice", "bestbid", "bestoffer", "implvolatility", "optionid"}


def recognises(keys: list[str]) -> bool:
    """Any three of its names will do, since users rename some."""
    names = _NAMES.intersection(keys)
    return len(names) >= 3 and bool(names & _OWN_NAMES) and plain.recognises(keys)


def read(table: ChainTable) -> Listing:
    # Its forward_price is a projection from past dividends; parity gives the market's.
    listing = plain.read(table.without("forward") if "bestbid" in table.keys else table)
    options = listing.options
    options["implied_vol"] = options["implied_vol"].mask(options["implied_vol"] < 0)  # -99.99
    if listing.has("delta"):
        return listing
    if _in_thousandths(options):
        options["strike"] /= 1000
    else:
        listing.note("The strikes are not in thousandths, as OptionMetrics writes them.")
    index, security = table.find("indexflag"), table.find("secid")
    listing.is_index = index is not None and table.numbers(index)[0] == 1
    if security is not None and table.text(security)[0].removesuffix(".0") == _SPX:
        listing.underlying = "SPX"
    if (flag := table.find("ssflag")) is not None:
        special = table.rows[table.where(flag, lambda text: text not in ("", "0", "0.0"))]
        listing.drop(listing.options["row"].isin(special), "adjusted contract")
    return listing


def _in_thousandths(options: pd.DataFrame) -> bool:
    price = options["bid"].fillna(options["price"])
    series = options.assign(price=price).groupby(["expiry", "sign"])[["price", "strike"]]
    span = (series.max() - series.min()).sum()
    if not span["price"]:
        return bool((options["strike"] % 500 == 0).mean() > 0.5)
    # A price moves by no more than the strike does: by a thousandth of it, in these units.
    return bool(span["price"] <= 0.002 * span["strike"] and options["strike"].max() >= 500)
