"""The best that a table's columns offer to fit: bids and asks, prices or volatilities."""

import contextlib
import re

import numpy as np
import pandas as pd

from rsjax.market.layouts import units
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.names import Side
from rsjax.tables.table import quoted

_PRICES = (("bid", "ask"), ("price",))
_VOLS = (("implied_vol",), ("bid_vol", "ask_vol"))
_LAST_RESORTS = (("last",), ("vol",))
# Marks for a settlement, an ask, a bid, a close or an estimate. K and M would be multipliers.
_FLAGS = re.compile(r"(?i)(?<=\d) ?[a-jln-z*]$|^c(?=[\d.])")
_AS_VOLS = "map them with columns (--column bid_vol=NAME --column ask_vol=NAME)"


def read_values(
    table: ChainTable, side: Side, terms: pd.DataFrame, as_given: bool
) -> tuple[dict[str, np.ndarray], Side]:
    """One side's values, and the columns that they came from."""
    side = _corrected(table, side, terms)
    vols_first = as_given or "sign" not in terms
    values: dict[str, np.ndarray] = {}
    used: Side = {}
    for roles in (_VOLS + _PRICES if vols_first else _PRICES + _VOLS) + _LAST_RESORTS:
        if not side.keys() >= set(roles):
            continue
        used = {role: side[role] for role in roles}
        if roles[0].endswith("vol"):
            vols = [units.fractions(table, side[role], "volatility") for role in roles]
            one_sided = (len(vols) > 1) & (np.min(vols, axis=0) == 0)
            mid = np.where(one_sided, np.nan, np.mean(vols, axis=0))
            values = dict(zip(roles, vols, strict=True)) | {"implied_vol": mid}
        elif units.has_percent_signs(table, side[roles[0]]):
            raise ValueError(
                f"{table.name}: {quoted(table.names[side[roles[0]]])} holds percentages, but "
                "prices must be in the unit of the strikes; if they are volatilities, map them "
                "with columns (--column implied_vol=NAME)"
            )
        else:
            values = {r.replace("last", "price"): table.numbers(side[r], _FLAGS) for r in roles}
        if any(np.isfinite(column).any() for column in values.values()):
            if roles == ("last",):
                table.note("With no bids and asks, last prices are used; they may be old.")
            break
    if as_given:
        values |= {r: table.numbers(side[r]) for r in ("bid", "ask", "price") if r in side}
    elif "implied_vol" in values and "bid_vol" in side and "ask_vol" in side:
        values |= {r: units.fractions(table, side[r], "volatility") for r in _VOLS[1]}
    elif "implied_vol" not in values and "implied_vol" in side:
        values["vendor_vol"] = units.vendor_vols(table, side["implied_vol"])
    if not as_given and "implied_vol" in values and "last" in side and "sign" in terms:
        values["last"] = _positive(table, side["last"])
    return values, used


def _positive(table: ChainTable, column: int | None) -> np.ndarray:
    """A column that may not be needed. If it is, a bad cell is met then."""
    with contextlib.suppress(ValueError):
        if column is not None:
            values = table.numbers(column, _FLAGS)
            return np.where(values > 0, values, np.nan)
    return np.full(len(table), np.nan)


def _corrected(table: ChainTable, side: Side, terms: pd.DataFrame) -> Side:
    """The roles, where the numbers show that a column is not what its name suggests."""

    def numbers(role: str) -> pd.Series:
        return pd.Series(_positive(table, side.get(role)))

    if side.keys() >= {"bid_vol", "ask_vol", "last"} and table.keys[side["bid_vol"]] == "bidvol":
        sizes = pd.concat([numbers("bid_vol"), numbers("ask_vol")]).dropna()
        if len(sizes) and (sizes % 1 == 0).all():
            name = quoted(table.names[side["bid_vol"]])
            table.note(f"{name} holds only whole numbers, so is taken as a volume.")
            side = {role: side[role] for role in side if role not in ("bid_vol", "ask_vol")}
    if "bid" in side and "ask" in side:
        as_vols = {"bid_vol": side["bid"], "ask_vol": side["ask"]}
        if units.has_percent_signs(table, side["bid"]):
            return as_vols
        if "implied_vol" not in side:
            evidence = _shaped_like_a_smile(table, terms, (numbers("bid") + numbers("ask")) / 2)
        else:
            vol = numbers("implied_vol")
            inside = vol.count() >= 5 and vol.between(numbers("bid"), numbers("ask")).mean() > 0.9
            evidence = "the file's volatilities lie between them" if inside else ""
        if evidence:
            table.note(f"The bids and asks are read as volatilities, since {evidence}.")
            return as_vols | {role: side[role] for role in side.keys() & {"implied_vol"}}
    elif "price" in side and "last" in side and "premium" in table.keys[side["price"]]:
        low, size, high = (numbers("price") / numbers("last")).quantile([0.25, 0.5, 0.75])
        if size > 2 and high < 1.01 * low:
            table.note(f"The premiums are {size:.6g} times the prices, so are for a contract.")
            return {role: column for role, column in side.items() if role != "price"}
    return side


def _shaped_like_a_smile(table: ChainTable, terms: pd.DataFrame, mid: pd.Series) -> str:
    """Why the values cannot be prices, if they can't: those have no minimum between strikes."""
    if "strike" not in terms:
        return ""
    signed = "sign" in terms and terms["sign"].notna().any()
    if signed and mid.max() - mid.min() > 0.02 * (terms["strike"].max() - terms["strike"].min()):
        return ""
    options = terms.assign(mid=mid, one=1).dropna(subset=["mid", "strike"]).sort_values("strike")
    smiles = options.groupby([*terms.filter(["expiry", "maturity"]), "one"], dropna=False)
    mids, strikes = smiles["mid"], smiles["strike"]
    width = strikes.max() - strikes.min()
    wide = (strikes.nunique() == strikes.size()) | signed
    wide &= (width > 0.1 * strikes.median()) & (strikes.nunique() >= (5 if signed else 3))
    gentle = wide & (mids.median() < 3 * mids.min())
    dips = gentle & (mids.min() < np.minimum(mids.first(), mids.last()))
    if not signed and dips.sum() > wide.sum() / 2:
        return "they rise on both sides of the money, as prices never do"
    # Far from the money prices are level too, but at a tick or two.
    level = gentle & (mids.max() - mids.min() < 0.02 * width) & (mids.nunique() > 4 * signed)
    if not signed:  # In percent, beside strikes near 100, a skew falls much as calls do.
        level |= wide & (mids.max() < 1.5 * mids.min()) & (mids.max() - mids.min() < 0.25 * width)
    if level.sum() > wide.sum() / 2:
        raise ValueError(
            f"{table.name}: the bids and asks, about {mid.median():.3g}, change too little with "
            f"the strike to be prices; if they are volatilities, {_AS_VOLS}"
            + ("" if signed else ", and if they are prices, add a column that says call or put")
        )
    return ""
