"""Levenberg-Marquardt for the shared parameters and every date's state.

A state reaches only its own date, so the normal matrix is an arrow: [[N, C'], [C, diag(D)]]. The
states drop out by the Schur complement N - C' D^-1 C, and follow the parameters' move one by one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax._numerics.least_squares import NEGLIGIBLE, Quadratic, Step, next_step
from rsjax.calibration.panel.objective import Evaluation, Objective, Position
from rsjax.calibration.search.descent import FIRST_DAMPING
from rsjax.calibration.search.space import Space
from rsjax.execution.batching import width
from rsjax.execution.compiling import jit
from rsjax.execution.padding import filled

_next_step, _next_steps = jit(next_step), jit(jax.vmap(next_step))


class Outcome(NamedTuple):
    """The best position that a descent met. Its cost is infinite if none could be priced."""

    position: Position
    evaluation: Evaluation | None = None
    cost: float = np.inf
    damping: float = FIRST_DAMPING
    converged: bool = False
    predicted: float = 0.0


class Reduced(NamedTuple):
    """The cost near a position, once each state has followed the parameters."""

    quadratic: Quadratic
    scores: np.ndarray
    """Each date's share of its gradient."""


def descend(
    objective: Objective,
    starts: Sequence[Outcome],
    evaluations: int,
    precision: float,
    tick: Callable[[float], None],
) -> list[Outcome]:
    """All the starts side by side. `tick` hears the share of the evaluations that is spent."""
    best = [Outcome(start.position, damping=start.damping) for start in starts]
    trials = {i: start.position for i, start in enumerate(starts)}
    for count in range(evaluations):
        if not trials:
            break
        tried = zip(list(trials.items()), objective.at(list(trials.values())), strict=True)
        for (i, trial), evaluation in tried:
            cost, own = objective.cost(trial.point, evaluation), best[i]
            gain = own.cost - cost if cost < own.cost else 0.0
            if gain > 0:
                own = own._replace(position=trial, evaluation=evaluation, cost=cost)
            if own.evaluation is not None:
                trials[i], best[i] = _step(objective, own, gain, precision)
            if own.evaluation is None or best[i].converged:
                del trials[i]
        tick((count + 1) / evaluations)
    return best


def settle(
    objective: Objective, position: Position, evaluations: int, precision: float
) -> tuple[Position, np.ndarray]:
    """Each date's best state with the parameters held, and its cost. No date waits for another."""
    space, (point, states), count = objective.space, position, len(position.states)
    states, trials, going = states.copy(), states.copy(), np.arange(count)
    costs, damping, predicted = np.full(count, np.inf), np.full(count, 0.01), np.zeros(count)
    gradients, normals = np.zeros(states.shape), np.zeros((*states.shape, states.shape[1]))
    for _ in range(evaluations):
        (found,) = objective.on(going).at([Position(point, trials[going])], differentiate=False)
        is_better, gain = found.costs < costs[going], np.zeros(count)
        better, size = going[is_better], space.family.shared.size
        gain[better] = costs[better] - found.costs[is_better]
        states[better], costs[better] = trials[better], found.costs[is_better]
        gradients[better] = found.gradients[is_better, size:]
        normals[better] = found.by_state[is_better, :, size:]
        if not (going := going[np.isfinite(costs[going])]).size:
            break
        own = _of_states(space, states[going], costs[going], gradients[going], normals[going])
        step, converged = _by_date(own, damping[going], gain[going], predicted[going], precision)
        trials[going] = moved_states(space, states[going], step.move)
        damping[going], predicted[going] = step.damping, step.predicted
        if not (going := going[~converged]).size:
            break
    return Position(point, states), costs


def reduced(
    objective: Objective, position: Position, evaluation: Evaluation, damping: float = 0.0
) -> Reduced:
    """A state that presses on a bound stays there."""
    space, shared = objective.space, objective.space.family.shared
    own, penalty = _states_at(space, position, evaluation), objective.settings.penalty
    is_free = ~((own.below >= 0) & (own.gradient >= 0) | (own.above <= 0) & (own.gradient <= 0))
    ridge = (damping + NEGLIGIBLE) * own.cost + NEGLIGIBLE * np.trace(own.normal, axis1=1, axis2=2)
    matrix = own.normal * is_free[:, None] * is_free[..., None]
    matrix += np.eye(is_free.shape[1]) * np.where(is_free, ridge[:, None], 1)[:, None]
    cross = evaluation.by_state[..., : shared.size] * is_free[..., None]
    following = np.linalg.solve(matrix, cross)
    scores = evaluation.gradients[:, : shared.size] - (following * own.gradient[..., None]).sum(1)
    normal = evaluation.normal - np.tensordot(cross, following, ((0, 1), (0, 1)))
    # The difference can round to a matrix that is not positive.
    values, vectors = np.linalg.eigh(normal)
    normal = (vectors * (np.maximum(values, 0) + penalty)) @ vectors.T
    gradient = scores.sum(axis=0) + penalty * objective.moved(position.point)
    room = (bound[shared] - position.point[shared] for bound in space.box)
    cost = objective.cost(position.point, evaluation)
    return Reduced(Quadratic(cost, gradient, normal, *room), scores)


