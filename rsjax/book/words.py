"""What brokers write in a cell for a kind, a side, a contract or a class of assets."""

import functools
import re

from rsjax.book.trades import CONTRACTS, TERMS
from rsjax.tables.table import key_of

KINDS = {"call": "call", "c": "call", "put": "put", "p": "put"}
SIDES = {"buy": 1, "b": 1, "long": 1, "sell": -1, "s": -1, "short": -1}
# Our own words, by role.
KNOWN = {
    "kind": set(KINDS),
    "side": set(SIDES),
    "contract": set(map(key_of, CONTRACTS)),
    "average": set(TERMS["average"].choices),
}
_BUYS = "l bought bot bto btc kauf achat compra acquisto koop 买入 買入 買 매수"
_SELLS = "sold sld sto stc ss verkauf vente venta venda vendita verkoop 卖出 賣出 売 매도"
# Other words for them, which count only where a column's name or its other words bear them out.
SYNONYMS = {
    "kind": {"calls": "call", "puts": "put", "ce": "call", "pe": "put"},
    "side": dict.fromkeys(_BUYS.split(), "buy") | dict.fromkeys(_SELLS.split(), "sell"),
    "contract": {"a": "american", "e": "european", "vanilla": "european"},
}
# Whole keys, as of "Equity Option", "STK" and "ETFs & Closed End Funds".
OPTION_CLASS = re.compile(
    r"(?:equity|stock|index|etf|listed|futures?|and)*options?|optn?|fop|opt(?:idx|stk)"
)
OTHER_CLASS = re.compile(
    r"(?:common|preferred|mutual|index|equity)?"
    r"(?:stocks?|stk|shares?|equity|equities|etfs?\w*|funds?|fut(?:ures?|idx|stk)?|forwards?)"
    r"|bonds?|bills?|fixedincome\w*|cfds?|crypto\w*|warrants?|spot|underlying"
)
_ORDER = re.compile(
    r"you ?(buy|bought|sell|sold).*|(buy|bought|sell|sold) ?(?:to ?)?(?:open|clos|cover|short).*"
    r"|(short) ?(?:sale|sell)|(buy|bought|long|sell|sold|short) (?:call|put)s?"
)


@functools.lru_cache(maxsize=4096)
def word_of(text: str) -> str:
    """A cell as a key, or as it is in another script. YOU SOLD and SELL_TO_OPEN are "sell"."""
    if order := _ORDER.fullmatch(re.sub(r"[\s_-]+", " ", text.lower())):
        return "sell" if order[order.lastindex or 0].startswith("s") else "buy"
    return key_of(text) or text


def in_our_words(role: str, text: str) -> str:
    """Our word for a cell of that role; the cell itself if we have none."""
    word = word_of(text)
    return word if word in KNOWN[role] else SYNONYMS.get(role, {}).get(word, text)
