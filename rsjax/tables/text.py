"""From the bytes of a user's file to its text."""

import re
import unicodedata
from collections.abc import Iterable

_UNICODE = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be"),
)
# What Windows saves in: western Europe, the other alphabets, China and Japan, and Korea.
_REGIONS = (
    ("cp1252",),
    ("cp874", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    ("gb2312", "cp932", "cp950"),
    ("cp949",),
)


def decode(data: bytes, words: Iterable[object] = ()) -> str | None:
    """The text of a file, with Unix line ends, or None if it is not text.

    `words` are those that the user expects in it, such as the names of columns.
    """
    import chardet

    pages = _code_pages(words)
    encoding = chardet.detect(
        data.rstrip(b"\x1a"),  # The end-of-file mark of DOS.
        max_bytes=len(data) + 1,
        include_encodings=(*_UNICODE, *pages),
        no_match_encoding=pages[0],
        compat_names=False,
    )["encoding"]
    if encoding is None:
        return None
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def _code_pages(words: Iterable[object]) -> list[str]:
    """Those that can spell the words. A table has too few letters to show its own language."""
    letters = unicodedata.normalize("NFC", "".join(map(str, words)))
    for region in _REGIONS:
        if able := [p for p in region if letters.encode(p, "ignore").decode(p) == letters]:
            return able
    return list(_REGIONS[0])
