"""Tables with ordinary column names: one option a row, or calls beside puts.

The vendors' layouts are read as this one and then corrected.
"""

import re

import numpy as np
import pandas as pd

from rsjax.market.clock import NEW_YORK
from rsjax.market.layouts import columns
from rsjax.market.layouts.columns import NAMES, SIDED_ROLES, SIGNS, find_column
from rsjax.market.layouts.units import fractions, has_percent_signs, time_to_expiry
from rsjax.market.listing import Listing
from rsjax.market.numerals import is_blank
from rsjax.market.symbols import is_symbol, parse_symbols
from rsjax.market.table import Table, key_of, quoted

ZONE = None

_ROLE_OF = {name: role for role in SIDED_ROLES for name in NAMES[role]} | {"": "price"}
_LONG_FORM = ("maturity", "strike", "implied_vol", "forward", "discount")
_SIDE = "calls|call|puts|put|ce|pe|c|p"
_TYPICAL_VOL_LIMIT = 3.0  # A column of volatilities whose median is above this is in percent.
_TYPICAL_RATE_LIMIT = 0.25

Side = dict[str, int]


def recognises(keys: list[str]) -> bool:
    named = any(find_column(keys, role) is not None for role in ("strike", "moneyness", "symbol"))
    return named and any(_sides(keys).values())


def read(table: Table, zone: str | None = None, *, ignore: tuple[str, ...] = ()) -> Listing:
    """The listing, without the roles in `ignore`."""
    symbols = [
        column
        for column in range(len(table.keys))
        if columns.column_holding(table, is_symbol, [column]) is not None
    ]
    zone = zone or (NEW_YORK if symbols else None)
    keys = ["" if column in symbols else key for column, key in enumerate(table.keys)]
    notes: list[str] = []
    as_given = all(find_column(keys, role) is not None for role in _LONG_FORM)
    sides = {
        sign: {role: column for role, column in side.items() if role not in ignore}
        for sign, side in _sides(keys).items()
    }
    shared = _shared(table, zone, notes, ignore, as_given=as_given, has_symbols=bool(symbols))
    frames = []
    for position, (sign, side) in enumerate(sides.items()):
        frame = shared.assign(sign=sign) if sign else shared.copy()
        if symbols:
            symbol = symbols[0 if position == 0 else -1]
            frame = _with_symbols(frame, table, symbol, keep_sign=len(symbols) < len(sides))
        vols_first = as_given or "sign" not in frame
        frames.append(frame.assign(**_values(table, side, notes, vols_first, as_given)))
    if len(frames) == 2 and not symbols:
        _put_sides_right(*frames)
    options = pd.concat(frames)
    quoted_rows = options.reindex(
        columns=["strike", "moneyness", "bid", "ask", "price", "implied_vol"]
    )
    options = options[quoted_rows.notna().any(axis=1).to_numpy()]  # The rest are subheadings.
    listing = Listing(table.name, options, zone=zone, as_given=as_given)
    listing.usually_american = bool(symbols)
    for note in notes:
        listing.note(note)
    _complete(listing, table)
    return listing


def _sides(keys: list[str]) -> dict[float, Side]:
    """The columns of prices and volatilities for calls (1) and puts (-1), or for either (0)."""
    found: dict[float, dict[str, list[int]]] = {1.0: {}, -1.0: {}, 0.0: {}}
    for column, key in enumerate(keys):
        # pandas makes a repeated Bid into Bid.1
        bare = key[:-1] if key.endswith("1") and key[:-1] in keys else key
        splits = [("", bare)] if bare else []
        splits += re.findall(f"^({_SIDE})(.*)", bare) + re.findall("^([cp])(.+)", bare)
        splits += [match[::-1] for match in re.findall(f"(.+?)({_SIDE})$", bare)]
        if "cbid" in keys:  # Then P_BID is the put's, not a price that is bid.
            splits.reverse()
        for side, name in splits:
            if name in _ROLE_OF and (name or len(side) > 2 or {"c", "p"} <= set(keys)):
                found[SIGNS.get(side, 0.0)].setdefault(name, []).append(column)
                break

    def best(named: dict[str, list[int]], which: int) -> Side:
        ranked = [name for name in reversed(_ROLE_OF) if name in named]
        return {_ROLE_OF[name]: named[name][which] for name in ranked}

    twice = {name: both for name, both in found[0.0].items() if len(both) == 2}
    if twice and find_column(keys, "kind") is None:
        return {1.0: best(twice, 0), -1.0: best(twice, 1)}
    sided = {sign: best(found[sign], 0) for sign in (1.0, -1.0) if found[sign]}
    if found[0.0] and len(sided) < 2 and not any(found[sign].keys() - {""} for sign in sided):
        return {0.0: best(found[0.0], 0)}
    return sided


