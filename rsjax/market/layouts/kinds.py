"""Which options are calls and which are puts."""

import re

import numpy as np
import pandas as pd

from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.names import NAMES, SIGNS
from rsjax.market.listing import Listing
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import key_of, quoted

LETTER = re.compile(r"(?i)(?<=\d) ?(?:[cp]e?|call|put)$|^[cp] ?(?=\d)")


def stated(table: ChainTable, strike: int | None) -> tuple[np.ndarray, int] | None:
    """The signs and their column: one of kinds, or one of strikes such as 19.50C."""
    kind = table.kind
    if kind is not None and (not table.symbols or table.keys[kind] in NAMES["kind"]):
        return _signs(table, kind), kind
    if strike is not None and table.holds(strike, LETTER.search):
        return table.mapped(strike, _sign_of_letter), strike
    return None


def _sign_of_letter(strike: str) -> float:
    return SIGNS[match[0].strip().lower()] if (match := LETTER.search(strike)) else np.nan


def _signs(table: ChainTable, column: int) -> np.ndarray:
    flags = {"1": 1.0, "+1": 1.0, "1.0": 1.0, "-1": -1.0, "-1.0": -1.0}
    if table.keys[column] == "iscall":
        flags |= {"true": 1.0, "false": -1.0, "0": -1.0, "0.0": -1.0}
    texts = [text for text in table.distinct(column) if not is_blank(text)]
    signs = {text: flags.get(text.lower(), SIGNS.get(key_of(text))) for text in texts}
    unknown = [text for text in texts if signs[text] is None]
    is_code = len(texts) == 2 and unknown and all(len(text) == 1 for text in texts)
    if is_code or len(unknown) == len(texts):  # The prices may show what these mean.
        return np.full(len(table), np.nan)
    table.require(column, lambda text: text not in unknown, "but must be call or put")
    return table.mapped(column, lambda text: signs.get(text) or np.nan)


def from_prices(listing: Listing, table: ChainTable) -> None:
    """Calls get cheaper as the strike rises. That tells a lone kind, or two codes for the kinds."""
    options, column = listing.options, table.kind
    price = options["ask"].fillna(options["price"])
    if column is not None:
        codes = options["row"].map(pd.Series(table.text(column), table.rows))
        if codes.nunique() == 2:
            trends = {
                code: _trend_with_strike(group, price[group.index])
                for code, group in options.groupby(codes)
            }
            call, put = sorted(trends, key=trends.__getitem__)
            if trends[call] < -0.5 and trends[put] > 0.5:
                options["sign"] = np.where(codes == call, 1.0, -1.0)
                listing.note(
                    f"In {quoted(table.names[column])}, {quoted(call)} is read as a call and "
                    f"{quoted(put)} as a put, since their prices fall and rise with the strike."
                )
                return
    trend = _trend_with_strike(options, price)
    if abs(trend) < 0.9 or options.duplicated(["expiry", "maturity", "strike"]).any():
        raise ValueError(
            f"{table.name} does not say which prices are calls and which are puts; map one of "
            f"{listing.columns} with columns (--column kind=NAME)"
        )
    options["sign"] = -np.sign(trend)
    kinds = "calls, since their prices fall" if trend < 0 else "puts, since their prices rise"
    listing.note(f"The options are taken as {kinds} with the strike.")


def _trend_with_strike(options: pd.DataFrame, value: pd.Series) -> float:
    """From -1 if a value always falls with the strike at each expiry, to 1 if it always rises."""
    terms = [name for name in ("expiry", "maturity") if name in options]
    if "strike" not in options:
        return 0.0
    ordered = options.assign(value=value, one=1).sort_values("strike")
    steps = np.sign(ordered.groupby([*terms, "one"], dropna=False)["value"].diff())
    return float(steps.sum() / max(steps.abs().sum(), 1))


def are_swapped(left: pd.DataFrame, right: pd.DataFrame) -> bool:
    """Whether the prices show the puts to be on the left."""
    column = "ask" if "ask" in left else "price"
    if column not in left or column not in right:
        return False
    return _trend_with_strike(left, left[column] - right[column]) > 0.5
