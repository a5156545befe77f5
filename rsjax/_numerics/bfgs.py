"""BFGS from many starts at once, in one compiled loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MAX_ITERATIONS = 500
_MAX_STEP = 1.0
_PATIENCE = 40
"""A start is given up once this many more steps at its recent gain would not make it the best."""


class _State(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    step: Array
    """The share of the quasi-Newton step to try next."""
    mean_gain: Array
    """A moving average of the gain per iteration."""


def minimise(
    objective: Callable[[Array], Array],
    starts: Array,
    inverse_hessian: Array,
    tolerance: Array,
    together: int,
) -> tuple[Array, Array]:
    """The point and the value that each start reaches, evaluating `together` starts at a time.

    An iteration evaluates every start once. A start whose trial fails stays where it is and
    shortens its step, so none waits for another's line search. A singular `inverse_hessian`
    confines the search to its range.
    """

    def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, state = carry
        trials = state.x + jax.vmap(_move)(state)
        values, gradients = jax.lax.map(jax.value_and_grad(objective), trials, batch_size=together)
        return count + 1, jax.vmap(_update)(state, trials, values, gradients)

    def unfinished(carry: tuple[Array, _State]) -> Array:
        count, state = carry
        predicted = -0.5 * (state.gradient * jax.vmap(_direction)(state)).sum(axis=1)
        moving = (predicted > tolerance) & (state.step > 1e-8)
        hopeful = state.value - _PATIENCE * state.mean_gain < state.value.min() - tolerance
        return (count < 5) | ((count < _MAX_ITERATIONS) & (moving & hopeful).any())

    def begin(x: Array) -> _State:
        # With no gradient the first trial is the start itself, and it beats an infinite value.
        one = jnp.ones((), x.dtype)
        return _State(x, jnp.inf * one, jnp.zeros_like(x), inverse_hessian, one, 0 * one)

    _, state = jax.lax.while_loop(unfinished, iterate, (jnp.array(0), jax.vmap(begin)(starts)))
    return state.x, state.value


def _direction(state: _State) -> Array:
    return -(state.inverse_hessian * state.gradient).sum(axis=1)


def _move(state: _State) -> Array:
    direction = _direction(state)
    return state.step * direction / jnp.maximum(jnp.abs(direction).max() / _MAX_STEP, 1)


def _update(state: _State, x: Array, value: Array, gradient: Array) -> _State:
    move, change = x - state.x, gradient - state.gradient
    slope, curvature = (move * state.gradient).sum(), (move * change).sum()
    accepted = (value <= state.value + 1e-4 * slope) & jnp.isfinite(value + curvature)

    convex = accepted & (curvature > -1e-3 * slope)
    pulled = (state.inverse_hessian * change).sum(axis=1)
    half = (0.5 + 0.5 * (pulled * change).sum() / curvature) * move - pulled
    updated = state.inverse_hessian + (jnp.outer(half, move) + jnp.outer(move, half)) / curvature
    # Where the slope did not flatten, BFGS has no update, and the steps should grow.
    stretched = jnp.where(accepted & (slope < 0), 2, 1) * state.inverse_hessian

    gain = jnp.where(jnp.isfinite(state.value), state.value - value, 0)
    return _State(
        x=jnp.where(accepted, x, state.x),
        value=jnp.where(accepted, value, state.value),
        gradient=jnp.where(accepted, gradient, state.gradient),
        inverse_hessian=jnp.where(convex, updated, stretched),
        step=jnp.where(accepted, jnp.minimum(4 * state.step, 1), state.step / 4),
        mean_gain=jnp.where(accepted, 0.7 * state.mean_gain + 0.3 * gain, state.mean_gain),
    )
