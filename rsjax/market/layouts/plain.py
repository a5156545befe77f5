"""Tables with ordinary column names: one option a row, or calls beside puts.

The vendors' layouts are read as this one and then corrected.
"""

import re

import numpy as np
import pandas as pd

from rsjax.market import tickers
from rsjax.market.layouts import columns, deltas, kinds, units
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.names import LEVEL_ROLES, NAMES, TERM_ROLES, find_column, find_sides
from rsjax.market.layouts.selection import ticker_column
from rsjax.market.layouts.values import read_values
from rsjax.market.listing import Listing
from rsjax.market.sessions import MUMBAI, NEW_YORK
from rsjax.market.symbols import parse_symbols
from rsjax.tables.dates import date_readings, unknown_zone
from rsjax.tables.numerals import is_blank, number_readings
from rsjax.tables.table import listed, quoted

_LONG_FORM = ("maturity", "strike", "implied_vol", "forward", "discount")
_VALUES = ["bid", "ask", "price", "implied_vol"]
_REPORTED = (*TERM_ROLES, "strike", "moneyness", "delta", *LEVEL_ROLES)
_WHEN = ("", "price", "1545", "eod")


def recognises(keys: list[str]) -> bool:
    named = find_column(keys, "strike", "moneyness", "symbol") is not None
    sides = find_sides(keys)
    by_delta = "delta" in keys and sides.get(0.0, {}).keys() & {"implied_vol", "vol"}
    return (named and any(sides.values())) or bool(by_delta)


def read(table: ChainTable) -> Listing:
    day_first = table.conventions.day_first
    symbols = [parse_symbols(table.text(column), day_first) for column in table.symbols]
    keys = ["" if column in table.symbols else key for column, key in enumerate(table.keys)]
    found = _find_terms(table, keys)
    as_given = found.keys() >= set(_LONG_FORM)
    sides = find_sides(keys)
    mornings = (terms["root"].isin(tickers.MORNING_ROOTS).any() for terms in symbols)
    if symbols and all(terms["expiry"].notna().all() for terms in symbols):
        try:  # A symbol is in a form that no spreadsheet has made ambiguous.
            columns.sound_dates(table, found["expiry"])
        except (KeyError, ValueError):
            found.pop("expiry", None)
    elif "expiry" not in found or ("morning" not in found and any(mornings)):
        for column, terms in zip(table.symbols, symbols, strict=True):
            _require_symbols(table, column, terms)
    shared = _shared_terms(table, found, as_given)
    used = {role: found[role] for role in _REPORTED if role in found}
    used |= {"symbol": table.symbols[0]} if symbols else {}
    if 0.0 in sides and (stated := kinds.stated(table, found.get("strike"))):
        shared["sign"], used["kind"] = stated
    frames = []
    for position, (sign, side) in enumerate(sides.items()):
        frame = shared
        if position and (own := _second_columns(keys, found)) != found:
            frame = _shared_terms(table, own, as_given).fillna(shared)
        frame = frame.assign(sign=sign) if sign else frame
        if symbols:
            terms = symbols[-position]
            if sign:  # A symbol on each side says which side it is; a shared one says nothing.
                frame = frame.drop(columns="sign")
                terms = terms.assign(sign=terms["sign"].fillna(sign))
                terms = terms if len(symbols) >= len(sides) else terms.assign(sign=sign)
            frame = _with_symbols(table, frame, terms)
        values, sources = read_values(table, side, frame, as_given)
        frames.append(frame.assign(**values))
        used = used | sources | used
    if len(frames) == 2 and len(symbols) < 2 and kinds.are_swapped(*frames):
        frames = [frame.assign(sign=-frame["sign"]) for frame in frames]
        table.note("The prices show that the first of each pair of columns is the puts'.")
    named = ", ".join(f"{role} {quoted(table.names[column])}" for role, column in used.items())
    table.notes.insert(0, f"Columns{', with calls beside puts' * (len(frames) - 1)}: {named}.")
    listing = Listing(table.name, pd.concat(frames), zone=table.zone, as_given=as_given)
    listing.usually_american = bool(symbols)
    if table.zone == NEW_YORK and (dated := table.named("date", date_readings)):
        listing.downloaded = table.keys[dated[0]].startswith(("capture", "fetch", "download"))
    listing.columns = listed(table.names)
    listing.bare_units = units.bare_units(table, used)
    _complete(listing, table)
    _drop_unusable(listing, table, found)
    return listing


def _find_terms(table: ChainTable, keys: list[str]) -> dict[str, int]:
    at = {role: find_column(keys, role) for role in NAMES}
    level = table.find("underlying")
    if at["spot"] is None and level is not None and table.holds(level, number_readings):
        at["spot"] = level
    if at["strike"] is not None or at["moneyness"] is not None or keys != table.keys:
        at["delta"] = None
    return {role: column for role, column in at.items() if column is not None}


