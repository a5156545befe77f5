"""A book's profit if the spot, the volatility or the regime moves now, and time passes."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from rsjax._core.checks import AccuracyWarning, Numbers, number, show, whole
from rsjax._core.progress import Progress
from rsjax.book.batches import Job, at_spot, merged, plan
from rsjax.book.faults import name_rows
from rsjax.book.figures import Total, for_each, gathered, sensitivities
from rsjax.book.positions import Book, by_structure, grouped
from rsjax.book.read import as_book
from rsjax.book.trades import DECLARED, as_written
from rsjax.calibration import Calibration
from rsjax.calibration.moved_quotes import refit
from rsjax.contracts import Contract
from rsjax.execution import threads
from rsjax.execution.compiling import jit
from rsjax.greeks.time import contract_after, model_after, with_listed_dates
from rsjax.methods import Method
from rsjax.methods.base import Sensitivities, for_ladder
from rsjax.methods.settings import rough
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
_later, _escrow = jit(model_after), jit(escrow)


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
    chances = _chances(model)
    return int(chances.argmax()) if np.count_nonzero(chances) == 1 else None


def profits(
    source: Model | Calibration,
    book: Book,
    method: Method | str | None,
    states: Sequence[State],
    spot_moves: Sequence[float],
    *,
    switch_jumps: bool = True,
    is_rough: bool = False,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """The rows of `scenarios`, for these states. The book's trades have their spots.

    If it `is_rough`, a method at its default settings takes its rough ones.
    """
    model = source if isinstance(source, Model) else source.model
    batches = plan(model, _with_hits(book), None, method, as_given=False)
    methods = {id(x.method): for_ladder(rough(x.method) if is_rough else x.method) for x in batches}
    batches = [job._replace(method=methods[id(job.method)]) for job in batches]
    # Today is priced among the rest, by the same programs and on the same paths.
    today = State(todays_regime(model), 0.0, 0.0)
    priced, ladder = list(dict.fromkeys([today, *states])), list(dict.fromkeys([0.0, *spot_moves]))
    moves = list(dict.fromkeys(state.vol_move for state in priced))
    refits = (len(moves) - 1) * isinstance(source, Calibration)

    def report(share: float) -> None:
        if progress is not None:
            done = min(len(models) - 1, refits) + share * len(priced)
            progress("Scenarios", done / (refits + len(priced)))

    models = {}
    for move, moved in zip(moves, _with_vol_moves(source, moves), strict=True):
        models[move] = moved
        report(0)
    work, laid_out = [], cache(partial(_jobs_after, model, batches, ladder))
    for state in priced:
        # To be in today's regime is no switch, whatever a new fit makes of its probability.
        regime = None if state.regime == today.regime else state.regime
        jump = switch_move(models[state.vol_move], regime) if switch_jumps else 1.0
        then = _model_after(models[state.vol_move], state.horizon, regime)
        work += [(then, job) for job in laid_out(state.horizon, jump)]
    jobs = [job for _, job in work]
    results = for_each(lambda index: _on_ladder(*work[index]), jobs, report)

    totals, has_missed = {}, np.zeros(len(book), bool)
    for state, own in zip(priced, grouped(range(len(work)), lambda i: id(work[i][0])), strict=True):
        found = [jobs[i] for i in own], [results[i] for i in own]
        figures = gathered(book.quantities, *found, {}, (len(ladder),))
        totals[state] = figures.total("price")
        is_sound = np.isfinite(figures.found["price"]) & (figures.error_ratio <= 1)
        has_missed |= ~is_sound.all(axis=0)
    if has_missed.any():
        rows = [book.trades[index].row or 0 for index in np.flatnonzero(has_missed).tolist()]
        where = f"{name_rows(book.source, rows)}: " if book.source else ""
        message = "in some scenarios a price missed its tolerance; see the column `error`"
        warnings.warn(where + message, AccuracyWarning, stacklevel=3)

    def row(state: State, move: float) -> tuple[Any, ...]:
        then, now = (
            Total(*(x[ladder.index(y)] for x in totals[z])) for z, y in ((state, move), (today, 0))
        )
        profit = then.less(now)
        return *state, move, then.value, profit.value, profit.error * ((state, move) != (today, 0))

    columns = [*State._fields, "spot_move", "value", "profit", "error"]
    table = pd.DataFrame([row(state, x) for state in states for x in spot_moves], columns=columns)
    return table.astype({"regime": "Int64" if table["regime"].isna().any() else int})


def _on_ladder(model: Model, job: Job) -> Sensitivities:
    """A spot that was read too roughly off a shared solution gets one of its own."""
    result = jax.device_get(sensitivities(model, job, ()))
    if not job.method.batching.reads_ladders:
        return result
    for step in np.flatnonzero(~(result.error_ratio <= 1).all(axis=1)):
        alone = job._replace(spot=np.broadcast_to(job.spot[step], job.spot.shape))
        is_step = np.arange(len(job.spot))[:, None] == step
        result = jax.tree.map(partial(np.where, is_step), sensitivities(model, alone, ()), result)
    return result


def switch_move(model: Model, regime: int | None) -> float:
    """The factor by which a switch to `regime` moves the price, on average over today's."""
    if regime is None or model.switch_jumps is None:
        return 1.0
    jumps = np.asarray(model.switch_jumps) * (1 - np.eye(model.regimes))
    return float(_chances(model) @ np.exp(jumps[:, regime]))


