"""One day's clean option quotes, with an account of how they were cleaned."""

import datetime
import html
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from rsjax.models.dividends import CashDividends, all_escrowed

QUOTE_COLUMNS = (
    "expiry",
    "maturity",
    "strike",
    "kind",
    "spot",
    "forward",
    "discount",
    "bid",
    "ask",
    "price",
    "implied_vol",
)


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """European quotes on one underlying at one time, as `read_chain` gives them.

    Attributes:
        quotes: One row a quote, sorted by maturity and strike, with the columns expiry (an ISO
            date, or empty), maturity (years, actual/365), strike, kind, spot, forward, discount,
            bid, ask, price and implied_vol (a decimal). Bid, ask and price are European prices;
            bid and ask are NaN where the source has none.
        spot: The price of the underlying.
        date: The trading day of the quotes, if known.
        source: The name of the file.
        dropped: How many quotes were left out, by reason.
        notes: What was inferred or assumed, one sentence or two each.
        cash_dividends: Those that were given to the reader and are still to come, or None. The
            forwards are net of them, and the volatilities are Black's on those forwards. Their
            `escrow` is always "all".
        underlying: Its ticker, if the file or the user names it; or else empty.

    >>> import pandas as pd
    >>> vols = pd.DataFrame({"6M": [0.25, 0.19], "1Y": [0.24, 0.2]}, index=[90, 110])
    >>> chain = rs.read_chain(vols, spot=100, rate=0.03)
    >>> len(chain), chain.spot, chain.quotes.kind.tolist()
    (4, 100.0, ['put', 'call', 'put', 'call'])
    """

    quotes: pd.DataFrame
    spot: float
    date: datetime.date | None = None
    source: str = "chain"
    dropped: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    cash_dividends: CashDividends | None = None
    underlying: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "cash_dividends", all_escrowed(self.cash_dividends))

    def __len__(self) -> int:
        return len(self.quotes)

    def __repr__(self) -> str:
        return "\n  ".join([f"Chain: {self._headline()}", *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = "".join(f"<li>{html.escape(line)}</li>" for line in self._remarks())
        table = self.quotes.to_html(max_rows=10, index=False, na_rep="", border=0)
        return f"<p><b>{html.escape(self._headline())}</b></p><ul>{remarks}</ul>{table}"

    def _headline(self) -> str:
        expiries = self.quotes["maturity"].nunique()
        return (
            f"{len(self):,} quote{'' if len(self) == 1 else 's'} "
            f"at {expiries} {'expiry' if expiries == 1 else 'expiries'} from {self.source}"
            f"{f' on {self.date}' if self.date else ''}, spot {self.spot:.7g}"
        )

    def _remarks(self) -> list[str]:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        return [*self.notes, *([f"Dropped: {counts}."] if counts else [])]
