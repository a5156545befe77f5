"""A book's profit if the spot, the volatility or the regime moves now, and time passes."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from rsjax._core.checks import AccuracyWarning, Numbers, number, show, whole
from rsjax._core.progress import Progress
from rsjax.book.batches import at_spot, plan
from rsjax.book.faults import name_rows
from rsjax.book.positions import Book, grouped
from rsjax.book.read import as_book
from rsjax.book.trades import as_written, trades_of
from rsjax.book.valuation import evaluate
from rsjax.calibration import Calibration
from rsjax.calibration.refit import refit
from rsjax.contracts import Contract
from rsjax.contracts.terms import are_over
from rsjax.execution.compiling import jit
from rsjax.greeks.time import contract_after, model_after, with_listed_dates
from rsjax.methods import Method
from rsjax.models import Model
from rsjax.tables.files import Source
from rsjax.transform.escrow import escrow

SPOT_MOVES = (-0.2, -0.1, -0.05, 0.0, 0.05, 0.1, 0.2)
VOL_MOVES = (-0.05, 0.0, 0.05)
HORIZONS = (0.0, 7 / 365)

_MOST_SCENARIOS = 100_000
# A fall leaves each volatility at least this share of itself.
_LEAST_VOLATILITY = 0.1
# The model's volatilities should follow the quotes to this share of the move, or within a floor.
_MOST_LAG, _LEAST_LAG = 0.1, 1e-4
_later = jit(model_after)


class State(NamedTuple):
    """A scenario, but for the move of the spot. A regime of None is today's probabilities."""

    regime: int | None
    horizon: float
    vol_move: float


def scenarios(
    model: Model | Calibration,
    book: Book | Contract | Source,
    spot: float | None = None,
    method: Method | str | None = None,
    *,
    spot_moves: Numbers = SPOT_MOVES,
    vol_moves: Numbers = VOL_MOVES,
    horizons: Numbers = HORIZONS,
    regimes: int | Sequence[int] | None = None,
    switch_jumps: bool = True,
    settings: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    underlying: str | None = None,
) -> pd.DataFrame:
    """The book's `value`, `profit` and its `error`, in a row for each combination of the moves.

    The market moves at once, and then stands still until the horizon. What fixes, pays or expires
    on the way does so at the moved spot, and counts in the value. The other arguments are those of
    `price_book`.

    Args:
        model: a model, or a fit, whose spot is then the default.
        spot_moves: as shares of the spot.
        vol_moves: for a fit, of every quoted volatility, to which the model is fitted again. For a
            model, of `sigma` in every regime or of the root of `v0`, as for vega.
        horizons: the time that passes, in years.
        regimes: those to be in, by default all. Where today's is known only by probabilities, the
            rows that keep those come first, with no number in the column `regime`.
        switch_jumps: whether a switch moves the spot as the model says, besides the `spot_moves`.

    >>> model, put = rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0, "put")
    >>> print(rs.scenarios(model, put, 100, spot_moves=[-0.1, 0], vol_moves=0, horizons=1).round(2))
       regime  horizon  vol_move  spot_move  value  profit  error
    0       0      1.0       0.0       -0.1   10.0    2.03    0.0
    1       0      1.0       0.0        0.0    0.0   -7.97    0.0
    """
    source, chain = model, None
    if isinstance(model, Calibration):
        chain, model = model.chain, model.model
        spot = chain.spot if spot is None else spot
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model or the result of calibrate, got {show(model)}")
    if regimes is None:
        chosen = [*[None] * (todays_regime(model) is None), *range(model.regimes)]
    else:
        last = model.regimes - 1
        chosen = [whole("regimes", x, at_least=0, at_most=last) for x in np.ravel(regimes).tolist()]
    shares, shifts, times = checked_moves(spot_moves, vol_moves, horizons)
    if not 0 < (count := len(chosen) * len(times) * len(shifts) * len(shares)) <= _MOST_SCENARIOS:
        raise ValueError(f"these make {count:,} scenarios, but must make 1 to {_MOST_SCENARIOS:,}")
    book = as_book(book, chain, underlying)
    book = replace(book, trades=at_spot(book, spot), settings=settings or book.settings)
    states = list(itertools.starmap(State, itertools.product(chosen, times, shifts)))
    return profits(
        source, book, method, states, shares, switch_jumps=switch_jumps, progress=progress
    )


