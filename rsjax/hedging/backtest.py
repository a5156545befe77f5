"""Hedges tried on the next day, from one date to the next, with nothing known of a later one."""

import datetime
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rsjax._core.checks import AccuracyWarning
from rsjax._core.plain_data import plain_data
from rsjax._core.progress import Progress
from rsjax.book.positions import Book
from rsjax.book.quote_risk import quote_greeks
from rsjax.book.read import as_book
from rsjax.book.settlement import as_date, closes_of, settle
from rsjax.book.valuation import price_book
from rsjax.calibration import Calibration, calibrate
from rsjax.calibration.fit import DEFAULT_MODEL
from rsjax.calibration.refit import Start, inherited, space_of
from rsjax.calibration.results.result import as_text
from rsjax.calibration.search.settings import Settings
from rsjax.hedging.europeans import Black, Options
from rsjax.hedging.exposure import exposure_of
from rsjax.hedging.hedge import least_variance
from rsjax.hedging.rules import RULES, HullWhite, standard_instruments, standard_options
from rsjax.market.dynamics import Day, Dynamics, Moves, dated_chains, move_between
from rsjax.market.read import each_chain
from rsjax.market.smiles import Smiles

# By default this share of the dates, up to so many, only teaches the rules.
_WARM_UP, _MOST_WARM_UP = 1 / 4, 120


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `backtest` finds. `write_report` makes a page of it.

    Attributes:
        errors: by date, and by option unless there is a book: the next day's profit after each
            rule's hedge, as a share of the spot.
        fits: by date: the spot, the fit's `rmse_vol`, and its likeliest regime.
        notes: what was assumed or left out.

    >>> found = rs.backtest(rs.synthetic_chains(8), "black-scholes")
    >>> print(found.table().loc["black", "share"], len(found.fits))
    1.0 6
    """

    name: str
    errors: pd.DataFrame
    fits: pd.DataFrame
    notes: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """By rule: its errors' standard deviation, and their variance as a `share` of Black's."""
        variance = self.errors[list(RULES)].var(ddof=0)
        columns = {"deviation": np.sqrt(variance), "share": variance / variance["black"]}
        return pd.DataFrame(columns).rename_axis("rule")

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `rsjax backtest --json` prints it."""
        fits = self.fits.reset_index().astype({"date": str}).to_dict("records")
        rules = self.table().to_dict("index")
        return plain_data({"model": self.name, "rules": rules, "fits": fits, "notes": self.notes})

    def _headline(self) -> str:
        dates = self.errors["date"]
        return (
            f"{self.name}, hedged on {dates.nunique():,} days from {dates.min()} to {dates.max()}"
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{as_text(self.table())}"


class _Hedged(NamedTuple):
    """Trades on one day, with each rule's hedge of them."""

    options: Options | Book
    value: np.ndarray
    deltas: dict[str, np.ndarray]
    instruments: Options
    amounts: np.ndarray
    """Of the instruments, for each trade."""


def backtest(
    chains: Any,
    model: Start = DEFAULT_MODEL,
    trades: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Backtest:
    """Refit, hedge and roll from day to day, and set each rule's errors beside Black's delta's.

    Args:
        chains: chains, or what `read_chains` takes or gives.
        model, options: for `calibrate`. Each date is a refit from the one before.
        trades: a contract or a book, as it stands at `start`. By default, each day has new options
            from two months to a year and from 5 to 95 delta, and each is hedged alone.
        start, end: the first and the last date to hedge on. Earlier dates only teach the rules: by
            default the first quarter, up to 120.

    >>> found = rs.backtest(rs.synthetic_chains(8), "black-scholes", rs.European(100, 0.5))
    >>> len(found.errors)
    5
    """
    options.setdefault("holdout", 0.0)
    untied: dict[str, Any] = {**options, "penalty": 0.0}
    space_of(model, Settings(**inherited(model) | untied))
    entries = each_chain(chains)
    dates = [entry.date for entry in entries if entry.date]
    warm_up = dates[min(int(_WARM_UP * len(dates)), _MOST_WARM_UP)] if dates else None
    first = warm_up if start is None else as_date("start", start)
    last = datetime.date.max if end is None else as_date("end", end)

    seen: list[Day] = []
    regression, errors, fits, closes = HullWhite(), [], [], {}
    fit: Any = model
    before: tuple[Any, Smiles] | None = None
    hedged = book = None
    with warnings.catch_warnings(record=True, action="always") as caught:
        for count, chain in enumerate(dated_chains(entries)):
            if progress is not None:
                progress(str(chain.date), count / len(entries))
            now, closes[pd.Timestamp(chain.date)] = (chain.date, Smiles.of(chain)), chain.spot
            day = move_between(before, now) if before else None
            if before and day:
                seen.append(day)
                regression.learn(before[1], now[1], (now[0] - before[0]).days / 365)
            if first is not None and chain.date >= first:
                fit = calibrate(chain, fit, **(untied if isinstance(fit, str) else options))
                regime = int(np.argmax(fit.model.probabilities))
                fits.append((chain.date, chain.spot, fit.rmse_vol, regime))
                value = None
                if book is not None and before is not None:
                    path = closes_of(
                        pd.Series(closes, name="the chains"), before[0], (now[0] - before[0]).days
                    )
                    book, _, cash = settle(book, path)
                    value = cash.sum() + _value(fit, now[1], book)
                elif trades is not None:
                    book = as_book(trades, chain)
                if before and day and hedged:
                    errors.append(_errors(hedged, before, now, value))
                if chain.date > last or (book is not None and not len(book)):
                    break
                dynamics = Dynamics._of(seen, chain.date) if seen else None
                hedged = _hedged(fit, now[1], book, dynamics, regression)
            before = now
    if not errors:
        raise ValueError(
            f"a back-test needs a date from {first or 'start'} on and another soon after it, but "
            f"there are {len(dates):,} dated chains{f', up to {dates[-1]}' if dates else ''}"
        )
    own = (x for x in caught or () if issubclass(x.category, UserWarning))
    notes = tuple(
        dict.fromkeys(str(x.message) for x in own if "compilation cache" not in str(x.message))
    )
    for note in notes:
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    by_date = pd.DataFrame(fits, columns=["date", "spot", "rmse_vol", "regime"]).set_index("date")
    return Backtest(fit.name, pd.concat(errors, ignore_index=True), by_date, notes)


def _hedged(
    fit: Calibration, smiles: Smiles, book: Book | None, dynamics: Dynamics | None, rule: HullWhite
) -> _Hedged:
    options, instruments = standard_options(smiles), standard_instruments(smiles)
    trades, moves = options.contract if book is None else book, Moves.of(fit.chain, dynamics)
    held, figures = exposure_of(fit, trades, moves)
    units, found = exposure_of(fit, instruments.contract, moves)[0], figures.found
    if book is None:
        own, maturity = options.black(smiles), options.maturity
    else:
        # Where there is no Black's formula, its like holds every quote's volatility.
        maturity = np.array([max(trade.terms["maturity"], 1 / 365) for trade in book.trades])
        own = Black(found["price"], found["sticky_strike_delta"], found["quote_vega"], 0 * maturity)
        places, europeans = Options.among(book)
        for column, market in zip(own, europeans.black(smiles), strict=True):
            column[places] = market
    amounts = least_variance(held.shocks, units.shocks)
    deltas = {
        "black": own.delta,
        "hull_white": rule.delta(own, maturity, smiles.spot),
        "delta": found["delta"],
        "hedge_delta": quote_greeks(fit, trades)["hedge_delta"].to_numpy(),
        "with_dynamics": held.delta,
        "with_options": held.marked_delta + amounts @ units.marked_delta,
    }
    if book is None:
        return _Hedged(options, own.price, deltas, instruments, amounts)
    total = np.array([book.quantities])
    deltas = {name: total @ x for name, x in deltas.items()}
    return _Hedged(book, total @ own.price, deltas, instruments, total @ amounts)


def _errors(
    hedged: _Hedged, before: tuple[Any, Smiles], after: tuple[Any, Smiles], value: float | None
) -> pd.DataFrame:
    """`value` is that of any book, with the cash that it paid."""
    (date, then), now, years = before, after[1], (after[0] - before[0]).days / 365
    about: dict[str, Any] = {"date": date}
    if isinstance(options := hedged.options, Options):
        about |= {
            "maturity": options.maturity,
            "call_delta": options.black(then).call_delta.round(2),
        }
        profit = options.black(now, years).price - hedged.value
    else:
        profit = value - hedged.value
    errors = {name: profit - x * (now.spot - then.spot) for name, x in hedged.deltas.items()}
    gains = hedged.instruments.black(now, years).price - hedged.instruments.black(then).price
    errors["with_options"] += hedged.amounts @ gains
    return pd.DataFrame(about | {name: x / then.spot for name, x in errors.items()})


def _value(fit: Calibration, smiles: Smiles, book: Book) -> float:
    """Europeans are marked to the market, and all else to the model."""
    if not len(book):
        return 0.0
    prices = price_book(fit.model, book, smiles.spot, greeks=False)["price"].to_numpy().copy()
    places, europeans = Options.among(book)
    prices[places] = europeans.black(smiles).price
    return float(prices @ np.array(book.quantities))
