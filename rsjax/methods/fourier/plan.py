"""The choice of cut-off, spacing and time steps, made inside the compiled program.

Write X = log(S_T / F), and phi for its transform in the forward measure. The midpoint rule on the
line z = 1/2 + iu has two errors. The cut-off U drops the integrand beyond it, which an envelope of
|phi| bounds. The spacing h folds in prices from 2 pi / h away in log strike, which Chernoff's
inequality bounds by phi(p) exp((1/2 - p) k) at any real p outside (0, 1) that has a moment.

With the depth D = -log(target), the plan is (Lee 2004, "Option pricing by transform methods"):

    cut-off    the least U with |phi(1/2 + iU)| / (pi U) <= exp(-D)
    range      below, above = the least over x of (log phi(p) + D) / (x + 1/2), for p = -x, 1 + x
    spacing    h = 2 pi / (below + above), so that nothing that matters folds in
    control    the normal law whose transform exp(-variance u^2 / 2) has died out by U too
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.pytree import Count
from rsjax._numerics import elementary as el
from rsjax._numerics.exponentials import expm_multiply
from rsjax.execution import batching
from rsjax.models import Diffusion, Model
from rsjax.transform.characteristic import (
    Forwards,
    choose_steps,
    coupling,
    exponent,
    is_time_ordered,
    leaving,
    today,
)

BLOCK = 16
"""Nodes come in blocks of this many."""

# U and x are sought between these, by halving their logarithms, which finds them within 10%.
_SEARCH = (0.1, 1e9)
_BISECTIONS = 8
# Gamma's integrand lacks the price's 1 / u^2, so only this much of the factor pi U is counted on,
# and |phi(U)| itself is always below this power of the target.
_MOST_KERNEL_GAIN = 1000
_LEAST_SHARE_OF_DEPTH = 0.6
# A digital's kernel is 1 / u, so its tail is about |phi(U)| / (pi D), and pi D is above this.
_DIGITAL_KERNEL_GAIN = 10.0
# The control's transform is exp(2) times smaller than phi at U, and so adds nothing to the error.
_CONTROL_MARGIN = 2
# No option is worth more than the forward or the strike, so the integral falls like exp(-|k| / 2)
# under any law, and reaches the target within this many depths.
_WIDEST_TAIL = 2
# A few probes only sketch the integral of the time steps' error, so it is counted this many times.
_PROBE_SAFETY = 4
# The nodes end exactly at U where no node is spare, but for rounding.
_ROUNDING = 1.001
# The ordered product needs far fewer steps where phi is small, so each of these bands of
# frequency, as shares of the cut-off, has its own count, found from a few probes. Each has this
# many targets of error. The first is narrower than a block, so it shares a count with the second.
_BANDS = np.array([[1 / 400, 1 / 40], [1 / 40, 1 / 4], [1 / 4, 1 / 2], [1 / 2, 1]])
_BAND_ERRORS = np.array([0.5, 1.5, 1, 1])
_PROBES = 2
_MORE_NODES, _INTERPOLATION_SAFETY = 3, 1.5
# A rate of zero still has a derivative, whose tails are those of the jumps that it would bring.
_LEAST_RATE = 0.01
# A transform that falls more slowly than this power of u leaves too much of the derivatives behind.
_LEAST_POWER = 7
# No taper reaches past this frequency, which tells apart log strikes that differ by 1e-9.
_FURTHEST = 1e12


class Plan(NamedTuple):
    """The quadrature of each maturity. The last axis of every field is the maturity."""

    spacing: Array
    blocks: Array
    """How many blocks there are up to the end of each band."""
    steps: Array
    """Of the ordered product, in each band."""
    variance: Array
    """Of the Black-Scholes control."""
    lowest: Array
    highest: Array
    """Outside these log strikes, the option out of the money is worth nothing."""
    error: Array
    """Of the integral, before it is scaled to a price."""
    target: Array
    remnant: Array
    """A bound on |phi| at the cut-off, where the nodes ran out too soon. Otherwise zero."""
    is_rough: Array | None
    """Whether `tail.py` is to find the cut-off, within the `blocks`. None if it never is."""
    room: Count | None = None
    """The most nodes of any maturity, if all are to be summed at once, with no loop."""

    def covers(self, k: Array) -> Array:
        """Which of a table's log strikes need the integral."""
        return (k > self.lowest[:, None]) & (k < self.highest[:, None])


