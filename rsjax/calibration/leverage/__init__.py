"""The second stage of a calibration, which adds a leverage function.

`objective.py` states what it minimises, `local.py` and `time.py` fill that in for each kind, and
`fit.py` descends.
"""

import numpy as np

from rsjax.calibration.leverage.local import LocalObjective
from rsjax.calibration.leverage.objective import LeverageObjective
from rsjax.calibration.leverage.time import TimeObjective
from rsjax.calibration.search.problem import Problem
from rsjax.models import Model

KINDS: dict[str, type[LeverageObjective]] = {"time": TimeObjective, "local": LocalObjective}


def leverage_objective(problem: Problem, model: Model) -> LeverageObjective:
    """What the fit of `model` minimised last, at its minimum. `problem` holds the first stage."""
    assert model.leverage is not None
    objective, space = KINDS[model.leverage.kind].of(problem), problem.space
    parameters = space.point(space.family.vector(model)[: space.family.size])
    point = np.append(parameters, np.log(model.leverage.values))
    if point.shape != objective.point.shape:
        raise ValueError("the model's leverage is not the one that was fitted to these quotes")
    point = np.clip(point, objective.lower, objective.upper)
    return objective.moved_to(objective.at(point), objective.accurate(point))
