"""The search for the best minimum: many starts on few quotes, then few starts on all of them.

A search is a generator that yields the descents it wants and is sent their outcomes. That lets
`run_together` put the descents of several surfaces on the devices at once.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rsjax.calibration import devices
from rsjax.calibration.descent import Descent, Outcome
from rsjax.calibration.objective import Table
from rsjax.calibration.problem import Problem
from rsjax.calibration.surface import ROWS

Progress = Callable[[str, float], None]
"""Told the stage, and the share of the whole work that is done."""

_ADAM_STEPS = 2
# The share of the starts that enters each round, and the evaluations that each gets there.
_ROUNDS = ((1, 15), (1 / 2, 12), (1 / 4, 40))
# Costs this close are one minimum, as are any two below the square of a hundredth of a point.
_SAME, _EXACT = 1.01, 1e-4
# A wild start may ask for millions of nodes, where a rough price would do to turn it away.
_SEARCH_NODES, _POLISH_NODES, _FINAL_NODES = 512, 2**12, 2**17


class Request(NamedTuple):
    stage: str
    done: float
    """The share of the search that is done once these descents are."""
    descents: list[Descent]


class Solution(NamedTuple):
    """What a search found. Arrays over quotes have the rows price, error and volatility."""

    values: np.ndarray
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


Stage = Generator[Request, list[Outcome], Any]


def default_starts(unknowns: int) -> int:
    """Local minima multiply with the parameters."""
    return 3 if unknowns <= 5 else 12 if unknowns <= 8 else 36


def search(problem: Problem) -> Stage:
    """Gives a `Solution`, or None if no start could be priced."""
    space, settings, surface = problem.space, problem.settings, problem.surface
    warm = space.warm_starts()[: settings.starts]
    count = settings.starts or len(warm) or default_starts(space.unknowns)
    points = warm + space.random_starts(count - len(warm), surface.level(), settings.seed)
    table, places = surface.tiled(problem.width)
    tolerance = float(np.clip(np.quantile(surface.price, 0.02) / 30, 3e-7, 1e-5))

    outcomes = yield from _explore(problem, points, len(warm), tolerance)
    ranked = _ranked(problem, outcomes)
    if not np.isfinite(outcomes[ranked[0]].evaluation.cost):
        return None
    winner, best = ranked[0], outcomes[ranked[0]]
    if table.tiles > 1:
        winner, best = yield from _play_off(problem, outcomes, ranked, tolerance)
    peers = sum(_no_worse(outcome, outcomes[winner]) for outcome in outcomes)

    # Resolve the cheapest quote, and unless that is dear, the model's price for it too.
    cheapest = surface.price.min()
    if not space.family.is_ordered:
        cheapest = min(cheapest, _lowest_price(best))
    tolerance = float(np.clip(cheapest / 100, 1e-10 if space.family.is_ordered else 1e-12, 1e-7))
    polish: dict[str, Any] = {"tolerance": tolerance, "most_nodes": _POLISH_NODES}
    evaluations = int(np.clip(2000 / table.tiles, 40, 200))
    descent = problem.descent(
        table, best.point, evaluations=evaluations, precision=1e-5, damping=0.01, **polish
    )
    (best,) = yield Request("Polishing", 0.9, [descent])

    index = space.relabelling(best.point)
    values = space.values(best.point if index is None else best.point[index])
    exact: dict[str, Any] = {"tolerance": min(tolerance, 1e-9), "most_nodes": _FINAL_NODES}
    last = [problem.descent(table, space.point(values), evaluations=1, precision=0.0, **exact)]
    held_out = _held_out(problem)
    if held_out.any():
        seen, _ = surface._replace(weight=surface.weight * ~held_out).tiled(problem.width)
        budget: dict[str, Any] = {"evaluations": evaluations // 5, "precision": 1e-3}
        last.append(problem.descent(seen, best.point, damping=0.01, **budget, **polish))
    final, *refit = yield Request("Checking", 1.0, last)
    if not np.isfinite(final.evaluation.cost):
        return None
    quotes = [_by_quote(outcome, table, places) for outcome in (final, *refit)]
    matrices = final.evaluation.normal, final.evaluation.scatter
    verdict = bool(best.converged), index is not None, count, peers
    return Solution(values, *matrices, quotes[0], *verdict, held_out, quotes[-1])


def _explore(problem: Problem, points: list[np.ndarray], warm: int, tolerance: float) -> Stage:
    """Take every start a little way on one tile of quotes, and the better ones further."""
    table, _ = problem.surface.thinned(ROWS, problem.width).tiled(problem.width)
    rough: dict[str, Any] = {"tolerance": tolerance, "most_nodes": _SEARCH_NODES, "precision": 3e-4}
    descents = [
        problem.descent(
            table, point, evaluations=_ROUNDS[0][1], adam_steps=_ADAM_STEPS * (i >= warm), **rough
        )
        for i, point in enumerate(points)
    ]
    outcomes = yield Request("Searching", 0.3, descents)
    for done, (share, evaluations) in zip((0.45, 0.65), _ROUNDS[1:], strict=True):
        leaders = _ranked(problem, outcomes)[: max(math.ceil(share * len(points)), 3)]
        going = [i for i in leaders if not outcomes[i].converged]
        descents = [
            problem.descent(table, o.point, evaluations=evaluations, damping=o.damping, **rough)
            for o in (outcomes[i] for i in going)
        ]
        for i, outcome in zip(going, (yield Request("Searching", done, descents)), strict=True):
            outcomes[i] = outcome
    return outcomes


def _play_off(
    problem: Problem, outcomes: list[Outcome], ranked: list[int], tolerance: float
) -> Stage:
    """The best of the leading minima on more quotes, since few may have misjudged them."""
    rivals = ranked[:1]
    for i in ranked:
        close = outcomes[i].evaluation.cost < 1.5 * outcomes[ranked[0]].evaluation.cost
        if close and len(rivals) < 3 and not _no_worse(outcomes[i], outcomes[rivals[-1]]):
            rivals.append(i)
    table, _ = problem.surface.thinned(3 * ROWS, problem.width).tiled(problem.width)
    rough: dict[str, Any] = {"tolerance": tolerance, "most_nodes": 2 * _SEARCH_NODES}
    descents = [
        problem.descent(table, outcomes[i].point, evaluations=15, precision=1e-3, **rough)
        for i in rivals
    ]
    results = yield Request("Comparing minima", 0.75, descents)
    first = _ranked(problem, results)[0]
    return rivals[first], results[first]


def _ranked(problem: Problem, outcomes: list[Outcome]) -> list[int]:
    """Best first. The first start keeps a tie, so that a warm start does not wander."""
    costs = np.array([outcome.evaluation.cost for outcome in outcomes])
    costs[1:] = 1.002 * costs[1:] + _EXACT / 100
    astray = np.zeros(costs.size, bool)
    if problem.settings.fix or problem.settings.bounds:
        # A bound on "sigma[0]" is meant for the calmest regime, so that regime must stay so.
        astray = np.array([problem.space.relabelling(o.point) is None for o in outcomes])
    return np.lexsort((costs, astray, np.isinf(costs))).tolist()


def _no_worse(outcome: Outcome, than: Outcome) -> bool:
    return bool(outcome.evaluation.cost <= _SAME * than.evaluation.cost + _EXACT)


def _lowest_price(outcome: Outcome) -> float:
    price, error, _ = np.moveaxis(outcome.evaluation.quotes, 1, 0)
    return price.min(where=error > 0, initial=1)


def _by_quote(outcome: Outcome, table: Table, places: np.ndarray) -> np.ndarray:
    return np.moveaxis(outcome.evaluation.quotes[: table.tiles], 1, 0).reshape(3, -1)[:, places]


def _held_out(problem: Problem) -> np.ndarray:
    """An even spread of quotes, or none if too few would remain."""
    settings, count = problem.settings, len(problem.chain)
    offset = np.random.default_rng(settings.seed).random()
    held = np.diff(np.floor(offset + settings.holdout * np.arange(count + 1))) > 0
    return held & (count - held.sum() > problem.space.unknowns)


def run_together(
    problems: Sequence[Problem], progress: Progress | None = None
) -> list[Solution | None]:
    """Solve problems of one family, each as if it were alone."""
    searches = {i: search(problem) for i, problem in enumerate(problems)}
    requests = {i: next(one) for i, one in searches.items()}
    solutions: list[Solution | None] = [None] * len(problems)
    report, done = progress or (lambda stage, share: None), 0.0
    report("Compiling", done)
    while requests:
        stage, goal, _ = min(requests.values(), key=lambda request: request.done)
        due = [i for i, request in requests.items() if request.done == goal]
        descents = [descent for i in due for descent in requests[i].descents]
        outcomes: list[Outcome] = []
        if done:
            report(stage, done)
        for outcome in devices.run(problems[0].space.family, descents):
            outcomes.append(outcome)
            report(stage, done + (goal - done) * len(outcomes) / len(descents))
        done = goal
        for i in due:
            count = len(requests.pop(i).descents)
            own, outcomes = outcomes[:count], outcomes[count:]
            try:
                requests[i] = searches[i].send(own)
            except StopIteration as finished:
                solutions[i] = finished.value
    return solutions