def plan_quadrature(
    model: Model,
    maturity: Array,
    raw: Forwards,
    target: Array,
    digital: bool,
    most_nodes: int | Array,
    tapers: bool,
) -> Plan:
    """A plan for an error of 7 `target`: one for each tail and the cut-off, four for the steps."""
    model, maturity, raw, target = lax.stop_gradient((model, maturity, raw, target))
    depth = -jnp.log(target)

    def decay(cutoff: Array) -> Array:
        """The -log |phi| that the cut-off needs."""
        gain = _DIGITAL_KERNEL_GAIN if digital else jnp.clip(jnp.pi * cutoff, 1, _MOST_KERNEL_GAIN)
        return jnp.maximum(depth - jnp.log(gain), _LEAST_SHARE_OF_DEPTH * depth)

    below, above, points, bounds = _search(with_least_rates(model), maturity, raw, depth, decay)
    cutoff = jnp.where(bounds <= -decay(points), points, _SEARCH[1]).min(axis=0)
    # The control's deviation is sqrt(2 fall) / U, and sqrt(2 D) of them must fit in the range.
    fall = decay(cutoff) + _CONTROL_MARGIN
    control = 2 * jnp.sqrt(fall * depth) / cutoff
    below, above = (jnp.clip(width, control, _WIDEST_TAIL * depth) for width in (below, above))

    is_rough = None
    if tapers:
        is_rough = (cutoff * (below + above) > 2 * jnp.pi * most_nodes) | (cutoff >= _SEARCH[1])
        is_rough |= _power(points, bounds, cutoff) < _LEAST_POWER
        # There the control is as wide as fits, lest it be a spike itself.
        least = jnp.where(is_rough, (below + above) / 8, 0)
        below, above = jnp.maximum(below, least), jnp.maximum(above, least)

    widest = 2 * jnp.pi / (below + above)
    wanted = cutoff / widest / BLOCK
    blocks = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, most_nodes // BLOCK)
    spacing = widest * jnp.sqrt(jnp.minimum(wanted / blocks, 1))  # Spare nodes help both errors.
    reached = spacing * blocks * BLOCK

    log_tail = jnp.where(points <= reached * _ROUNDING, jnp.minimum(bounds, 0), 0).min(axis=0)
    tail = jnp.exp(log_tail) / jnp.pi
    remnant = jnp.where((wanted > blocks) | (cutoff >= _SEARCH[1]), jnp.exp(log_tail), 0)
    tail /= jnp.maximum(-log_tail, 1) if digital else reached
    error = 2 * target + (tail if is_rough is None else jnp.where(is_rough, 0, tail))
    if is_time_ordered(model):
        steps, stepping = _steps(model, maturity, raw, reached, target, digital)
        ends, error = jnp.ceil(blocks * _BANDS[1:, 1:]), error + stepping
    else:
        ends, steps = blocks[None], jnp.ones((1, maturity.size), int)
    if not model.diffusion.is_exact:
        error += _interpolation(model, maturity, reached, digital)
    variance = 2 * fall / jnp.minimum(cutoff, reached) ** 2
    if is_rough is not None:
        furthest = jnp.minimum(jnp.ceil(_FURTHEST / spacing / BLOCK), most_nodes // BLOCK)
        ends = ends.at[-1].set(jnp.where(is_rough, furthest, blocks))
        variance = jnp.where(is_rough, jnp.minimum(below, above) ** 2 / (4 * depth), variance)
    return Plan(
        spacing, ends.astype(int), steps, variance, -below, above, error, target, remnant, is_rough
    )


def _power(points: Array, bounds: Array, cutoff: Array) -> Array:
    """The power of u by which the envelope falls, just before the cut-off."""
    before = jnp.where(points < cutoff, points, 0).max(axis=0)
    higher, lower = (jnp.where(points == x, bounds, jnp.inf).min(axis=0) for x in (before, cutoff))
    return jnp.where(
        jnp.isfinite(higher + lower), (higher - lower) / jnp.log(cutoff / before), jnp.inf
    )


def with_least_rates(model: Model) -> Model:
    model = model._with(generator=jnp.maximum(model.generator, _LEAST_RATE))
    return model if model.jumps is None else model._with(jumps=model.jumps.at_least(_LEAST_RATE))


def _search(
    model: Model, maturity: Array, raw: Forwards, depth: Array, decay: Callable[[Array], Array]
) -> tuple[Array, Array, Array, Array]:
    """Bisect three rays at once: z = -x for the left tail, 1 + x for the right, and 1/2 + ix.

    Gives the widths of the two tails, then every frequency tried and the log envelope there.
    """
    origin, direction = np.array([[0], [1], [0.5]]), np.array([[-1], [1], [1j]])
    is_tail = np.array([[True], [True], [False]])
    low, high = map(math.log, _SEARCH)
    count, shape = 2**_BISECTIONS, (3, maturity.size)

    def at(index: Array) -> Array:
        return jnp.exp(low + (high - low) / count * index.astype(float))

    limits = model.diffusion.moment_limits(maturity)

    def envelope(index: Array) -> Array:
        return el.keep(log_envelope(model, at(index) * direction + origin, maturity, raw, limits))

    bound_at = batching.tabulated(envelope, count, shape)

    def halve(index: Array, stride: Array) -> tuple[Array, tuple[Array, Array]]:
        point, bound = at(index), bound_at(index)
        # A normal law's best Chernoff bound is where the log moment equals the depth.
        onward = jnp.where(is_tail, bound < depth, bound > -decay(point))
        return index + jnp.where(onward, stride, -stride), (point, bound)

    strides, middle = count >> jnp.arange(2, _BISECTIONS + 2), jnp.full(shape, count // 2, int)
    points, bounds = lax.scan(halve, middle, strides, unroll=batching.width(1, _BISECTIONS))[1]
    below, above = ((bounds[:, :2] + depth) / (points[:, :2] + 0.5)).min(axis=0)
    return below, above, points[:, 2], bounds[:, 2]


def log_envelope(
    model: Model, z: Array, maturity: Array, raw: Forwards, limits: tuple[Array, Array] | None
) -> Array:
    """A bound on log |phi(z)| that does not oscillate; infinite where there is no moment.

    Taking moduli inside the expectation over the chain leaves a real equation. A term that moves
    with time enters by its average, or for real z at its worst regime. The `limits` are the
    diffusion's `moment_limits`, past which its formula may go on giving numbers.
    """
    z = z[None]
    constant, terms, log = exponent(model, z, maturity, envelope=True)
    diagonal = (constant.real - leaving(model, z)) * maturity + jnp.real(log)
    finite = jnp.asarray(True) if model.jumps is None else model.jumps.has_moment(z.real)
    if limits is not None:
        finite = finite & (z.real >= limits[0]) & (z.real <= limits[1])
    for term in terms:
        integral = el.keep(term.integral(maturity).real)
        worst = jnp.where(integral > 0, term.loading.max(), term.loading.min())
        diagonal += jnp.where(z.imag == 0, worst, term.loading) * integral
        diagonal += term.initial * term.at(maturity).real
        finite = finite & ((z.imag != 0) | term.is_finite(maturity))
    diagonal = el.keep(jnp.where(finite, diagonal, jnp.nan))
    bound = diagonal[0]
    if model.regimes > 1:
        # Raising a regime that is out of the running keeps the bound and tames the norm.
        diagonal = jnp.maximum(diagonal, diagonal.max(axis=0) - 1e6)
        scale, vector = expm_multiply(diagonal, coupling(model, z.real) * maturity)
        bound = scale + jnp.log(jnp.maximum(today(model, vector), el.precision().eps))
    return jnp.where(jnp.isnan(bound), jnp.inf, bound - raw.log_scale(z[0].real))


def _probes(cutoff: Array, digital: bool) -> tuple[Array, Array]:
    """A few frequencies in each band, and what an error in phi there adds to the integral's."""
    stride = np.log(_BANDS[:, 1:] / _BANDS[:, :1])[..., None] / _PROBES
    u = cutoff * (_BANDS[:, :1, None] * np.exp(stride * (np.arange(_PROBES)[:, None] + 0.5)))
    kernel = 1 / jnp.sqrt(u**2 + 0.25) if digital else 1 / (u**2 + 0.25)
    return u, kernel * u * stride / jnp.pi


def _interpolation(model: Model, maturity: Array, cutoff: Array, digital: bool) -> Array:
    """The error of a diffusion that has no closed form, by its gap to one on more nodes."""
    (u, weight), own = _probes(cutoff, digital), model.diffusion

    def transform(diffusion: Diffusion) -> Array:
        _, terms, log = diffusion.exponent(0.5 + 1j * u[None], maturity)
        integrals = (term.loading * term.integral(maturity) for term in terms)
        levels = (term.initial * term.at(maturity) for term in terms)
        return el.exp(log + sum(integrals) + sum(levels))

    gap = transform(own) - transform(own.at_nodes(own._nodes + _MORE_NODES))
    return _INTERPOLATION_SAFETY * (jnp.sqrt(el.norm(gap).max(axis=0)) * weight).sum(axis=(0, 1))


def _steps(
    model: Model, maturity: Array, raw: Forwards, cutoff: Array, target: Array, digital: bool
) -> tuple[Array, Array]:
    """Steps for the ordered product in each band, and the error that they leave."""
    u, weight = _probes(cutoff, digital)
    weight *= _PROBE_SAFETY * jnp.exp(-(raw.bond + raw.prepaid) / 2)

    def distance(fine: Array, coarse: Array) -> Array:
        return (jnp.sqrt(el.norm(fine - coarse)) * weight).sum(axis=1, keepdims=True)

    low, allowed = _BANDS[:, :1, None] < 1 / 4, target * _BAND_ERRORS[:, None, None]
    steps, error = choose_steps(model, 0.5 + 1j * u, maturity, allowed, distance, derivatives=low)
    return jnp.concatenate([steps[:2].max(axis=0), steps[2:, 0]]), error.sum(axis=(0, 1))
