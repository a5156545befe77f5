"""From the options that a file lists to the quotes that a calibration can use."""

import datetime as dt

import numpy as np
import pandas as pd

from rsjax.market import clock
from rsjax.market.chain import QUOTE_COLUMNS, Chain
from rsjax.market.cleaning import american, arbitrage, cash, cross_checks, parity
from rsjax.market.cleaning.curves import set_curves
from rsjax.market.cleaning.exercise import spot_if_american
from rsjax.market.cleaning.rates import settle_units
from rsjax.market.listing import Listing
from rsjax.market.options import Options
from rsjax.market.tickers import is_stock
from rsjax.market.volatility import prices_of, vols_of
from rsjax.models.dividends import CashDividends

MAX_MATURITY = 100
MAX_QUOTES = 200_000
MAX_EXPIRIES = 2_000

_LAST_HOUR = 1 / 24 / 365
_CONTRACT = ["maturity", "strike", "sign"]


def clean(listing: Listing, given: Options) -> Chain:
    listing.given = given
    time = clock.quote_time(listing, given.moment())
    _check(listing)
    clock.set_maturities(listing, time)
    cash.set_dividends(listing, time)
    maturity = listing["maturity"]
    listing.require(maturity <= MAX_MATURITY, "maturity", f"must be at most {MAX_MATURITY} years")
    if (expiries := np.unique(maturity).size) > MAX_EXPIRIES or len(maturity) > MAX_QUOTES:
        raise ValueError(
            f"{listing.name} has {len(maturity):,} options at {expiries:,} maturities on "
            f"one date; the limits are {MAX_QUOTES:,} and {MAX_EXPIRIES:,}"
        )
    listing.drop(maturity <= (0 if listing.as_given else _LAST_HOUR), "expired")
    if not listing.as_given:
        cross_checks.reject_a_mixture(listing)
    if listing.has("implied_vol"):
        _from_vols(listing)
    else:
        _from_prices(listing)
    return _chain(listing, time)


def _check(listing: Listing) -> None:
    strike = "moneyness" if listing.has("moneyness") else "strike"
    if not listing.has("delta"):
        listing.require(listing[strike] > 0, strike, "must be positive")
    for column in ("spot", "forward", "discount"):
        listing.require(~(listing[column] <= 0), column, "must be positive")
    listing.require(~(listing["discount"] > 2), "discount", "must be a factor such as 0.97")
    listing.require(~(listing["implied_vol"] < 0), "implied_vol", "cannot be negative")
    listing.require(~(listing["implied_vol"] > 20), "implied_vol", "must be at most 20 (2,000%)")
    if listing.as_given:
        listing.require(~(listing["maturity"] < 0), "maturity", "cannot be negative")


def _from_vols(listing: Listing) -> None:
    """Volatilities are someone's finished work, so none is dropped as arbitrage."""
    listing.drop(~(listing["implied_vol"] > 0), "no implied volatility")
    options, pairs = listing.options, parity.no_pairs()
    settle_units(listing, pairs)
    if not listing.has("forward") and listing.stated_spot is None and listing.has("last"):
        traded = options.assign(price=options["last"]).dropna(subset="price")
        pairs = parity.pairs_of(traded.drop_duplicates(_CONTRACT))
        listing.note("With no spot and no forwards, put-call parity is applied to last prices.")
    set_curves(listing, pairs)
    cross_checks.check_one_underlying(listing)
    out_of_the_money = np.where(listing["strike"] < listing["forward"], -1.0, 1.0)
    listing.options["sign"] = np.where(np.isnan(listing["sign"]), out_of_the_money, listing["sign"])
    if not listing.as_given and not listing.are_distinct("maturity", "strike"):
        _drop_duplicates(listing)
        options = listing.options
        paired = options.duplicated(["maturity", "strike"], keep=False)
        listing.drop(paired & _in_the_money(options), "in the money")
    options = listing.options
    price = prices_of(options["implied_vol"], options)
    # A price beside its volatility keeps its last digits, so that written quotes read back exactly.
    stated = listing["price"]
    differs = ~np.isclose(stated, price, rtol=1e-9, atol=0)
    stray = np.abs(stated - price) > 1e-4 * listing["forward"]
    if stray.any():
        listing.note(
            f"At {stray.sum():,} of {len(options):,} quotes the price disagrees with the "
            "volatility; the volatility is used, and the bid and ask are not."
        )
        options.loc[stray, ["bid", "ask"]] = np.nan
    options["price"] = np.where(differs, price, stated)
    for side in (side for side in ("bid", "ask") if listing.has(f"{side}_vol")):
        vol = options[f"{side}_vol"]
        options[side] = options[side].fillna(pd.Series(prices_of(vol.where(vol > 0), options)))


