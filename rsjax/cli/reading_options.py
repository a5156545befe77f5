"""The options of the commands that read a table: a chain, a book or a history."""

import re

from rsjax.cli.arguments import Option, Words, pairs


@pairs("ROLE=NAME, such as strike=K")
def _column(role: str, name: str) -> tuple[str, str]:
    if not role or not name:
        raise ValueError
    return role, name


@pairs("WHEN=AMOUNT, such as 2024-05-10=0.25 or 0.4=0.25", into=list)
def _dividend(when: str, amount: str) -> tuple[str, float]:
    when, amount = re.split("[=:]", f"{when}={amount}" if amount else when)
    return when, float(amount)


TABLE = (
    Option("--sheet", str, "NAME", "The worksheet to pick from several."),
    Option("--decimal", str, "MARK", "The decimal mark, . or , if it is ambiguous."),
    Option("--day-first/--month-first", bool, None, "How to read 01/02/2024, if it is ambiguous."),
)
PRICES = Option("--prices", str, "FILE", "Closes by date, to settle what has fixed or expired.")
BOOK = (
    Option("--underlying", str, "TICKER", "The ticker to pick from several."),
    Option(
        "--column",
        Words,
        "ROLE=NAME",
        "The file's name for a column, such as strike=K. Repeatable.",
        _column,
        to="columns",
    ),
    *TABLE,
)
CASH_DIVIDEND = Option(
    "--cash-dividend",
    Words,
    "WHEN=AMOUNT",
    "An ex-date or a time in years, and an amount: 2024-05-10=0.25. Repeatable.",
    _dividend,
    to="cash_dividends",
)
CHAIN = (
    Option("--spot", float, "PRICE", "Price of the underlying."),
    Option("--rate", float, "RATE", "Flat interest rate, such as 0.036."),
    Option("--dividend", float, "YIELD", "Flat dividend yield; sets the forwards."),
    Option("--date", str, "DATE", "Date of the quotes, or the one to pick from several."),
    Option("--expiry", str, "DATE", "The expiry, if the file has none, or the one to pick."),
    Option("--exercise", str, "STYLE", "american or european, to overrule the file."),
    CASH_DIVIDEND,
    Option("--delta-convention", str, "KIND", "spot, forward, adjusted-spot or adjusted-forward."),
    *BOOK,
)
HISTORY = (
    Option("--from", str, "DATE", "First price to use.", to="start"),
    Option("--to", str, "DATE", "Last price to use.", to="end"),
    Option("--returns", str, "KIND", "log or simple, if the file holds returns."),
    Option("--periods-per-year", float, "N", "By default, from the dates."),
    Option("--column", str, "NAME", "The column to read."),
    *TABLE,
)
