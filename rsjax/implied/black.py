"""Black's formula and its inverse.

Both work on the time value as a share of its largest possible value, min(F, K). With the
distance a = |ln(F / K)|, the total volatility s, h = a / s and t = s / 2,

    share     = phi(h - t) (M(h - t) - M(h + t))
    1 - share = phi(h - t) (M(t - h) + M(h + t))

where M is Mills' ratio. The density carries all the smallness, so nothing cancels far from the
money. As in Jaeckel (2015), "Let's be rational", the inverse takes Householder steps on the
logarithm of whichever of the two is the smaller.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtr

from rsjax._core.checks import Numbers, broadcast_shape, kind_sign, number, number_or_nan
from rsjax.execution.batching import width
from rsjax.execution.compiling import jit

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_HOUSEHOLDER_STEPS = 2

# 1 / M(z) = z + P(z) / Q(z) to 3e-17 for z >= -0.6, by least squares in extended precision.
# Highest power first.
_NUMERATOR = (
    9.096804079391927e-08, 3.1490033820008293e-06, 5.3466774433919356e-05,
    0.000581411964495596, 0.0044638773559845715, 0.02524116583509395, 0.10654988278887982,
    0.33277702738457055, 0.7413941194592947, 1.078101069395111, 0.7978845608028653,
)  # fmt: skip
_DENOMINATOR = (
    9.096804079391422e-08, 3.1490033820041573e-06, 5.364871051475318e-05, 0.0005877099713452197,
    0.0045702650908184305, 0.026385096001949035, 0.1151606493808099, 0.3799033354052789,
    0.9299151502472801, 1.6153721883601846, 1.8066288882404866, 1.0,
)  # fmt: skip


def black(
    vol: Numbers,
    forward: Numbers,
    strike: Numbers,
    maturity: Numbers,
    discount: Numbers = 1.0,
    kind: Any = "call",
) -> Array:
    """Black's (1976) price of a European option: discount * (F N(d1) - K N(d2)) for a call.

    All arguments broadcast. `kind` is "call", "put", +1 or -1, or an array of them. With no
    volatility or no time left, the price is the discounted intrinsic value. A NaN volatility,
    as `implied_vol` gives where there is none, gives a NaN price.

    >>> print(f"{rs.black(0.2, forward=100, strike=100, maturity=1.0):.4f}")
    7.9656
    """
    vol = number_or_nan("vol", vol, at_least=0)
    terms = _terms(forward, strike, maturity, discount, kind)
    broadcast_shape(vol=vol, **terms)
    return unchecked_black(vol, *terms.values())


def implied_vol(
    price: Numbers,
    forward: Numbers,
    strike: Numbers,
    maturity: Numbers,
    discount: Numbers = 1.0,
    kind: Any = "call",
) -> Array:
    """The volatility at which `black` gives `price`, to near machine precision.

    All arguments broadcast. The result is 0 at the intrinsic value, and NaN where no volatility
    exists: below the intrinsic value, at or above the discounted forward (for a put, the
    discounted strike), and at expiry. Derivatives of any order follow from the implicit function
    theorem; those of an entry that is 0 or NaN are zero, so that it cannot spoil its neighbours'.

    >>> print(f"{rs.implied_vol(7.9656, forward=100, strike=100, maturity=1.0):.4f}")
    0.2000
    """
    price = number_or_nan("price", price)
    terms = _terms(forward, strike, maturity, discount, kind)
    broadcast_shape(price=price, **terms)
    return _implied_vol(price, *terms.values())


def _terms(
    forward: Numbers, strike: Numbers, maturity: Numbers, discount: Numbers, kind: Any
) -> dict[str, Array]:
    return {
        "forward": number("forward", forward, above=0),
        "strike": number("strike", strike, at_least=0),
        "maturity": number("maturity", maturity, at_least=0),
        "discount": number("discount", discount, above=0),
        "kind": kind_sign(kind),
    }


@jit
def unchecked_black(*arguments: Any) -> Array:
    vol, forward, strike, maturity, discount, sign = jnp.broadcast_arrays(*arguments)
    missing, expired = jnp.isnan(vol), maturity == 0
    root_time = jnp.where(expired, 0, jnp.sqrt(jnp.where(expired, 1, maturity)))
    total = jnp.where(missing, 0, vol) * root_time
    free = strike == 0  # the call is the forward itself, and the logarithm is infinite
    price = _forward_price(total, forward, jnp.where(free, forward, strike), sign)
    price = discount * jnp.where(free, jnp.where(sign > 0, forward - strike, 0), price)
    return jnp.where(missing | (total < 0), jnp.nan, price)


@jit
def _implied_vol(*arguments: Array) -> Array:
    price, forward, strike, maturity, discount, sign = jnp.broadcast_arrays(*arguments)
    intrinsic = discount * jnp.maximum(sign * (forward - strike), 0)
    ceiling = discount * jnp.where(sign > 0, forward, strike)
    rounding = 2 * jnp.finfo(price.dtype).eps * intrinsic
    exists = (price >= intrinsic - rounding) & (price < ceiling) & (maturity > 0)
    positive = exists & (price > intrinsic + rounding)

    # The other entries solve a harmless problem: a masked NaN would still reach the gradient.
    price = jnp.where(positive, price, 0.1)
    forward, strike, maturity, discount = (
        jnp.where(positive, x, 1) for x in (forward, strike, maturity, discount)
    )
    vol = _total_vol(price / discount, forward, strike, sign) / jnp.sqrt(maturity)
    return jnp.where(positive, vol, jnp.where(exists, 0, jnp.nan))


@jax.custom_jvp
def _forward_price(total: Array, forward: Array, strike: Array, sign: Array) -> Array:
    """The undiscounted price at a total volatility."""
    flat = total == 0
    total = jnp.where(flat, 1, total)
    h, t = _distance(forward, strike) / total, total / 2
    upper = h - t < -0.4
    part = jnp.exp(-0.5 * (h - t) ** 2 - _LOG_ROOT_TWO_PI) * _mills_term(h, t, upper)
    share = jnp.where(flat, 0, jnp.where(upper, 1 - part, part))
    return jnp.maximum(sign * (forward - strike), 0) + jnp.minimum(forward, strike) * share


@jax.custom_jvp
def _total_vol(price: Array, forward: Array, strike: Array, sign: Array) -> Array:
    """The total volatility of an undiscounted price that lies strictly within its bounds."""
    limits = jnp.finfo(price.dtype)
    low, high = jnp.minimum(forward, strike), jnp.maximum(forward, strike)
    share = (price - jnp.maximum(sign * (forward - strike), 0)) / low
    rest = (jnp.where(sign > 0, forward, strike) - price) / low
    share, rest = jnp.maximum(share, 4 * limits.tiny), jnp.maximum(rest, limits.eps / 4)
    distance = _distance(forward, strike)
    upper = share > 0.35
    target = jnp.where(upper, rest, share)

    def householder_step(_: int, total: Array) -> Array:
        h, t = distance / total, total / 2
        term = _mills_term(h, t, upper)
        miss = jnp.log(term / target) - 0.5 * (h - t) ** 2 - _LOG_ROOT_TWO_PI
        # Derivatives of the miss by the relative change of `total`; the higher two over the first.
        first = jnp.where(upper, -total, total) / term
        second = (h - t) * (h + t) - first
        third = second * (second - first) - 3 * h * h - t * t
        newton = -miss / first
        step = newton * (1 + newton * second / 2) / (1 + newton * (second + newton * third / 6))
        return total + total * step

    guess = _first_guess(share, rest, distance, (high - low) / high)
    return jax.lax.fori_loop(0, _HOUSEHOLDER_STEPS, householder_step, guess, unroll=width(1, 2))


def _first_guess(share: Array, rest: Array, distance: Array, gap: Array) -> Array:
    """The bound L3 of Choi, Huh and Su (2025), with a rough normal quantile; gap = 1 - exp(-a)."""
    weight = 1 / (2 * share + gap * rest)
    below = share * (0.5 + weight)
    above = 0.5 * rest * (1 + gap * weight)
    centred = share - gap * rest * weight  # below - above, without the cancellation
    depth = -jnp.log(4 * below * above)
    # Polya's quantile, adjusted so that its square tends to 2 * depth in the tails.
    slope = jnp.sqrt((math.pi / 2 + 0.14 * depth) / (1 + 0.07 * depth))
    d1 = slope * jnp.where(jnp.abs(centred) < 0.05, centred, jnp.sign(centred) * jnp.sqrt(depth))
    root = jnp.maximum(jnp.sqrt(d1 * d1 + 2 * distance), jnp.abs(d1))
    bound = jnp.where(d1 >= 0, root + d1, 2 * distance / (root - d1))
    # The bound is up to 36% low. Lifted to within 15%, two steps of order four reach rounding.
    h = distance / bound
    return bound * (1 + h / ((h + bound) * (2 + h) + h * bound * bound))


def _distance(forward: Array, strike: Array) -> Array:
    """|ln(F / K)|, with its full relative accuracy near the money."""
    return jnp.log1p(jnp.abs(forward - strike) / jnp.minimum(forward, strike))


def _mills_term(h: Array, t: Array, upper: Array) -> Array:
    """M(t - h) + M(h + t) where `upper`, otherwise M(h - t) - M(h + t).

    The difference comes from the divided difference of the rational function, which keeps its
    relative accuracy however small t is.
    """
    # Beyond 100 the density that multiplies this is zero, and the powers would overflow.
    near = jnp.minimum(jnp.where(upper, t - h, h - t), 100)
    far = jnp.minimum(h + t, 100)
    p_near, p_far, p_slope = _horner_pair(_NUMERATOR, near, far)
    q_near, q_far, q_slope = _horner_pair(_DENOMINATOR, near, far)
    # One division in all: XLA writes out to memory every quotient that is used twice.
    r_near, r_far = near * q_near + p_near, far * q_far + p_far
    total = q_near * r_far + q_far * r_near
    difference = 2 * t * (q_near * (q_far + p_slope) - p_near * q_slope)
    return jnp.where(upper, total, difference) / (r_near * r_far)


def _horner_pair(coefficients: tuple[float, ...], x: Array, y: Array) -> tuple[Any, Any, Any]:
    """A polynomial at x and at y, and (p(y) - p(x)) / (y - x)."""
    at_x: Any = coefficients[0]
    at_y: Any = coefficients[0]
    slope: Any = None
    for coefficient in coefficients[1:]:
        slope = at_y if slope is None else slope * x + at_y
        at_x, at_y = at_x * x + coefficient, at_y * y + coefficient
    return at_x, at_y, slope


def _sensitivities(
    total: Array, forward: Array, strike: Array, sign: Array, tangents: tuple[Any, ...]
) -> tuple[Array, Any]:
    """The vega by total volatility, and the price's change as the forward and the strike move.

    Written in plain differentiable operations, so that higher derivatives follow.
    """
    flat = total == 0
    log_ratio = jnp.log(forward / strike)
    # 40 standard deviations stand for infinity, whose derivatives would be NaN.
    settled = flat | (jnp.abs(log_ratio) > total * (40 + total))
    centre = jnp.where(settled, 0, log_ratio) / jnp.where(settled, 1, total)
    centre = jnp.where(settled, jnp.sign(log_ratio) * (40 + total), centre)
    d1, d2 = centre + total / 2, centre - total / 2
    vega = forward * jnp.exp(-0.5 * d1 * d1 - _LOG_ROOT_TWO_PI)
    change: Any = 0
    for direction, d, tangent in zip((sign, -sign), (d1, d2), tangents, strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += direction * ndtr(sign * d) * tangent
    return vega, change


def _forward_price_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
    total, forward, strike, sign = primals
    vega, change = _sensitivities(total, forward, strike, sign, tangents[1:3])
    return _forward_price(*primals), vega * _dense(tangents[0], total) + change


def _total_vol_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
    _, forward, strike, sign = primals
    total = _total_vol(*primals)
    vega, change = _sensitivities(total, forward, strike, sign, tangents[1:3])
    return total, (_dense(tangents[0], total) - change) / vega


def _dense(tangent: Any, like: Array) -> Array:
    return jnp.zeros_like(like) if isinstance(tangent, SymbolicZero) else tangent


_forward_price.defjvp(_forward_price_jvp, symbolic_zeros=True)
_total_vol.defjvp(_total_vol_jvp, symbolic_zeros=True)
