"""A book: trades, and how many of each are held."""

import datetime
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from rsjax.book.trades import TERMS, Trade
from rsjax.book.underlyings import check_pick, distinct, may_be_on
from rsjax.greeks.table import GREEKS

if TYPE_CHECKING:
    import pandas as pd

# The columns that pricing adds to a book's table. They are dropped when it is read again.
RESULTS = ("price", "value", "error", *GREEKS, *(f"{name}_error" for name in GREEKS))


class Payment(NamedTuple):
    date: datetime.date
    row: int
    """Of the trade in the book's source, or without one its place."""
    contract: str
    reason: str
    amount: float


@dataclass(frozen=True, repr=False)
class Book:
    """What `read_book` gives: `len` of it counts the trades, and `table()` lists them.

    Attributes:
        source: the name of the file.
        date: the day from which its calendar dates were counted, if it has any.
        notes: what was assumed in reading it, and which rows were left out.
        today: the day from which its times count, if that is known.
        unpriced: the rows left out that are positions, such as shares, with their underlyings.

    >>> import pandas as pd
    >>> book = rs.read_book(pd.DataFrame({"kind": ["P"], "strike": 95, "tenor": "3M", "qty": -2}))
    >>> print(book.table())
       contract kind  strike  maturity  quantity
    0  european  put    95.0      0.25      -2.0
    """

    trades: Sequence[Trade]
    quantities: Sequence[float]
    labels: Mapping[str, Sequence[str]]
    source: str = ""
    date: datetime.date | None = None
    notes: tuple[str, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    unpriced: Mapping[int, str] = field(default_factory=dict)
    today: datetime.date | None = None
    payments: tuple[Payment, ...] = ()

    @property
    def cash(self) -> "pd.DataFrame":
        """What its positions were paid as it was last rolled: a row for each payment."""
        import pandas as pd

        return pd.DataFrame(list(self.payments), columns=Payment._fields).astype({"amount": float})

    @classmethod
    def of(cls, trades: Sequence[Trade]) -> Self:
        """One of each trade."""
        return cls(trades, [1.0] * len(trades), {})

    def __len__(self) -> int:
        return len(self.trades)

    @property
    def underlyings(self) -> list[str]:
        """The tickers that its trades are written on, if it names any."""
        return distinct([trade.underlying for trade in self.trades])

    def on(self, underlying: str) -> Self:
        """The part of the book that is written on one underlying."""
        names, rows = [x.underlying for x in self.trades], [x.row or 0 for x in self.trades]
        left_out = check_pick(names, rows, underlying, self.source)
        is_kept = [may_be_on(name, underlying) for name in names]

        def kept(column: Sequence[Any]) -> list[Any]:
            return list(itertools.compress(column, is_kept))

        return replace(
            self,
            trades=tuple(kept(self.trades)),
            quantities=tuple(kept(self.quantities)),
            labels={name: kept(column) for name, column in self.labels.items()},
            notes=(*self.notes, *left_out),
            unpriced={row: x for row, x in self.unpriced.items() if may_be_on(x, underlying)},
        )

    def table(self) -> "pd.DataFrame":
        """A row for each trade. It can be filtered or changed, and read again."""
        own = {name: [getattr(x, name) for x in self.trades] for name in ("spot", "method")}
        used = {name: cells for name, cells in own.items() if any(x is not None for x in cells)}
        return frame_of({**self._columns(), **used, "quantity": self.quantities})

    def _columns(self) -> dict[str, Sequence[Any]]:
        """The labels, any underlyings, the contracts, and the terms that any trade has."""
        used = {term for trade in self.trades for term in trade.terms}
        terms = {x: [trade.terms.get(x) for trade in self.trades] for x in TERMS if x in used}
        if "dates" in terms:  # A blank would be read again as watching at all times.
            terms["dates"] = ["[]" if dates == () else dates for dates in terms["dates"]]
        names = [trade.underlying for trade in self.trades]
        named = {"underlying": names} if any(names) and "underlying" not in self.labels else {}
        return {**self.labels, **named, "contract": [x.contract for x in self.trades], **terms}

    def __repr__(self) -> str:
        counts = Counter(trade.contract for trade in self.trades).most_common()
        kinds = ", ".join(f"{count:,} {name}" for name, count in counts)
        heading = f"Book: {len(self):,} trade{'s' * (len(self) != 1)} from {self.source} ({kinds})"
        return "\n".join([heading, *self.notes])


def frame_of(columns: Mapping[str, Any]) -> "pd.DataFrame":
    """Columns as a DataFrame, in which a count of dates stays a whole number among blanks."""
    import pandas as pd

    as_given = {"dates": pd.Series(columns["dates"], dtype=object)} if "dates" in columns else {}
    return pd.DataFrame({**columns, **as_given})


def grouped(positions: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    """The positions that agree on their `key`, in order of first appearance."""
    groups = defaultdict(list)
    for position in positions:
        groups[key(position)].append(position)
    return list(groups.values())


def by_structure(trades: Sequence[Trade]) -> list[list[int]]:
    return grouped(range(len(trades)), lambda position: trades[position].structure)
