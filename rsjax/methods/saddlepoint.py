"""The saddlepoint approximation of Zhang and Chan (2022), on the exact cumulant function K.

A call is P'(X > k) - exp(k) P(X > k), where P is the forward measure and P' has the asset as its
numeraire (their equation 25). Lugannani and Rice's formula (their equation 10) gives each tail:

    P(X > k) = 1 - N(w) + n(w) (b0 + b1 + ...),     K'(z) = k,
    w = sign(z) sqrt(2 (z k - K(z))),   u = z sqrt(K''(z)),   l_n = K^(n)(z) / K''(z)^(n/2),
    b0 = 1/u - 1/w,     b1 = (l4/8 - 5 l3^2/24) / u - l3 / (2 u^2) - 1/u^3 + 1/w^3.

Order 1 stops at b0, and order 2 at b1. P' has the function K(z + 1), so one root serves both.

As written, the b's are 0 / 0 where z passes through zero. But with H = w^2 / u^2 as a power series
in u, the term b_j is (-1)^(j+1) (2j - 1)!! / u^(2j+1) times what is left of H^(-j-1/2) after its
first 2j + 1 terms. Near zero that remainder is summed as a series, and nothing cancels.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from rsjax._core.checks import one_number, whole
from rsjax._numerics.unknown import elementwise_unknown_slope
from rsjax.contracts import Contract
from rsjax.methods.base import Estimate, Priced
from rsjax.methods.fourier import Fourier
from rsjax.methods.vanilla import Vanilla
from rsjax.models import Model
from rsjax.transform.characteristic import Forwards
from rsjax.transform.cumulants import CIRCLE, Cumulants, taylor

_NEGLIGIBLE = 1e-40


class Saddlepoint(Vanilla):
    """Lugannani and Rice's approximation, for `European` options under every model.

    It is exact for a normal law, and poor where the law is far from one: rare large jumps, a high
    volatility of variance, or regimes far apart. The error is the size of the next terms, or
    the gap to `Fourier` where that is larger.

    Args:
        order: 1 or 2.
        tolerance: the estimated error, relative to the spot, above which a price is a miss.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0, rs.Saddlepoint()):.1f}")
    7.8
    """

    order: int  # A leaf, so that both orders share one compiled program.
    tolerance: float = eqx.field(static=True)

    def __init__(self, order: int = 2, *, tolerance: float = 5e-3) -> None:
        self.order = whole("order", order, at_least=1, at_most=2)
        self.tolerance = one_number("tolerance", tolerance, above=0)

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if jnp.result_type(float) == jnp.float32:
            return "its fourth derivatives need 64-bit floats"
        if not model.diffusion.is_exact:
            return "it needs a transform in closed form"
        return super().unsupported_reason(model, contract)

    @property
    def _tolerance(self) -> float:  # type: ignore[override]
        return self.tolerance

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        # The series is asymptotic, so its own terms may say little of its error.
        result = super().evaluate(model, contract, spot)
        exact = Fourier().prepare(model, contract, spot)[0].evaluate(model, contract, spot)
        gap = result.price - exact.price
        error = jnp.maximum(result.error, lax.stop_gradient(jnp.abs(gap)) + exact.error)
        return result._replace(error=error, deviations=gap[None])

    def time_values(self, model: Model, maturity: Array, raw: Forwards, k: Array) -> Estimate:
        model, unknown = _reachable(model)
        cumulants = Cumulants(model, maturity, raw)
        centre, least = cumulants.saddlepoint(k)
        # Chernoff's bound. It is all there is to say where the strip ends short of a root.
        bound = jnp.exp(least + k)
        centre = jnp.where(bound > _NEGLIGIBLE, centre, 0.5)
        radius = cumulants.radius(centre, k)
        series = cumulants.series(centre, radius, k)

        side = jnp.where(k >= 0, 1.0, -1.0)
        found = (jnp.abs(series[1]) < 0.5 * series[2]) & (bound > _NEGLIGIBLE)
        series = jnp.where(found, series, np.eye(len(series))[:, 2:3])
        centre, radius, k = (jnp.where(found, x, 0.5) for x in (centre, radius, k))
        terms = jax.vmap(_terms, (1, 0, 0, 0, 0), 1)(series, centre, radius, k, side)
        value = terms[0] + terms[1] + (self.order - 1) * terms[2]
        # The series is asymptotic, and any one term may happen to be near zero.
        error = 2 * jnp.abs(terms[2]) + 2 * jnp.abs(terms[3])
        return Estimate(jnp.where(found, value, 0) + unknown, jnp.where(found, error, bound))


def _terms(series: Array, centre: Array, radius: Array, k: Array, side: Array) -> Array:
    """The time value's four terms: that of N(w), and those of b0, b1 and b2.

    `series` is that of f = K - kz, in t = (z - centre) / radius.
    """
    f = partial(_polynomial, series)
    slope = jax.grad(f)

    # The root is known. Newton's steps polish it, and give it its derivatives.
    def newton(t: Array, _: None) -> tuple[Array, None]:
        first, second = jax.value_and_grad(slope)(t)
        return t - first / second, None

    root = lax.scan(newton, jnp.zeros(()), length=3)[0]
    least = f(root)
    rise = (f(root + CIRCLE) - least) / CIRCLE**2
    h = taylor(rise)
    width = jnp.sqrt(2 * h[0])  # radius sqrt(K'')
    powers = np.arange(3) + 0.5
    expansions = taylor(jnp.exp(-powers * jnp.log(rise / h[0])[:, None]))

    def tail(pole: Array) -> Array:
        """P (pole 0) or P' (pole 1) of ending beyond k, times what the option pays there."""
        t = (pole - centre) / radius - root
        close = jnp.abs(t) < 0.8
        near, far = jnp.where(close, t, 0), jnp.where(close, 1, t)
        direct = jnp.where(close, h[0], -k * pole - least) / far**2
        ratio = jnp.where(close, _polynomial(h, near), direct) / h[0]
        w = -t * width * jnp.sqrt(ratio)

        # Row n and column j: the power of t that term n of H^(-j-1/2) has within b_j.
        power = np.arange(len(h))[:, None] - 2 * np.arange(3) - 1
        left = (expansions * (power >= 0) * _powers(near, len(h))[np.maximum(power, 0)]).sum(axis=0)
        inverse = _powers(1 / far, 6)
        first = (expansions * (power < 0) * inverse[np.maximum(-power, 0)]).sum(axis=0)
        remainder = jnp.where(close, left, ratio**-powers * inverse[1::2] - first)
        b = np.array([1, -1, 3]) * remainder / width ** (2 * powers)
        terms = jnp.append(side * ndtr(-side * w), jnp.exp(-w * w / 2) / np.sqrt(2 * np.pi) * b)
        return terms * jnp.where(pole == 1, 1, -jnp.exp(k))

    return jax.vmap(tail)(jnp.arange(2.0)).sum(axis=0)


