"""The terms of an option in its symbol."""

import datetime as dt
import functools
import re

import numpy as np
import pandas as pd

from rsjax.market.sessions import third_friday
from rsjax.market.tickers import COINS
from rsjax.tables.dates import date_readings

# SPXW220610C03900000, perhaps padded; OptionMetrics and brokers drop zeros or write the strike.
_OCC = re.compile(r"(?:O:|US\.|\W)?([A-Z][A-Z.]{0,5}?\d??)([ _-]*)(?:20)?(\d{6})([CP])(\d+\.?\d*)")
# CBOE from 2010 to 2018: (SPX1119C1300-E) has the year, the day, and a letter for month and kind.
_CBOE = re.compile(r"(?<![A-Z\d#])([A-Z][A-Z.]{0,5}\d?)(\d\d)(\d\d)([A-X])(\d+\.?\d*)(?:-\w+)?\)?$")
# CBOE until 2010: 09 Jan 900.00 (SXB AT-E) names only the month.
_OLD_CBOE = re.compile(r"(\d\d) [A-Z]{3} (\d+\.?\d*) \(([A-Z]+) ([A-X])[A-Z](?:-\w+)?\)")
# The terms one after another: ETH-13OCT23-1625-C, SPY|20210115|25.00C, SPX US 09/18/26 C7635 Index.
_ROOT = (
    r"\W{0,2}(?P<root>[A-Z][A-Z0-9.]*(?:_USD[TC]|[/ ][AB](?= ))?)(?: [A-Z]{2}|-USD[TC]?| 100(?= ))?"
)
_DAY = r"[ |:_-]+(?P<day>.{1,18}?)"
_STRIKE = r"\d+(?:,\d{3})*(?:[.D]\d+|\.)?"
_CONTRACT = (
    rf"[ |:_-]+(?:(?P<letter>CALL|PUT|[CP])[ |_-]?\$?(?P<after>{_STRIKE})"
    rf"|\$?(?P<strike>{_STRIKE})[ |:_-]*(?P<weekly>W?)(?P<kind>CALL|PUT|[CP]E?))"
)
_SPELLED = (
    re.compile(f"{_ROOT}{_DAY}{_CONTRACT}(?: INDEX| EQUITY| COMDTY|-USD[TC])?"),
    re.compile(_ROOT + _CONTRACT + _DAY),
    re.compile(rf"(?P<root>[A-Z0-9]{{1,4}}[FGHJKMNQUVXZ]\d\d?)(?P<day>){_CONTRACT}"),  # ESM4|4000C
    re.compile(rf"(?P<kind>CALL|PUT|[CP]) {_ROOT}{_DAY} \$?(?P<strike>{_STRIKE})(?: [MW])?"),
    # Questrade's XYZ21JUN24C110.00.
    re.compile(
        rf"(?P<root>[A-Z.]+)(?P<day>\d\d?[A-Z]{{3}}\d\d)(?P<kind>[CP])(?P<strike>{_STRIKE})"
    ),
)
# Interactive Brokers names the series after the underlying, as in SPX (SPXW) JUN21'24 5000 PUT.
_SERIES = re.compile(r"^([A-Z]+) \((\1[A-Z\d]?)\)")
_REMARKS = re.compile(
    r" +(?:\((?:WEEKLY|QUARTERLY|MONTHLY|EOM)S?\d?\)|[(\[][AP]M[)\]]|@\w+$|OPT(?= ))"
)
_BROKERS = re.compile(r"(?<!\d)\d{6}[ |_-]*[CP][ |_-]?\d{1,5}(?!\d)")

_Terms = tuple[str, str, float, float]


def parse_symbols(symbols: np.ndarray, day_first: bool | None = None) -> pd.DataFrame:
    """The root, expiry, sign and strike in each symbol; missing where it is not one.

    `is_sure` is false where the day and the month could be the other way round. `ambiguous` has
    the symbol where nothing shows which order is meant.
    """
    codes, distinct = pd.factorize(symbols)
    frame = _parse(distinct, swapped=False)
    slashed, is_ambiguous = not frame["is_sure"].all(), False
    if slashed and day_first is not None:
        frame = _parse(distinct, swapped=True) if day_first else frame
    elif slashed or _likely(frame, distinct) < frame["sign"].count():
        other = _parse(distinct, swapped=True)
        ours, theirs = (
            (each["expiry"].count(), _likely(each, distinct)) for each in (frame, other)
        )
        is_ambiguous = slashed and ours == theirs and not frame["expiry"].equals(other["expiry"])
        frame = other if theirs > ours else frame
    frame["ambiguous"] = distinct if is_ambiguous else ""
    return frame.iloc[codes].reset_index(drop=True)


