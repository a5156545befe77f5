"""Lewis' integral where the transform falls only as a power of the frequency, or not at all.

Such a law has an atom or a spike, as variance gamma's has at short maturities. The integrands of
the derivatives then oscillate without dying away, and a sharp cut-off leaves an error as large as
the result. So the integrand is tapered instead, by the exponential filter exp(-(u / U)^8) (Gottlieb
and Shu 1997). At a distance d from the spike in log strike, that leaves an error of the order
(U d)^-8 in every derivative.

No model need say where its spikes are. U is doubled until the sums settle. What a doubling adds
comes from frequencies near U, so its modulus, times U^n, is the error of an n-th derivative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rsjax._core.checks import is_traced
from rsjax._numerics import elementary as el
from rsjax._numerics.loops import total
from rsjax.methods.fourier.midpoint import Gap, integral
from rsjax.methods.fourier.plan import BLOCK, Plan
from rsjax.models import Levy, Model

_POWER = 8
# The filter has fallen to the float's epsilon at this multiple of U.
_END = 37 ** (1 / _POWER)
_FIRST_BLOCKS = 64
# The density is a digital's first derivative, and has two of its own.
_ORDERS = np.arange(4)[:, None, None]
# As shares of a derivative's size: the doubling aims for an error of this many of the price's
# targets, within these bounds, and the derivative is NaN past the last.
_AIM, _AIM_BOUNDS, _ALLOWED = 100, (1e-9, 1e-3), 1e-4
# A diffusion that takes the transform below exp(-15) by this frequency leaves nothing to taper.
_FREQUENCY, _LEVY_FREQUENCY, _DECAY = 1e4, 1e3, 15
_DAY = 1 / 365
# Without a taper, the most of |phi| that the first three derivatives can leave at the cut-off.
_REMNANTS = np.array([1e-4, 1e-5, 1e-6])


class Sum(NamedTuple):
    """A table's integral, without its gain or any derivative."""

    value: Array
    error: Array
    """What the taper leaves of the value."""
    is_sound: Array
    """Whether the first, second and third derivatives are right, along a first axis."""
    doublings: Array


class _Search(NamedTuple):
    found: Sum
    added: Array
    """The modulus of what the last doubling added."""
    sizes: Array
    """Of each derivative: that of a smooth law, or the most that a doubling has added."""
    is_open: Array
    """Which strikes have yet to settle."""
    passes: Array


def may_be_rough(model: Model, maturity: Array) -> bool:
    """Whether the taper is worth compiling. Where it is left out, `sharp_soundness` keeps watch."""
    is_levy = isinstance(model.jumps, Levy)
    if is_traced(model.diffusion, model.leverage):
        return is_levy
    times = np.asarray(_DAY if is_traced(maturity) else maturity)
    time = float(times.min(where=times > 0, initial=1))
    if model.leverage is not None:
        time *= float(np.asarray(model.leverage.values).min()) ** 2
    return model.diffusion.least_decay(_LEVY_FREQUENCY if is_levy else _FREQUENCY, time) < _DECAY


def sharp_soundness(plan: Plan, k: Array) -> Array:
    """`Sum.is_sound` without a taper, where what is cut off must be slight to begin with."""
    return (plan.remnant[:, None] <= _REMNANTS[:, None, None]) | ~plan.covers(k)


def settle(gap: Gap, k: Array, plan: Plan, digital: bool) -> Sum:
    """One pass over the ordinary maturities, and for the others as many as each strike needs."""
    gap, k, plan = lax.stop_gradient((gap, k, plan))
    first, most = (x[:, None] for x in _reaches(plan))
    aim = jnp.clip(_AIM * plan.target, *_AIM_BOUNDS)[:, None]

    def double(search: _Search) -> _Search:
        before, count, is_open = search.found, search.passes, search.is_open
        new = _part(count, gap, k, zero + 1, plan, is_open, digital=digital, is_complex=True)
        added = jnp.where(count > 0, jnp.abs(new), 0)
        errors = added * jnp.where(most > 0, first * 2.0**count, 0) ** _ORDERS
        sizes = jnp.maximum(search.sizes, errors)
        # On a spike the additions shrink slowly, and the rest of their series counts.
        ratio = jnp.minimum(added / jnp.where(search.added > 0, search.added, jnp.inf), 0.99)
        is_sound = errors[1:] <= jnp.maximum(_ALLOWED, 10 * aim) * sizes[1:]
        after = Sum(before.value + new.real, added / (1 - ratio), is_sound, count)
        found = Sum(*(jnp.where(is_open, x, y) for x, y in zip(after, before, strict=True)))
        is_unsettled = (count == 0) | (added > plan.target[:, None]) | (errors[2] > aim * sizes[2])
        return _Search(found, added, sizes, is_open & is_unsettled & (count < most), count + 1)

    zero = jnp.zeros_like(k)
    start = Sum(zero, zero, jnp.ones((3, *k.shape), bool), zero.astype(int))
    sizes = zero + jnp.sqrt(plan.variance)[:, None] ** ((not digital) - _ORDERS)
    search = _Search(start, zero, sizes, plan.covers(k), jnp.zeros((), int))
    return lax.while_loop(lambda search: search.is_open.any(), double, search).found


def tapered_integral(
    gap: Gap,
    k: Array,
    gain: Array,
    plan: Plan,
    doublings: Array,
    digital: bool,
    stack: tuple[int, ...] = (),
) -> Array:
    """`integral` after each strike's own `doublings`. More would only add rounding."""

    def term(i: Array, gap: Gap, k: Array, gain: Array, plan: Plan, doublings: Array) -> Array:
        return _part(i, gap, k, gain, plan, i <= doublings, digital=digital, stack=stack)

    zero = jnp.zeros(stack + k.shape)
    return total(term, doublings.max() + 1, zero, gap, k, gain, plan, doublings)


def _reaches(plan: Plan) -> tuple[Array, Array]:
    """The first U, which is infinite where nothing is tapered, and how often it may double."""
    assert plan.is_rough is not None
    blocks = plan.blocks[-1].astype(float)
    most = jnp.ceil(jnp.log2(jnp.maximum(blocks / _FIRST_BLOCKS, 2)))
    first = blocks * BLOCK * plan.spacing / _END / 2**most
    return jnp.where(plan.is_rough, first, jnp.inf), jnp.where(plan.is_rough, most, 0)


def _part(
    count: Array, gap: Gap, k: Array, gain: Array, plan: Plan, is_open: Array, **options: Any
) -> Array:
    """The integral under the first filter, or else what a doubling adds to it."""
    reach = _reaches(plan)[0] * 2.0**count
    blocks = jnp.minimum(plan.blocks, jnp.ceil(_END * reach / (BLOCK * plan.spacing)))
    plan = plan._replace(blocks=blocks.astype(int) * is_open.any(axis=1))
    return integral(Partial(_filtered, gap, reach, count), k, gain * is_open, plan, **options)


def _filtered(gap: Gap, reach: Array, count: Array, z: Array, row: Array, steps: Array) -> Array:
    fall = (z.imag / reach[row]) ** _POWER
    gained = jnp.where(count == 0, 1, -el.expm1((1 - 2**_POWER) * fall))
    return gap(z, row, steps) * (jnp.exp(-fall) * gained)
