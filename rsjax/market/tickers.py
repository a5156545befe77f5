"""What a ticker, or the root of an option's symbol, says about the contract."""

import re
import unicodedata

from rsjax.market import exchanges

MORNING_ROOTS = frozenset({"SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "VIXW"})
COINS = frozenset({"BTC", "ETH", "SOL", "XRP", "BNB", "DOGE", "MATIC", "AVAX", "PAXG", "TRX"})
VOLATILITY_INDICES = frozenset({"VIX", "VXN", "RVX", "VSTOXX", "V2X", "V2TX", "OVS2"})

_US_INDEX_OF_ROOT = {
    **{root: root for root in MORNING_ROOTS | {"XSP", "XND", "NQX", "MRUT", "XEO", "MXEA", "MXEF"}},
    **dict.fromkeys(("SPXW", "SPXPM", "SPXQ", "GSPC"), "SPX"),
    **dict.fromkeys(("RUTW", "RUTQ"), "RUT"),
    "NDXP": "NDX",
    "DJXW": "DJX",
    "VIXW": "VIX",
}
# Indices that could pass for the ticker of a US stock, and do not show which market they are on.
_OTHER_INDICES = "ASX BEL ESX INDEX MSCI RTS TPX"
_NOT_STOCKS = {*_OTHER_INDICES.split(), *_US_INDEX_OF_ROOT, *COINS, *VOLATILITY_INDICES}
_FUTURE = re.compile(r"/?([A-Z0-9]{1,4}?)[FGHJKMNQUVXZ](?:20)?\d\d?")


def bare(ticker: str) -> str:
    """SPXW for ^spxw, $SPXW.X or SPXW Index."""
    ticker = unicodedata.normalize("NFKC", ticker)
    ticker = re.sub(r"(?i)^(?:NASDAQ|NYSE|NYSEARCA|ARCA|AMEX|BATS|CBOE):", "", ticker)
    return re.sub(r"^[\^$._]+|^I:|\.X$|(?: US)? (?:INDEX|EQUITY|COMDTY)$| US$", "", ticker.upper())


def underlying_of(ticker: str) -> str:
    """The ticker that a series is written on: SPX for SPXW."""
    return _US_INDEX_OF_ROOT.get(bare(ticker), bare(ticker))


def unadjusted(root: str) -> str:
    """AAPL for AAPL1, the root that its options get after a split or a merger."""
    return re.sub(r"^([A-Z.]+)\d ?$", r"\1", root)


def is_us_index(ticker: str) -> bool:
    return bare(ticker) in _US_INDEX_OF_ROOT


def is_european(ticker: str) -> bool:
    """Whether the options on an underlying are known to be European."""
    return bare(ticker) in _NOT_STOCKS or exchanges.is_index(bare(ticker))


def is_stock(ticker: str) -> bool:
    """Whether a ticker has the form of a stock's or a fund's: SPY, BRK.B or SAP.DE."""
    form = re.fullmatch(r"[A-Z]{1,5}(?:[./ -][A-Z]{1,2})?", ticker)
    return form is not None and not is_european(ticker)


def future_root(ticker: str) -> str | None:
    """CL for CLZ4 or /CLZ24; None for what is not the code of a futures contract."""
    match = _FUTURE.fullmatch(ticker)
    return match[1] if match else None
