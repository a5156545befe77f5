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
from rsjax.models import Model

# With few unknowns a step costs little, and the descent goes on for smaller gains.
_FEW, _PRECISION, _FINE_PRECISION, _HELD_OUT_PRECISION = 400, 2e-3, 2e-5, 1e-2
_MOST_STEPS, _MOST_CORRECTIONS, _FEW_PERIODS = 60, 4, 8
# A correction stands still once it moves the quotes by less than this many points, on average.
_STILL, _FINE_STILL = 0.005, 0.001
# A price whose volatility is known within this many points is as good as exact.
_EXACT = 0.1
# With more than this share of the quotes outside their spread, the anchor is made looser, by this
# factor and down to this share, for as long as that takes a worthwhile part of them inside.
_OUTSIDE, _LOOSER, _LOOSEST, _WORTHWHILE = 0.02, 0.1, 0.02, 0.8
# A parameter that has moved by more is in another minimum.
_FAR = 3.0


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
    objective.at(point)
    objective.accurate(point)


def _add_leverage(first: Calibration, solution: Solution, report: Progress) -> Calibration:
    report("Fitting leverage", 0.0)
    problem, began, seen = first._solved(), time.perf_counter(), ~solution.held_out
    assert problem.optimum is not None
    earlier, size = problem.space.earlier, problem.space.family.size
    kept = problem.kept()
    optimum = problem.optimum._replace(
        kept=None if kept is None else kept[solution.relabelling[:size]]
    )
    problem = replace(problem, optimum=optimum._replace(anchor=earlier.anchor if earlier else 1.0))
    objective = KINDS[str(problem.settings.leverage)].of(problem)

    # The fit without the held-out quotes comes first, so that it has never seen them.
    start = _from_earlier(problem, objective, solution)
    start = start or _start(problem, objective, first.quotes["model_vol"].to_numpy(), seen)
    report("Fitting leverage", 0.2)
    minimum = _descend(objective, start, seen, _HELD_OUT_PRECISION)
    assert minimum.state is not None
    unseen = np.asarray(minimum.state.best.errors)[: seen.size]
    objective = objective.moved_to(minimum, objective.accurate(minimum.point))

    fit = None
    while True:
        objective, prices, minimum = _polish(problem, objective, minimum, report)
        found = _concluded(problem, solution, objective, prices, minimum, unseen)
        if fit is not None and _shortfall(found) > _WORTHWHILE * _shortfall(fit):
            break
        assert problem.optimum is not None
        fit, optimum = found, problem.optimum
        if _shortfall(fit) <= _OUTSIDE or objective.spots is None or optimum.anchor <= _LOOSEST:
            break
        # L cannot take back what a jump overprices, so the parameters must go further.
        problem = replace(problem, optimum=optimum._replace(anchor=optimum.anchor * _LOOSER))
        objective = objective.of(problem)._with(correction=objective.correction)
    report("Polishing leverage", 1.0)
    plain = replace(first._solved(), settings=replace(problem.settings, leverage=None))
    seconds = first.seconds + time.perf_counter() - began
    return replace(fit, without_leverage=replace(first, _problem=plain), seconds=seconds)


def _shortfall(fit: Calibration) -> float:
    """The share of the quotes that are outside their spread."""
    return 0.0 if fit.inside_spread is None else 1 - fit.inside_spread


def _concluded(
    problem: Problem,
    solution: Solution,
    objective: LeverageObjective,
    prices: Estimate,
    minimum: Minimum,
    unseen: np.ndarray,
) -> Calibration:
    """`unseen` has the errors of the fit without the held-out quotes."""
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
    fit, optimum = conclude(problem, final, 0.0), problem.optimum
    assert fit._problem is not None and optimum is not None
    kept = None if optimum.kept is None else optimum.kept[index[:size]]
    optimum = optimum._replace(point=objective.first[index], kept=kept)
    is_local = objective.spots is not None
    return replace(
        fit,
        model=fit.model._with(leverage=objective.model(objective.point, objective.base).leverage),
        parameters=fit.parameters.assign(standard_error=np.nan) if is_local else fit.parameters,
        _covariance=None if is_local else fit._covariance,
        _leverage_unknowns=unknowns,
        _problem=replace(fit._problem, optimum=optimum),
    )


def refit_leverage(problem: Problem, model: Model, first: np.ndarray) -> tuple[Model, np.ndarray]:
    """The second stage from `model`, whose first stage ended at `first`, and its volatilities."""
    assert model.leverage is not None
    objective, space = KINDS[model.leverage.kind].of(problem), problem.space
    size = space.family.size
    parameters = space.point(space.family.vector(model)[:size]) + (objective.first - first)[:size]
    with threadpool_limits(1, "blas"):
        start = objective.at(objective.point_of(parameters, model.leverage))
        objective = objective.moved_to(start, objective.accurate(start.point))
        objective, prices, _ = _polish(problem, objective, start, lambda stage, share: None)
    return objective.model(objective.point, objective.base), _quote_rows(objective, prices)[2]


def _polish(
    problem: Problem, objective: LeverageObjective, minimum: Minimum, report: Progress
) -> tuple[LeverageObjective, Estimate, Minimum]:
    """Descend until the correction stands still: the objective there, its prices, and if it did."""
    is_small = objective.point.size <= _FEW
    precision = _FINE_PRECISION if is_small else _PRECISION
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


def _from_earlier(
    problem: Problem, objective: LeverageObjective, solution: Solution
) -> Minimum | None:
    """An earlier model's leverage, unless the search has ended far from that model."""
    earlier, space, size = problem.space.earlier, problem.space, objective.family.size
    leverage = earlier and earlier.model.leverage
    if not earlier or not leverage or leverage.kind != space.leverage or solution.has_left:
        return None
    own = space.point(space.family.vector(earlier.model))[solution.relabelling]
    if not np.allclose(own[size:], objective.first[size:]):
        return None
    if earlier.point is not None:
        own += objective.first - earlier.point
    elif np.abs(own - objective.first).max() > _FAR:
        return None
    scale = (earlier.spot or problem.chain.spot) / problem.chain.spot
    return Minimum(
        objective.point_of(own[:size], leverage, earlier.years_to(problem.chain.date), scale)
    )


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
