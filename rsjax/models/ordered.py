"""The time-ordered product: g' = (A + diag psi(t)) g from g(0) = 1, where psi moves.

The matrices at different times don't commute, so this is not the exponential of their integral.
Both schemes here exponentiate exactly, and so stay stable however fast the chain is.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
from jax import Array, lax

from rsjax import elementary as el
from rsjax.loops import repeat
from rsjax.models.exponent import Term
from rsjax.models.exponentials import Pair, apply, expm

Diagonal = Callable[[float], Array]
"""The diagonal times the step's length, at a fraction of the step."""


def most_steps(regimes: int) -> int:
    return 128 if regimes == 2 else 1024


def safe_order(regimes: int) -> int:
    """The order of convergence to count on: a fast chain costs each scheme two of its own."""
    return 4 if regimes == 2 else 2


def grading(terms: Sequence[Term], maturity: Array) -> Array:
    """The log of the last step over the first. Steps grow geometrically as the terms settle."""
    speed = reduce(jnp.maximum, [term.speed() for term in terms])
    return lax.stop_gradient(el.log(1.01 + speed * maturity / 2))


def ordered_product(
    constant: Array, coupling: Array, terms: Sequence[Term], maturity: Array, steps: Array
) -> tuple[Array, Array]:
    """g(maturity) as (log, vector). Each element takes its own number of `steps`."""
    regimes = len(constant)
    shape = jnp.broadcast_shapes(constant.shape[1:], maturity.shape, steps.shape)
    growth = jnp.broadcast_to(grading(terms, maturity), (1, *shape))[0]
    scheme, chunk = (_perturbation_step, 2) if regimes == 2 else (_magnus_step, 8)

    def time_after(count: Array) -> Array:
        share = jnp.minimum(count / steps, 1).astype(growth.dtype)
        return maturity * (jnp.exp(growth * share) - 1) / (jnp.exp(growth) - 1)

    def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], None]:
        start = time_after(i)
        length = time_after(i + 1) - start

        def diagonal(fraction: float) -> Array:
            time = start + fraction * length
            return length * sum((term.loading * term.at(time) for term in terms), constant)

        log, vector = scheme(diagonal, coupling * length, state[1])
        return (state[0] + log, vector), None

    def some_steps(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.scan(step, state, i * chunk + jnp.arange(chunk))[0]

    state = jnp.zeros(shape, constant.dtype), jnp.ones((regimes, *shape), constant.dtype)
    return repeat(some_steps, state, -(-steps // chunk), most_steps(regimes) // chunk)


def _perturbation_step(diagonal: Diagonal, coupling: Array, vector: Array) -> tuple[Array, Array]:
    """Two regimes, sixth order: the mean matrix exactly, and the rest as a perturbation.

    Half the gap between the diagonal entries is its mean plus e1 P1 + e2 P2, in Legendre
    polynomials over the step. Dyson's series about the mean, to e1^2 and e2, has a closed form in
    the eta functions. This is the idea of Ixaru's constant perturbation method.
    """
    offset = math.sqrt(0.15)
    early, middle, late = diagonal(0.5 - offset), diagonal(0.5), diagonal(0.5 + offset)
    slope, bend = late - early, late + early - 2 * middle
    pair = Pair.of(middle + bend * (5 / 18), coupling)
    e1 = (slope[0] - slope[1]) * (1 / (8 * offset))
    e2 = (bend[0] - bend[1]) * (5 / 18)

    a, bc, (eta0, eta1, eta2, eta3) = pair.a, pair.b * pair.c, pair.eta
    second = e1 * e1 * bc * (1 / 6)
    sinh = eta0 + second * eta3
    across = sinh + (e1 * e1 - e2 * a) * eta2
    matrix = pair.matrix(
        pair.cosh + second * eta2, sinh * a + e2 * eta2 * bc, across + e1 * eta1, across - e1 * eta1
    )
    return pair.log, apply(matrix, vector)


def _magnus_step(diagonal: Diagonal, coupling: Array, vector: Array) -> tuple[Array, Array]:
    """Any chain, fourth order: the commutator-free Magnus scheme of Blanes and Moan."""
    offset = math.sqrt(3) / 6
    early, late = diagonal(0.5 - offset), diagonal(0.5 + offset)
    mean, tilt = (early + late) / 4, (late - early) * offset
    logs, halves = expm(jnp.stack([mean - tilt, mean + tilt], 1), coupling[:, :, None] / 2)
    return logs.sum(axis=0), apply(halves[:, :, 1], apply(halves[:, :, 0], vector))
