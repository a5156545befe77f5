"""The underlying and a few options, in the amounts that leave a day's profit the least variance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.checks import whole
from rsjax._core.plain_data import plain_data
from rsjax.book.jacobian import response_of
from rsjax.book.positions import Book
from rsjax.book.read import as_book
from rsjax.calibration import Calibration
from rsjax.contracts import Contract, European
from rsjax.hedging.exposure import BROAD, Exposure, exposure_of
from rsjax.hedging.listed import liquid_quotes
from rsjax.market.dynamics import Dynamics, Moves
from rsjax.methods import Method

# Each instrument has this share of its risk to itself, so that no two are set against each other.
_OWN_RISK = 1e-3
# One more ticket must take off this share of the variance and the squared cost.
_WORTHWHILE = 0.05
_ROUNDS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Hedge:
    """The positions to add. A risk is the standard deviation of one day's profit.

    Attributes:
        underlying: in units of the spot.
        quantities: of each of the `instruments`.
        instruments: one of each, as a `Book`.
        risk_before, risk_after: of the trades alone, and with the whole hedge.
        risk_with_delta: of the trades with only their `hedge_delta` hedged.
        cost: half the spread of each option that it picked, for its quantity; or else NaN.
        notes: what was assumed.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> call = rs.European(100, 1.0)
    >>> found = rs.hedge(fit, call, call)
    >>> print(found.quantities.round(3), round(found.risk_after, 3))
    [-1.] 0.0
    """

    underlying: float
    quantities: np.ndarray
    instruments: Book
    risk_before: float
    risk_with_delta: float
    risk_after: float
    cost: float
    notes: tuple[str, ...]

    @property
    def book(self) -> Book:
        """The options as trades."""
        return replace(self.instruments, quantities=tuple(self.quantities.tolist()))

    def table(self) -> pd.DataFrame:
        """A row for each ticket, with the underlying first."""
        own = pd.DataFrame({"contract": ["underlying"], "quantity": [self.underlying]})
        if not len(self.instruments):
            return own
        options = self.book.table()
        return pd.concat([own, options], ignore_index=True)[options.columns]

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        names = "underlying", "risk_before", "risk_with_delta", "risk_after", "cost", "notes"
        options = self.book.table().to_dict("records")
        return plain_data({name: getattr(self, name) for name in names} | {"options": options})

    def __repr__(self) -> str:
        tickets = self.table().to_string(index=False, na_rep="", float_format="{:.6g}".format)
        return (
            f"{tickets}\nA day's risk: {self.risk_before:.4g} unhedged, "
            f"{self.risk_with_delta:.4g} with the underlying alone, {self.risk_after:.4g} with all."
        )


def hedge(
    fit: Calibration,
    trades: Any,
    instruments: Any = None,
    *,
    count: int = 3,
    dynamics: Dynamics | None = None,
    method: Method | str | None = None,
    underlying: str | None = None,
) -> Hedge:
    """The underlying and the options to add to `trades`, for the least variance over a day.

    Args:
        trades, method, underlying: as for `quote_risk`.
        instruments: a contract or a book of what to hedge with. Without any, it picks at most
            `count` liquid quotes, and weighs the variance against the square of what their spreads
            cost.
        dynamics: from `fit_dynamics`. Without it, the surface moves by a stated default.

    >>> fit = rs.calibrate(rs.synthetic_chain(), "black-scholes")
    >>> found = rs.hedge(fit, rs.European(90, 0.75, "put"), count=2)
    >>> len(found.quantities) <= 2, found.risk_after < found.risk_with_delta / 2
    (True, True)
    """
    count = checked_count(count)
    response_of(fit)
    trades = trades if isinstance(trades, Contract) else as_book(trades, fit.chain, underlying)
    book, moves = (
        as_book(trades) if isinstance(trades, Contract) else trades,
        Moves.of(fit.chain, dynamics),
    )
    held = exposure_of(fit, trades, moves, method)[0].total(np.asarray(book.quantities))
    if instruments is None:
        maturities = [x.terms["maturity"] for x in book.trades]
        return with_listed_options(fit, held, moves, count, maturities)
    given = as_book(instruments, fit.chain, underlying)
    units = exposure_of(fit, instruments if isinstance(instruments, Contract) else given, moves)[0]
    ones = replace(given, quantities=(1.0,) * len(given))
    return _hedge(held, units, ones, moves, np.full(len(given), np.nan))


def checked_count(count: int) -> int:
    """More options than broad shocks would only chase noise."""
    return min(whole("count", count, at_least=0), BROAD)


def with_listed_options(
    fit: Calibration, held: Exposure, moves: Moves, count: int, maturities: list[float]
) -> Hedge:
    """The hedge of a total that is `held`, by the best few of the quotes near these maturities."""
    quotes = liquid_quotes(fit.chain, maturities)

    def options(rows: pd.DataFrame) -> European:
        return European(*(rows[name].to_numpy() for name in ("strike", "maturity", "kind")))

    units = exposure_of(fit, options(quotes), moves)[0]
    spreads = quotes["half_spread"].to_numpy()

    def left(chosen: list[int]) -> float:
        amounts = least_variance(held.shocks, units.shocks[chosen], spreads[chosen])
        risk, cost = held.shocks + amounts @ units.shocks[chosen], amounts * spreads[chosen]
        return float(risk @ risk + cost @ cost)

    chosen = sorted(_best(left, len(quotes), count))
    picked = quotes.iloc[chosen]
    book = as_book(options(picked)) if chosen else Book.of([])
    labels = {"expiry": picked["expiry"].to_list()} if picked["expiry"].fillna("").any() else {}
    book = replace(book, labels=labels, today=fit.chain.date)
    return _hedge(held, Exposure(*(x[chosen] for x in units)), book, moves, spreads[chosen])


def least_variance(held: np.ndarray, units: np.ndarray, costs: Any = 0.0) -> np.ndarray:
    """The amounts n that minimise |held + n units|^2 + |n costs|^2. `held` may have rows."""
    ridge = np.square(costs) + _OWN_RISK**2 * (units**2).sum(axis=1)
    normal = units @ units.T + np.diag(np.where(ridge > 0, ridge, 1))
    return -np.linalg.solve(normal, units @ held.T).T


def _hedge(held: Exposure, units: Exposure, book: Book, moves: Moves, spreads: np.ndarray) -> Hedge:
    if not all(np.isfinite(x).all() for x in (*held, *units)):
        raise ValueError("some trade has no finite derivative by the model, so there is no hedge")
    quantities = least_variance(held.shocks, units.shocks, np.nan_to_num(spreads))
    added, unexplained = units.total(quantities), float(np.linalg.norm(held.shocks))
    return Hedge(
        underlying=-float(held.marked_delta + added.marked_delta if len(book) else held.delta),
        quantities=quantities,
        instruments=book,
        risk_before=float(np.hypot(held.delta * moves.deviation, unexplained)),
        risk_with_delta=unexplained,
        risk_after=float(np.linalg.norm(held.shocks + added.shocks)),
        cost=float(np.abs(quantities) @ spreads),
        notes=(moves.note,),
    )


def _best(left: Callable[[list[int]], float], size: int, count: int) -> list[int]:
    """Up to `count` of so many. Each that is added is followed by swaps of one at a time."""

    def with_one_more(chosen: list[int]) -> list[int]:
        return min(([*chosen, i] for i in range(size) if i not in chosen), key=left)

    best: list[int] = []
    while len(best) < min(count, size):
        more = with_one_more(best)
        for _ in range(_ROUNDS * len(best)):
            more = with_one_more(more[1:])
        if not left(more) < (1 - _WORTHWHILE) * left(best):
            break
        best = more
    return best
