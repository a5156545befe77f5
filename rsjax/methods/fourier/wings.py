"""Options far out of the money, to a relative accuracy, each on a line of its own.

For p > 1 a call, and for p < 0 a put, is with z = p + iu

    option / (P F) = 1 / pi  int Re[phi(z) exp((1 - z) k) / (z (z - 1))] du.

Near the p at which Chernoff's bound phi(p) exp((1 - p) k) is least, the integrand is about as small
as the price, so nothing cancels (Lord and Kahl 2007, "Optimal Fourier inversion in semi-analytical
option pricing"). That p may touch the last moment, where the nodes would have to crowd, so the line
is drawn a little inside it.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from rsjax._numerics import elementary as el
from rsjax.methods.base import Estimate
from rsjax.methods.fourier.lewis import Law, Legs
from rsjax.methods.fourier.midpoint import integral
from rsjax.methods.fourier.plan import BLOCK, Plan, log_envelope
from rsjax.models import Model
from rsjax.transform.characteristic import Forwards, raw_transform

# The log of the error, below the bound; and what the bound gives up by the step inside.
_DEPTH, _INSIDE = 20.0, 3.0
_REACH, _BISECTIONS = (0.01, 1e7), 18
# Of an ordered product, which is not refined here.
_STEPS = 48


def wing_prices(
    model: Model, maturity: Array, strike: Array, spot: Array, is_wanted: Array, most_nodes: int
) -> Estimate:
    """Out of the money, for vectors of positive terms. Those not wanted take no nodes."""
    legs = Legs.of(model, maturity, strike[:, None], spot[:, None], False)
    power, height, plan = _plan(lax.stop_gradient(legs), is_wanted, most_nodes)
    scale = legs.prepaid * jnp.exp(height[:, None] + (1 - power[:, None]) * legs.k)
    gap = Partial(_shifted, legs.law, power - 0.5, height)
    price = scale * integral(gap, legs.k, jnp.ones_like(legs.k), plan, False)
    return Estimate(price[:, 0], lax.stop_gradient(scale[:, 0]) * plan.error)


def _shifted(law: Law, shift: Array, height: Array, z: Array, row: Array, steps: Array) -> Array:
    """The integrand on each row's line, over its height there, in the place of Lewis' gap."""
    own = z + shift[row]
    phi = raw_transform(law.model, own, law.clock[row], steps)
    scale = Forwards(*(field[row] for field in law.raw)).log_scale(own) + height[row]
    return el.exp(el.keep(phi.log - scale)) * phi.factor * el.divide(z * (z - 1), own * (own - 1))


def _plan(legs: Legs, is_wanted: Array, most_nodes: int) -> tuple[Array, Array, Plan]:
    """Each line's p, the log of phi there, and its nodes."""
    (model, clock, raw), k = legs.law, legs.k[:, 0]
    limits = model.diffusion.moment_limits(clock)

    def power(x: Array) -> Array:
        return jnp.where(k >= 0, 1 + x, -x)

    def bound(x: Array) -> Array:
        log = log_envelope(model, (p := power(x)) + 0j, clock, raw, limits) + (1 - p) * k
        return log - jnp.log1p(x)

    def least(is_short: Callable[[Array], Array], end: Array | float = _REACH[1]) -> Array:
        """The last x that `is_short`, by bisection."""

        def halve(i: Array, x: Array) -> Array:
            further = x * (end / _REACH[0]) ** (0.5 ** (i + 1.0))
            return jnp.where(is_short(further), further, x)

        return lax.fori_loop(0, _BISECTIONS, halve, jnp.full(k.shape, _REACH[0]))

    best = least(lambda x: jnp.less(*bound(jnp.stack([1.001 * x, x]))))
    floor = bound(best)
    x = jnp.maximum(least(lambda x: bound(x) > floor + _INSIDE, best), best / 8)
    here, inner = bound(x), jnp.maximum(3 * x - 2 * best, x / 8)
    # Prices from a period away fold in, and the bounds to either side limit them.
    period = jnp.maximum(
        (_DEPTH + floor - here) / (best - x), (_DEPTH + bound(inner) - here) / (x - inner)
    )
    height, target = here + jnp.log1p(x) - (1 - power(x)) * k, math.exp(-_DEPTH) / (1 + x)

    def tail(u: Array) -> Array:
        z = power(x) + 1j * jnp.stack([jnp.full_like(u, _REACH[0]), u])
        top, log = log_envelope(model, z, clock, raw, limits)
        return jnp.exp(log - top) / (jnp.pi * jnp.maximum(u, x))

    spacing = 2 * jnp.pi / period
    wanted = least(lambda u: tail(u) > target) / spacing / BLOCK
    blocks = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted)), 1, most_nodes // BLOCK)
    error = 3 * target + tail(blocks * BLOCK * spacing)
    is_sound = is_wanted & jnp.isfinite(height + spacing + error) & (spacing > 0)
    edge, zero = jnp.where(is_sound, jnp.inf, 0), jnp.zeros_like(k)
    steps = jnp.full((1, k.size), _STEPS)
    plan = Plan(
        jnp.where(is_sound, spacing, 1),
        blocks.astype(int)[None],
        steps,
        zero,
        -edge,
        edge,
        jnp.where(is_sound, error, jnp.inf),
        target,
        zero,
        None,
    )
    return jnp.where(is_sound, power(x), 0.5), jnp.where(is_sound, height, 0), plan
