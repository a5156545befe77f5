"""A fit from its model and its quotes alone, which is all that version 0.1.0 saved of it."""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.calibration.results.diagnostics import conclude
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search import devices
from rsjax.calibration.search.descent import Outcome
from rsjax.calibration.search.lockstep import run_stages
from rsjax.calibration.search.objective import LOSSES
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import POLISH_NODES, check, fine_tolerance
from rsjax.calibration.search.settings import WEIGHTS, Settings
from rsjax.calibration.search.space import Space
from rsjax.market.chain import Chain
from rsjax.models import Model

# A descent stops when a step would gain at most 1e-4 of the cost. Allow a few times that.
_MOST_GAIN = 5e-4
_DAMPING, _LEAST_COST = 0.01, 1e-4


def recover(model: Model, chain: Chain, folder: Path) -> Calibration:
    """The fit under the first weights and loss that leave the model at a minimum."""
    if model.leverage is not None:
        raise ValueError(f"{folder} lacks fit.json, which says how its leverage was fitted")
    has_spread = (chain.quotes["ask"] > chain.quotes["bid"]).any()
    mixed = float(model.probabilities.max()) < 1
    tolerance = None
    for fit_regime, loss, weights in itertools.product([True, False][not mixed :], LOSSES, WEIGHTS):
        if weights == "spread" and not has_spread:
            continue
        settings = Settings(weights=weights, loss=loss, fit_regime=fit_regime, holdout=0)
        problem = Problem.of(chain, _space(model, settings), settings)
        tolerance = tolerance or fine_tolerance(problem, _evaluated(problem, 1e-9))
        outcome = _evaluated(problem, tolerance)
        if abs(outcome.predicted) < _MOST_GAIN * max(outcome.evaluation.cost, _LEAST_COST) < np.inf:
            stage = check(problem, outcome._replace(converged=True), tolerance, 1, 1)
            fit = conclude(problem, run_stages([problem], [stage])[0], 0.0)
            guess = (
                "The folder does not record the options of the fit. Its model is at a minimum with "
                f"{weights} weights, the {loss} loss and no penalty, so those are assumed."
            )
            return dataclasses.replace(fit, warnings=(*fit.warnings, guess))
    raise ValueError(
        f"{folder} does not record the options of its fit, and its model is at a minimum under "
        "none of the usual ones. Fit it again with those options: "
        f"rsjax calibrate {folder / 'quotes.csv'} --start {folder / 'model.json'} --out NEW"
    )


def _space(model: Model, settings: Settings) -> Space:
    """A fitted number has sixteen digits, so a short one was typed, as a fixed value or a bound."""
    space = Space.of(model, settings)
    values = space.origin[: space.family.size]
    typed = np.array([float(f"{value:.10g}") == value for value in values])
    fixed = typed & (values > space.lower) & (values < space.upper)
    lower, upper = np.where(fixed, values, [space.lower, space.upper])
    return dataclasses.replace(space, lower=lower, upper=upper, has_start=False)


def _evaluated(problem: Problem, tolerance: float) -> Outcome:
    table, space = problem.tiled[0], problem.space
    fine: dict[str, Any] = {"tolerance": tolerance, "most_nodes": POLISH_NODES, "damping": _DAMPING}
    point = space.point(space.origin)
    descent = problem.descent(table, point, evaluations=1, precision=0.0, **fine)
    descent = descent._replace(objective=descent.objective._replace(differentiate=True))
    return next(devices.run(space.family, [descent], table.tiles))
