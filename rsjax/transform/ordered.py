"""The time-ordered product: g' = (A + diag psi(t)) g from g(0) = 1, where psi moves.

The matrices at different times don't commute, so this is not the exponential of their integral.
Both schemes here exponentiate exactly, and so stay stable however fast the chain is.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax._numerics.adjoint import weighted_product
from rsjax._numerics.exponentials import expm_times, fold, hyperbolic
from rsjax._numerics.loops import repeat
from rsjax.models.exponent import Term

State = tuple[Array, Array]

# The outer two of Gauss and Legendre's three points, from the middle of a step of length 1.
_GAUSS = math.sqrt(0.15)
_LARGEST_CHANGE = 30.0
# The outer factors' exponents are then below 0.71, where this series errs far less than the step.
_OUTER_EXP = [1 / math.factorial(k) for k in range(11)]


def most_steps(regimes: int) -> int:
    return 196 if regimes == 2 else 4096


def safe_order(regimes: int) -> int:
    """The order of convergence to count on: a fast chain costs each scheme some of its six."""
    return 4 if regimes == 2 else 3


def grading(terms: Sequence[Term], maturity: Array) -> Array:
    """The log of the last step over the first. Steps grow geometrically as the terms settle."""
    speed = reduce(jnp.maximum, [term.speed() for term in terms])
    return lax.stop_gradient(jnp.log(1.01 + speed * maturity / 2))


def ordered_product(
    constant: Array,
    coupling: Array,
    terms: Sequence[Term],
    maturity: Array,
    steps: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """weights . g(maturity), as exp(log) * factor. Each element takes its own number of `steps`."""
    regimes = len(constant)
    shape = jnp.broadcast_shapes(constant.shape[1:], maturity.shape, steps.shape)
    growth = jnp.broadcast_to(grading(terms, maturity), (1, *shape))[0]
    grid, most = _Grid(growth / steps, steps), most_steps(regimes)
    unit = maturity / el.expm1(growth)
    each = [jnp.broadcast_to(x, shape).astype(constant.dtype) for x in weights]
    if regimes == 2:
        pair = _Pair.of(constant, coupling, terms)
        log, factor = weighted_product(_perturbation, (pair, unit), grid, each, steps, most)
        return log + (constant[0] + constant[1]) / 2 * maturity, factor

    def step(i: Array, state: State) -> State:
        log, vector = _magnus(constant, coupling, terms, *grid.step(i, unit), state[1])
        return state[0] + log, vector

    ones = jnp.ones((regimes, *shape), constant.dtype)
    log, vector = repeat(step, (jnp.zeros_like(ones[0]), ones), steps, most)
    return log, fold(jnp.add, (x * y for x, y in zip(each, vector, strict=True)))


class _Grid(NamedTuple):
    """The times unit (exp(stride i) - 1), for i up to `steps`."""

    stride: Array
    steps: Array

    def step(self, i: Array, unit: Array) -> tuple[Array, Array]:
        """The start and the length of a step, which is empty once they have run out."""
        position = jnp.exp(self.stride * jnp.minimum(i, self.steps))
        length = jnp.where(i < self.steps, position * el.keep(el.expm1(self.stride)), 0)
        return unit * (position - 1), unit * length


class _Pair(NamedTuple):
    """Two regimes' matrix, less the mean of its constant diagonal.

    No array here has a regime axis, which XLA would index by recomputing whatever lies upstream.
    """

    gap: Array
    """Half of that between the constant diagonal's entries."""
    upper: Array
    lower: Array
    terms: list[tuple[Term, Array, Array]]
    """Each with the mean of its two loadings, and half their gap."""

    @classmethod
    def of(cls, constant: Array, coupling: Array, terms: Sequence[Term]) -> Self:
        def parts(term: Term) -> tuple[Term, Array, Array]:
            first, second = term.loading
            bare = jax.tree.map(
                lambda x: x[0] if x.ndim else x, term._with(loading=None, initial=None)
            )
            return bare, (first + second) / 2, (first - second) / 2

        gap = (constant[0] - constant[1]) / 2
        return cls(gap, coupling[0, 1], coupling[1, 0], [parts(term) for term in terms])


