"""From the first stage's solution to a `Calibration` with leverage."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from rsjax._core.progress import Progress
from rsjax.calibration.leverage import KINDS
from rsjax.calibration.leverage.descent import Minimum, descend, normal_matrix
from rsjax.calibration.leverage.objective import LeverageObjective
from rsjax.calibration.results.diagnostics import conclude
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Optimum, Problem
from rsjax.calibration.search.rounds import Solution
from rsjax.implied.black import implied_vol
from rsjax.methods import Estimate
from rsjax.models import Leverage, Model

_FIRST_DAMPING = 0.01
# With few unknowns a step costs little, and the descent goes on for smaller gains.
_FEW, _PRECISION, _FINE_PRECISION, _HELD_OUT_PRECISION = 400, 2e-3, 2e-5, 1e-2
_MOST_STEPS, _MOST_CORRECTIONS, _FEW_PERIODS = 60, 4, 10
# A correction stands still once it moves the quotes by less than this many points, on average.
_STILL, _FINE_STILL = 0.005, 0.001
# A price whose volatility is known within this many points is as good as exact.
_EXACT = 0.1


def finish(
    problem: Problem, solution: Solution | None, seconds: float, progress: Progress | None
) -> Calibration:
    """The result of a search, after the second stage if the problem has one."""
    first = conclude(problem, solution, seconds)
    if solution is None or problem.settings.leverage is None:
        return first
    # The matrices are small. NumPy's, SciPy's and XLA's threads would only wait for one another.
    with threadpool_limits(1, "blas"):
        return _add_leverage(first, solution, progress or (lambda stage, share: None))


def compile_ahead(problem: Problem) -> None:
    """Call the second stage's programs, at any start and with the least L, which is quickest."""
    start = problem.space.random_starts(1, problem.surface.level(), seed=0)[0]
    objective = KINDS[str(problem.settings.leverage)].of(
        replace(problem, optimum=Optimum(start, tolerance=1e-6))
    )
    point = np.append(start[: objective.family.size], objective.lower[objective.family.size :])
    objective.accurate(point)
    objective.trial(point).jacobian()


def _add_leverage(first: Calibration, solution: Solution, report: Progress) -> Calibration:
    report("Fitting leverage", 0.0)
    problem, began = first._solved(), time.perf_counter()
    kind = str(problem.settings.leverage)
    objective, held_out = KINDS[kind].of(problem), solution.held_out

    # The fit without the held-out quotes comes first, so that it has never seen them.
    start = _start(problem, objective, first.quotes["model_vol"].to_numpy(), ~held_out)
    report("Fitting leverage", 0.2)
    minimum = _descend(objective, start, ~held_out, _HELD_OUT_PRECISION)
    unseen = objective.trial(minimum.point).errors
    objective, prices, converged = _polish(problem, objective, minimum, report)

    normal, scatter, unknowns = _uncertainty(objective)
    if kind == "local":  # The anchor sets its parameters, so they are as loose as without it.
        normal, scatter = solution.normal, solution.scatter
    size, space = objective.family.size, problem.space
    point = np.append(objective.point[:size], objective.first[size:])
    relabelling = space.relabelling(point)
    index = np.arange(point.size) if relabelling is None else relabelling
    square, quotes = np.ix_(index[:size], index[:size]), _quote_rows(objective, prices)
    final = solution._replace(
        point=point[index],
        relabelling=index,
        normal=normal[square],
        scatter=scatter[square],
        quotes=quotes,
        converged=converged,
        in_order=relabelling is not None,
        held_out_quotes=np.vstack([quotes[:2], objective.vols + unseen / POINTS]),
    )
    fit = conclude(problem, final, first.seconds + time.perf_counter() - began)
    assert fit._problem is not None
    values = np.exp(objective.point[size:]).reshape(len(objective.times), -1)
    values = values[:, 0] if kind == "time" else values
    report("Polishing leverage", 1.0)
    plain = replace(problem, settings=replace(problem.settings, leverage=None))
    return replace(
        fit,
        model=fit.model._with(leverage=Leverage(objective.times, values, objective.spots)),
        parameters=fit.parameters
        if kind == "time"
        else fit.parameters.assign(standard_error=np.nan),
        without_leverage=replace(first, _problem=plain),
        _leverage_unknowns=unknowns,
        _problem=replace(fit._problem, optimum=Optimum(objective.first[index], solution.tolerance)),
    )


def refit_leverage(problem: Problem, model: Model, first: np.ndarray) -> tuple[Model, np.ndarray]:
    """The second stage from `model`, whose first stage ended at `first`, and its volatilities."""
    assert model.leverage is not None
    objective, space = KINDS[model.leverage.kind].of(problem), problem.space
    size = space.family.size
    parameters = space.point(space.family.vector(model)[:size]) + (objective.first - first)[:size]
    start = Minimum(objective.point_of(parameters, model.leverage), _FIRST_DAMPING, False)
    with threadpool_limits(1, "blas"):
        objective, prices, _ = _polish(problem, objective, start, lambda stage, share: None)
    return objective.model(objective.point, objective.base), _quote_rows(objective, prices)[2]