def _polynomial(coefficients: Array, t: Array) -> Array:
    return jnp.polyval(coefficients[::-1], t, unroll=1)


def _powers(t: Array, count: int) -> Array:
    """1, t, t^2 and so on, as products, whose derivatives are right at zero too."""
    return lax.scan(lambda power, _: (power * t, power), jnp.ones_like(t), length=count)[1]


def _reachable(model: Model) -> tuple[Model, Array]:
    """The model with today's parameters in the regimes that the chain can never reach.

    Such a regime has no effect on K, but at a large z it would drown the others in rounding. With
    it comes a zero that has no derivative by the rates and probabilities that would lead there.
    """
    if model.regimes == 1:
        return model, jnp.zeros(())
    reached = model.probabilities > 0
    leads = model.switching_rates > 0
    reached = lax.fori_loop(1, model.regimes, lambda _, r: r | (r[:, None] & leads).any(0), reached)

    def replace(leaf: Array) -> Array:
        return jnp.where(reached, leaf, leaf[jnp.argmax(reached)]) if leaf.ndim else leaf

    parts = {name: getattr(model, name) for name in ("diffusion", "jumps", "rate", "dividend")}
    ways_in = jnp.vstack([model.switching_rates, model.probabilities])
    is_closed = jnp.append(reached, True)[:, None] & ~reached
    unknown = elementwise_unknown_slope(ways_in, is_closed).sum()
    return model._with(**jax.tree.map(replace, parts)), unknown
