"""Matching a name that a user types with one in a file, in any language."""

import unicodedata


def folded(name: str) -> str:
    """A name without regard to case, runs of spaces, or how its accents and widths are coded."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    # Turkish pairs I with a dotless i, and i with a dotted I.
    return " ".join(letters.replace("\u0131", "i").replace("i\u0307", "i").split()).rstrip(":")
