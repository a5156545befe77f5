"""OptionMetrics' IvyDB option prices: one option a row, with the strike in thousandths."""

from rsjax.market.clock import NEW_YORK
from rsjax.market.layouts import plain
from rsjax.market.listing import Listing
from rsjax.market.table import Table

ZONE = NEW_YORK

_SPX = "108105"


def recognises(keys: list[str]) -> bool:
    return {"exdate", "cpflag", "strikeprice"} <= set(keys) and plain.recognises(keys)


def read(table: Table) -> Listing:
    # Its forward_price is a projection from past dividends; parity gives the market's.
    listing = plain.read(table, ZONE, ignore=("forward",) if "bestbid" in table.keys else ())
    options = listing.options
    price = options["bid"].fillna(options["price"])
    series = options.assign(price=price).groupby(["expiry", "sign"])[["price", "strike"]]
    span = series.max() - series.min()
    # A price moves by no more than the strike does: by a thousandth of it, in these units.
    if span["price"].sum() > 0.002 * span["strike"].sum() or options["strike"].max() < 500:
        listing.note("The strikes are not in thousandths, as OptionMetrics writes them.")
    else:
        options["strike"] /= 1000
    index, security = table.find("indexflag"), table.find("secid")
    on_index = index is not None and table.numbers(index)[0] == 1
    if security is not None and table.text(security)[0] == _SPX:
        listing.underlying = "SPX"
    listing.usually_american = not on_index
    if (flag := table.find("ssflag")) is not None:
        special = table.rows[[text not in ("", "0", "0.0") for text in table.text(flag)]]
        listing.drop(listing.options["row"].isin(special), "adjusted contract")
    return listing