def _second_columns(keys: list[str], found: dict[str, int]) -> dict[str, int]:
    """The puts' own strike and expiry, where each side has them."""
    own = dict(found)
    for role in found.keys() & {"strike", "expiry"}:
        key = keys[found[role]]
        own[role] = max(column for column, other in enumerate(keys) if other in (key, f"{key}1"))
    return own


def _shared_terms(table: ChainTable, at: dict[str, int], as_given: bool) -> pd.DataFrame:
    """What a call and a put in one row have in common."""
    terms: dict[str, np.ndarray] = {"row": table.rows}
    if (times := columns.quote_times(table)) is not None:
        terms["time"] = times
    if "days" in at:
        terms["maturity"] = table.numbers(at["days"]) / 365
    if "maturity" in at:
        written_by_rsjax = as_given and at.keys() >= {"expiry", "kind"}
        in_years = written_by_rsjax or table.keys[at["maturity"]].endswith(("years", "yrs"))
        terms |= units.time_to_expiry(table, at["maturity"], in_years=in_years)
    # Beside a maturity, an expiry such as "1M" or "Sep-24" is only a label.
    if "expiry" in at and ("maturity" not in terms or table.holds(at["expiry"], date_readings)):
        terms |= units.time_to_expiry(table, at["expiry"])
    terms |= units.curves(table, at)
    bid, ask = (
        table.find(*(f"underlying{side}{when}" for when in _WHEN)) for side in ("bid", "ask")
    )
    if "spot" not in at and bid is not None and ask is not None:
        both = np.array([table.numbers(bid), table.numbers(ask)])
        terms["spot"] = np.where(both.min(axis=0) > 0, both.mean(axis=0), np.nan)
    if "strike" in at:
        role = "moneyness" if units.has_percent_signs(table, at["strike"]) else "strike"
        terms[role] = table.numbers(at["strike"], kinds.LETTER)
    elif "moneyness" in at and not table.symbols:
        terms["moneyness"] = units.fractions(table, at["moneyness"], "moneyness")
    elif "delta" in at and table.holds(at["delta"], deltas.is_label):
        terms["delta"] = deltas.labelled(table, at["delta"])
    elif "delta" in at:
        terms["delta"] = units.fractions(table, at["delta"], "delta")
    if "last_trade" in at:
        traded = table.where(at["last_trade"], _is_trade_time)
        terms["last_trade"] = np.full(len(table), np.datetime64("NaT", "s"))
        terms["last_trade"][traded] = table.take(traded).dates(at["last_trade"], table.zone)
    terms |= _series_terms(table, at)
    return _with_merged_expiries(table, pd.DataFrame(terms))


def _is_trade_time(text: str) -> bool:
    """Vendors write 0, or 0000-00-00, for an option that has never traded."""
    return bool(date_readings(text)) or unknown_zone(text) is not None


def _series_terms(table: ChainTable, at: dict[str, int]) -> dict[str, np.ndarray]:
    """The root, the style of exercise and the time of settlement."""

    def coded(column: int, codes: dict[str, int]) -> np.ndarray:
        return table.mapped(column, lambda text: codes.get(text[:1].lower(), np.nan))

    terms = {}
    if (column := at.get("root", ticker_column(table))) is not None:
        codes, texts = pd.factorize(table.text(column))
        roots = [tickers.bare(text) for text in texts]
        # A ticker is a root only beside another of the same underlying, like SPX beside SPXW.
        plain = {tickers.underlying_of(tickers.unadjusted(root)) for root in roots}
        weekly = any(tickers.underlying_of(root) != root != "GSPC" for root in roots)
        if "root" in at or weekly or (len(plain) == 1 and plain < set(roots)):
            terms["root"] = np.array(roots, dtype=object)[codes]
    if "exercise" in at:
        terms["american"] = coded(at["exercise"], {"a": 1, "e": 0})
    elif table.zone == MUMBAI:
        # CE and PE are European; CA and PA, listed until 2011, were American.
        is_american = re.compile("(?i)[cp]a").fullmatch
        early = table.kind is not None and table.where(table.kind, is_american)
        terms["american"] = np.zeros(len(table)) + early
    if "morning" in at:
        # "Settlement type" may also be cash or physical.
        is_time = re.compile("(?i)[ap]m?|[01.]+|true|false|weeklys|quarterlys").fullmatch
        settled = coded(at["morning"], dict.fromkeys("1at", 1) | dict.fromkeys("0pfwq", 0))
        terms["morning"] = np.where(table.where(at["morning"], is_time), settled, np.nan)
    return terms


def _with_merged_expiries(table: ChainTable, terms: pd.DataFrame) -> pd.DataFrame:
    """Merged cells, and people who type, name each expiry only in the first of its rows."""
    names = [name for name in ("expiry", "maturity") if name in terms]
    named = np.any([pd.notna(terms[name].array) for name in names], axis=0)
    if not names or not named[0] or named.mean() > 0.5:
        return terms
    table.note("A row without an expiry takes that of the rows above it.")
    return terms.assign(**terms[names].groupby(named.cumsum()).ffill())


