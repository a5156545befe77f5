"""Volatilities by tenor and delta, as currency desks quote them.

The labels are ATM with 25D Call and 25D Put, or with a risk reversal and a butterfly, for which
call = ATM + BF + RR / 2 and put = ATM + BF - RR / 2. Each may span a mid and a spread, or a bid
and an ask.
"""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from rsjax.market.layouts import columns, units
from rsjax.market.layouts.columns import ChainTable
from rsjax.market.layouts.names import NAMES, TERM_ROLES, roles_by_name
from rsjax.market.listing import Listing
from rsjax.tables.table import Sheet, key_of, quoted
from rsjax.tables.tenors import tenor_years

_KINDS = {
    "call": "c|calls?",
    "put": "p|puts?",
    "rr": "rr|riskrev[a-z]*",
    "bf": "bf|b[a-z]*fly|fly|str",
}
_SIGNS = {"atm": 0, "call": 1, "unsigned": 1, "put": -1}
_TERMS = set(roles_by_name(*TERM_ROLES))
_PARTS = ("mid", "spread", "bid", "ask")
_CURRENCY = (
    "USD|EUR|JPY|GBP|CHF|AUD|NZD|CAD|SEK|NOK|DKK|CN[HY]|HKD|SGD|KRW|INR|MXN|BRL|ZAR|TRY|PLN|XA[UG]"
)
_BESIDE = roles_by_name("spot", "forward", "rate", "dividend")

_Label = tuple[str, float]


def _label(text: str, corner: str = "") -> _Label | None:
    """The kind of a quote and its delta: ("put", 0.25) for 25D Put EUR, 25P or -25 under Delta."""
    text = re.sub(rf"(?i)\b(?:{_CURRENCY}|{'|'.join(_PARTS)}|vol|iv)\b", "", text.replace("_", " "))
    words = re.sub(r"delta|[\u03b4%\s()]", "", text.lower())
    if re.fullmatch("atm[fs]?|dns?", words):
        return "atm", 0.0
    match = re.fullmatch(r"([a-z]*?)d?([-+]?)(0?\.\d+|\d\d?)d?([a-z]*)", words)
    if not match:
        return None
    name, size = match[1] + match[4], float(match[3])
    if not name and (re.search("(?i)delta|\u03b4", corner + text) or "d" in words):
        stated = re.search("call|put", corner.lower())
        name = "put" if match[2] == "-" else stated[0] if stated else "unsigned"
    kind = next((kind for kind, names in _KINDS.items() if re.fullmatch(names, name)), name)
    size = size / 100 if size >= 1 else size
    return (kind, size) if kind in (*_KINDS, "unsigned") and size else None


def is_label(text: str) -> bool:
    return _label(text) is not None


def labelled(table: ChainTable, column: int) -> np.ndarray:
    """The signed deltas of a column of labels such as 25P, with 0 for at the money."""

    def signed(text: str) -> float:
        kind, size = _label(text) or ("", np.nan)
        return _SIGNS.get(kind, np.nan) * size

    table.require(column, lambda text: signed(text) < 1, "but must be such as 25P, ATM or 25C")
    return table.mapped(column, signed)


def _labels(row: list[str]) -> list[_Label | None]:
    corner = next((cell for cell in row if cell and not columns.is_value(cell)), "")
    return [_label(cell, corner) for cell in row]


def _is_header(row: list[str]) -> bool:
    found = set(filter(None, _labels(row)))
    return len(found) > 1 and (("atm", 0) in found or max(size for _, size in found) <= 0.95)


def find(sheet: Sheet) -> tuple[Sheet, int] | None:
    """The sheet with its deltas across, and the row that has them."""
    top = sheet.top()
    for position, row in enumerate(top[:-1]):
        below = (cell for line in top[position + 1 : position + 4] for cell in line[:4] + line[-1:])
        # In "Strike, 30D, 60D" the labels are tenors, and bare numbers need a name to be times.
        named = not _TERMS.isdisjoint(map(key_of, row)) and not any(map(tenor_years, row))
        if _is_header(row) and (any(map(columns.is_tenor_or_date, below)) or named):
            return sheet, position
        is_square = len({len(line) for line in top[position:]}) == 1
        if is_square and any(map(columns.is_tenor_or_date, row[1:])):
            cells = pd.DataFrame(top[position:], dtype=object).T
            for start, line in enumerate(cells.head(3).to_numpy().tolist()):
                if _is_header(line):
                    cells.index += 1
                    transposed = replace(sheet, cells=cells, labels=tuple(top[:position]))
                    return transposed, position + start
    return None