def _with_vol_moves(source: Model | Calibration, moves: list[float]) -> Iterator[Model]:
    """The model after each move. They all share their programs."""
    if isinstance(source, Model):
        volatility = np.sqrt(np.asarray(_initial_variance(source)))
        yield from (_shifted(source, _limited(volatility, move)) for move in moves)
        return
    quoted, before = (source.quotes[name].to_numpy() for name in ("implied_vol", "model_vol"))
    shifts = [_limited(quoted, move) for move in moves]

    def refitted(shift: np.ndarray) -> tuple[Model, np.ndarray]:
        return refit(source, quoted + shift) if shift.any() else (source.model, before)

    for shift, (model, after) in zip(shifts, threads.of_programs(refitted, shifts), strict=True):
        _warn_if_held_back(np.nanmean(after - before), shift.mean())
        yield model


@jit
def _initial_variance(model: Model) -> Any:
    return model.diffusion.initial_variance()


@jit
def _shifted(model: Model, shift: Any) -> Model:
    return model._with(diffusion=model.diffusion.shift_volatility(shift))


def _warn_if_held_back(followed: float, asked: float) -> None:
    if abs(followed - asked) > _MOST_LAG * abs(asked) + _LEAST_LAG:
        warnings.warn(
            f"when the quotes move by {100 * asked:+.3g} points, the model that is fitted to them "
            f"moves by {100 * followed:+.3g}: its form, bounds or penalty hold it back",
            AccuracyWarning,
            stacklevel=5,
        )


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
    chances = _chances(model) if regime is None else np.eye(model.regimes)[regime]
    return (_later(model, horizon) if horizon else model)._with(regime=number("regime", chances))


def _chances(model: Model) -> np.ndarray:
    """`model.probabilities` in NumPy, which compiles nothing."""
    regime = np.asarray(model.regime)
    return regime / regime.sum() if regime.ndim else np.eye(model.regimes)[regime]


def _with_hits(book: Book) -> Book:
    """A barrier that today's spot has reached stays hit, wherever the spot then moves."""
    trades = list(book.trades)
    for rows in by_structure(trades):
        own = [trades[row] for row in rows]
        if "knock" not in DECLARED[own[0].contract] or any(trade.spot is None for trade in own):
            continue
        spots = np.array([trade.spot for trade in own])
        with warnings.catch_warnings(action="ignore"):  # Planning gives them.
            hits = jax.device_get(as_written(own)).is_knocked(spots)  # type: ignore[attr-defined]
        for row in itertools.compress(rows, hits):
            trades[row] = replace(trades[row], terms={**trades[row].terms, "hit": True})
    return replace(book, trades=trades)


def _jobs_after(
    model: Model, batches: list[Job], ladder: list[float], horizon: float, jump: float
) -> list[Job]:
    """At the horizon and after a switch's jump, with the ladder along their prices' first axis."""
    on_host = jax.device_get(model)

    def after(job: Job) -> Job:
        contract, today = jax.device_get((job.contract, job.spot))
        spots = np.outer(np.add(1, ladder), today)
        if jump != 1:  # A switch leaves the dividends in escrow as they are.
            spots = spots + (jump - 1) * (spots - _held(model, contract))
        later = contract_after(with_listed_dates(contract), on_host, horizon)._with(_elapsed=None)
        later = later._with(**later._remembered(today, spots))
        return job._replace(contract=later, spot=spots)

    return merged(model, list(map(after, batches)))


def _held(model: Model, contract: Contract) -> np.ndarray:
    """The dividends in escrow today: one number, unless it differs among the prices."""
    if model.cash_dividends is None or not contract.needs_spot:
        return np.zeros(())
    held = np.asarray(_escrow(model, np.zeros(()), contract.maturity))
    return held.max() if held.max() == held.min() else held
