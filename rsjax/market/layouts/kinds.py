"""Which options are calls and which are puts, in a table of one option a row."""

import re

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns
from rsjax.market.layouts.names import NAMES, SIGNS
from rsjax.market.layouts.sides import trend_with_strike
from rsjax.market.listing import Listing
from rsjax.tables.numerals import is_blank
from rsjax.tables.table import Table, key_of, quoted

LETTER = re.compile(r"(?i)(?<=\d) ?(?:[cp]e?|call|put)$|^[cp] ?(?=\d)")


def stated(table: Table, strike: int | None, has_symbols: bool) -> tuple[np.ndarray, int] | None:
    """The signs and their column: one of kinds, or one of strikes such as 19.50C."""
    kind = columns.kind_column(table)
    if kind is not None and (not has_symbols or table.keys[kind] in NAMES["kind"]):
        return _signs(table, kind), kind
    if strike is not None and table.holds(strike, LETTER.search):
        return table.mapped(strike, _sign_of_letter), strike
    return None


def _sign_of_letter(strike: str) -> float:
    return SIGNS[match[0].strip().lower()] if (match := LETTER.search(strike)) else np.nan


def _signs(table: Table, column: int) -> np.ndarray:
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


def from_prices(listing: Listing, table: Table) -> None:
    """Calls get cheaper as the strike rises. That tells a lone kind, or two codes for the kinds."""
    options, column = listing.options, columns.kind_column(table)
    price = options["ask"].fillna(options["price"])
    if column is not None:
        codes = options["row"].map(pd.Series(table.text(column), table.rows))
        if codes.nunique() == 2:
            trends = {
                code: trend_with_strike(group, price[group.index])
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
    trend = trend_with_strike(options, price)
    if abs(trend) < 0.9 or options.duplicated(["expiry", "maturity", "strike"]).any():
        raise ValueError(
            f"{table.name} does not say which prices are calls and which are puts; map one of "
            f"{listing.columns} with columns (--column kind=NAME)"
        )
    options["sign"] = -np.sign(trend)
    kinds = "calls, since their prices fall" if trend < 0 else "puts, since their prices rise"
    listing.note(f"The options are taken as {kinds} with the strike.")