def read(table: ChainTable) -> Listing:
    names = list(table.names)
    if second := table.subheader:
        names = ["" if name.startswith("Unnamed: ") else name for name in names]
        parts = [at for at, name in enumerate(second) if name.lower().startswith(_PARTS)]
        # A label spans the columns of its parts, and stands over the first or the last of them.
        for before, column in pairwise(parts if parts and names[parts[0]] else parts[::-1]):
            names[column] = names[column] or names[before]
    pair = pair_in(" ".join(cell for row in [*table.title, table.names] for cell in row if cell))
    quotes: dict[_Label, dict[str, np.ndarray]] = {}
    for column, label in enumerate(_labels(names)):
        if label:
            if pair and pair[3:] in names[column].upper().split():  # A USD call is a EUR put.
                label = {"call": "put", "put": "call"}.get(label[0], label[0]), label[1]
            caption = f"{second[column] if second else ''} {names[column]}".lower()
            part = next((part for part in _PARTS if part in caption), "mid")
            if part in quotes.setdefault(label, {}):
                raise ValueError(f"{table.name} has {quoted(names[column])} twice; keep one")
            quotes[label][part] = table.numbers(column)
    smile = _smile(table, {label: _sides(table, parts) for label, parts in quotes.items()})
    scale = 1.0
    if np.nanmedian([vols[0] for vols in smile.values()]) > (1 if pair else 3):
        scale = 0.01
        table.note("The volatilities are read as percentages.")
    times = table.holding(columns.is_tenor_or_date)
    dated = columns.quote_times(table)
    times = [c for c in times if dated is None or table.keys[c] not in NAMES["date"]]
    times = times or [column for column, key in enumerate(table.keys) if key in _TERMS]
    if not times:
        raise ValueError(f"{table.name} is a grid by delta, but has no tenors such as 3M")
    terms = {"row": table.rows} | units.time_to_expiry(table, times[0])
    terms |= {} if dated is None else {"time": dated}
    beside = {_BESIDE[key]: column for column, key in enumerate(table.keys) if key in _BESIDE}
    terms |= units.curves(table, beside)
    frames = [
        pd.DataFrame(terms).assign(
            delta=delta, implied_vol=scale * mid, bid_vol=scale * bid, ask_vol=scale * ask
        )
        for delta, (mid, bid, ask) in smile.items()
    ]
    options = pd.concat(frames).dropna(subset="implied_vol")
    if options.empty:
        raise ValueError(f"{table.name} is a grid with no volatilities in it")
    listing = Listing(table.name, options, underlying=pair)
    listing.bare_units = units.bare_units(table, beside)
    listing.currency_quotes = any(kind == "rr" for kind, _ in quotes)
    return listing


def _sides(table: ChainTable, parts: dict[str, np.ndarray]) -> np.ndarray:
    """Rows of the mid, the bid and the ask."""
    if "mid" not in parts and not parts.keys() >= {"bid", "ask"}:
        raise ValueError(f"{table.name} must have a mid, or a bid and an ask, at each delta")
    mid = parts["mid"] if "mid" in parts else (parts["bid"] + parts["ask"]) / 2
    half = parts.get("spread", np.nan) / 2
    return np.array([mid, parts.get("bid", mid - half), parts.get("ask", mid + half)])


def _smile(table: ChainTable, quotes: dict[_Label, np.ndarray]) -> dict[float, np.ndarray]:
    """Volatilities by signed delta, with 0 for at the money."""
    kinds = {kind for kind, _ in quotes}
    if "unsigned" in kinds and "put" not in kinds:
        raise ValueError(
            f"{table.name} is a grid by delta that does not say whether they are those of calls "
            "or of puts; label them 25C and 25P, or write Call delta or Put delta in the corner"
        )
    smile = {_SIGNS[kind] * size: vols for (kind, size), vols in quotes.items() if kind in _SIGNS}
    for size in sorted({size for kind, size in quotes if kind not in _SIGNS} - set(smile)):
        if not quotes.keys() >= {("atm", 0), ("rr", size), ("bf", size)}:
            raise ValueError(
                f"{table.name} needs ATM, a risk reversal and a butterfly at {100 * size:g} delta"
            )
        # The spreads of the two strategies do not add up to that of one option.
        level = quotes["atm", 0] + quotes["bf", size][0]
        smile |= {sign * size: level + sign * quotes["rr", size][0] / 2 for sign in (1, -1)}
        table.note(
            "Risk reversals are calls less puts, and butterflies are taken as those of the smile, "
            "not as brokers' strangles."
        )
    return smile


def pair_in(text: str) -> str:
    """The currency pair in a title, such as EURUSD."""
    pairs = re.findall(rf"\b({_CURRENCY})[ /-]?({_CURRENCY})\b", text.upper())
    return next((base + quote for base, quote in pairs if base != quote), "")
