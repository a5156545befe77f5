"""The maximum of the likelihood of standardised returns, and the standard errors there."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammainc, logsumexp

from rsjax._numerics.bfgs import minimise
from rsjax.estimation.coordinates import Layout
from rsjax.estimation.likelihood import hamilton_filter, kim_smoother, log_densities, log_likelihood
from rsjax.estimation.parameters import Parameters
from rsjax.execution.compiling import jit

TAIL_TOLERANCE = 1e-8
"""The most that the neglected tail of the Poisson sum may add to the log-likelihood."""

# The search only has to find the right hill. The climb to its top lengthens the sum as needed,
# by doubling, so that few programs are compiled.
_SEARCH_TERMS = 16
_FIRST_TERMS = 32
_MAX_TERMS = 256
_NEWTON_STEPS = 100
_MEMORY = 2**22  # Elements in one array.
_FLAT = 0.05
"""A curvature below which a coordinate could be almost anywhere in its range."""


class Sample(NamedTuple):
    """Standardised returns, padded to one of a few lengths so that programs are reused."""

    returns: np.ndarray
    count_used: int
    floor: float

    @classmethod
    def padded(cls, returns: np.ndarray, floor: float) -> "Sample":
        count = len(returns)
        length = max(512, 2 ** (count - 1).bit_length())
        if length > 2048 and 4 * count <= 3 * length:
            length = 3 * length // 4
        return cls(np.pad(returns, (0, length - count)), count, floor)


class Point(NamedTuple):
    """Everything about the likelihood at one point."""

    process: Parameters
    jacobian: Parameters
    """The derivatives of `process` by the coordinates, along its first axis."""
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    evidence: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray


class Maximum(NamedTuple):
    point: Point
    errors: Parameters
    """NaN where the likelihood is flat."""
    converged: bool
    reached: int
    """How many of the starts came near the best."""


def maximise(layout: Layout, shared_jumps: bool, sample: Sample, starts: int, seed: int) -> Maximum:
    """Search from many starts by BFGS, and finish the best by Newton's method."""
    origins = layout.starts(starts, sample.floor, shared_jumps, seed)
    ends, values = jax.device_get(_search(layout, origins, layout.spread(shared_jumps), sample))
    x, directions = ends[values.argmin()], layout.directions(shared_jumps)
    reached = np.count_nonzero((values - values.min()) * sample.count_used < 0.5)

    terms = _FIRST_TERMS
    while True:
        x, point, converged = _climb(layout, terms, x, directions, sample)
        exact = _neglected(point, terms, sample.count_used) < math.log(TAIL_TOLERANCE)
        if exact or terms >= _MAX_TERMS:
            return Maximum(point, _errors(point, directions), converged and exact, int(reached))
        terms *= 2


def filter_returns(process: Parameters, returns: np.ndarray) -> np.ndarray:
    """The probabilities of the regimes by period, given the returns so far."""
    return np.array(_filter(process, Sample.padded(returns, 0.0)))[:, : len(returns)].T


@jit
def _filter(process: Parameters, sample: Sample) -> Array:
    return hamilton_filter(process.transition, _logs(process, sample, 2 * _FIRST_TERMS))[1]


def _together(count: int, layout: Layout, terms: int, sample: Sample) -> int:
    """How many of `count` evaluations fit in memory at once. A remainder would compile twice."""
    each = len(sample.returns) * layout.regimes * (layout.regimes + terms * layout.jumps)
    return max(n for n in range(1, count + 1) if count % n == 0 and (n == 1 or n * each < _MEMORY))


def _logs(process: Parameters, sample: Sample, terms: int) -> Array:
    """A padded period has density one in every regime, which changes nothing before it."""
    used = jnp.arange(len(sample.returns)) < sample.count_used
    return jnp.where(used, log_densities(process, jnp.asarray(sample.returns), terms), 0)