def _with_symbols(table: ChainTable, frame: pd.DataFrame, symbols: pd.DataFrame) -> pd.DataFrame:
    """The frame with its blanks filled from the symbols. A named column comes first."""
    merged = {}
    if "expiry" not in frame and (unsure := symbols["ambiguous"].iloc[0]):
        table.note(
            f"The dates in symbols such as {quoted(unsure)} are read with the month first, and "
            "nothing confirms that; if the day is first, pass day_first=True (--day-first)."
        )
    for term, word in ("expiry", "expiry"), ("sign", "kind"), ("strike", "strike"):
        own, coded = frame.get(term, symbols[term]), symbols[term]
        if term == "expiry":
            own = own.mask(_names_the_same_day(own, symbols) & ~_adds_a_time(own, coded))
            coded = coded.mask(_adds_a_time(own, coded), own)
        differs = (own != coded) & own.notna() & coded.notna()
        if differs.any():
            table.note(
                f"The {word} in the symbol differs from that in its column, first in row "
                f"{frame['row'][differs].iloc[0]}; the column is used."
            )
        merged[term] = own.fillna(coded)
    return frame.assign(root=symbols["root"], **merged)


def _adds_a_time(written: pd.Series, coded: pd.Series) -> pd.Series:
    """Where a column adds an hour to the symbol's day. One near midnight stands for the day."""
    return (written.dt.normalize() == coded) & written.dt.hour.between(6, 22)


def _names_the_same_day(written: pd.Series, symbols: pd.DataFrame) -> pd.Series:
    """Where a column's date is the symbol's, as a custom, a zone or a spreadsheet has moved it."""
    day, coded, root = written.dt.normalize(), symbols["expiry"], symbols["root"]
    late = (day - coded.dt.normalize()).dt.days
    saturday = (day.dt.day_of_week == 5) | (coded.dt.day_of_week == 5)
    last_traded = (late == -1) & root.isin(tickers.MORNING_ROOTS)
    swapped = symbols["is_sure"] & (day.dt.month == coded.dt.day) & (day.dt.day == coded.dt.month)
    moved = (late.abs() <= 2) & (saturday | (written != day))
    return (late == 0) | moved | last_traded | (swapped & (day.dt.year == coded.dt.year))


def _require_symbols(table: ChainTable, column: int, symbols: pd.DataFrame) -> None:
    odd = {text for text in table.text(column)[symbols["sign"].isna()] if not is_blank(text)}
    table.require(column, lambda text: text not in odd, "which is not an option symbol")


def _complete(listing: Listing, table: ChainTable) -> None:
    """Reject a table that lacks a term, unless its prices show it."""
    shown = listing.columns
    if not listing.has(*_VALUES):
        raise ValueError(f"{table.name} has no bids and asks, prices or volatilities in {shown}")
    if not listing.has("strike", "moneyness", "delta"):
        raise ValueError(
            f"{table.name} has no strikes in {shown}; map one with columns (--column strike=NAME)"
        )

    def lacks(*names: str) -> np.ndarray:
        return np.all([pd.isna(listing[name]) for name in names], axis=0)

    subheading = lacks(*_VALUES)
    if subheading.any():
        subheading &= lacks("expiry", "maturity") | lacks("strike", "moneyness", "delta")
        listing.options = listing.options[~subheading].reset_index(drop=True)
    options = listing.options
    if listing.has("delta") and not listing.has("sign") and not (options["delta"] <= 0).any():
        raise ValueError(
            f"{table.name} does not say whether its deltas are those of calls or of puts; give "
            "the puts' a minus sign, or add a column that says call or put"
        )
    if listing.has("delta"):
        options["delta"] = (options["delta"].abs() * options["sign"]).fillna(options["delta"])
    if listing.has("implied_vol"):
        return
    if not listing.has("strike"):
        raise ValueError(f"{table.name} has prices, so needs strikes, not percentages of the spot")
    if not listing.has("sign"):
        kinds.from_prices(listing, table)
    if options["sign"].isna().any():
        row = options["row"][options["sign"].isna()].min()
        raise ValueError(f"{table.name}, row {row}: nothing says whether this is a call or a put")


def _drop_unusable(listing: Listing, table: ChainTable, at: dict[str, int]) -> None:
    if listing.has("implied_vol"):
        return

    def rows_where(role: str, pattern: str) -> pd.Series:
        matches = re.compile(pattern).fullmatch
        rows = table.rows[table.where(at[role], matches)] if role in at else []
        return listing.options["row"].isin(rows)

    # After a split or a merger, AAPL1 delivers something other than AAPL.
    adjusted = listing.options["root"].str.contains(r"^[A-Z.]+\d$").to_numpy(dtype=bool)
    adjusted = adjusted | rows_where("adjusted", r"(?i)true|1|\d+/\d+")
    if not adjusted.all():
        listing.drop(adjusted, "adjusted contract")
    if listing.zone == MUMBAI and not listing.has("bid"):
        # The exchange fills in a formula's price, at a historical volatility.
        listing.drop(rows_where("traded", r"[0.-]+"), "not traded")
