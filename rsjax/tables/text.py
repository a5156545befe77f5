"""From the bytes of a user's file to its text."""

import io
import re
from itertools import islice

_WORD = re.compile(rb"[A-Za-z][\x80-\xff]|[\x80-\xff][A-Za-z\x80-\xff]")


def decode(data: bytes) -> str | None:
    """The text of a file, with Unix line ends, or None if it is not text."""
    import chardet

    era = chardet.EncodingEra.MODERN_WEB
    encoding = chardet.detect(_sample(data), encoding_era=era, prefer_superset=True)["encoding"]
    if encoding is None:
        return None
    text = data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    return re.sub("\r+\n?", "\n", text) if "\r" in text else text


def _sample(data: bytes) -> bytes:
    """The first lines with words that are not ASCII, which rows of figures would drown."""
    if b"\0" in data:  # These bytes cannot be cut into lines.
        return data
    lines = io.BytesIO(data)
    worded = (line for line in lines if not line.isascii() and _WORD.search(line))
    return b"".join([lines.readline(), *islice(worded, 10)])
