"""Matching a name that a user types with one in a file, in any language."""

import unicodedata

from rsjax.tables.delimited import LEGACY

# Those in which Windows saves text outside western Europe.
_CODE_PAGES = ("gbk", "cp932", "cp949", "cp950", "cp874", *(f"cp{n}" for n in range(1250, 1259)))


def folded(name: str) -> str:
    """A name without regard to case, runs of spaces, or how its accents and widths are coded."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    # Turkish pairs I with a dotless i, and i with a dotted I.
    return " ".join(letters.replace("\u0131", "i").replace("i\u0307", "i").split()).rstrip(":")


def spellings(name: str) -> list[str]:
    """A name, folded, and then as it reads from a file in each legacy code page."""
    name = unicodedata.normalize("NFC", name)
    saved = (name.encode(page, "replace").decode(LEGACY, "replace") for page in _CODE_PAGES)
    return [folded(text) for text in (name, *saved) if text.count("?") == name.count("?")]
