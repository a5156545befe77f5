"""Deribit's book summaries, as its API returns them or as a table.

Options are European, expire at 08:00 UTC and are written on the future of their expiry. Those on
BTC and ETH are priced in the coin, as a fraction of that future; those with _USDC in the name are
priced in dollars. Other crypto exchanges name and settle theirs alike, and their prices show the
unit, since a call is never worth more than one coin.
"""

import re

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns, units
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.listing import Listing
from rsjax.market.tickers import COINS

_NAME = re.compile(
    r"^(?P<coin>[A-Z0-9_]+?)(?:(?<!_)-?USD[TC]?)?"
    r"-(?:20(?=\d{6}))?(?P<expiry>\d\d?[A-Z]{3}\d\d|\d{6}|PERPETUAL)"
    r"(?:-(?P<strike>\d+(?:[D.]\d+)?)-(?P<kind>[CP])(?:-USD[TC])?)?$"
)


def has_coins(table: ChainTable) -> bool:
    """Whether a plain table has quotes of crypto options, one a row."""
    return table.has("bid", "price", "implied_vol") and len(_name_columns(table)) == 1


def _name_columns(table: ChainTable) -> list[int]:
    def is_name(text: str) -> bool:
        match = _NAME.match(text.upper())
        return match is not None and match["coin"].partition("_")[0] in COINS

    return [column for column in table.holding(is_name) if table.keys[column] != "underlyingindex"]


def _instruments(table: ChainTable) -> pd.DataFrame:
    """Each row's name, and the parts of it."""
    column = table.find("instrumentname")
    codes, names = pd.factorize(table.text(_name_columns(table)[0] if column is None else column))
    terms = pd.Series(names, dtype=object).str.upper().str.extract(_NAME).assign(name=names)
    return terms.iloc[codes].reset_index(drop=True)


def underlyings(table: ChainTable) -> np.ndarray:
    instruments = _instruments(table)
    with_options = instruments["coin"].isin(instruments["coin"][instruments["kind"].notna()])
    return instruments["coin"].where(with_options, "").to_numpy(dtype=object)


def read(table: ChainTable) -> Listing:
    def numbers(role: str, *keys: str) -> np.ndarray:
        column = table.find(*keys)
        column = table.column(role) if column is None and role != "spot" else column
        return np.full(len(table), np.nan) if column is None else table.numbers(column)

    names = _instruments(table)
    expiry = pd.to_datetime(names["expiry"], format="%d%b%y", errors="coerce").fillna(
        pd.to_datetime(names["expiry"], format="%y%m%d", errors="coerce")
    )
    times = columns.quote_times(table)
    rows = pd.DataFrame(
        {
            "row": table.rows,
            "name": names["name"],
            "time": np.datetime64("NaT", "s") if times is None else times,
            "expiry": expiry + pd.Timedelta(hours=8),
            "strike": names["strike"].astype(object).str.replace("D", ".").astype(float),
            "sign": names["kind"].map({"C": 1.0, "P": -1.0}).astype(float),
            "bid": numbers("bid", "bidprice", "bestbidprice"),
            "ask": numbers("ask", "askprice", "bestaskprice"),
            "price": numbers("price", "markprice"),
            "forward": numbers("forward", "underlyingprice"),
            "spot": numbers("spot", "indexprice", "estimateddeliveryprice", "spot"),
        }
    )
    mid = ((rows["bid"] + rows["ask"]) / 2).fillna(rows["price"])
    if (vol := table.column("implied_vol")) is not None and mid.isna().all():
        rows["implied_vol"] = units.fractions(table, vol, "volatility")
    elif vol is not None:
        rows["vendor_vol"] = units.vendor_vols(table, vol)
    is_option, perpetual = rows["sign"].notna(), names["expiry"] == "PERPETUAL"
    if not is_option.any():
        raise ValueError(f"{table.name} has no Deribit options, such as BTC-27DEC24-60000-C")
    # A dump may list the instruments as well as their quotes, which repeats every name.
    quoted = rows.filter(["bid", "ask", "price", "implied_vol"]).notna().any(axis=1)
    echo = ~quoted & (rows["name"].isin(rows["name"][quoted]) | rows["name"].duplicated())
    options = rows[is_option & ~echo].copy()
    futures = mid[~is_option].groupby(rows["expiry"]).median()
    forward = options.groupby("expiry")["forward"].transform("median")
    options["forward"] = forward.fillna(futures.reindex(options["expiry"]).set_axis(options.index))
    options["spot"] = options["spot"].fillna(mid[perpetual].dropna().max())
    listing = Listing(table.name, options.assign(american=0.0, discount=1.0), zone=table.zone)
    listing.undiscounted = True
    listing.note("Forwards are Deribit's futures. As there, the rate is zero unless one is given.")
    worth = options["bid"].fillna(options["price"]).where(lambda price: price > 0)
    in_dollars = (
        listing.has("implied_vol") or (worth[options["sign"] > 0] > 1.5).any() or worth.median() > 5
    )
    if not in_dollars and not re.search("_|USD[TC]", options["name"].iloc[0].upper()):
        _to_dollars(listing)
    return listing


def _to_dollars(listing: Listing) -> None:
    options = listing.options
    # Without a future, parity in coins gives the forward: C - P = 1 - K / F.
    mid = ((options["bid"] + options["ask"]) / 2).fillna(options["price"])
    legs = (mid * options["sign"]).groupby([options["expiry"], options["strike"]])
    gap = legs.sum()[legs.count() == 2]
    nearest = gap[gap.abs().groupby(level=0).rank(method="first") <= 5]
    implied = (nearest.index.get_level_values(1) / (1 - nearest)).groupby(level=0).median()
    fallback = implied.reindex(options["expiry"]).set_axis(options.index)
    if (options["forward"].isna() & fallback.notna()).any():
        listing.note("Where an expiry has no future, its forward comes from put-call parity.")
    options["forward"] = options["forward"].fillna(fallback)
    listing.scale_prices(options["forward"])
    listing.note("Prices in the coin are converted to dollars at the forward.")
    listing.drop(options["forward"].isna(), "no forward")
