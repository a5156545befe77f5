"""From the first stage's solution to a `Calibration` with leverage."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from rsjax._core.progress import Progress
from rsjax.calibration.leverage import KINDS
from rsjax.calibration.leverage.descent import Minimum, descend
from rsjax.calibration.leverage.jacobians import ByQuote
from rsjax.calibration.leverage.objective import LeverageObjective
from rsjax.calibration.results.diagnostics import conclude
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Optimum, Problem
from rsjax.calibration.search.rounds import Solution
from rsjax.execution.padding import filled, padded
from rsjax.implied.black import implied_vol
from rsjax.methods import Estimate
from rsjax.models import Leverage, Model

# With few unknowns a step costs little, and the descent goes on for smaller gains.
_FEW, _PRECISION, _FINE_PRECISION, _HELD_OUT_PRECISION = 400, 2e-3, 2e-5, 1e-2
_MOST_STEPS, _MOST_CORRECTIONS, _FEW_PERIODS = 60, 4, 8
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
    objective.at(point)


def _add_leverage(first: Calibration, solution: Solution, report: Progress) -> Calibration:
    report("Fitting leverage", 0.0)
    problem, began = first._solved(), time.perf_counter()
    kind = str(problem.settings.leverage)
    objective, held_out = KINDS[kind].of(problem), solution.held_out

    # The fit without the held-out quotes comes first, so that it has never seen them.
    start = _start(problem, objective, first.quotes["model_vol"].to_numpy(), ~held_out)
    report("Fitting leverage", 0.2)
    minimum = _descend(objective, start, ~held_out, _HELD_OUT_PRECISION)
    assert minimum.state is not None
    unseen = np.asarray(minimum.state.best.errors)[: held_out.size]
    objective, prices, minimum = _polish(problem, objective, minimum, report)

    matrices, unknowns = _uncertainty(objective, minimum)
    normal, scatter = matrices or (solution.normal, solution.scatter)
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
        converged=minimum.converged,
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
    start = objective.at(objective.point_of(parameters, model.leverage))
    with threadpool_limits(1, "blas"):
        objective, prices, _ = _polish(problem, objective, start, lambda stage, share: None)
    return objective.model(objective.point, objective.base), _quote_rows(objective, prices)[2]


def _polish(
    problem: Problem, objective: LeverageObjective, minimum: Minimum, report: Progress
) -> tuple[LeverageObjective, Estimate, Minimum]:
    """Descend until the correction stands still: the objective there, its prices, and if it did."""
    is_small = objective.point.size <= _FEW
    precision = _FINE_PRECISION if is_small else _PRECISION
    objective = objective.moved_to(minimum, objective.accurate(minimum.point))
    for count in range(_MOST_CORRECTIONS):
        report("Polishing leverage", 1 - 0.3 / (count + 1))
        minimum, before = _descend(objective, minimum, 1.0, precision), objective.correction
        objective = objective.moved_to(minimum, prices := objective.accurate(minimum.point))
        moved = np.abs(objective.correction - before).mean()
        if moved < (_FINE_STILL if is_small else _STILL):
            break
    if not np.isfinite(np.asarray(prices)).all():
        raise ValueError(
            f"{problem.chain.source}: no leverage could be fitted on this {problem.space.name} "
            "model, since the forward equation gave no prices; try another model, or bound its "
            "jumps"
        )
    return objective, prices, minimum._replace(converged=minimum.converged and bool(moved < _STILL))


def _descend(
    objective: LeverageObjective, start: Minimum, counted: np.ndarray | float, precision: float
) -> Minimum:
    return descend(objective, start, precision=precision, steps=_MOST_STEPS, counted=counted)


def _start(
    problem: Problem, objective: LeverageObjective, model_vols: np.ndarray, seen: np.ndarray
) -> Minimum:
    """Local leverage starts as the market's volatility over the first stage's at that strike.

    On a long chain it starts from a fit to a few of the expiries, which costs next to nothing.
    """
    point, size, periods = objective.point.copy(), objective.family.size, len(objective.times)
    if objective.spots is None:
        return Minimum(point)
    few = seen & np.isin(objective.period, np.linspace(0, periods - 1, _FEW_PERIODS).round())
    if periods > 2.5 * _FEW_PERIODS and few.any():
        chain = replace(problem.chain, quotes=problem.chain.quotes[few])
        problem = replace(problem, chain=chain, surface=problem.surface.take(few))
        small = objective.of(problem)
        start = _start(problem, small, model_vols[few], seen[few])
        found = _descend(small, start, 1.0, _PRECISION).point
        leverage = small.model(found, small.base).leverage
        assert leverage is not None
        return Minimum(objective.point_of(found[:size], leverage))
    logs = point[size:].reshape(objective.spots.shape)
    gap = np.log(np.clip(objective.vols / np.maximum(model_vols, 1e-6), 0.2, 5))
    for period in np.unique(objective.period[seen]):
        own = seen & (objective.period == period)
        logs[period] = np.interp(objective.spots[period], objective.quotes.strike[own], gap[own])
    return Minimum(point)


def _quote_rows(objective: LeverageObjective, prices: Estimate) -> np.ndarray:
    """The price and its error in units of the forward, and the volatility, as a search has them."""
    quotes = objective.quotes
    forward = quotes.unit(objective.spot) + quotes.escrow
    terms = (
        prices.price,
        forward,
        quotes.strike,
        quotes.maturity,
        np.ones_like(forward),
        quotes.side,
    )
    vols = np.asarray(implied_vol(*(filled(x, padded(forward.size)) for x in terms)))[
        : forward.size
    ]
    error = np.asarray(prices.error) / forward
    if objective.spots is not None:  # A mesh does not aim at Fourier's accuracy.
        matters = (objective.misfit(prices.price).by_price * prices.error > _EXACT) & (error > 1e-6)
        error = np.where(matters, error, np.minimum(error, 1e-9))
    return np.stack([np.asarray(prices.price) / forward, error, vols])


def _uncertainty(
    objective: LeverageObjective, minimum: Minimum
) -> tuple[tuple[np.ndarray, np.ndarray] | None, int]:
    """The normal and scatter matrices of the parameters with L left free, and L's effective count.

    That count is the trace of the matrix that takes the quotes to their fit, by L alone. Local
    leverage has no such matrices, since the anchor sets its parameters.
    """
    assert minimum.state is not None
    trial, jacobian, quadratic, *_ = minimum.state
    size, unknowns, count = objective.family.size, objective.point.size, objective.vols.size
    # In time, the mean of log L only restates the parameters, so it is held.
    held = 1e6 * (objective.spots is None) * np.outer(*[np.arange(unknowns) >= size] * 2)
    normal = np.asarray(quadratic.normal)[:unknowns, :unknowns] + held
    penalty, inverse = objective.penalty + held, np.linalg.inv(normal[size:, size:])
    effective = round(len(inverse) - (inverse * penalty[size:, size:]).sum())
    if not isinstance(jacobian, ByQuote):
        return None, effective
    follows, matrix = inverse @ normal[size:, :size], np.asarray(jacobian.matrix)[:count, :unknowns]
    pulls = np.asarray(trial.weight * trial.errors * trial.by_price)[:count, None]
    shares = (matrix[:, :size] - matrix[:, size:] @ follows) * pulls
    own = normal[:size, :size] - penalty[:size, :size] - normal[:size, size:] @ follows
    return (own, shares.T @ shares), effective
