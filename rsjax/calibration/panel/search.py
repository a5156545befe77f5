"""The search of a panel: many starts on a few dates, then the best on all of them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rsjax._core.progress import Progress
from rsjax.calibration.panel.bands import NARROW, ROUGH, SNAPPED, STRIKES, WIDE, Banding
from rsjax.calibration.panel.dates import Dates
from rsjax.calibration.panel.descent import Outcome, descend, moved_states, settle
from rsjax.calibration.panel.objective import Evaluation, Objective, Position
from rsjax.calibration.panel.optax_descent import descend_by
from rsjax.calibration.panel.pricing import Accuracy
from rsjax.calibration.search.rounds import EXACT, SAME, default_starts
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.starts import scenario_starts
from rsjax.calibration.search.surface import ROWS, Surface

# The share of the starts that enters each round, and the evaluations that each gets.
_ROUNDS = (1, 9), (1 / 2, 10), (1 / 4, 24)
_ROUGH, _MIDDLE, _FULL = (
    Accuracy(1e-5, 512, 1 / 4),
    Accuracy(1e-5, 1024, 1 / 4),
    Accuracy(1e-8, 2**13),
)
_POLISH_NODES = 2048
_FEW_DATES, _MORE_DATES, _REACH = 16, 64, 1.3
_PRECISION, _STATE_PRECISION = 1e-4, 1e-5
# Errors below so many points may be mere noise, and then far smaller gains are significant.
_NOISE, _NOISE_PRECISION = 0.4, 2e-6


class Solution(NamedTuple):
    position: Position
    objective: Objective
    cost: float
    converged: bool
    in_order: bool
    starts: int
    starts_at_best: int


def search(dates: Dates, space: Space, settings: Settings, report: Progress) -> Solution | None:
    """None if no start could be priced."""
    levels, surfaces = dates.levels, dates.weighted()
    down = descend if settings.optimizer is None else descend_by

    def sample(count: int, banding: Banding, accuracy: Accuracy) -> tuple[Objective, np.ndarray]:
        chosen, some = _sample(surfaces, levels, count, banding)
        is_single = settings.single_precision and banding is ROUGH
        return Objective.of(space, settings, some, banding, accuracy, is_single), levels[chosen]

    def stage(name: str, start: float, end: float) -> Callable[[float], None]:
        return lambda share: report(name, start + (end - start) * share)

    rough, own = sample(_FEW_DATES, ROUGH, _ROUGH)
    outcomes = [
        Outcome(Position(x, first_states(space, own))) for x in _starts(space, settings, levels)
    ]
    for i, (share, evaluations) in enumerate(_ROUNDS):
        going = _ranked(space, outcomes)[: max(math.ceil(share * len(outcomes)), 3)]
        going = [x for x in going if not outcomes[x].converged]
        tick = stage("Searching", i / 5, (i + 1) / 5)
        found = down(rough, [outcomes[x] for x in going], evaluations, 3e-4, tick)
        outcomes = [dict(zip(going, found, strict=True)).get(x, o) for x, o in enumerate(outcomes)]
    rivals = _rivals([outcomes[i] for i in _ranked(space, outcomes)])
    del rivals[3 * max(space.family.regimes - 1, 1) :]
    if not rivals:
        return None

    middle, own = sample(_MORE_DATES, SNAPPED, _MIDDLE)
    firsts = [Position(x.position.point, first_states(space, own)) for x in rivals]
    starts = [Outcome(settle(middle, x, 6, 1e-3)[0], damping=0.01) for x in firsts]
    found = down(middle, starts, 30, 3e-4, stage("Comparing minima", 0.6, 0.75))
    winner = _ranked(space, found)[0]
    peers = sum(x.cost <= SAME * rivals[winner].cost + EXACT for x in outcomes)

    fine = Objective.of(space, settings, surfaces, WIDE, _fine(surfaces, found[winner].cost))
    first = Position(found[winner].position.point, first_states(space, levels))
    start = Outcome(settle(fine, first, 6, 1e-3)[0], damping=0.01)
    precision = _NOISE_PRECISION if found[winner].cost < _NOISE**2 else _PRECISION
    (best,) = down(fine, [start], 60, precision, stage("Polishing", 0.75, 1.0))
    if not np.isfinite(best.cost):
        return None
    position, in_order = _in_order(space, best.position)
    return Solution(position, fine, best.cost, best.converged, in_order, len(outcomes), int(peers))


def can_be_priced(dates: Dates, space: Space, settings: Settings) -> np.ndarray:
    """Which dates have a finite cost at one of the first starts."""
    levels = dates.levels
    rough = Objective.of(space, settings, dates.weighted(), ROUGH, _ROUGH)
    is_priced = np.zeros(levels.size, bool)
    for point in _starts(space, settings, levels)[:3]:
        if not is_priced.all():
            (found,) = rough.at([Position(point, first_states(space, levels))], differentiate=False)
            is_priced |= np.isfinite(found.costs)
    return is_priced


def finish(objective: Objective, position: Position) -> tuple[Position, Evaluation]:
    """Settle every date's state, and price at full accuracy."""
    position, _ = settle(objective, position, 25, _STATE_PRECISION)
    exact = Objective.of(objective.space, objective.settings, objective.surfaces, NARROW, _FULL)
    return position, exact.at([position], differentiate=False)[0]