def _shared(
    table: Table,
    zone: str | None,
    notes: list[str],
    ignore: tuple[str, ...],
    *,
    as_given: bool,
    has_symbols: bool,
) -> pd.DataFrame:
    """The terms that a call and a put in one row have in common."""
    keys = table.keys
    where = {role: find_column(keys, role) for role in NAMES if role not in ignore}
    at = {role: column for role, column in where.items() if column is not None}
    if "spot" not in at and "spot" not in ignore and "underlying" in keys:
        level = columns.column_holding(table, lambda t: t[0].isdigit(), [keys.index("underlying")])
        at |= {} if level is None else {"spot": level}
    terms: dict[str, np.ndarray] = {"row": table.rows}
    if (times := columns.quote_times(table, zone)) is not None:
        terms["time"] = times
    if "days" in at:
        terms["maturity"] = table.numbers(at["days"]) / 365
    for role in ("maturity", "expiry"):
        # A symbol has the expiry in a form that no spreadsheet has reformatted.
        if role in at and not (has_symbols and role == "expiry"):
            in_years = as_given or "year" in keys[at[role]]
            terms |= time_to_expiry(table, at[role], zone, notes, in_years=in_years)
    for role in ("strike", "spot", "forward", "discount"):
        if role in at:
            terms[role] = table.numbers(at[role])
    if "strike" in at and has_percent_signs(table, at["strike"]):
        terms["moneyness"] = terms.pop("strike")
    elif "strike" not in at and "moneyness" in at and not has_symbols:
        terms["moneyness"] = fractions(table, at["moneyness"], 5.0, notes)
    for role in ("rate", "dividend"):
        if role in at:
            terms[role] = fractions(table, at[role], _TYPICAL_RATE_LIMIT, notes)
    if "last_trade" in at:
        terms["last_trade"] = table.dates(at["last_trade"], zone)
    if "morning" in at:
        terms["morning"] = table.numbers(at["morning"])
    if "root" in at:
        terms["root"] = np.char.upper(table.text(at["root"]).astype(str))
    if "exercise" in at:
        style = pd.Series(table.text(at["exercise"])).str[:1].str.lower()
        terms["american"] = style.map({"a": 1.0, "e": 0.0}).to_numpy(dtype=float)
    if not has_symbols and 0.0 in _sides(keys) and (kind := columns.kind_column(table)) is not None:
        terms["sign"] = _signs(table, kind)
    return pd.DataFrame(terms)


def _signs(table: Table, column: int) -> np.ndarray:
    signs = SIGNS | {"1": 1.0, "+1": 1.0, "1.0": 1.0, "-1": -1.0, "-1.0": -1.0}
    if table.keys[column] == "iscall":
        signs |= {"true": 1.0, "false": -1.0, "0": -1.0, "0.0": -1.0}
    texts = table.text(column)
    known = {text: signs.get(text.lower(), SIGNS.get(key_of(text))) for text in set(texts)}
    for position, text in enumerate(texts):
        if known[text] is None and not is_blank(text):
            name = quoted(table.names[column])
            raise table.error(position, f"{name} is {quoted(text)}, but must be call or put")
    return np.array([known[text] for text in texts], dtype=float)


def _with_symbols(
    frame: pd.DataFrame, table: Table, column: int, *, keep_sign: bool
) -> pd.DataFrame:
    texts = table.text(column)
    terms = parse_symbols(texts)
    for position in np.flatnonzero(terms["expiry"].isna()):
        if not is_blank(texts[position]):
            raise table.error(position, f"{quoted(texts[position])} is not an option symbol")
    if "strike" in frame:
        terms["strike"] = frame["strike"].fillna(terms["strike"])
    if keep_sign:
        terms["sign"] = frame["sign"]
    return frame.assign(**terms)