def _likely(frame: pd.DataFrame, symbols: np.ndarray) -> int:
    """How many expiries are on days that an exchange would choose, for symbols of their form."""
    expiry = frame["expiry"]
    monthly = (expiry.dt.day_of_week == 5) & expiry.dt.day.between(16, 22) & (expiry.dt.year < 2016)
    weekend = (expiry.dt.day_of_week > 4) & ~monthly & ~frame["is_sure"]
    # Brokers' six digits date from 2010, so an earlier year is a month.
    early = (expiry.dt.year < 2010).to_numpy(copy=True)
    early[early] = [bool(_BROKERS.search(symbol)) for symbol in symbols[early]]
    return int((expiry.notna() & ~weekend & ~early).sum())


def _parse(symbols: np.ndarray, swapped: bool) -> pd.DataFrame:
    """`swapped` reads the dates in the less usual order."""
    blank = ("", "", np.nan, np.nan)
    terms = [_terms(symbol.upper(), swapped) or blank for symbol in symbols]
    frame = pd.DataFrame(terms, columns=["root", "expiry", "sign", "strike"])
    expiry = pd.to_datetime(frame["expiry"], format="%Y-%m-%d", errors="coerce")
    expiry += pd.to_timedelta(8 * frame["root"].isin(COINS), "h")
    is_sure = [not re.search(r"\d/\d", symbol) for symbol in symbols]
    return frame.assign(expiry=expiry.astype("datetime64[s]"), is_sure=is_sure)


def is_symbol(text: str) -> bool:
    return any(map(str.isalpha, text)) and _terms(text.upper(), False) is not None


def is_description(text: str) -> bool:
    """Whether a symbol is in words, as in MSFT May 21 2021 215 Put, which may omit the series."""
    plain = _plain(text.upper()[:61])
    return " " in text and any(form.fullmatch(plain) for form in _SPELLED)


def _plain(symbol: str) -> str:
    return _REMARKS.sub("", _SERIES.sub(r"\2", symbol))


def _terms(symbol: str, swapped: bool) -> _Terms | None:
    if len(symbol) > 60:
        return None
    if match := _OCC.fullmatch(symbol):
        root, gap, day, kind, strike = match.groups()
        scale = 1000 if len(strike) >= 6 and strike.isdigit() else 1
        # TD Ameritrade's MSFT_052121P215 has the month first, unless that gives no date.
        month_first = (gap == "_" and scale == 1) != swapped
        return root, _six_digits(day, month_first), _sign(kind), float(strike) / scale
    if match := _CBOE.search(symbol):
        root, year, day, letter, strike = match.groups()
        put, month = divmod(ord(letter) - ord("A"), 12)
        return root, f"20{year}-{month + 1:02}-{day}", 1 - 2 * put, float(strike)
    if match := _OLD_CBOE.fullmatch(symbol):
        year, strike, root, letter = match.groups()
        put, month = divmod(ord(letter) - ord("A"), 12)
        expiry = third_friday(dt.datetime.strptime(year, "%y").year, month + 1)
        return f"{root} ", str(expiry), 1 - 2 * put, float(strike)
    plain = _plain(symbol)
    for match in filter(None, (form.fullmatch(plain) for form in _SPELLED)):
        if (day := _day(match["day"], swapped)) is not None:
            part = match.groupdict()
            is_weekly = part.get("weekly") or "(WEEKLY" in symbol
            strike = (part.get("after") or part["strike"]).replace("D", ".").replace(",", "")
            root = part["root"] + "W" * bool(is_weekly and part["root"] in ("SPX", "RUT"))
            return root, day, _sign(part.get("letter") or part["kind"]), float(strike)
    return None


def _sign(kind: str) -> int:
    return 1 if kind.startswith("C") else -1


def _six_digits(day: str, month_first: bool) -> str:
    day = day[4:] + day[:4] if month_first else day
    return f"20{day[:2]}-{day[2:4]}-{day[4:]}"


@functools.lru_cache(maxsize=4096)
def _day(text: str, swapped: bool) -> str | None:
    """An ISO date; empty for a month alone, as in Bloomberg's HSI 1/24 C13500; None for neither."""
    if re.fullmatch(r"\d{6}", text):
        return _six_digits(text, swapped)
    if readings := date_readings(text):
        moment = readings.get(("." in text) != swapped)
        return str(moment.date()) if moment else ""
    return "" if re.fullmatch(r"(?:\d\d?(?:/\d\d)?)?", text) else None
