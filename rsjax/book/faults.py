"""The bad rows of a book, each with its cause, so that one message can list them all."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from rsjax.book.trades import Trade

T = TypeVar("T")

# More rows than this with one cause share a line.
_MOST_LINES = 5
_MOST_NAMED = 10


class Faults:
    """Causes by row number. `source` names the book."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.causes: dict[int, list[str]] = defaultdict(list)
        self._count = 0

    def add(self, row: int | None, cause: object) -> None:
        """Note a fault. A trade that is no row of a book is refused at once."""
        if row is None:
            raise ValueError(str(cause)) from None
        self._count += 1
        self.causes[int(row)].append(str(cause).removeprefix(f"{self.source}, row {row}: "))

    @contextlib.contextmanager
    def noting(self, row: int | None) -> Iterator[None]:
        """A ValueError within it is a fault of this row."""
        try:
            yield
        except ValueError as error:
            self.add(row, error)

    def attempt(self, rows: Sequence[int | None], work: Callable[[slice], T]) -> T | None:
        """`work` on all of `rows`. If that fails, halving finds each row that fails alone."""

        def search(start: int, stop: int) -> T | None:
            try:
                return work(slice(start, stop))
            except ValueError as error:
                known, middle = self._count, (start + stop) // 2
                if start < middle and rows[start] is not None:
                    search(start, middle)
                    search(middle, stop)
                if self._count == known:
                    self.add(rows[start], error)
                return None

        return search(0, len(rows))

    def attempt_on(self, trades: Sequence[Trade], work: Callable[[Sequence[Trade]], T]) -> T | None:
        return self.attempt([trade.row for trade in trades], lambda some: work(trades[some]))

    def refuse(self) -> None:
        """Raise a ValueError that lists the faults, if there are any."""
        if not self.causes:
            return
        rows_of = defaultdict(list)
        for row, causes in sorted(self.causes.items()):
            for cause in dict.fromkeys(causes):
                rows_of[cause].append(row)
        lines = [
            (some, cause)
            for cause, rows in rows_of.items()
            for some in ([rows] if len(rows) > _MOST_LINES else [[row] for row in rows])
        ]
        texts = [f"{name_rows(self.source, rows, None)}: {cause}" for rows, cause in sorted(lines)]
        count = len(self.causes)
        heading = [f"{self.source} has {count:,} bad rows:"] * (count > 1)
        raise ValueError("\n  ".join(heading + texts))


def name_rows(source: str, rows: Iterable[int], most: int | None = _MOST_NAMED) -> str:
    """As in "book.csv, rows 2-5, 9", with at `most` so many runs of rows."""
    ordered = sorted(set(rows))
    runs = [
        [row for _, row in run]
        for _, run in itertools.groupby(enumerate(ordered), lambda pair: pair[1] - pair[0])
    ]
    words = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:most]]
    left = sum(map(len, runs[len(words) :]))
    rest = f" and {left:,} more" if left else ""
    return f"{source}, row{'s' * (len(ordered) > 1)} {', '.join(words)}{rest}"