@partial(jit, static="layout")
def _search(layout: Layout, starts: Array, spread: Array, sample: Sample) -> tuple[Array, Array]:
    def objective(x: Array) -> Array:
        process = layout.process(x, sample.floor)
        logs = _logs(process, sample, _SEARCH_TERMS)
        return -log_likelihood(process.transition, logs) / sample.count_used

    together = _together(len(starts), layout, _SEARCH_TERMS, sample)
    return minimise(objective, starts, spread, 1e-3 / jnp.asarray(sample.count_used), together)


@partial(jit, static=("layout", "terms"))
def _examine(layout: Layout, terms: int, x: Any, sample: Sample) -> tuple:
    def objective(x: Array) -> tuple[Array, tuple[Parameters, Array, Array]]:
        process = layout.process(x, sample.floor)
        evidence, filtered = hamilton_filter(process.transition, _logs(process, sample, terms))
        return evidence.sum(), (process, evidence, filtered)

    def score(x: Array) -> tuple[tuple, tuple]:
        gradient, (process, *filter_output) = jax.grad(objective, has_aux=True)(x)
        return (gradient, process), tuple(filter_output)

    (gradient, process), linear, (evidence, filtered) = jax.linearize(score, x, has_aux=True)
    together = _together(layout.size, layout, terms, sample)
    hessian, jacobian = jax.lax.map(linear, jnp.eye(layout.size), batch_size=together)
    smoothed = kim_smoother(process.transition, filtered)
    return process, jacobian, evidence.sum(), gradient, hessian, evidence, filtered, smoothed


def _climb(
    layout: Layout, terms: int, x: np.ndarray, directions: np.ndarray, sample: Sample
) -> tuple[np.ndarray, Point, bool]:
    """Damped Newton steps. From where the search ends, one or two are usually enough."""
    point = Point(*jax.device_get(_examine(layout, terms, x, sample)))
    damping = 1e-3
    for _ in range(_NEWTON_STEPS):
        curvatures, axes = _curvatures(point, directions)
        gradient = point.gradient @ axes
        predicted = 0.5 * np.sum(gradient**2 / (np.abs(curvatures) + _FLAT))
        if predicted < 1e-8 or damping > 1e9:
            break
        trial = x + axes @ (gradient / (np.abs(curvatures) + damping))
        candidate = Point(*jax.device_get(_examine(layout, terms, trial, sample)))
        if candidate.value > point.value and np.isfinite(candidate.hessian).all():
            x, point, damping = trial, candidate, damping / 4
        else:
            damping = max(10 * damping, 1.0)
    return x, point, bool(predicted < 1e-3)


def _curvatures(point: Point, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the observed information, and its axes as columns."""
    curvatures, axes = np.linalg.eigh(-directions.T @ point.hessian @ directions)
    return curvatures, directions @ axes


def _neglected(point: Point, terms: int, count: int) -> float:
    """The log of what the Poisson tail could add: its mass times its peak, over each density."""
    process = point.process
    if process.intensity is None:
        return -np.inf
    peak = (2 * np.pi * (process.sigma**2 + terms * process.jump_std**2)) ** -0.5
    density = max(np.max(gammainc(terms, process.intensity) * peak), 1e-300)
    return math.log(density) + float(logsumexp(-point.evidence[:count]))


def _errors(point: Point, directions: np.ndarray) -> Parameters:
    """The inverse of the observed information, carried to the parameters by the delta method."""
    curvatures, axes = _curvatures(point, directions)
    flat = curvatures < _FLAT

    def error(jacobian: np.ndarray) -> np.ndarray:
        shares = np.tensordot(jacobian, axes, (0, 0)) ** 2 / np.clip(curvatures, _FLAT / 100, None)
        firm, loose = shares[..., ~flat].sum(axis=-1), shares[..., flat].sum(axis=-1)
        return np.where(loose > firm, np.nan, np.sqrt(firm + loose))

    return jax.tree.map(error, point.jacobian)