def _from_prices(listing: Listing) -> None:
    _drop_unquoted(listing)
    _drop_duplicates(listing)
    given = listing.given
    if listing.undiscounted and given.rate is not None:
        listing.scale_prices(np.exp(-given.rate * listing.options["maturity"]))
    pairs = parity.pairs_of(listing.options)
    if (slope := parity.usual_slope(pairs)) is not None and not 0.2 < slope < 2:
        raise ValueError(
            f"{listing.name}: call minus put falls by {slope:.2g} for each unit of strike, but "
            "put-call parity makes that about 1; check that prices and strikes are in the same "
            "unit, and that calls and puts are not swapped; if these are volatilities, map them "
            "with columns (--column implied_vol=NAME, or bid_vol and ask_vol)"
        )
    listing.american_spot = american_spot = spot_if_american(listing, pairs)
    spot = listing.stated_spot
    settle_units(listing, pairs)
    set_curves(listing, pairs)
    implied = len(pairs) > 0 and given.dividend is None
    on_a_stock = american_spot is not None or is_stock(listing.underlying) or bool(given.schedule)
    if cross_checks.check_one_underlying(listing) and implied and on_a_stock:
        cash.note_unexplained(listing, spot)
    if american_spot is None:
        _drop_stale(listing)
    options = listing.options
    # With no calls, or no puts, at an expiry, those in the money are all there is of that wing.
    two_sided = options.groupby("maturity")["sign"].transform("nunique") > 1
    listing.drop(two_sided & _in_the_money(options), "in the money")
    options = listing.options
    if american_spot is not None:
        premiums = american.premiums(options, american_spot, listing.exercise_cash)
        listing.scale_prices(1 - premiums / options["price"])
    options["implied_vol"] = vols_of(options["price"], options)
    listing.drop(options["implied_vol"].isna(), "no implied volatility")
    chosen = given.dividend is not None or given.cash_dividends is not None or given.maps("forward")
    cross_checks.check_smiles(listing, forward_is_guessed=pairs.empty and not chosen)
    listing.drop(arbitrage.outliers(listing.options), "static arbitrage")
    cross_checks.check_vendor_vols(listing, unit_is_known=slope is not None)


def _drop_unquoted(listing: Listing) -> None:
    """Leave each option with a positive `price`: the mid, where the file has bids and asks."""
    if not listing.has("bid", "ask"):
        listing.require(~(listing.options["price"] < 0), "price", "cannot be negative")
        listing.drop(~(listing.options["price"] > 0), "no price")
        return
    if not (listing.options["bid"] > 0).any():
        raise ValueError(
            f"{listing.name} has no bid above zero, as when the market is closed; to use other "
            "prices, map their column with columns (--column price=NAME)"
        )
    listing.drop(~(listing.options["bid"] > 0), "zero bid")
    listing.drop(~(listing.options["ask"] > 0), "no ask")
    listing.drop(listing.options["bid"] > listing.options["ask"], "crossed")
    listing.options["price"] = (listing.options["bid"] + listing.options["ask"]) / 2


def _drop_duplicates(listing: Listing) -> None:
    """Of several quotes for one contract, keep the latest, and then the tightest."""
    options = listing.options.assign(spread=listing.options["ask"] - listing.options["bid"])
    ranked = options.sort_values(["time", "spread", "price"], ascending=[False, True, True])
    repeated = ranked.duplicated(_CONTRACT).sort_index()
    if repeated.any():
        listing.note(
            "Where a contract is listed twice or more, its latest, tightest quote is used."
        )
    listing.drop(repeated, "duplicate")


def _drop_stale(listing: Listing) -> None:
    """Where a call and a put break parity by more than their spreads, one is out of date.

    It is taken to be the one that traded longer ago, or else the one in the money.
    """
    options = listing.options
    pairs = parity.pairs_of(options)
    calls, puts = (options.loc[pairs[leg]].set_axis(pairs.index) for leg in ("call", "put"))
    line = calls["discount"] * (calls["forward"] - calls["strike"])
    miss = (pairs["gap"] - line).abs()
    # If most pairs miss, it is the user's forward or rate that differs from the market's.
    usual = miss.groupby(pairs["maturity"]).transform("median")
    broken = miss > 2 * pairs["noise"] + 3 * usual
    older = (calls["last_trade"] - puts["last_trade"]) / np.timedelta64(1, "D")
    blame_call = np.where(older.abs() >= 1, older < 0, line > 0)
    listing.drop(options.index.isin(pairs["call"].where(blame_call, pairs["put"])[broken]), "stale")


def _in_the_money(options: pd.DataFrame) -> pd.Series:
    return (options["strike"] < options["forward"]) == (options["sign"] > 0)


def _chain(listing: Listing, time: dt.datetime | None) -> Chain:
    order, days = np.lexsort((listing["strike"], listing["maturity"])), listing["expiry"]
    words = {
        "expiry": np.where(np.isnat(days), "", np.datetime_as_string(days, "D")),
        "kind": np.where(listing["sign"] > 0, "call", "put"),
    }
    quotes = pd.DataFrame({x: (words if x in words else listing)[x][order] for x in QUOTE_COLUMNS})
    if fall := arbitrage.worst_fall(quotes):
        listing.note(str(fall))
    return Chain(
        quotes=quotes,
        spot=float(listing["spot"][order[0]]),
        date=time.date() if time else None,
        source=listing.name,
        dropped=dict(listing.dropped),
        notes=tuple(listing.notes),
        cash_dividends=CashDividends(*listing.cash) if len(listing.cash.times) else None,
        underlying=listing.underlying,
    )
