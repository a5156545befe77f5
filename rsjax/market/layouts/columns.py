"""The ordinary names of columns, and the columns that are found by what they hold."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from rsjax.market.clock import NEW_YORK
from rsjax.market.dates import date_readings
from rsjax.market.symbols import is_symbol, parse_symbols, underlying_of
from rsjax.market.table import Table, key_of, text_of

# Each role's names as keys, the most trusted first. The first is what a user's mapping becomes.
_NAMES = {
    "date": "quotedatetime quotereadtime quotetimestamp quotedate asof asofdate tradedate datadate "
    "valuationdate valuedate pricingdate pricedate snapshotdate snapshottime snapshot businessdate "
    "observationdate downloaddate fetchdate dttrade quotetime date datetime timestamp "
    "creationtimestamp quoteunixtime datum",
    "expiry": "expiry expiration expirydate expirationdate expiredate exdate expdate exp expires "
    "expire expirdate expirations maturitydate dtexpiry expirationtimestamp expireunix",
    "maturity": "years maturityyears yearstoexpiry yearstomaturity yearfraction yearfrac tyears "
    "ttmyears expiryyears maturity ttm tte timetomaturity timetoexpiry timetoexpiration tenor "
    "term tau t",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity dtm maturitydays expirydays "
    "tenordays ttmdays tdays",
    "strike": "strike strikeprice strikes exerciseprice k strk",
    "moneyness": "moneyness strikepct relativestrike",
    "kind": "kind optiontype cpflag callput putcall callorput cp pc right optionright opttype type",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid pbid bid1545 bideod",
    "ask": "ask askprice bestask bestoffer bestaskprice offer offerprice askpx pxask pask ask1545 "
    "askeod",
    "price": "price mid midprice midpoint optionprice marketprice premium mark markprice "
    "settlementprice settleprice settle pxmid",
    "last": "last lastprice lastsale close closeprice pxlast ltp value settlement",
    "implied_vol": "impliedvol impliedvolatility iv implvolatility implvol impvol ivol midiv midvol "
    "ivmid markiv marketvol marketiv blackvol bsvol volatility sigma ivpct volpct",
    "bid_vol": "bidvol bidiv ivbid bidvolatility bidimpliedvol",
    "ask_vol": "askvol askiv ivask askvolatility askimpliedvol",
    "spot": "spot spotprice underlyinglast underlyingprice underlyingclose underlyingvalue "
    "underlyingspot stockprice indexlevel indexprice activeunderlyingprice1545 s0 s",
    "forward": "forward forwardprice fwd futuresprice futureprice future f",
    "discount": "discount discountfactor df",
    "rate": "rate riskfreerate interestrate riskfree zerorate rf r",
    "dividend": "dividend dividendyield divyield div q",
    "symbol": "contractsymbol optionsymbol occsymbol contractname contract option instrumentname "
    "symbol",
    "root": "root optionroot",
    "underlying": "underlyingsymbol underlyingticker ticker underlying symbol secid",
    "exercise": "exercisestyle exercisetype exercise style",
    "morning": "amsettlement",
    "last_trade": "lasttradedate lasttradetime lasttradedateest lasttradedateedt",
    "vol": "vol",  # As often the volume as the volatility, so a last resort.
}
NAMES = {role: tuple(names.split()) for role, names in _NAMES.items()}
SIDED_ROLES = ("bid", "ask", "price", "last", "implied_vol", "bid_vol", "ask_vol", "vol")
_MAPPABLE = (
    *("date", "expiry", "maturity", "days", "strike", "moneyness", "kind", "symbol", "bid", "ask"),
    *("price", "implied_vol", "bid_vol", "ask_vol", "spot", "forward", "discount", "rate"),
    *("dividend", "underlying", "exercise"),
    *(
        f"{side}_{role}"
        for side in ("call", "put")
        for role in ("bid", "ask", "price", "implied_vol")
    ),
)
SIGNS = {"c": 1.0, "call": 1.0, "calls": 1.0, "ce": 1.0, "p": -1.0, "put": -1.0, "puts": -1.0, "pe": -1.0}  # fmt: skip


def find_column(keys: list[str], role: str) -> int | None:
    return next((keys.index(name) for name in NAMES[role] if name in keys), None)


def renaming(columns: Mapping[str, str]) -> dict[str, str]:
    """From the user's mapping, the key that each of the file's names, in lower case, is to have."""
    roles = {key_of(role): role for role in _MAPPABLE} | {"type": "kind", "iv": "implied_vol"}
    names = {}
    for role, name in ((str(role), str(name)) for role, name in columns.items()):
        if key_of(role) not in roles and key_of(name) in roles:  # As `DataFrame.rename` has it.
            role, name = name, role
        if key_of(role) not in roles:
            raise ValueError(f"columns names {role!r}, which is none of {', '.join(_MAPPABLE)}")
        role = roles[key_of(role)]
        names[name.strip().lower()] = NAMES[role][0] if role in NAMES else key_of(role)
    return names


def renamed(header: list[str], names: Mapping[str, str]) -> list[str]:
    """The header under a renaming. A column that the user chose displaces its rivals."""
    rivals = set(names.values())
    if rivals & {"price", "impliedvol"}:
        values = {name for role in SIDED_ROLES for name in NAMES[role]}
        rivals |= values - ({"bid", "ask"} & rivals)
    return [names.get(name.lower(), "" if key_of(name) in rivals else name) for name in header]


def column_holding(
    table: Table, test: Callable[[str], object], among: range | list[int]
) -> int | None:
    """The first of some columns in which a sample of the filled cells all pass a test."""
    sample = table.body.iloc[np.unique(np.linspace(0, len(table) - 1, 9).astype(int))]
    for column in among:
        cells = [text for cell in sample.iloc[:, column] if (text := text_of(cell))]
        if cells and all(map(test, cells)):
            return column
    return None


def symbol_column(table: Table) -> int | None:
    return column_holding(table, is_symbol, range(len(table.keys)))


def kind_column(table: Table) -> int | None:
    """A column of calls and puts, whatever its name."""
    named = [table.keys.index(name) for name in NAMES["kind"] if name in table.keys]
    among = [*named, *range(len(table.keys))]
    column = column_holding(table, lambda text: key_of(text) in SIGNS, among)
    flag = table.find("iscall")
    return column if column is not None else named[0] if named else flag


def is_date(text: str) -> bool:
    """Whether a cell is a date, and could not be a price or a count."""
    number = re.fullmatch(r"[\d.,]+", text) and text.count(".") != 2
    return bool(date_readings(text)) and not (number and not re.fullmatch(r"(19|20)\d{6}", text))


def quote_times(table: Table, zone: str | None) -> np.ndarray | None:
    """The time of each row's quote, if a column gives it."""
    symbols = symbol_column(table)
    zone = zone or (None if symbols is None else NEW_YORK)
    named = [table.keys.index(name) for name in NAMES["date"] if name in table.keys]
    column = column_holding(table, date_readings, named)
    if column is None:
        return None
    times = table.dates(column, zone)
    if (
        symbols is not None and table.keys[column] == "date"
    ):  # It may be the user's name for expiry.
        expiries = parse_symbols(table.text(symbols)[:2000])["expiry"]
        if (expiries == times[:2000]).all():
            return None
    return times


def underlyings(table: Table) -> np.ndarray:
    """The ticker of each row, or empty text."""
    named = [table.keys.index(name) for name in NAMES["underlying"] if name in table.keys]
    column = column_holding(
        table, lambda text: re.fullmatch(r"[\^$._]?[A-Za-z][\w.]{0,7}", text), named
    )
    if column is None:
        column = table.find("secid")
    if column is not None:
        tickers = table.text(column)
    elif (column := symbol_column(table)) is not None:
        tickers = pd.Series(table.text(column)).str.extract(r"(?:^\W?|\(|O:)([A-Za-z]+) *\d")[0]
        tickers = tickers.fillna("").to_numpy()
    else:
        return np.full(len(table), "")
    codes, distinct = pd.factorize(tickers)
    return np.array([underlying_of(ticker) for ticker in distinct], dtype=object)[codes]