def _polish(
    problem: Problem, objective: LeverageObjective, minimum: Minimum, report: Progress
) -> tuple[LeverageObjective, Estimate, bool]:
    """Descend until the correction stands still: the objective there, its prices, and if it did."""
    is_small = objective.point.size <= _FEW
    precision = _FINE_PRECISION if is_small else _PRECISION
    objective, prices = objective.moved_to(minimum.point)
    for count in range(_MOST_CORRECTIONS):
        report("Polishing leverage", 1 - 0.3 / (count + 1))
        minimum, before = _descend(objective, minimum, 1.0, precision), objective.correction
        objective, prices = objective.moved_to(minimum.point)
        moved = np.abs(objective.correction - before).mean()
        if moved < (_FINE_STILL if is_small else _STILL):
            break
    if not np.isfinite(np.asarray(prices)).all():
        raise ValueError(
            f"{problem.chain.source}: no leverage could be fitted on this {problem.space.name} "
            "model, since the forward equation gave no prices; try another model, or bound its "
            "jumps"
        )
    return objective, prices, bool(minimum.converged and moved < _STILL)


def _descend(
    objective: LeverageObjective, start: Minimum, counted: np.ndarray | float, precision: float
) -> Minimum:
    trial, bounds = partial(objective.trial, counted=counted), (objective.lower, objective.upper)
    return descend(trial, objective.penalty, bounds, start, precision=precision, steps=_MOST_STEPS)


def _start(
    problem: Problem, objective: LeverageObjective, model_vols: np.ndarray, seen: np.ndarray
) -> Minimum:
    """Local leverage starts as the market's volatility over the first stage's at that strike.

    On a long chain it starts from a fit to a few of the expiries, which costs next to nothing.
    """
    point, size, periods = objective.point.copy(), objective.family.size, len(objective.times)
    if objective.spots is None:
        return Minimum(point, _FIRST_DAMPING, False)
    few = seen & np.isin(objective.period, np.linspace(0, periods - 1, _FEW_PERIODS).round())
    if periods > 2 * _FEW_PERIODS and few.any():
        chain = replace(problem.chain, quotes=problem.chain.quotes[few])
        problem = replace(problem, chain=chain, surface=problem.surface.take(few))
        small = objective.of(problem)
        start = _start(problem, small, model_vols[few], seen[few])
        found = _descend(small, start, 1.0, _PRECISION).point
        leverage = small.model(found, small.base).leverage
        assert leverage is not None
        return Minimum(objective.point_of(found[:size], leverage), _FIRST_DAMPING / 100, False)
    logs = point[size:].reshape(objective.spots.shape)
    gap = np.log(np.clip(objective.vols / np.maximum(model_vols, 1e-6), 0.2, 5))
    for period in np.unique(objective.period[seen]):
        own = seen & (objective.period == period)
        logs[period] = np.interp(objective.spots[period], objective.quotes.strike[own], gap[own])
    return Minimum(point, _FIRST_DAMPING, False)


def _quote_rows(objective: LeverageObjective, prices: Estimate) -> np.ndarray:
    """The price and its error in units of the forward, and the volatility, as a search has them."""
    quotes = objective.quotes
    forward = quotes.unit(objective.spot) + quotes.escrow
    vols = implied_vol(prices.price, forward, quotes.strike, quotes.maturity, kind=quotes.side)
    error = np.asarray(prices.error) / forward
    if objective.spots is not None:  # A mesh does not aim at Fourier's accuracy.
        matters = (objective.misfit(prices.price).by_price * prices.error > _EXACT) & (error > 1e-6)
        error = np.where(matters, error, np.minimum(error, 1e-9))
    return np.stack([np.asarray(prices.price) / forward, error, vols])


def _uncertainty(objective: LeverageObjective) -> tuple[np.ndarray, np.ndarray, int]:
    """The normal and scatter matrices of the parameters with L left free, and L's effective count.

    That count is the trace of the matrix that takes the quotes to their fit, by L alone.
    """
    trial, size = objective.trial(objective.point), objective.family.size
    blocks, penalty = trial.jacobian(), objective.penalty.copy()
    if objective.spots is None:  # The mean of log L only restates the parameters, so it is held.
        penalty[size:, size:] += 1e6
    normal = normal_matrix(blocks, trial.weight, penalty)
    inverse = np.linalg.inv(normal[size:, size:])
    follows = inverse @ normal[size:, :size]
    net = np.vstack([b[:, :size] - b[:, size:] @ follows[: b.shape[1] - size] for b in blocks])
    shares = net * (trial.weight * trial.errors)[:, None]
    own = normal[:size, :size] - penalty[:size, :size] - normal[:size, size:] @ follows
    return own, shares.T @ shares, round(len(inverse) - (inverse * penalty[size:, size:]).sum())
