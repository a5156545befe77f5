"""The search for the best minimum: many starts on few quotes, then few starts on all of them.

A search is a generator that yields the descents it wants and is sent their outcomes. That lets
`lockstep.run_together` put the descents of several surfaces on the devices at once.
"""

import functools
import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsjax.calibration.search.descent import Descent, Outcome
from rsjax.calibration.search.earlier import nearest_labels
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.starts import scenario_starts

_ADAM_STEPS = 2
# The share of the starts that enters each round, and the evaluations and most nodes that each gets.
# A wild start may ask for millions of nodes, where a rough price would do to turn it away.
_ROUNDS = ((1, 12, 512), (1 / 2, 10, 768), (1 / 6, 30, 1024))
_LEAST_SHARE = 1 / 4
# Costs this close are one minimum, as are any two below the square of a hundredth of a point.
SAME, EXACT = 1.01, 1e-4
# A start with more than this multiple of the leader's cost is out of the running.
_REACH = 1.4
# A refit leaves its minimum for one with less than this share of its cost.
_CLEARLY = 0.8
# Local leverage makes up for a first fit's errors, so a jump in the parameters must gain far more.
_UNDER_LOCAL_LEVERAGE = 0.1
_SINGLE_TOLERANCE = 2e-6
_MIDDLE_NODES, POLISH_NODES, _FINAL_NODES = 2**10, 2**11, 2**17
_MIDDLE_TILES = 6
# The polish ends where a step would gain less than this share of the cost.
_PRECISION = 1e-5


class Request(NamedTuple):
    stage: str
    done: float
    """The share of the search that is done once these descents are."""
    descents: list[Descent]
    is_single: bool = False
    """Whether single precision will do."""


class Solution(NamedTuple):
    """What a search found. Arrays over quotes have the rows price, error and volatility."""

    point: np.ndarray
    tolerance: float
    """Of the prices in the last descent."""
    relabelling: np.ndarray
    """The index that took the search's point to this one, whose calmest regime is first."""
    normal: np.ndarray
    scatter: np.ndarray
    quotes: np.ndarray
    converged: bool
    in_order: bool
    starts: int
    starts_at_best: int
    held_out: np.ndarray
    """Which quotes a second fit did not see."""
    held_out_quotes: np.ndarray
    has_left: bool = False
    """Whether a refit has left the earlier minimum, and its prior with it."""


Stage = Generator[Request, list[Outcome], Any]


def default_starts(space: Space) -> int:
    """Local minima come with jumps and regimes, and multiply with the parameters."""
    if space.is_simple:
        return 3
    return 12 if space.unknowns <= 8 else 48


def search(problem: Problem) -> Stage:
    """Gives a `Solution`, or None if no start could be priced."""
    space, settings, surface = problem.space, problem.settings, problem.surface
    warm = space.warm_starts()[: settings.starts]
    count = settings.starts or len(warm) or default_starts(space)
    if space.is_refit:  # Fresh starts keep one odd day from trapping all that follow it.
        count = settings.starts or len(warm) + default_starts(space) // 3
    fresh, draw = count - len(warm), (surface.level(), settings.seed)
    scenarios = fresh // 2 if space.family.regimes > 1 else 0
    points = warm + (space.random_starts(fresh - scenarios, *draw) if fresh else [])
    points += scenario_starts(space, scenarios, *draw) if scenarios else []

    free = replace(problem, space=replace(space, prior=0.0)) if space.prior else problem
    outcomes = yield from _explore(free, points, len(warm))
    ranked = _ranked(problem, outcomes)
    if not np.isfinite(outcomes[ranked[0]].evaluation.cost):
        return None
    winner, best = ranked[0], outcomes[ranked[0]]
    if space.is_refit:
        winner, best = yield from _stay_or_leave(free, outcomes, ranked, points[0])
    elif problem.tiled[0].tiles > 1:
        winner, best = yield from _compare_minima(problem, outcomes, ranked)
    has_left = space.is_refit and winner > 0
    problem = free if has_left else problem
    peers = sum(_no_worse(outcome, outcomes[winner]) for outcome in outcomes)
    tolerance = fine_tolerance(problem, best)
    best = yield from polish(problem, best.point, tolerance, best.damping)
    solution = yield from check(problem, best, tolerance, count, peers)
    return solution and solution._replace(has_left=has_left)


def rough_descent(problem: Problem) -> Callable[..., Descent]:
    """`Problem.descent` on one tile of quotes, at an accuracy that is enough to rank the starts."""
    return functools.partial(
        problem.descent,
        problem.sample(1),
        tolerance=_rough_tolerance(problem),
        least_share=_LEAST_SHARE,
        precision=3e-4,
    )


def _rough_tolerance(problem: Problem) -> float:
    least = _SINGLE_TOLERANCE if problem.settings.single_precision else 3e-7
    return float(np.clip(np.quantile(problem.surface.price, 0.02) / 30, least, 1e-5))