def filtered(
    dates: Dates, space: Space, settings: Settings, point: np.ndarray, error: float
) -> tuple[Position, Evaluation]:
    """The states of any dates at a point, where the fit's own error is so many points."""
    surfaces = dates.weighted()
    fine = Objective.of(space, settings, surfaces, WIDE, _fine(surfaces, error**2))
    return finish(fine, Position(point, first_states(space, dates.levels)))


def first_states(space: Space, levels: np.ndarray) -> np.ndarray:
    """Each factor at its usual level for a date's volatility, and wild regimes on wild dates."""
    family = space.family
    ranges = [family.ranges[i] for i in family.levels]
    usual = np.array([np.mean(x.starts) * levels**x.power for x in ranges]).reshape(-1, levels.size)
    rank = (np.log(levels) - np.log(levels.min())) / (np.ptp(np.log(levels)) + 1e-9)
    chances = np.exp(-2 * (rank[:, None] * (family.regimes - 1) - np.arange(family.regimes)) ** 2)
    return moved_states(
        space, np.hstack([np.arcsinh(usual.T / family.units[family.levels]), chances])
    )


def _starts(space: Space, settings: Settings, levels: np.ndarray) -> list[np.ndarray]:
    warm = space.warm_starts()[:1]
    usual = max(default_starts(space) // (2 if settings.optimizer is None else 8), 3)
    fresh = (settings.starts or len(warm) or usual) - len(warm)
    draw, scenarios = (
        (float(np.median(levels)), settings.seed),
        fresh // 2 * (space.family.regimes > 1),
    )
    points = warm + (space.random_starts(fresh - scenarios, *draw) if fresh else [])
    return points + (scenario_starts(space, scenarios, *draw) if scenarios else [])


def _sample(
    surfaces: Sequence[Surface], levels: np.ndarray, count: int, banding: Banding
) -> tuple[np.ndarray, list[Surface]]:
    """A few quotes of a few dates, which stand for all. Wild dates have most of the error."""
    order = np.argsort(levels, kind="stable")
    groups = np.arange(order.size)
    if order.size > count:
        reach = np.cumsum(levels[order] ** 2)
        groups = np.ceil(count * reach / reach[-1])
    chosen, some = [], []
    for group in np.split(order, np.flatnonzero(np.diff(groups)) + 1):
        chosen.append(date := group[group.size // 2])
        thin = surfaces[date].thinned(ROWS * (1 if banding is ROUGH else 2), STRIKES)
        total = sum(surfaces[i].weight.sum() for i in group)
        some.append(thin._replace(weight=thin.weight * total / thin.weight.sum()))
    return np.array(chosen), some


def _fine(surfaces: Sequence[Surface], cost: float) -> Accuracy:
    """Enough to resolve nearly all the quotes, and small beside the errors of the fit."""
    price, vega = (
        np.concatenate([getattr(x, name) for x in surfaces]) for name in ("price", "vega")
    )
    error = np.sqrt(cost) / 100 * np.quantile(vega, 0.05)
    tolerance = np.clip(min(np.quantile(price, 0.001) / 30, error / 30), 1e-9, 1e-6)
    return Accuracy(float(tolerance), _POLISH_NODES, 1 / 4 if tolerance > 1e-7 else 1.0)


def _ranked(space: Space, outcomes: Sequence[Outcome]) -> list[int]:
    """Best first, with those last whose calmest regime can't be first within the user's bounds."""
    costs = np.array([outcome.cost for outcome in outcomes])
    costs[1:] *= 1.002
    astray = [
        space.relabelling(_with_median_levels(space, x.position).point) is None for x in outcomes
    ]
    return np.lexsort((costs, astray, np.isinf(costs))).tolist()


def _rivals(ranked: Sequence[Outcome]) -> list[Outcome]:
    """The leading minima that differ, since a few dates may have misjudged them."""
    rivals = [x for x in ranked[:1] if np.isfinite(x.cost)]
    for outcome in ranked:
        if rivals and SAME * rivals[-1].cost + EXACT < outcome.cost < _REACH * rivals[0].cost:
            rivals.append(outcome)
    return rivals


def _with_median_levels(space: Space, position: Position) -> Position:
    point, levels = position.point.copy(), space.family.levels
    point[levels] = np.median(position.states[:, : levels.size], axis=0)
    return position._replace(point=point)


def _in_order(space: Space, position: Position) -> tuple[Position, bool]:
    """With the median levels in its point, and the calmest regime first if the bounds allow."""
    position = _with_median_levels(space, position)
    if (index := space.relabelling(position.point)) is None:
        return position, False
    count = space.family.levels.size
    order = space.calmest_first(space.values(position.point))
    columns = np.append(np.arange(count), count + order)
    return Position(position.point[index], position.states[:, columns]), True
