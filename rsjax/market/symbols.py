"""Symbols of US listed options, and what their roots say about the contract."""

import re

import numpy as np
import pandas as pd

MORNING_ROOTS = frozenset({"SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "VIXW"})
_INDEX_OF_ROOT = {
    **{root: root for root in MORNING_ROOTS | {"XSP", "XND", "NQX", "MRUT", "XEO", "MXEA", "MXEF"}},
    **dict.fromkeys(("SPXW", "SPXPM", "SPXQ", "GSPC"), "SPX"),
    **dict.fromkeys(("RUTW", "RUTQ"), "RUT"),
    "NDXP": "NDX",
    "DJXW": "DJX",
    "VIXW": "VIX",
}

# SPXW220610C03900000, perhaps padded; OptionMetrics and brokers drop zeros or write the strike.
_OCC = re.compile(r"(?:O:|\W)?([A-Z][A-Z.]{0,5}\d?)[ _]*(\d\d)(\d\d)(\d\d)([CP])(\d+\.?\d*)")
# CBOE from 2010 to 2018: (SPX1119C1300-E) has the year, the day, and a letter for month and kind.
_CBOE = re.compile(r"\(?([A-Z][A-Z.]{0,5}\d?)(\d\d)(\d\d)([A-X])(\d+\.?\d*)(?:-\w+)?\)?$")
# CBOE until 2010: 09 Jan 900.00 (SXB AT-E) names only the month.
_OLD_CBOE = re.compile(r"(\d\d) [A-Z]{3} (\d+\.?\d*) \(([A-Z]+) ([A-X])[A-Z](?:-\w+)?\)")

_Terms = tuple[str, str, float, float]


def underlying_of(root: str) -> str:
    """The ticker that a root is written on: SPX for SPXW, AAPL for the adjusted AAPL1."""
    root = root.upper().lstrip("^$._").rstrip("0123456789") or root
    return _INDEX_OF_ROOT.get(root, root)


def is_european_index(ticker: str) -> bool:
    return underlying_of(ticker) in _INDEX_OF_ROOT


def parse_symbols(symbols: np.ndarray) -> pd.DataFrame:
    """The root, expiry, sign and strike in each symbol; missing where it is not one."""
    blank = ("", "", np.nan, np.nan)
    terms = [_terms(symbol.upper()) or blank for symbol in symbols]
    frame = pd.DataFrame(terms, columns=["root", "expiry", "sign", "strike"])
    expiry = pd.to_datetime(frame["expiry"], format="%Y-%m-%d", errors="coerce")
    return frame.assign(expiry=expiry.astype("datetime64[s]"))


def is_symbol(text: str) -> bool:
    return _terms(text.upper()) is not None


def _terms(symbol: str) -> _Terms | None:
    if len(symbol) > 60:
        return None
    if match := _OCC.fullmatch(symbol):
        root, year, month, day, kind, strike = match.groups()
        scale = 1000 if len(strike) >= 6 and strike.isdigit() else 1
        return root, f"20{year}-{month}-{day}", 1 if kind == "C" else -1, float(strike) / scale
    if match := _CBOE.search(symbol):
        root, year, day, letter, strike = match.groups()
        put, month = divmod(ord(letter) - ord("A"), 12)
        return root, f"20{year}-{month + 1:02}-{day}", 1 - 2 * put, float(strike)
    if match := _OLD_CBOE.fullmatch(symbol):
        year, strike, root, letter = match.groups()
        put, month = divmod(ord(letter) - ord("A"), 12)
        start = np.datetime64(f"{'20' if year < '70' else '19'}{year}-{month + 1:02}-01")
        third_friday = np.busday_offset(start, 2, roll="forward", weekmask="Fri")
        return f"{root} ", str(third_friday), 1 - 2 * put, float(strike)
    return None