def from_nested(problem: Problem, point: np.ndarray, starts: int) -> Stage:
    """A search that only descends from a smaller family's fit, on all the quotes."""
    (rough,) = yield Request(
        "Searching", 0.1, [rough_descent(problem)(point, evaluations=1, most_nodes=_MIDDLE_NODES)]
    )
    tolerance = fine_tolerance(problem, rough)
    table, _ = problem.tiled
    fine: dict[str, Any] = {
        "tolerance": tolerance,
        "most_nodes": POLISH_NODES,
        "precision": _PRECISION,
    }
    (best,) = yield Request(
        "Polishing", 0.92, [problem.descent(table, point, evaluations=30, **fine)]
    )
    return (yield from check(problem, best, tolerance, starts + 1, 1))


def _explore(problem: Problem, points: list[np.ndarray], warm: int) -> Stage:
    """Take every start a little way, and the better ones further."""
    descent = rough_descent(problem)
    _, evaluations, nodes = _ROUNDS[0]
    first: dict[str, Any] = {"evaluations": evaluations, "most_nodes": nodes}
    adam_steps = _ADAM_STEPS
    if problem.space.is_simple:  # It is enough to see that the starts agree.
        first, adam_steps = first | {"most_nodes": nodes // 2, "precision": (SAME - 1) / 3}, 0
    descents = [
        descent(point, adam_steps=adam_steps * (i >= warm), **first)
        for i, point in enumerate(points)
    ]
    request = functools.partial(Request, "Searching", is_single=problem.settings.single_precision)
    outcomes = yield request(0.3, descents)
    for done, (share, evaluations, nodes) in zip((0.45, 0.65), _ROUNDS[1:], strict=True):
        leaders = _ranked(problem, outcomes)[: max(math.ceil(share * len(points)), 3)]
        if all(o.converged and _no_worse(o, outcomes[leaders[0]]) for o in outcomes):
            break
        # Where starts are costly, the last round is only for those within reach of the lead.
        last = problem.is_costly and share == _ROUNDS[-1][0]
        reach = _REACH * outcomes[leaders[0]].evaluation.cost + EXACT if last else np.inf
        going = [i for i in leaders if outcomes[i].evaluation.cost < reach]
        descents = [
            descent(o.point, evaluations=evaluations, most_nodes=nodes, damping=o.damping)
            for o in (outcomes[i] for i in going)
        ]
        for i, outcome in zip(going, (yield request(done, descents)), strict=True):
            outcomes[i] = outcome
    return outcomes


def _compare_minima(problem: Problem, outcomes: list[Outcome], ranked: list[int]) -> Stage:
    """The best of the leading minima on more quotes, since few may have misjudged them."""
    rivals = ranked[:1]
    for i in ranked:
        close = outcomes[i].evaluation.cost < _REACH * outcomes[ranked[0]].evaluation.cost
        if close and len(rivals) < 4 and not _no_worse(outcomes[i], outcomes[rivals[-1]]):
            rivals.append(i)
    results = yield _on_more_quotes(problem, [outcomes[i].point for i in rivals])
    first = _ranked(problem, results)[0]
    return rivals[first], results[first]


def _stay_or_leave(
    problem: Problem, outcomes: list[Outcome], ranked: list[int], earlier: np.ndarray
) -> Stage:
    """The first start, which is the `earlier` fit, unless another is clearly better."""

    share = _UNDER_LOCAL_LEVERAGE if problem.settings.leverage == "local" else _CLEARLY

    def is_better(rival: Outcome, own: Outcome) -> bool:
        return bool(rival.evaluation.cost + EXACT < share * own.evaluation.cost)

    space, rival = problem.space, outcomes[ranked[0]]
    if is_better(rival, outcomes[0]):
        point = nearest_labels(space.family, rival.point, earlier)
        is_allowed = np.array_equal(
            np.clip(point[: space.family.size], *space.box), point[: space.family.size]
        )
        points = [outcomes[0].point, point if is_allowed else rival.point]
        own, rival = yield _on_more_quotes(problem, points)
        if is_better(rival, own):
            return ranked[0], rival
    # Without the prior, it may have gone far along a valley.
    return 0, outcomes[0] if space.is_simple else outcomes[0]._replace(point=earlier)


def _on_more_quotes(problem: Problem, points: list[np.ndarray]) -> Request:
    rough: dict[str, Any] = {"tolerance": _rough_tolerance(problem), "most_nodes": _MIDDLE_NODES}
    table = problem.sample(3)
    descents = [problem.descent(table, x, evaluations=20, precision=1e-3, **rough) for x in points]
    return Request("Comparing minima", 0.75, descents)


def fine_tolerance(problem: Problem, best: Outcome) -> float:
    """A tolerance that resolves the cheapest quote, and is small beside the errors of the fit."""
    surface = problem.surface
    error = np.sqrt(best.evaluation.cost) / POINTS * np.quantile(surface.vega, 0.05)
    tolerance = min(surface.price.min() / 30, error / 10)
    if problem.is_costly:
        return float(np.clip(tolerance, least_tolerance(problem), 3e-6))
    # Where accuracy costs little, resolve the model's price for every quote too.
    lowest = best.evaluation.quotes[:, 0].min()
    return float(np.clip(min(tolerance, lowest / 100), least_tolerance(problem), 1e-7))


def least_tolerance(problem: Problem) -> float:
    return 1e-10 if problem.is_costly else 1e-12


def polish(
    problem: Problem,
    point: np.ndarray,
    tolerance: float,
    damping: float = 0.01,
    *,
    is_brief: bool = False,
) -> Stage:
    """Down to the minimum over all the quotes. A brief descent may stop in a long valley."""
    table, _ = problem.tiled
    work = 600 if problem.is_costly or is_brief else 4000  # In evaluations of a tile.
    work = 60 if problem.space.family.is_simulated else work
    passes = [(0.92, table, _PRECISION)]
    if table.tiles > _MIDDLE_TILES:
        # Most of the way down a long valley can be made on a few strikes of every maturity.
        last = _PRECISION * (10 if problem.is_costly else 1)
        passes = [(0.82, problem.sample(_MIDDLE_TILES), _PRECISION), (0.92, table, last)]
    for done, quotes, precision in passes:
        descent = problem.descent(
            quotes,
            point,
            tolerance=tolerance,
            most_nodes=POLISH_NODES,
            evaluations=int(np.clip(work / quotes.tiles, 12, 200)),
            precision=precision,
            damping=min(damping, 0.01),
        )
        (best,) = yield Request("Polishing", done, [descent])
        point, damping = best.point, best.damping
    return best


def check(problem: Problem, best: Outcome, tolerance: float, starts: int, peers: int) -> Stage:
    """Put the regimes in order, price at full accuracy, and fit again without some quotes."""
    space, surface, (table, places) = problem.space, problem.surface, problem.tiled
    relabelling = space.relabelling(best.point)
    index = np.arange(best.point.size) if relabelling is None else relabelling
    exact: dict[str, Any] = {"tolerance": min(tolerance, 1e-9), "most_nodes": _FINAL_NODES}
    point = best.point[index]
    descents = [problem.descent(table, point, evaluations=1, precision=0.0, **exact)]
    error = best.evaluation.quotes[:, 1].max()
    is_exact = bool(error <= 1e-9) and problem.optimizer is None and space.family.regimes == 1
    held_out = _held_out(problem)
    if held_out.any():
        seen, _ = surface._replace(weight=surface.weight * ~held_out).tiled(problem.width)
        fine: dict[str, Any] = {"tolerance": tolerance, "most_nodes": POLISH_NODES}
        fine |= {"evaluations": max(40 // table.tiles, 3), "precision": 1e-3, "damping": 0.01}
        descents.append(problem.descent(seen, best.point, **fine))
    outcomes = [best] * is_exact
    if descents[is_exact:]:
        outcomes += yield Request("Checking", 1.0, descents[is_exact:])
    if not all(np.isfinite(outcome.evaluation.cost) for outcome in (best, *outcomes)):
        return None
    quotes = [_by_quote(outcome, places) for outcome in outcomes]
    square = np.ix_(*[index[: space.family.size]] * 2)
    return Solution(
        point=point,
        tolerance=tolerance,
        relabelling=index,
        normal=best.evaluation.normal[square],
        scatter=best.evaluation.scatter[square],
        quotes=quotes[0],
        converged=bool(best.converged),
        in_order=relabelling is not None,
        starts=starts,
        starts_at_best=peers,
        held_out=held_out,
        held_out_quotes=quotes[-1],
    )


def _ranked(problem: Problem, outcomes: list[Outcome]) -> list[int]:
    """Best first. The first start keeps a tie, so that a warm start does not wander."""
    costs = np.array([outcome.evaluation.cost for outcome in outcomes])
    costs[1:] = 1.002 * costs[1:] + EXACT / 100
    astray = np.zeros(costs.size, bool)
    if problem.settings.fix or problem.settings.bounds:
        # A bound on "sigma[0]" is meant for the calmest regime, so that regime must stay so.
        astray = np.array([problem.space.relabelling(o.point) is None for o in outcomes])
    return np.lexsort((costs, astray, np.isinf(costs))).tolist()


def _no_worse(outcome: Outcome, than: Outcome) -> bool:
    return bool(outcome.evaluation.cost <= SAME * than.evaluation.cost + EXACT)


def volatilities(problem: Problem, outcome: Outcome) -> np.ndarray:
    """The model's, for each quote, from a descent on all of them."""
    return _by_quote(outcome, problem.tiled[1])[2]


def _by_quote(outcome: Outcome, places: np.ndarray) -> np.ndarray:
    return np.moveaxis(outcome.evaluation.quotes, 1, 0).reshape(3, -1)[:, places]


def _held_out(problem: Problem) -> np.ndarray:
    """An even spread of quotes, or none if too few would remain."""
    settings, count = problem.settings, len(problem.chain)
    offset = np.random.default_rng(settings.seed).random()
    held = np.diff(np.floor(offset + settings.holdout * np.arange(count + 1))) > 0
    return held & (count - held.sum() > problem.space.unknowns)
