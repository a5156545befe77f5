"""The expected sum of squared log returns, in the forward measure of the maturity.

A return's second moment is the second derivative of its transform at z = 0. Differentiating the
transform's equations there leaves linear ones, since the model is a polynomial process (Cuchiero,
Keller-Ressel and Teichmann 2012). Let s = (1, x, y), for the log return x since the last date and
the random factors y. In regime j, s has the drift F s and the covariance sum_k C_k s_k. A switch
from i to j takes it to J s. Then the moments M_j = E[s s'; regime j] obey

    dM_j / dt = F M_j + M_j F' + sum_k C_k M_j[0, k] + psi_j M_j + sum_i q_ij J M_i J'.

Here psi is the discount's exponent, less the rate of leaving the regime. The equation is solved by
matrix exponentials, which is exact unless a random rate makes F and psi move with time.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import loops
from rsjax._numerics.exponentials import dense_flow
from rsjax._numerics.richardson import COARSEST, STRIDES, extrapolate
from rsjax.models import BlackScholes, Model
from rsjax.models.diffusion_sum import as_diffusion
from rsjax.models.part import Factor
from rsjax.transform.characteristic import calendar_shift, exponent

# Under a random rate, all the periods together take at least this many steps.
_STEPS = 256


class _Moments(NamedTuple):
    second: Array
    """M, with a first axis for the regime."""
    total: Array
    """E[the sum so far; regime j]."""


def realised_variance(
    model: Model, maturity: Array, dates: Array | None, offset: Array | float = 0.0
) -> tuple[Array, Array]:
    """The sum at each maturity, and the deviations that make its error.

    The returns are those between today and its row of `dates`. Without any, it is the quadratic
    variation. The `offset` is added to the first.
    """
    longest = model._clock(maturity.max(initial=0))
    return jax.vmap(partial(_at_maturity, model, longest, offset))(maturity, dates)


def _at_maturity(
    model: Model, longest: Array, offset: Array | float, maturity: Array, dates: Array | None
) -> tuple[Array, Array]:
    factors = _factors(model)
    state = jnp.stack([1.0, 0.0, *(factor.initial for factor, *_ in factors)])
    second = model.probabilities[:, None, None] * jnp.outer(state, state)
    start = _Moments(second, jnp.zeros(model.regimes))
    unit = jnp.eye(_pack(start).size)

    def matrix(remaining: Array) -> Array:
        slope = _equation(model, remaining, continuous=dates is None)
        return jax.vmap(lambda column: _pack(slope(_unpack(column, start))), out_axes=1)(unit)

    # Repeats of the last date only fill the array.
    listed = jnp.zeros(0) if dates is None else dates
    count = (listed < listed[-1:]).sum() + (dates is not None)
    is_date = jnp.arange(len(listed) + 1) < count
    times = jnp.pad(jnp.where(is_date, jnp.pad(listed, (0, 1)), maturity), (1, 0))
    clock, drift = model._clock(times), jnp.diff(calendar_shift(model, times)[1]).at[0].add(offset)
    moves = model.short_rate.has_state
    steps = COARSEST * -(-_STEPS // (COARSEST * drift.size)) if moves else 1
    constant = None if moves else dense_flow(matrix(jnp.zeros(())), longest)

    def solve(stride: Array | int) -> Array:
        def period(vector: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
            begin, end, drift, is_date = inputs
            dt = (end - begin) / steps

            def step(vector: Array, index: Array) -> tuple[Array, None]:
                middle = begin + (index // stride + 0.5) * stride * dt
                flow = constant or dense_flow(matrix(clock[-1] - middle), dt)
                return flow(vector, dt), None

            second, total = _unpack(lax.scan(step, vector, jnp.arange(steps))[0], start)
            square = second[:, 1, 1] + drift * (2 * second[:, 0, 1] + drift * second[:, 0, 0])
            kept = np.arange(state.size) != 1  # The next return starts from zero.
            return _pack(_Moments(second * np.outer(kept, kept), total + is_date * square)), dt

        periods = clock[:-1], clock[1:], drift, is_date
        vector = loops.scan(period, _pack(start), periods, loops.longest(count + 1, drift.size))[0]
        end = _unpack(vector, start)
        return end.total.sum() / end.second[:, 0, 0].sum()

    if not moves:
        return solve(1), jnp.zeros(1)
    return extrapolate(*lax.map(solve, jnp.array(STRIDES)))


def _factors(model: Model) -> list[tuple[Factor, Array | float, Array | float]]:
    """Each factor, and what a unit of it adds to the drift and variance of x. The rate is last."""
    found: list[tuple[Factor, Array | float, Array | float]] = []
    found += [(variance, -0.5, 1.0) for variance in model.diffusion.square_root_factors() or ()]
    jumps = None if model.jumps is None else model.jumps.compound_poisson()
    if jumps is not None and (intensity := jumps.arrivals.factor()) is not None:
        once = jumps._with(intensity=jnp.ones(()))
        found.append((intensity, *_derivatives(lambda z: once.compensated(z).constant)[1:]))
    if (rate := model.short_rate.factor()) is not None:
        found.append((rate, 1.0, 0.0))
    return found


def _equation(model: Model, remaining: Array, continuous: bool) -> Callable[[_Moments], _Moments]:
    """The moments' derivative by time, with this long `remaining` to maturity."""
    factors, rates = _factors(model), model.switching_rates
    size = 2 + len(factors)
    # A factor adds nothing to the constant part of the exponent, and may have no exponent at all.
    constants = [part for part in model.diffusion.parts if not part.has_state]
    plain = model._with(diffusion=as_diffusion(constants or BlackScholes(0.0)))
    psi, mean, variance = _derivatives(lambda z: exponent(plain, z, remaining).constant)
    drift = jnp.zeros((model.regimes, size, size)).at[:, 1, 0].set(mean)
    covariance = jnp.zeros((model.regimes, size, size, size)).at[:, 0, 1, 1].set(variance)
    for k, (y, mean_share, variance_share) in enumerate(factors, 2):
        drift = drift.at[:, 1, k].set(mean_share).at[:, k, 0].set(y.kappa * y.theta)
        drift = drift.at[:, k, k].set(-y.kappa)
        covariance = covariance.at[:, k, 1, 1].set(variance_share)
        covariance = covariance.at[:, 0, k, k].set(y.sigma**2).at[:, k, k, k].set(y.xi**2)
        covariance = covariance.at[:, k, 1, k].set(y.rho * y.xi).at[:, k, k, 1].set(y.rho * y.xi)
    if terms := model.short_rate.exponent(jnp.full(1, -1.0)).terms:
        # The bond is exp(D r) times a function of the regime, which tilts the rate's drift.
        psi += sum(term.loading * term.at(remaining) for term in terms)
        drift = drift.at[:, -1].add(terms[0].at(remaining) * covariance[:, :, -1, -1])
    psi -= rates.sum(axis=1)
    sizes = jnp.zeros_like(rates) if model.switch_jumps is None else model.switch_jumps
    jump = jnp.eye(size) + jnp.zeros((*rates.shape, size, size)).at[..., 1, 0].set(sizes)

    def slope(moments: _Moments) -> _Moments:
        second, total = moments
        with jax.default_matmul_precision("highest"):
            noise = jnp.einsum("jkab,jk->jab", covariance, second[:, 0])
            arriving = jnp.einsum("ij,ijab,ibc,ijdc->jad", rates, jump, second, jump)
            moved, growth = drift @ second, total @ rates + psi * total
            if continuous:
                growth += noise[:, 1, 1] + second[:, 0, 0] @ (rates * sizes**2)
        return _Moments(moved + moved.mT + noise + psi[:, None, None] * second + arriving, growth)

    return slope


def _derivatives(function: Callable[[Array], Array]) -> tuple[Array, Array, Array]:
    """An exponent and its first two derivatives at z = 0, in each regime."""
    zero, one = jnp.zeros(1), jnp.ones(1)
    (value, first), (_, second) = jax.jvp(
        lambda z: jax.jvp(function, (z,), (one,)), (zero,), (one,)
    )
    return value, first, second


def _pack(moments: _Moments) -> Array:
    """As one vector, with each symmetric matrix's upper half only."""
    rows, columns = np.triu_indices(moments.second.shape[-1])
    return jnp.column_stack([moments.second[:, rows, columns], moments.total]).ravel()


def _unpack(vector: Array, like: _Moments) -> _Moments:
    regimes, size, _ = like.second.shape
    table, place = vector.reshape(regimes, -1), np.zeros((size, size), int)
    place[np.triu_indices(size)] = np.arange(table.shape[1] - 1)
    return _Moments(table[:, np.maximum(place, place.T)], table[:, -1])