def checked_moves(spot_moves: Numbers, vol_moves: Numbers, horizons: Numbers) -> list[list[float]]:
    given = (
        number("spot_moves", spot_moves, above=-1, below=5, hint=": a fall of 10% is -0.1"),
        number("vol_moves", vol_moves, above=-1, below=1, hint=": 5 points are 0.05"),
        number("horizons", horizons, at_least=0, hint=": they are in years"),
    )
    return [np.ravel(values).tolist() for values in given]


def todays_regime(model: Model) -> int | None:
    """Its index, or None if it is not certain."""
    chances = np.asarray(model.probabilities)
    return int(chances.argmax()) if np.count_nonzero(chances) == 1 else None


def profits(
    source: Model | Calibration,
    book: Book,
    method: Method | str | None,
    states: Sequence[State],
    spot_moves: Sequence[float],
    *,
    switch_jumps: bool = True,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """The rows of `scenarios`, for these states. The book's trades have their spots."""
    model = source if isinstance(source, Model) else source.model
    plan(model, book, None, method)  # Bad rows are refused as the user wrote them.
    # Today is priced among the rest, by the same programs and on the same paths.
    today = State(todays_regime(model), 0.0, 0.0)
    priced, ladder = list(dict.fromkeys([today, *states])), list(dict.fromkeys([0.0, *spot_moves]))
    models = {}
    for move in dict.fromkeys(state.vol_move for state in priced):
        models[move] = _with_vol_move(source, move)
    # To be in today's regime is no switch, whatever a new fit makes of its probability.
    regimes = {x: None if x.regime == today.regime else x.regime for x in priced}
    jumps = {
        x: switch_move(models[x.vol_move], regimes[x]) if switch_jumps else 1.0 for x in priced
    }
    quantity, shape = np.array(book.quantities), (len(book), len(ladder))
    value, error, has_missed = {}, {}, np.zeros(len(book), bool)
    for alike in grouped(range(len(priced)), lambda i: (priced[i].horizon, jumps[priced[i]])):
        group = [priced[index] for index in alike]
        moved = _book_after(model, book, group[0].horizon, ladder, jumps[group[0]])
        later = [_model_after(models[x.vol_move], x.horizon, regimes[x]) for x in group]
        jobs = plan(later[0], moved, None, method)
        for state, then in zip(group, later, strict=True):
            found = evaluate(then, moved, jobs, greeks=False)
            value[state] = quantity @ found["price"].reshape(shape)
            error[state] = np.abs(quantity) @ found["error"].reshape(shape)
            holds = np.isfinite(found["price"]) & (found["error_ratio"] <= 1)
            has_missed |= ~holds.reshape(shape).all(axis=1)
            if progress is not None:
                progress("Scenarios", len(value) / len(priced))
    if has_missed.any():
        rows = [book.trades[index].row or 0 for index in np.flatnonzero(has_missed).tolist()]
        where = f"{name_rows(book.source, rows)}: " if book.source else ""
        message = "in some scenarios a price missed its tolerance; see the column `error`"
        warnings.warn(where + message, AccuracyWarning, stacklevel=3)

    def row(state: State, move: float) -> tuple[Any, ...]:
        step = ladder.index(move)
        both = 0.0 if (state, step) == (today, 0) else error[state][step] + error[today][0]
        return *state, move, value[state][step], value[state][step] - value[today][0], both

    columns = [*State._fields, "spot_move", "value", "profit", "error"]
    table = pd.DataFrame([row(state, x) for state in states for x in spot_moves], columns=columns)
    return table.astype({"regime": "Int64" if table["regime"].isna().any() else int})


def switch_move(model: Model, regime: int | None) -> float:
    """The factor by which a switch to `regime` moves the price, on average over today's."""
    if regime is None or model.switch_jumps is None:
        return 1.0
    jumps = np.asarray(model.switch_jumps) * (1 - np.eye(model.regimes))
    return float(np.asarray(model.probabilities) @ np.exp(jumps[:, regime]))


def _with_vol_move(source: Model | Calibration, move: float) -> Model:
    """The model after the move. Those for all moves share a program."""
    if isinstance(source, Model):
        shift = _limited(np.sqrt(np.asarray(source.diffusion.initial_variance())), move)
        return source._with(diffusion=source.diffusion.shift_volatility(jnp.asarray(shift)))
    if not move:
        return source.model
    quoted, before = (source.quotes[name].to_numpy() for name in ("implied_vol", "model_vol"))
    shift = _limited(quoted, move)
    model, after = refit(source, quoted + shift)
    followed, asked = np.nanmean(after - before), shift.mean()
    if abs(followed - asked) > _MOST_LAG * abs(asked) + _LEAST_LAG:
        warnings.warn(
            f"when the quotes move by {100 * asked:+.3g} points, the model that is fitted to them "
            f"moves by {100 * followed:+.3g}: its form, bounds or penalty hold it back",
            AccuracyWarning,
            stacklevel=4,
        )
    return model


def _limited(volatility: np.ndarray, move: float) -> np.ndarray:
    """`move`, for each of the volatilities."""
    shift = np.maximum(move, (_LEAST_VOLATILITY - 1) * volatility)
    if np.any(shift > move):
        warnings.warn(
            f"a volatility of {volatility.min():.3g} cannot fall by {-move:g}, so in those "
            f"scenarios it falls to {_LEAST_VOLATILITY * volatility.min():.3g}",
            stacklevel=5,
        )
    return shift


def _model_after(model: Model, horizon: float, regime: int | None) -> Model:
    chances = model.probabilities if regime is None else np.eye(model.regimes)[regime]
    return (_later(model, horizon) if horizon else model)._with(regime=jnp.asarray(chances))


def _book_after(model: Model, book: Book, horizon: float, ladder: list[float], jump: float) -> Book:
    """Each trade at the horizon, at each step of the ladder, and after a switch's jump."""
    trades, on_host = book.trades, jax.device_get(model)
    maturities = jnp.array([trade.terms["maturity"] for trade in trades], float)
    # A switch leaves the dividends in escrow as they are.
    held = np.asarray(escrow(model, jnp.zeros(()), maturities)) * [x.needs_spot for x in trades]
    today = np.array([trade.spot or 1.0 for trade in trades])
    spots = np.outer(np.add(1, ladder), today)
    spots += (jump - 1) * (spots - held)

    def with_same_dates(row: int) -> tuple[Any, ...]:
        terms = trades[row].terms
        return trades[row].structure, isinstance(terms.get("dates"), int) and terms["maturity"]

    moved = np.empty((len(book), len(ladder)), object)
    for rows in grouped(range(len(book)), with_same_dates):
        written = with_listed_dates(jax.device_get(as_written([trades[row] for row in rows])))
        later = contract_after(written, on_host, horizon)
        is_watched = not are_over(getattr(later, "dates", None))
        for step, levels in enumerate(spots[:, rows]):
            seen = later._with(**later._remembered(today[rows], levels)) if is_watched else later
            for row, spot, new in zip(rows, levels.tolist(), trades_of(seen), strict=True):
                moved[row, step] = replace(trades[row], terms=new.terms, spot=spot)
    quantities = np.repeat(book.quantities, len(ladder)).tolist()
    return replace(book, trades=moved.ravel().tolist(), quantities=quantities, labels={})
