"""The choice of cut-off, spacing and time steps, made inside the compiled program.

Write X = log(S_T / F), and phi for its transform in the forward measure. The midpoint rule on the
line z = 1/2 + iu has two errors. The cut-off U drops the integrand beyond it, which an envelope of
|phi| bounds. The spacing h folds in prices from 2 pi / h away in log strike, which Chernoff's
inequality bounds by phi(p) exp((1/2 - p) k) at any real p outside (0, 1) that has a moment.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax import elementary as el
from rsjax.models import Model
from rsjax.models.exponentials import grown
from rsjax.models.transform import Forwards, choose_steps, coupling, exponent, leaving, today

BLOCK = 16
"""Nodes come in blocks of this many."""

_BISECTIONS = 8
_SEARCH = (0.1, 1e9)
_PROBES = 8
# A rate of zero still has a derivative, whose tails are those of the jumps that it would bring.
_LEAST_RATE = 0.01


class Plan(NamedTuple):
    """The quadrature of each maturity. Every field has the shape (maturities,)."""

    spacing: Array
    blocks: Array
    steps: Array
    variance: Array
    """Of the Black-Scholes control."""
    lowest: Array
    highest: Array
    """Outside these log strikes, the option out of the money is worth nothing."""
    error: Array
    """Of the integral, before it is scaled to a price."""


def plan_quadrature(
    model: Model, maturity: Array, raw: Forwards, target: Array, digital: bool, most_nodes: int
) -> Plan:
    """A plan that keeps each of the integral's four errors within `target`."""
    model, maturity, raw, target = lax.stop_gradient((model, maturity, raw, target))
    depth = -jnp.log(target)
    # Dropping |phi| < 30 target costs a digital about `target`, and a European far less. One rule
    # for both also keeps delta and gamma accurate.
    decay = depth - jnp.log(30.0)
    points, bounds = _search(with_least_rates(model), maturity, raw, depth, decay)

    widths = (bounds[:, :2] + depth) / (points[:, :2] + 0.5)
    below, above = jnp.minimum(widths.min(axis=0), 2 * depth)
    cutoff = jnp.where(bounds[:, 2] <= -decay, points[:, 2], _SEARCH[1]).min(axis=0)
    # The control is the narrowest normal law that the cut-off resolves. It must fit in the range.
    fit = jnp.minimum(2 * jnp.sqrt(decay * depth) / cutoff, 2 * depth)
    below, above = jnp.maximum(below, fit), jnp.maximum(above, fit)

    widest = 2 * jnp.pi / (below + above)
    wanted = cutoff / widest / BLOCK
    blocks = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, most_nodes // BLOCK)
    spacing = widest * jnp.sqrt(jnp.minimum(wanted / blocks, 1))  # Spare nodes help both errors.
    reached = spacing * blocks * BLOCK

    log_tail = jnp.where(points[:, 2] <= reached * 1.001, bounds[:, 2], 0).min(axis=0)
    tail = jnp.exp(log_tail) / jnp.pi
    truncation = tail / jnp.maximum(-log_tail, 1) if digital else tail / reached
    steps, stepping = _steps(model, maturity, raw, reached, target, digital)
    variance = 2 * decay / jnp.minimum(cutoff, reached) ** 2
    error = 2 * target + truncation + stepping
    return Plan(spacing, blocks.astype(int), steps, variance, -below, above, error)


def with_least_rates(model: Model) -> Model:
    model = model._with(generator=jnp.maximum(model.generator, _LEAST_RATE))
    if model.jumps is None:
        return model
    arrivals = model.jumps.arrivals.at_least(_LEAST_RATE)
    return model._with(jumps=model.jumps._with(intensity=arrivals))


def _search(
    model: Model, maturity: Array, raw: Forwards, depth: Array, decay: Array
) -> tuple[Array, Array]:
    """Bisect three rays at once: z = -x for the left tail, 1 + x for the right, and 1/2 + ix.

    Gives every x that was tried and the log bound there, in the shape (tries, 3, maturities).
    """
    origin, direction = jnp.array([[0], [1], [0.5]]), jnp.array([[-1], [1], [1j]])
    low, high = (jnp.log(end) for end in _SEARCH)

    def halve(position: Array, stride: Array) -> tuple[Array, tuple[Array, Array]]:
        point = jnp.exp(position)
        bound = log_envelope(model, origin + direction * point, maturity, raw)
        # A normal law's best Chernoff bound is where the log moment equals the depth.
        onward = jnp.concatenate([bound[:2] < depth, bound[2:] > -decay])
        return position + jnp.where(onward, stride, -stride), (point, bound)

    strides = (high - low) / 2 ** jnp.arange(2, _BISECTIONS + 2)
    return lax.scan(halve, jnp.full((3, maturity.size), (low + high) / 2), strides)[1]


def log_envelope(model: Model, z: Array, maturity: Array, raw: Forwards) -> Array:
    """A bound on log |phi(z)| that does not oscillate; infinite where there is no moment.

    Taking moduli inside the expectation over the chain leaves a real equation. A term that moves
    with time enters by its average, or for real z at its worst regime.
    """
    z = z[None]
    constant, terms = exponent(model, z, envelope=True)
    diagonal = (constant.real - leaving(model, z)) * maturity
    finite = jnp.asarray(True) if model.jumps is None else model.jumps.has_moment(z.real)
    for term in terms:
        integrals = term.loading * term.integral(maturity).real
        integrals = jnp.where(z.imag == 0, integrals.max(axis=0), integrals)
        diagonal = diagonal + integrals + term.initial * term.at(maturity).real
        finite = finite & ((z.imag != 0) | term.is_finite(maturity))
    bound = diagonal[0]
    if model.regimes > 1:
        # Raising a regime that is out of the running keeps the bound and tames the norm.
        diagonal = jnp.maximum(diagonal, diagonal.max(axis=0) - 1e6)
        scale, vector = grown(diagonal, coupling(model, z.real) * maturity)
        bound = scale + jnp.log(jnp.maximum(today(model, vector), jnp.finfo(float).eps))
    good = jnp.broadcast_to(finite, diagonal.shape).all(axis=0) & ~jnp.isnan(bound)
    return jnp.where(good, bound - raw.log_scale(z[0].real), jnp.inf)


def _steps(
    model: Model, maturity: Array, raw: Forwards, cutoff: Array, target: Array, digital: bool
) -> tuple[Array, Array]:
    """Steps for the ordered product, from its error at a few frequencies spread over the range."""
    span = jnp.log(jnp.clip(4 * cutoff, 10, 1000))
    u = cutoff * jnp.exp(-span * (jnp.arange(_PROBES)[:, None] + 0.5) / _PROBES)
    kernel = 1 / jnp.sqrt(u**2 + 0.25) if digital else 1 / (u**2 + 0.25)
    # So few probes only sketch the integral, hence the factor of two.
    weight = 2 * kernel * u * span / _PROBES / jnp.pi * jnp.exp(-raw.log_scale(jnp.asarray(0.5)))

    def distance(fine: Array, coarse: Array) -> Array:
        return (jnp.sqrt(el.norm(fine - coarse)) * weight).sum(axis=0, keepdims=True)

    steps, error = choose_steps(model, 0.5 + 1j * u, maturity, target, distance)
    return steps[0], error[0]
