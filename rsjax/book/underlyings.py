"""What a book's trades are written on. One model describes one underlying."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence

from rsjax.book.faults import name_rows
from rsjax.market import tickers

_MOST_NAMED = 20


def name_of(ticker: str) -> str:
    """One name for all spellings: SPX for ^spx, SPXW or SPX Index, and BRK.B for BRK/B."""
    plain = unicodedata.normalize("NFKC", ticker).strip()
    plain = re.sub(r"(?i):X[A-Z]{3}$|\.$", "", plain)  # An exchange's code, as in AAPL:xnas.
    return re.sub(r"^([A-Z]{1,4})[/ -]([A-C])$", r"\1.\2", tickers.underlying_of(plain))


def are_one(first: str, second: str) -> bool:
    """The root of an option drops the point in BRK.B."""
    return first.replace(".", "") == second.replace(".", "")


def is_ticker(name: str) -> bool:
    """Whether it is a US stock's or index's, which has no other name that could be meant."""
    is_plain = re.fullmatch(r"[A-Z]+(?:\.[A-C])?", name)
    return tickers.is_us_index(name) or bool(is_plain and tickers.is_stock(name))


def require_one(names: Sequence[str], source: str) -> None:
    """Refuse trades that name several underlyings."""
    if len(distinct(names)) > 1:
        raise ValueError(
            f"{source} has trades on {listed(names)}, but one model describes one underlying; "
            "pick it with underlying (--underlying)"
        )


def require_fitted(present: Sequence[str], fitted: str, source: str) -> None:
    """Refuse a book on one underlying under a fit to another. Either may name none."""
    if len(present) != 1 or not fitted or are_one(present[0], fitted := name_of(fitted)):
        return
    message = f"{source} has trades on {present[0][:40]}, but the fit is to quotes on {fitted[:40]}"
    if is_ticker(present[0]) and is_ticker(fitted):
        raise ValueError(message)
    warnings.warn(f"{message}; they are taken to be two names for one underlying", stacklevel=4)


def check_pick(names: Sequence[str], rows: Sequence[int], wanted: str, source: str) -> list[str]:
    """Refuse to pick `wanted` where that is ambiguous. Gives a note of any trades left out."""
    present = distinct(names)
    if present and not any(are_one(name, name_of(wanted)) for name in present):
        raise ValueError(
            f"underlying is {wanted!r}, but {source} has trades only on {listed(names)}"
        )
    if len(present) > 1 and not all(names):
        blank = [row for row, name in zip(rows, names, strict=True) if not name]
        fault = f"the underlying is missing, in a book on {listed(names)}"
        raise ValueError(f"{name_rows(source, blank, None)}: {fault}")
    left = [name for name in names if not may_be_on(name, wanted)]
    return [f"{source}: left out, as on other underlyings: {listed(left)}"] if left else []


def may_be_on(name: str, wanted: str) -> bool:
    """A trade that names no underlying is on the only one."""
    return not name or are_one(name, name_of(wanted))


def distinct(names: Sequence[str]) -> list[str]:
    return sorted({name.replace(".", ""): name for name in sorted({*names} - {""})}.values())


def listed(names: Sequence[str]) -> str:
    """As in "NDX (2), SPX (40) and VIX (1)"."""
    counts = Counter(name.replace(".", "") for name in names)
    words = [f"{name[:40]} ({counts[name.replace('.', '')]:,})" for name in distinct(names)]
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED:] = [f"{len(words) - _MOST_NAMED:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
