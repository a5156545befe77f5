"""The time-ordered product: g' = (A + diag psi(t)) g from g(0) = 1, where psi moves.

The matrices at different times don't commute, so this is not the exponential of their integral.
Both schemes here exponentiate exactly, and so stay stable however fast the chain is.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax._numerics.exponentials import apply, expm, hyperbolic
from rsjax._numerics.loops import repeat
from rsjax.models.exponent import Term

Vector = Sequence[Array] | Array
State = tuple[Array, Vector]
Step = Callable[[Array, Array, Vector], State]
"""From a start, a length and g at the start: the log of a growth, and g at the end without it."""

# The outer two of Gauss and Legendre's three points, from the middle of a step of length 1.
_GAUSS = math.sqrt(0.15)
_LARGEST_CHANGE = 30.0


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
    constant: Array, coupling: Array, terms: Sequence[Term], maturity: Array, steps: Array
) -> State:
    """g(maturity) as (log, vector). Each element takes its own number of `steps`."""
    regimes = len(constant)
    shape = jnp.broadcast_shapes(constant.shape[1:], maturity.shape, steps.shape)
    growth = jnp.broadcast_to(grading(terms, maturity), (1, *shape))[0]
    advance = (_perturbation if regimes == 2 else _magnus)(constant, coupling, terms)
    unit, stride = maturity / jnp.expm1(growth), growth / steps

    first = unit * jnp.expm1(stride)

    def step(i: Array, state: State) -> State:
        position = jnp.exp(stride * jnp.minimum(i, steps))
        length = jnp.where(i < steps, first * position, 0)
        log, vector = advance(unit * (position - 1), length, state[1])
        return state[0] + log, vector

    ones = jnp.ones((regimes, *shape), constant.dtype)
    state: State = jnp.zeros(shape, constant.dtype), tuple(ones) if regimes == 2 else ones
    return repeat(step, state, steps, most_steps(regimes))


def _gauss_points(start: Array, length: Array) -> Array:
    """The three times of a step, along a first axis."""
    shares = 0.5 + _GAUSS * jnp.arange(-1.0, 2.0).reshape((3,) + (1,) * length.ndim)
    return start + shares * length


def _perturbation(constant: Array, coupling: Array, terms: Sequence[Term]) -> Step:
    """Two regimes, sixth order: the step's mean matrix exactly, and the rest as a perturbation.

    Half the gap between the diagonal entries is a + e1 P1 + e2 P2, in Legendre polynomials over
    the step. Dyson's series about the mean, to e1^2 and e2, has a closed form in the eta
    functions. This is the idea of Ixaru's constant perturbation method.

    No array here has a regime axis, which XLA would index by recomputing whatever lies upstream.
    """

    def wide(x: Array) -> Array:
        # In reverse mode this sums over the nodes once, after the loop, and not at every step.
        return jnp.broadcast_to(x, constant.shape[1:])

    middle, gap = (constant[0] + constant[1]) / 2, (constant[0] - constant[1]) / 2
    upper, lower = wide(coupling[0, 1]), wide(coupling[1, 0])
    plain = [jax.tree.map(lambda x: x[0] if x.ndim else x, term) for term in terms]
    loadings = [(wide(term.loading[0]), wide(term.loading[1])) for term in terms]

    def step(start: Array, length: Array, vector: Vector) -> State:
        log, a, e1, e2 = middle, gap, jnp.zeros(()), jnp.zeros(())
        for term, (first, second) in zip(plain, loadings, strict=True):
            early, centre, late = term.at_three(start + (0.5 - _GAUSS) * length, _GAUSS * length)
            bend, half = (late + early - 2 * centre) * (5 / 18), (first - second) / 2
            log, a = log + (first + second) / 2 * (centre + bend), a + half * (centre + bend)
            e1, e2 = e1 + half / (4 * _GAUSS) * (late - early), e2 + 2 * half * bend
        a, b, c, e1, e2 = (length * x for x in (a, upper, lower, e1, e2))

        root, cosh, (eta0, eta1, eta2, eta3) = hyperbolic(a * a + b * c, 4)
        second_order = e1 * e1 * (b * c / 6)
        sinh = eta0 + second_order * eta3
        mean, tilt = cosh + second_order * eta2, sinh * a + e2 * eta2 * (b * c)
        across, skew = sinh + (e1 * e1 - e2 * a) * eta2, e1 * eta1
        return length * log + root, (
            (mean + tilt) * vector[0] + (across + skew) * b * vector[1],
            (mean - tilt) * vector[1] + (across - skew) * c * vector[0],
        )

    return step


def _magnus(constant: Array, coupling: Array, terms: Sequence[Term]) -> Step:
    """Any chain, sixth order: the Magnus scheme of Bader, Blanes and Kopylov (2018).

    Over a step, write the matrix times the length as a1 + a2 s + a3 s^2, for s from -1/2 to 1/2.
    Only the diagonal moves, so a2 and a3 are diagonal, and the step is

        exp((a3 + a2) / 60) exp(H + 2 a2 / 15) exp(H - 2 a2 / 15) exp((a3 - a2) / 60),

    with H = a1 / 2 + a3 / 40 + [a2, [a1, a2]] / 43200. The outer factors are no contractions, so
    where they are not small they are left out, which gives Blanes and Moan's fourth order.
    """

    def step(start: Array, length: Array, vector: Vector) -> State:
        times = _gauss_points(start, length)
        early, centre, late = sum(
            (term.loading * term.at(times[:, None]) for term in terms), jnp.zeros(())
        )
        a2, a3 = (
            length / (2 * _GAUSS) * (late - early),
            length * 10 / 3 * (late + early - 2 * centre),
        )
        is_small = (el.norm(a2) + el.norm(a3)).max(axis=0) < _LARGEST_CHANGE**2
        outer2, outer3 = (jnp.where(is_small, x / 60, 0) for x in (a2, a3))
        mean, tilt = length / 2 * (constant + centre) + a3 / 24 - outer3, a2 / 6 - 2 * outer2
        across = coupling * (length / 2) * (1 - (outer2[:, None] - outer2) ** 2 / 6)

        def half_step(state: State, diagonal: Array) -> tuple[State, None]:
            log, matrix = expm(diagonal, across)
            return (state[0] + log, apply(matrix, jnp.asarray(state[1]))), None

        before, after = el.keep(el.exp(jnp.stack([outer3 - outer2, outer3 + outer2])))
        state = jnp.zeros_like(vector[0]), before * jnp.asarray(vector)
        log, inner = lax.scan(half_step, state, jnp.stack([mean - tilt, mean + tilt]))[0]
        return log, after * jnp.asarray(inner)

    return step