def _perturbation(
    given: tuple[_Pair, Array], grid: _Grid, i: Array, vector: Sequence[Array]
) -> tuple[Array, Sequence[Array]]:
    """Two regimes, sixth order: the step's mean matrix exactly, and the rest as a perturbation.

    Half the gap between the diagonal entries is a + e1 P1 + e2 P2, in Legendre polynomials over
    the step. Dyson's series about the mean, to e1^2 and e2, has a closed form in the eta
    functions. This is the idea of Ixaru's constant perturbation method.
    """
    pair, unit = given
    start, length = grid.step(i, unit)
    log, a, e1, e2 = jnp.zeros(()), pair.gap, jnp.zeros(()), jnp.zeros(())
    for term, shared, half in pair.terms:
        early, centre, late = term.at_three(start + (0.5 - _GAUSS) * length, _GAUSS * length)
        curve = (late + early - (centre + centre)) * (5 / 18)
        log, a = log + shared * (centre + curve), a + half * (centre + curve)
        e1, e2 = e1 + half * (late - early), e2 + half * curve
    a, b, c = (length * x for x in (a, pair.upper, pair.lower))
    e1, e2 = length / (4 * _GAUSS) * e1, 2 * length * e2

    root, cosh, (eta0, eta1, eta2, eta3) = hyperbolic(a * a + b * c, 4)
    second_order = e1 * e1 * (b * c / 6)
    sinh = eta0 + second_order * eta3
    mean, tilt = cosh + second_order * eta2, sinh * a + e2 * eta2 * (b * c)
    across, skew = sinh + (e1 * e1 - e2 * a) * eta2, e1 * eta1
    return length * log + root, (
        (mean + tilt) * vector[0] + (across + skew) * b * vector[1],
        (mean - tilt) * vector[1] + (across - skew) * c * vector[0],
    )


def _magnus(
    constant: Array,
    coupling: Array,
    terms: Sequence[Term],
    start: Array,
    length: Array,
    vector: Array,
) -> State:
    """Any chain, sixth order: the Magnus scheme of Bader, Blanes and Kopylov (2018).

    Over a step, write the matrix times the length as a1 + a2 s + a3 s^2, for s from -1/2 to 1/2.
    Only the diagonal moves, so a2 and a3 are diagonal, and the step is

        exp((a3 + a2) / 60) exp(H + 2 a2 / 15) exp(H - 2 a2 / 15) exp((a3 - a2) / 60),

    with H = a1 / 2 + a3 / 40 + [a2, [a1, a2]] / 43200. The outer factors are no contractions, so
    where they are not small they are left out, which gives Blanes and Moan's fourth order.
    """
    a1, a2, a3 = length * constant, jnp.zeros(()), jnp.zeros(())
    for term in terms:
        early, centre, late = term.at_three(start + (0.5 - _GAUSS) * length, _GAUSS * length)
        a1 += term.loading * (length * centre)
        a2 += term.loading * (length / (2 * _GAUSS) * (late - early))
        a3 += term.loading * (length * (10 / 3) * (late + early - 2 * centre))
    a2, a3 = el.keep(a2), el.keep(a3)
    is_small = el.keep(fold(jnp.maximum, el.norm(a2) + el.norm(a3))) < _LARGEST_CHANGE**2
    outer2, outer3 = (jnp.where(is_small, x / 60, 0) for x in (a2, a3))
    mean, tilt = a1 / 2 + a3 / 24 - outer3, a2 / 6 - 2 * outer2
    across = coupling * (length / 2) * (1 - (outer2[:, None] - outer2) ** 2 * (1 / 6))

    def half_step(state: State, side: Array) -> tuple[State, None]:
        log, vector = expm_times(el.keep(mean + side * tilt), across, state[1])
        return (state[0] + log, vector), None

    before, after = (el.polynomial(x, _OUTER_EXP) for x in (outer3 - outer2, outer3 + outer2))
    state = jnp.zeros_like(vector[0]), before * vector
    log, inner = lax.scan(half_step, state, jnp.array([-1.0, 1.0]))[0]
    return log, after * inner
