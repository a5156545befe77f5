"""What names each row of a book: an option's symbol, and the underlying's ticker."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from rsjax.book import underlyings
from rsjax.book.columns import Mapped
from rsjax.book.words import KNOWN, OPTION_CLASS, OTHER_CLASS, word_of
from rsjax.market import tickers
from rsjax.market.symbols import is_description, is_symbol, parse_symbols
from rsjax.tables.numerals import is_blank, number_readings
from rsjax.tables.table import Table, folded

# An option's symbol in a form that the parser may not know.
LIKE_AN_OPTION = re.compile(
    r"(?i)\d[ _-]?(?:[CP]E?|CALL|PUT)\b"
    r"|(?<![\w&])(?:[CP]|CALL|PUT)\b.*\d|(?:\b|\d)[CP]\d{2}|\d[CP]\d"
)


class Symbol(NamedTuple):
    """`expiry` is None for a month alone. If it `is_ambiguous`, day and month could be swapped."""

    text: str
    root: str
    expiry: datetime.date | None
    kind: str
    strike: float
    is_ambiguous: bool


def symbols_of(table: Table, columns: Sequence[int]) -> list[Symbol | None]:
    """Each row's symbol. A code comes before a description, which may omit the series."""
    found: list[Symbol | None] = [None] * len(table)
    for column in columns:
        texts = np.array([*filter(is_symbol, table.distinct(column))], dtype=object)
        if not len(texts):
            continue
        frame = parse_symbols(texts, table.conventions.day_first)
        read = {}
        for text, terms in zip(texts, frame.to_dict("records"), strict=True):
            root = "/" * text.startswith(("/", "./")) + terms["root"].strip()
            expiry = None if pd.isna(terms["expiry"]) else terms["expiry"].date()
            kind = "call" if terms["sign"] > 0 else "put"
            read[text] = Symbol(text, root, expiry, kind, terms["strike"], bool(terms["ambiguous"]))
        for position, text in enumerate(table.text(column)):
            old, new = found[position], read.get(text)
            if new and (not old or (is_description(old.text) and not is_description(text))):
                found[position] = new
    return found


def underlyings_of(
    table: Table, roles: Sequence[str | None], mapped: Mapped, symbols: Sequence[Symbol | None]
) -> list[str]:
    """Each row's underlying, if any: by the user's column, a ticker, the symbol or a name."""
    columns = [c for role in ("underlying", "symbol") for c, x in enumerate(roles) if x == role]
    if given := [c for c in columns if mapped.get(folded(table.names[c])) == "underlying"]:
        short = [table.mapped(given[0], _name).tolist()]
    else:
        readers = [_leading_ticker if is_code(table, column) else _ticker for column in columns]
        short = [table.mapped(*each).tolist() for each in zip(columns, readers, strict=True)]
    long = [
        table.mapped(column, _name if is_code(table, column) else _word).tolist()
        for column in columns
        if roles[column] == "underlying"
    ]
    roots = [underlyings.name_of(tickers.unadjusted(x.root)) if x else "" for x in symbols]
    # No column can make SPXW an option on anything else, but one may say that OESX is on SX5E.
    indices = [root if tickers.is_us_index(root) and not given else "" for root in roots]
    rows = zip(indices, *short, roots, *long, _banners(table), strict=True)
    return [next(filter(None, names), "") for names in rows]


def is_code(table: Table, column: int) -> bool:
    """Whether a column's name promises a code, where "instrument" may head any words."""
    return bool(re.search("symbol|ticker", table.keys[column]))


def _name(text: str) -> str:
    is_option = is_symbol(text) or LIKE_AN_OPTION.search(text)
    return "" if is_blank(text) or is_option else underlyings.name_of(text)


def _leading_ticker(text: str) -> str:
    """A symbol that the parser doesn't know still starts with its ticker."""
    is_unknown = LIKE_AN_OPTION.search(text) and not is_symbol(text)
    return _ticker(re.split(r"(?<=\w)[\s#|/_-]|\d{2}", text)[0] if is_unknown else text)


def _word(text: str) -> str:
    """A number under "underlying" is its price."""
    return "" if number_readings(text) else _name(text)


def _ticker(text: str) -> str:
    name, word = _name(text), word_of(text)
    is_class = (
        OPTION_CLASS.fullmatch(word) or OTHER_CLASS.fullmatch(word) or word in ("otc", "index")
    )
    if is_class or (len(word) > 1 and any(word in known for known in KNOWN.values())):
        return ""
    is_stock = tickers.is_stock(name) and name[:2].rstrip(".") in text  # "Hedge" is no ticker.
    return name if is_stock or tickers.is_european(name) or name.startswith("/") else ""


def _banners(table: Table) -> list[str]:
    """An index's ticker alone in a row heads the rows under it, and so do other tickers then."""
    alone = {row: _ticker(cells[0]) for row, cells in table.asides.items() if len(cells) == 1}
    above = [
        _ticker(cells[0]) for row in table.title[-1:] if len(cells := [*filter(None, row)]) == 1
    ]
    if not any(map(tickers.is_european, alone.values())):
        return [""] * len(table)
    starts = sorted(row for row, name in alone.items() if name)
    names = ["".join(above), *(alone[row] for row in starts)]
    return [names[index] for index in np.searchsorted(starts, table.rows)]


def is_adjusted(symbol: Symbol) -> bool:
    """Whether it delivers something else than 100 shares, as AAPL1 does after a merger."""
    plain = tickers.unadjusted(symbol.root)
    return plain != symbol.root and underlyings.is_ticker(plain)
