"""Searches run side by side, so that each stage of all of them goes to the devices at once."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rsjax._core.progress import Progress
from rsjax.calibration.search import devices
from rsjax.calibration.search.descent import Outcome
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import Solution, Stage, search
from rsjax.execution.processes import require_same


def run_together(
    problems: Sequence[Problem], progress: Progress | None = None
) -> list[Solution | None]:
    """Solve problems of one family, each as if it were alone."""
    return run_stages(problems, [search(problem) for problem in problems], progress)


def run_stages(
    problems: Sequence[Problem], stages: Sequence[Stage], progress: Progress | None = None
) -> list[Any]:
    """Take the search of each problem, or what is left of it, to its end."""
    require_same("quotes and options", lambda: [_description(problem) for problem in problems])
    searches = dict(enumerate(stages))
    requests = {i: next(one) for i, one in searches.items()}
    solutions: list[Any] = [None] * len(problems)
    report, done = progress or (lambda stage, share: None), 0.0
    most_tiles = max(problem.tiled[0].tiles for problem in problems)
    report("Compiling", done)
    while requests:
        stage, goal, _, is_single = min(requests.values(), key=lambda request: request.done)
        due = [i for i, request in requests.items() if request.done == goal]
        descents = [descent for i in due for descent in requests[i].descents]
        outcomes: list[Outcome] = []
        if done:
            report(stage, done)
        for outcome in devices.run(
            problems[0].space.family, descents, most_tiles, is_single=is_single
        ):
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
    if done < 1:
        report("Checking", 1.0)
    return solutions


def _description(problem: Problem) -> tuple[object, ...]:
    """What decides a search, to fewer digits than machines may differ in."""
    space, surface = problem.space, problem.surface
    paid = jax.tree.leaves(problem.chain.cash_dividends)
    quotes = surface.maturity, surface.strike, surface.vol, surface.weight
    numbers = np.concatenate([*quotes, *paid, space.origin])
    return space.family.entries, problem.settings, [f"{x:.8g}" for x in numbers]
