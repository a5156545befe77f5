"""A small book on the synthetic chain's underlying, for trying things without a file."""

from dataclasses import replace

import pandas as pd

from rsjax.book.positions import Book
from rsjax.book.read import read_book

_NOTE = {"initial": 100, "autocall": 1, "coupon": 0.02, "coupon_barrier": 0.8, "knock_in": 0.7}
_TRADES = [
    ("Sold straddle", "european", "call", 100, "3M", -2_000, {}),
    ("Sold straddle", "european", "put", 100, "3M", -2_000, {}),
    ("Collar", "european", "put", 90, "1Y", 3_000, {}),
    ("Collar", "european", "call", 110, "1Y", -3_000, {}),
    ("Crash hedge", "european", "put", 85, "6M", 2_500, {}),
    ("Client put", "american", "put", 105, "9M", -800, {}),
    ("Issued note", "autocallable", None, None, "2Y", -40_000, {"dates": 8, **_NOTE}),
]


def example_book() -> Book:
    names = "strategy", "contract", "kind", "strike", "maturity", "quantity"
    rows = [dict(zip(names, cells, strict=True)) | terms for *cells, terms in _TRADES]
    return replace(read_book(pd.DataFrame(rows)), source="the example book", notes=())
