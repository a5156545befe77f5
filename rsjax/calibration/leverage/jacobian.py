"""`LocalObjective.prices` with their Jacobian, by dense linear algebra.

Automatic differentiation would take every knot through every step. But within a period each stage
is the same matrix A = (I - G^T t)^-1, with t = g h L^2. So one power of it carries the derivatives
by all earlier knots to the period's end. Only the period's own knots and the model's parameters go
stage by stage:

    y = A b,   dy = A (db + s + dG^T t y) - s,   with s = 2 y d(log L).
"""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from rsjax.calibration.leverage.objective import bare_model
from rsjax.calibration.search.families import Family
from rsjax.execution import threads
from rsjax.execution.compiling import jit
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.forward import equation
from rsjax.methods.forward.equation import IMPLICIT, REPEAT, Generator

if TYPE_CHECKING:
    from rsjax.calibration.leverage.local import LocalObjective

# Of a parameter's coordinate. The slope is then as good as single precision.
_BUMP = 1e-6


class _Period(NamedTuple):
    time: np.ndarray
    """t."""
    factor: tuple[np.ndarray, np.ndarray]
    """The LU factors of A's inverse."""
    stages: np.ndarray
    """The probabilities after each."""


class DensePricer:
    """A `Pricer` for local leverage."""

    def __init__(self, objective: "LocalObjective") -> None:
        self.objective, self.family, quotes = objective, objective.family, objective.quotes
        payoffs = _payoffs(objective.x, quotes.moneyness(objective.spot), quotes.side > 0)
        payoffs = quotes.unit(objective.spot)[:, None] * np.asarray(payoffs)
        self.payoffs = np.split(payoffs, np.flatnonzero(np.diff(objective.period)) + 1)

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, Callable[[], list[np.ndarray]]]:
        matrix = self._matrix(point[: self.family.size])
        periods = list(self._solve(point[self.family.size :], *matrix))
        ends = (self._over_regimes(period.stages[-1]) for period in periods)

        def jacobian() -> list[np.ndarray]:
            return list(map(np.matmul, self.payoffs, self._tangents(point, periods, *matrix)))

        return np.concatenate(list(map(np.matmul, self.payoffs, ends))), jacobian

    def _matrix(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forward, today = _matrix(self.family, parameters, self.objective.first, self.objective.x)
        return np.asarray(forward), np.asarray(today)

    def _solve(
        self, knots: np.ndarray, forward: np.ndarray, masses: np.ndarray
    ) -> Iterator[_Period]:
        objective, forward = self.objective, np.asfortranarray(forward)
        logs = (objective.bases @ knots.reshape(*objective.spots.shape, 1))[..., 0]
        step = np.diff(objective.times, prepend=0) / objective.steps
        times = np.tile(IMPLICIT * step[:, None] * np.exp(2 * logs), self.family.regimes)

        def factorised(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matrix = np.multiply(forward, -time, order="F")
            matrix[np.diag_indices(len(matrix))] += 1
            return lapack.dgetrf(matrix, overwrite_a=True)[:2]

        factors = threads.mapped(factorised, list(times))
        for time, factor, steps in zip(times, factors, objective.steps, strict=True):
            stages = []
            for _ in range(steps):
                stages.append(middle := lapack.dgetrs(*factor, masses)[0])
                right = middle + REPEAT * (middle - masses)
                stages.append(masses := lapack.dgetrs(*factor, right)[0])
            yield _Period(time, factor, np.array(stages))

    def _tangents(
        self, point: np.ndarray, periods: list[_Period], forward: np.ndarray, today: np.ndarray
    ) -> Iterator[np.ndarray]:
        """At each period's end, the probabilities' derivatives by the unknowns so far."""
        objective, size = self.objective, self.family.size
        timed = np.concatenate([period.time * period.stages for period in periods])
        by_stage, by_start = [], []
        # Differences need no program of their own, whose compiling would outlast a fit's steps.
        for bump in _BUMP * np.eye(size):
            moved, masses = self._matrix(point[:size] + bump)
            by_stage.append(timed @ (moved - forward).T / _BUMP)
            by_start.append((masses - today) / _BUMP)
        ends = np.cumsum([len(period.stages) for period in periods])
        pushes = np.split(np.stack(by_stage, axis=-1), ends[:-1])
        tangents = _single(np.stack(by_start, axis=-1))
        for passage, own in threads.mapped(self._across, periods, objective.bases, pushes):
            tangents = np.hstack([passage @ tangents, own[:, size:]])
            tangents[:, :size] += own[:, :size]
            yield self._over_regimes(tangents)

    def _across(
        self, period: _Period, basis: np.ndarray, pushes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix that carries derivatives across a period, and those that arise within it."""
        size = self.family.size
        inverse = lapack.dgetri(*period.factor, lwork=64 * len(period.time))[0]
        moves = np.pad(np.tile(2 * basis, (self.family.regimes, 1)), ((0, 0), (size, 0)))
        own = before = np.zeros_like(moves)
        for count, (masses, push) in enumerate(zip(period.stages, pushes, strict=True)):
            source = masses[:, None] * moves
            right = own + count % 2 * REPEAT * (own - before) + source
            right[:, :size] += push
            own, before = inverse @ right - source, own
        # Single precision is twice as fast, and a Jacobian needs no more.
        single = _single(inverse)
        passage = _single((1 + REPEAT) * single @ single - REPEAT * single)
        for _ in range((len(period.stages) // 2).bit_length() - 1):
            passage = _single(passage @ passage)
        return passage, _single(own)

    def _over_regimes(self, masses: np.ndarray) -> np.ndarray:
        return masses.reshape(self.family.regimes, -1, *masses.shape[1:]).sum(axis=0)


def _single(matrix: np.ndarray) -> np.ndarray:
    """In single precision, without the tiny numbers whose products are slow."""
    return np.where(np.abs(matrix) > 1e-15, matrix, 0).astype(np.float32)


@functools.partial(jit, static_argnums=0)
def _matrix(family: Family, parameters: Any, first: Array, x: Array) -> tuple[Array, Array]:
    """G^T, and today's probabilities."""
    model = bare_model(family, parameters, first)
    units = jnp.eye(family.regimes * len(x)).reshape(-1, family.regimes, len(x))
    columns = jax.vmap(Generator.on(x, model).__call__)(units)
    return columns.reshape(len(units), -1), jnp.outer(model.probabilities, x == 0).ravel()


@jit
def _payoffs(x: Array, moneyness: Array, is_call: Array) -> Array:
    """What a probability at each node adds to each option."""
    nodes = Nodes.of(x, 1)
    table = nodes.table(equation.option_values(nodes, jnp.eye(len(x)))).transpose(1, 2, 0)
    places, weight = nodes.locate(jnp.log(jnp.maximum(moneyness, 1e-30)))
    return (table[is_call.astype(int), places] * weight[..., None]).sum(axis=0)