def _values(
    table: Table, side: Side, notes: list[str], vols_first: bool, as_given: bool
) -> dict[str, np.ndarray]:
    """The best that the columns offer: bids and asks, then prices, volatilities, last trades."""
    if "bid" in side and "ask" in side and has_percent_signs(table, side["bid"]):
        side = {"bid_vol": side["bid"], "ask_vol": side["ask"]}
    choices = [
        ("bid", "ask"),
        ("price",),
        ("bid_vol", "ask_vol"),
        ("implied_vol",),
        ("last",),
        ("vol",),
    ]
    if vols_first:
        choices = choices[3:4] + choices[2:3] + choices[:2] + choices[4:]
    values: dict[str, np.ndarray] = {}
    for roles in (roles for roles in choices if set(roles) <= side.keys()):
        if roles[0] in ("bid", "price", "last"):
            values = {"price" if r == "last" else r: table.numbers(side[r]) for r in roles}
        else:
            vols = {r: fractions(table, side[r], _TYPICAL_VOL_LIMIT, notes) for r in roles}
            mid = sum(vols.values()) / len(vols)
            values = {"implied_vol": mid} | (vols if len(vols) == 2 else {})
        if any(np.isfinite(column).any() for column in values.values()):
            if roles == ("last",):
                notes.append(
                    "There are no bids and asks, so last prices are used; they may be old."
                )
            break
    if as_given:
        values |= {
            role: table.numbers(side[role]) for role in ("bid", "ask", "price") if role in side
        }
    return values


def _rises_with_strike(options: pd.DataFrame, value: pd.Series) -> float:
    """From -1 if a value always falls with the strike at each expiry, to 1 if it always rises."""
    terms = [name for name in ("expiry", "maturity") if name in options]
    if not terms or "strike" not in options:
        return 0.0
    ordered = options.assign(value=value).sort_values("strike")
    steps = np.sign(ordered.groupby(terms, dropna=False)["value"].diff())
    return float(steps.sum() / max(steps.abs().sum(), 1))


def _put_sides_right(calls: pd.DataFrame, puts: pd.DataFrame) -> None:
    """Under repeated names, the calls are on the left unless the prices show otherwise."""
    column = "ask" if "ask" in calls else "price"
    if (
        column in calls
        and column in puts
        and _rises_with_strike(calls, calls[column] - puts[column]) > 0.5
    ):
        calls["sign"], puts["sign"] = -1.0, 1.0


def _complete(listing: Listing, table: Table) -> None:
    """Refuse a table that lacks a term, unless its prices show it."""
    options = listing.options
    shown = ", ".join([quoted(name) for name in table.names if name][:12])
    how = "map one with columns (--column {}=NAME)"
    if options.empty or not any(map(listing.has, ("bid", "ask", "price", "implied_vol"))):
        raise ValueError(f"{table.name} has no bids and asks, prices or volatilities in {shown}")
    if not listing.has("strike") and not listing.has("moneyness"):
        raise ValueError(f"{table.name} has no strikes in {shown}; {how.format('strike')}")
    if not listing.has("expiry") and not listing.has("maturity"):
        raise ValueError(
            f"{table.name} has no expiry or maturity in {shown}; {how.format('expiry')}"
        )
    if listing.has("implied_vol"):
        return
    if listing.has("moneyness"):
        raise ValueError(
            f"{table.name} has prices, so it needs strikes, not percentages of the spot"
        )
    if not listing.has("sign"):
        trend = _rises_with_strike(options, options["ask"].fillna(options["price"]))
        if abs(trend) < 0.9 or options.duplicated(["expiry", "maturity", "strike"]).any():
            raise ValueError(
                f"{table.name} does not say which prices are calls and which are puts; "
                + how.format("kind")
            )
        options["sign"] = -np.sign(trend)
        kinds = (
            "calls, because their prices fall" if trend < 0 else "puts, because their prices rise"
        )
        listing.note(f"The options are taken as {kinds} with the strike.")
    if options["sign"].isna().any():
        row = options["row"][options["sign"].isna()].min()
        raise ValueError(f"{table.name}, row {row}: the kind is blank, but must be call or put")
    adjusted = options["root"].str.contains(r"\d$").to_numpy(dtype=bool)
    if not adjusted.all():  # After a split or merger, AAPL1 delivers something other than AAPL.
        listing.drop(adjusted, "adjusted contract")
