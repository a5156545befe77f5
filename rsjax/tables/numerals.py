"""Numbers as people write them: 1,234.5, 1.234,5, 1 234,5, 12.5%, $3.20, (0.4)."""

import re
import unicodedata

_BLANKS = frozenset(
    {"", "-", "--", "---", ".", "?", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "nat", "null"}
    | {"none", "<na>", "\\n", "#n/a", "#n/a n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"}
    | {"<empty>", "unch", "cab"}
)
# An apostrophe may group thousands, but in 12'4 it marks eighths or ticks.
_ORNAMENT = re.compile(
    r"""[\s"=$€£¥₹]|(?<!\d)['\u2019]|['\u2019](?!\d\d?\b)|\b(?:usd|eur|gbp|chf|jpy)\b"""
)
# Most cells. With three decimals and up to three digits before, the point might group thousands.
_PLAIN = re.compile(r"(?![1-9]\d{0,2}\.\d{3}$)\d{1,15}\.\d+", re.ASCII)
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def is_blank(text: str) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for a missing value."""
    return text.lower() in _BLANKS


def number_readings(text: str) -> dict[str, float]:
    """The value of a cell under each decimal mark, "." and ",", that makes it a number."""
    if _PLAIN.fullmatch(text):
        return {".": float(text)}
    text = _ORNAMENT.sub("", unicodedata.normalize("NFKC", text).lower()).replace("\u2212", "-")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):  # As ledgers write a short position.
        text = "-" + text[:-1]
    percent = text.endswith("%")
    text = text.removesuffix("%")
    readings = {}
    for mark, group in (".,", ",."):
        if _GRAMMAR[mark].fullmatch(text):
            digits = text.replace(group, "").replace(mark, ".")
            if not percent:
                value = float(digits)
            else:  # Moving the point, unlike dividing, makes 66.25% the same double as 0.6625.
                value = float(digits) / 100 if "e" in digits else float(digits + "e-2")
            if abs(value) < 1e100:
                readings[mark] = value
    return readings
