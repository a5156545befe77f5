"""The forward equation by dense linear algebra, with its Jacobian, for the steps of a fit.

Within a period every stage is the same matrix A = (I - G^T t)^-1, so a stage and its derivative are

    y = A b,   dy = A (db + s + dG^T t y) - s,   with s = 2 y d(log L).

Automatic differentiation would take every knot through every stage. Here only the period's own
knots and the model's parameters go that way. One power of a step's matrix carries the derivatives
by all earlier knots to the period's end.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from rsjax._numerics import stepping
from rsjax._numerics.products import matmul
from rsjax.execution.compiling import jit
from rsjax.execution.tracing import forward_only
from rsjax.methods.forward import equation
from rsjax.models import Model

MOST_STEPS = 16
"""In a period."""
BUMP = 1e-6
"""Of a parameter's coordinate. The derivative is then as good as single precision."""


class Periods(NamedTuple):
    """Each ends at an expiry, and has one operator."""

    step: Any
    """h."""
    steps: Any
    """Their count, a power of two."""
    basis: Any
    """The matrix from log L at the knots to log L at the nodes."""

    def times(self, logs: Array) -> Array:
        """t = g h L^2 by period and node, from log L at all the knots."""
        at_nodes = (self.basis * logs.reshape(len(self.step), 1, -1)).sum(axis=-1)
        return stepping.G * self.step[:, None] * jnp.exp(2 * at_nodes)


class MarkovChain(NamedTuple):
    """The Markov chain on the regimes and the nodes."""

    forward: Array
    """G^T."""
    today: Array
    """The probabilities, by regime and node."""

    @classmethod
    def of(cls, model: Model, x: Array) -> "MarkovChain":
        today = jnp.outer(model.probabilities, x == 0)
        units = jnp.eye(today.size).reshape(-1, *today.shape)
        generator: Any = equation.Generator.on(x, model)
        return cls(jax.vmap(generator)(units).reshape(today.size, -1).T, today)

    def stage(self, time: Array) -> Array:
        """I - G^T t."""
        return jnp.eye(self.today.size) - self.forward * jnp.tile(time, len(self.today))


@jit
def masses(chain: MarkovChain, periods: Periods, logs: Array) -> Array:
    """The probability of each node at the end of each period."""

    def solver(time: Array) -> equation.Solve:
        factors = lu_factor(chain.stage(time))
        return lambda _, right: lu_solve(factors, right.ravel()).reshape(right.shape)

    with forward_only():
        return equation.evolve(solver, chain.today, periods.times(logs), periods.steps, MOST_STEPS)


@jit
def jacobian(chain: MarkovChain, periods: Periods, logs: Array, bumped: list[MarkovChain]) -> Array:
    """That of `masses`, along a last axis: by each parameter, and then by log L at each knot.

    The chains are `bumped` in each parameter. Single precision is twice as fast, and the large
    products need no more, but the terms of a move of G all but cancel.
    """
    moves = jax.tree.map(lambda at, *x: (jnp.stack(x) - at) / BUMP, chain, *bumped)
    size, regimes, knots = len(bumped), len(chain.today), periods.basis.shape[-1]

    def across(state: tuple[Array, Array], period: tuple[Array, ...]) -> tuple[Any, Array]:
        (p, earlier), (number, time, count, basis) = state, period
        inverse = jnp.linalg.inv(chain.stage(time))

        def stage(_: Array, right: tuple[Array, Array]) -> tuple[Array, Array]:
            b, db = right
            y = matmul(inverse, b)
            s = 2 * y[:, None] * jnp.tile(basis, (regimes, 1))
            pushed = (moves.forward * (jnp.tile(time, regimes) * y)).sum(axis=-1).T
            dy = matmul(inverse, db + jnp.hstack([pushed, s]))
            return y, dy - jnp.pad(s, ((0, 0), (size, 0)))

        p, own = stepping.advance(stage, (p, jnp.zeros((p.size, size + knots))), count, MOST_STEPS)
        single = jnp.float32(inverse)
        step = matmul(single, stepping.right_side(True, single, jnp.eye(p.size, dtype="float32")))
        squarings = jnp.round(jnp.log2(count)).astype(int)
        power = lax.fori_loop(0, squarings, lambda _, matrix: matmul(matrix, matrix), step)
        by_parameter, by_knot = jnp.split(jnp.float32(own), [size], axis=1)
        dp = matmul(power, earlier).at[:, :size].add(by_parameter)
        dp = lax.dynamic_update_slice_in_dim(dp, by_knot, size + number * knots, axis=1)
        return (p, dp), functools.reduce(jnp.add, jnp.split(dp, regimes))

    start = jnp.pad(jnp.float32(moves.today).reshape(size, -1).T, ((0, 0), (0, logs.size)))
    given = jnp.arange(len(periods.step)), periods.times(logs), periods.steps, periods.basis
    with forward_only():
        return lax.scan(across, (chain.today.ravel(), start), given)[1]
