"""Markets outside the United States: which one a ticker trades on, and when its options settle.

A market is known by its time zone. Its hours come from `exchange_calendars`, which does not have
the settlement times of options; those are from the exchanges' contract specifications.
"""

import datetime as dt
import functools
import re
from typing import Any, NamedTuple


class Exchange(NamedTuple):
    """A calendar's name, the suffixes of stocks at Yahoo and Bloomberg, and indices' tickers."""

    calendar: str
    suffixes: str
    indices: str


_DAX = "DAX DAX30 DAX40 GDAXI ODAX ODXS"
_STOXX = "SX5E STOXX STOXX50 STOXX50E ESTX ESTX50 EUROSTOXX EUROSTOXX50 OESX SX7E OESB SXXP OXXP"
_VSTOXX = "VSTOXX V2X V2TX OVS2"
_FTSE = "FTSE FTSE100 UKX"
_CAC = "CAC CAC40 FCHI"
_SMI = "SMI SSMI OSMI"
_MIB = "MIB MIBO FTSEMIB"
_IBEX = "IBEX IBEX35"
_JAPAN = "N225 NKY NK225 NIKKEI NIKKEI225 TOPIX"
_ASX = "XJO AXJO ASX200 AS51"

EXCHANGES = {
    "Europe/Berlin": Exchange("XETR", ".DE GY GR", f"{_DAX} MDAX {_STOXX} {_VSTOXX}"),
    "Europe/London": Exchange("XLON", ".L LN", _FTSE),
    "Europe/Paris": Exchange("XPAR", ".PA FP", _CAC),
    "Europe/Amsterdam": Exchange("XAMS", ".AS NA", "AEX"),
    "Europe/Brussels": Exchange("XBRU", ".BR BB", "BEL20"),
    "Europe/Zurich": Exchange("XSWX", ".SW SW", _SMI),
    "Europe/Rome": Exchange("XMIL", ".MI IM", _MIB),
    "Europe/Madrid": Exchange("XMAD", ".MC SM", _IBEX),
    "Europe/Stockholm": Exchange("XSTO", ".ST SS", "OMX OMXS OMXS30"),
    "Europe/Oslo": Exchange("XOSL", ".OL NO", "OBX"),
    "Europe/Vienna": Exchange("XWBO", ".VI AV", "ATX"),
    "Europe/Warsaw": Exchange("XWAR", ".WA PW", "WIG WIG20"),
    "Asia/Tokyo": Exchange("XTKS", ".T JT JP", _JAPAN),
    "Asia/Hong_Kong": Exchange("XHKG", ".HK HK", "HSI HHI HSCE HSCEI HANGSENG"),
    "Asia/Shanghai": Exchange("XSHG", ".SS .SZ CH", "CSI300 CSI500 CSI1000 SSE50"),
    "Asia/Seoul": Exchange("XKRX", ".KS KS", "KOSPI KOSPI2 KOSPI200 KS200"),
    "Asia/Taipei": Exchange("XTAI", ".TW TT", "TAIEX TWII TWSE TXO"),
    "Asia/Kolkata": Exchange(
        "XBOM", ".NS .BO", "NIFTY NIFTY50 NSEI BANKNIFTY FINNIFTY SENSEX BSESN"
    ),
    "Australia/Sydney": Exchange("XASX", ".AX AU", _ASX),
    "America/Toronto": Exchange("XTSE", ".TO CN", "SXO TSX TSX60 SPTSX"),
    "America/Sao_Paulo": Exchange("BVMF", ".SA BZ", "IBOV BVSP"),
    "Africa/Johannesburg": Exchange("XJSE", ".JO SJ", "JSE"),
}
# In local time, the auction or the end of the averaging. Other options settle at the close.
_SETTLEMENTS = {
    _DAX: dt.time(13),
    "MDAX": dt.time(13, 5),
    f"{_STOXX} {_VSTOXX}": dt.time(12),
    _FTSE: dt.time(10, 15),
    f"{_CAC} AEX": dt.time(16),
    _IBEX: dt.time(16, 45),
    f"{_SMI} {_JAPAN}": dt.time(9),
    _MIB: dt.time(9, 5),
    _ASX: dt.time(10),
}
_ZONE_OF_INDEX = {name: zone for zone, own in EXCHANGES.items() for name in own.indices.split()}
_ZONE_OF_SUFFIX = {end: zone for zone, own in EXCHANGES.items() for end in own.suffixes.split()}
_SETTLEMENT_OF = {name: time for names, time in _SETTLEMENTS.items() for name in names.split()}


def _index(ticker: str) -> str:
    return re.sub(r"[\W_]", "", ticker)


def is_index(ticker: str) -> bool:
    return _index(ticker) in _ZONE_OF_INDEX


def zone_of(ticker: str) -> str | None:
    """That of an index such as EURO STOXX 50, or of a stock such as SAP.DE or SAP GY."""
    stock = re.fullmatch(r"[\w-]+(?:(\.[A-Z]{1,2})| ([A-Z]{2}))", ticker)
    return (
        _ZONE_OF_SUFFIX.get(stock[1] or stock[2]) if stock else _ZONE_OF_INDEX.get(_index(ticker))
    )


def settlement(ticker: str, *, monthly: bool) -> dt.time | None:
    """The time at which options on an index settle, unless that is the close."""
    index = _index(ticker)
    # London holds its auction only on the third Friday.
    return _SETTLEMENT_OF.get(index) if monthly or index not in _FTSE.split() else None


def close(day: dt.date, zone: str) -> dt.time:
    """That day's closing time, or the usual one if the exchange is shut or the day is far off."""
    calendar = _calendar(EXCHANGES[zone].calendar, day.year)
    if str(day) in calendar.closes.index:
        return calendar.closes[str(day)].tz_convert(zone).time()
    return [time for since, time in calendar.close_times if not since or since.date() <= day][-1]


@functools.cache
def _calendar(name: str, year: int) -> Any:
    import exchange_calendars

    try:
        return exchange_calendars.get_calendar(name, f"{year}-01-01", f"{year}-12-31")
    except ValueError:  # The holidays of that year are not on record; any year has the hours.
        return exchange_calendars.get_calendar(name, "2020-01-01", "2020-12-31")
