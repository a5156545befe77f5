"""One start's way down by the user's optax optimiser, wholly on the device.

The optimiser moves an unconstrained vector, which `box` maps into the bounds. Convergence means
what it does for Levenberg-Marquardt: the Gauss-Newton model predicts no gain worth a step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import box
from rsjax._numerics.least_squares import NEGLIGIBLE, bounded_step
from rsjax._numerics.optimizer import Optimizer, last_evaluation
from rsjax.calibration.search.descent import Descent, Outcome, unpriced
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import Evaluation, evaluate

# A step that knows no curvature does less, so each evaluation of the budget buys this many.
_STEPS_PER_EVALUATION = 10
# Steps between tests of convergence, and steps without a gain after which to stop.
_WITH_LINE_SEARCH, _WITHOUT = (5, 10), (1, 100)
_TEST_DAMPING = 0.01
# A start keeps this angle from its bounds, and an end that presses this near to one is put on it.
_MARGIN, _NEAR = 1e-2, 1e-3


class _State(NamedTuple):
    best: Outcome
    best_free: Array
    free: Array
    last_gain: Array
    optimizer: Any


def descend_by(optimizer: Optimizer, family: Family, descent: Descent) -> Outcome:
    size, objective, bounds = family.size, descent.objective, (descent.lower, descent.upper)
    only_prices = descent.evaluations <= 1
    steps = descent.evaluations * jnp.where(only_prices, 1, _STEPS_PER_EVALUATION)
    start = box.unconstrain(descent.point[:size], *bounds, jnp.where(only_prices, 0, _MARGIN))
    searches = last_evaluation(optimizer.init(start)) is not None
    interval, patience = _WITH_LINE_SEARCH if searches else _WITHOUT

    @jax.jit
    def examine(free: Array) -> tuple[Array, Evaluation, Array]:
        """The point, its evaluation, and the gradient by `free`."""
        inside, stretch = jax.jvp(lambda u: box.constrain(u, *bounds), (free,), (jnp.ones(size),))
        point = descent.point.at[:size].set(inside)
        found = evaluate(family, objective, point)
        priced = jnp.isfinite(found.cost) & jnp.isfinite(found.normal).all()
        found = found._replace(cost=jnp.where(priced, found.cost, jnp.inf))
        return point, found, jnp.where(priced, 2 * found.gradient * stretch, 0)

    @jax.custom_jvp
    def cost(free: Array) -> Array:
        return examine(free)[1].cost

    @cost.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        _, found, gradient = examine(*primals)
        return found.cost, gradient @ tangents[0]

    def review(state: _State, count: Array) -> tuple[_State, Array, Array]:
        """Evaluate in full, keep the best point, and test it."""
        point, found, gradient = examine(state.free)
        gain = state.best.evaluation.cost - found.cost
        point, evaluation, best_free = jax.tree.map(
            lambda new, old: jnp.where(gain > 0, new, old),
            (point, found, state.free),
            (state.best.point, state.best.evaluation, state.best_free),
        )
        worthwhile = descent.precision * evaluation.cost + NEGLIGIBLE
        last_gain = jnp.where(gain > worthwhile / patience, count, state.last_gain)
        last_gain = jnp.where(count == 1, count, last_gain)
        predicted = bounded_step(descent.quadratic(point, evaluation), _TEST_DAMPING).predicted
        # An optimiser that has stalled this near the minimum has met the noise of the prices.
        allowed = worthwhile * jnp.where(count - last_gain >= patience, 100, 1)
        converged = jnp.isfinite(evaluation.cost) & (jnp.abs(predicted) <= allowed)
        best = Outcome(point, evaluation, descent.damping, count, converged, predicted)
        free = jnp.where(jnp.isfinite(found.cost), state.free, best_free)
        value = jnp.where(jnp.isfinite(found.cost), found.cost, evaluation.cost)
        return _State(best, best_free, free, last_gain, state.optimizer), value, gradient

    def recall(state: _State, count: Array) -> tuple[_State, Array, Array]:
        known = last_evaluation(state.optimizer)
        assert known is not None
        return state._replace(best=state.best._replace(evaluations=count)), *known

    def unfinished(state: _State) -> Array:
        best = state.best
        hopeless = jnp.isinf(best.evaluation.cost) & (best.evaluations > 0)
        stalled = best.evaluations - state.last_gain >= patience
        return ~best.converged & ~hopeless & ~stalled & (best.evaluations < steps)

    def iterate(state: _State) -> _State:
        count = state.best.evaluations + 1
        if searches:
            due = ((count - 1) % interval == 0) | (count == steps)
            state, value, gradient = lax.cond(due, review, recall, state, count)
        else:
            state, value, gradient = review(state, count)
        here = state.free, value, gradient, state.optimizer
        free, inner = lax.cond(
            unfinished(state),
            lambda: optimizer.step(cost, *here),
            lambda: (state.free, state.optimizer),
        )
        return state._replace(free=free, optimizer=inner)

    first = _State(
        unpriced(family, descent), start, start, jnp.zeros((), int), optimizer.init(start)
    )
    best = lax.while_loop(unfinished, iterate, first).best
    inside, gradient = best.point[:size], best.evaluation.gradient
    inside = jnp.where((inside - descent.lower < _NEAR) & (gradient > 0), descent.lower, inside)
    inside = jnp.where((descent.upper - inside < _NEAR) & (gradient < 0), descent.upper, inside)
    return best._replace(point=best.point.at[:size].set(inside))
