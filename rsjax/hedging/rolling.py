"""`roll`: a book carried to a later date."""

import datetime
from dataclasses import replace
from typing import Any

from rsjax.book.positions import Book
from rsjax.book.read import as_book, read_book
from rsjax.book.settlement import as_closes, as_date, closes_of, settle
from rsjax.book.underlyings import require_one
from rsjax.contracts import Contract


def roll(book: Any, date: Any, prices: Any, *, today: Any = None) -> Book:
    """The book as it stands at the close of a later `date`. Its `cash` lists what was paid.

    Fixings, extremes, hits, coupons and strikes are taken from the closes, and trades that have
    ended are gone. A level that is watched at all times is watched at each close, and nothing is
    exercised early.

    Args:
        book: a `Book`, what `read_book` reads, or a contract.
        prices: the closes, as a Series or a dict by date, or as `fit_returns` reads them.
        today: the day from which the book's times count. By default it is the book's own, or else
            that of the first close.

    >>> asian = rs.Asian(100, 4 / 365, dates=4)
    >>> closes = {"2024-03-04": 100, "2024-03-05": 102, "2024-03-06": 104}
    >>> rs.roll(asian, "2024-03-06", closes).table()["past"].to_list()
    [(102.0, 104.0)]
    """
    end, closes = as_date("date", date), as_closes(prices)
    given = None if today is None else as_date("today", today)
    first: datetime.date = closes.index[0].date()
    if not isinstance(book, Book | Contract):
        book = replace(read_book(book, date=given or first), today=given)
    book = as_book(book)
    require_one([trade.underlying for trade in book.trades], book.source)
    if given and book.today not in (None, given):
        raise ValueError(f"today is {given}, but the book's times count from {book.today}")
    if (start := given or book.today) is None:
        start = first
        note = f"The book's times were taken to count from the first close, of {first}."
        book = replace(book, notes=(*book.notes, note))
    if end < start:
        raise ValueError(f"date is {end}, but must not be before the book's, {start}")
    if end == start:
        return replace(book, today=start, payments=())
    return settle(book, closes_of(closes, start, (end - start).days)).book