def followed(
    space: Space, position: Position, evaluation: Evaluation, move: np.ndarray, damping: float
) -> tuple[Position, float]:
    """After a move of the parameters and the states' steps in its wake, and what those gain."""
    own = _states_at(space, position, evaluation)
    own = own._replace(gradient=own.gradient + evaluation.by_state[..., : move.size] @ move)
    step, _ = _by_date(own, damping, 0.0, 0.0, 0.0)
    point, shared, gain = position.point.copy(), space.family.shared, float(step.predicted.sum())
    point[shared] = np.clip(point[shared] + move, *(bound[shared] for bound in space.box))
    return Position(point, moved_states(space, position.states, step.move)), gain


def moved_states(space: Space, states: np.ndarray, move: Any = 0.0) -> np.ndarray:
    """Within their bounds, with probabilities that sum to one."""
    lower, upper = _state_box(space)
    states = np.clip(states + np.nan_to_num(move), lower, upper)
    chances = states[:, space.family.levels.size :]
    chances /= chances.sum(axis=1, keepdims=True)
    return states


def _step(
    objective: Objective, best: Outcome, gain: float, precision: float
) -> tuple[Position, Outcome]:
    """The next trial, and the outcome with its prediction."""
    position, evaluation = best.position, best.evaluation
    assert evaluation is not None
    quadratic = reduced(objective, position, evaluation, best.damping).quadratic
    given = map(np.float64, (best.damping, gain, best.predicted, precision))
    step, converged = jax.device_get(_next_step(quadratic, *given))
    move, penalty = np.nan_to_num(step.move), objective.settings.penalty
    trial, predicted = followed(objective.space, position, evaluation, move, step.damping)
    gradient = evaluation.gradients[:, : move.size].sum(axis=0)
    gradient += penalty * (objective.moved(position.point) + move / 2)
    predicted -= move @ (2 * gradient + evaluation.normal @ move)
    converged = converged and abs(predicted) <= 2 * precision * best.cost + NEGLIGIBLE
    return trial, best._replace(
        damping=float(step.damping), converged=bool(converged), predicted=predicted
    )


def _state_box(space: Space) -> tuple[np.ndarray, np.ndarray]:
    levels, regimes = space.family.levels, np.ones(space.family.regimes)
    lower, upper = space.box
    return np.append(lower[levels], 0 * regimes), np.append(upper[levels], np.inf * regimes)


def _states_at(space: Space, position: Position, evaluation: Evaluation) -> Quadratic:
    size = space.family.shared.size
    own = evaluation.costs, evaluation.gradients[:, size:], evaluation.by_state[..., size:]
    return _of_states(space, position.states, *own)


def _of_states(
    space: Space, states: np.ndarray, costs: np.ndarray, gradients: np.ndarray, normals: np.ndarray
) -> Quadratic:
    """Each date's own cost. A stiff term holds the sum of its probabilities."""
    is_chance = np.arange(states.shape[1]) >= space.family.levels.size
    stiffness = 1e4 * (np.trace(normals, axis1=1, axis2=2) + costs + NEGLIGIBLE)
    normals = normals + stiffness[:, None, None] * np.outer(is_chance, is_chance)
    return Quadratic(costs, gradients, normals, *(x - states for x in _state_box(space)))


def _by_date(own: Quadratic, *rest: Any) -> tuple[Step, np.ndarray]:
    """`next_step` for each date, so many at once that one program serves."""
    count, size = len(own.cost), width(32, 4096)
    given = own, *(np.broadcast_to(np.float64(x), count) for x in rest)
    steps = [
        _next_steps(*jax.tree.map(lambda x, first=first: filled(x[first:], size), given))
        for first in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *steps)
