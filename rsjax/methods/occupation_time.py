"""The explicit formula of Costabile, Leccadito, Massabo and Russo (2014), for two regimes.

Given the time t that the chain spends in regime 0, and the numbers n and m of jumps in each regime,
the log price is normal. So the price is a mixture of Black's prices (their equation 5):

    int_0^T sum_n sum_m Poisson(n; l0 t) Poisson(m; l1 (T - t)) Black(n, m, t) f(t) dt

Where the jump sizes don't switch, one sum over n + m is enough (their equation 6). Rates and
dividends may switch too, since their integrals depend on t alone.

With a and b the rates of leaving regimes 0 and 1, s = T - t and x = a b t s, a start in regime 0
gives the atom exp(-a T) at t = T, and the density (Naik 1993)

    f(t) = a exp(-a t - b s) (I0(2 sqrt x) + b t I1(2 sqrt x) / sqrt x).
"""

import math
from functools import partial
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, i0e, i1e

from rsjax._core.checks import whole
from rsjax._numerics import elementary as el
from rsjax._numerics.loops import total
from rsjax.contracts import Contract
from rsjax.implied.black import black
from rsjax.methods.base import Estimate
from rsjax.methods.vanilla import Vanilla
from rsjax.models import MertonJumps, Model
from rsjax.transform.characteristic import Forwards

# The most terms of the Poisson sums. What lies beyond them is counted in the error.
_MOST_TERMS = 500_000
_I0_SERIES = [1 / math.factorial(n) ** 2 for n in range(9)]
_I1_SERIES = [1 / (math.factorial(n) * math.factorial(n + 1)) for n in range(9)]


class OccupationTime(Vanilla):
    """A mixture of Black's prices over the time spent in each of two regimes.

    For `European` options under `BlackScholes`, with `MertonJumps` or none. With one regime it is
    Merton's series. An error above 1e-7 of the spot counts as a miss.

    Args:
        nodes: of Gauss and Legendre's rule over the time. A smaller rule gives the error.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0, rs.OccupationTime()):.4f}")
    7.8285
    """

    nodes: int = eqx.field(static=True)
    _tolerance = 1e-7

    def __init__(self, nodes: int = 64) -> None:
        self.nodes = whole("nodes", nodes, at_least=4, at_most=2048)

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if model.regimes > 2:
            return f"it covers one or two regimes, not {model.regimes}"
        if model.factors:
            return f"it needs the {model.factors[0]} to depend on the regime alone"
        if not isinstance(model.jumps, MertonJumps | None):
            return "it needs jumps that are normal in the log price"
        if model.switch_jumps is not None:
            return "with switch jumps the price depends on more than the time in each regime"
        return super().unsupported_reason(model, contract)

    def _coarser(self) -> Self:
        return self._with(nodes=3 * self.nodes // 4)

    def time_values(self, model: Model, maturity: Array, raw: Forwards, k: Array) -> Estimate:
        times, rules = _occupation(model, maturity, self.nodes)

        def accrued(rate: Array) -> Array:
            return (rate * times).sum(axis=-1)

        jumps = model.jumps if isinstance(model.jumps, MertonJumps) else MertonJumps(0.0, 0.0, 0.0)
        rate, intensity = jnp.asarray(model.rate), jnp.asarray(jumps.intensity)
        growth = rate - model.dividend - intensity * jumps.mean_growth()
        sizes = jnp.stack(jnp.broadcast_arrays(jumps.mean, jumps.std**2)).reshape(2, -1)
        arrivals = intensity * times if sizes.shape[1] == 2 else accrued(intensity)[:, None]
        mixture = _Mixture(
            weights=rules * jnp.exp(-accrued(rate) - raw.bond),
            log_forward=accrued(growth) - raw.prepaid + raw.bond,
            variance=accrued(model.diffusion.initial_variance()),
            arrivals=arrivals,
            jump_growth=sizes[0] + sizes[1] / 2,
            jump_variance=sizes[1],
        )
        counts = jnp.ones(1, int) if model.jumps is None else mixture.counts()
        zero = jnp.zeros((2, k.size + 2))
        sums = total(
            partial(_term, plain=model.jumps is None), counts.prod(), zero, mixture, counts, k
        )

        fine, coarse = sums[:, 2:]
        # The bond and the forward must come out as 1. A shortfall is mass that was left out.
        missing = jnp.abs(sums[0, :2] - 1).sum()
        return Estimate(fine, jnp.abs(fine - coarse) + missing)


class _Mixture(NamedTuple):
    """The law of log(S_T / F) at each node in time, before jumps, and the jumps to be added."""

    weights: Array
    """By rule and node, with the discount."""
    log_forward: Array
    variance: Array
    arrivals: Array
    """The expected jumps, by node and by law of the jump size."""
    jump_growth: Array
    jump_variance: Array

    def counts(self) -> Array:
        """How many terms each Poisson sum needs, also with the asset as the numeraire."""
        mean = self.arrivals.max(axis=0) * jnp.exp(jnp.maximum(self.jump_growth, 0))
        needed = jnp.nan_to_num(lax.stop_gradient(mean + 7 * jnp.sqrt(mean) + 7))
        return jnp.minimum(needed, _MOST_TERMS ** (1 / mean.size)).astype(int)


def _term(index: Array, mixture: _Mixture, counts: Array, k: Array, *, plain: bool) -> Array:
    """What one (n, m) adds, by each rule, to the bond, the forward and the options."""
    jumps = jnp.stack([index % counts[0], index // counts[0]])[: counts.size].astype(k.dtype)
    weights = mixture.weights * (index < counts.prod())
    if not plain:
        weights = weights * _poisson(jumps, mixture.arrivals).prod(axis=-1)
    # The cap only touches terms whose weight is zero, and keeps them from being infinite.
    forward = jnp.exp(jnp.clip(mixture.log_forward + jumps @ mixture.jump_growth, -60, 60))[:, None]
    width = jnp.sqrt(mixture.variance + jumps @ mixture.jump_variance + 1e-30)[:, None]
    options = black(width, forward, jnp.exp(k), 1.0, kind=jnp.where(k >= 0, 1.0, -1.0))
    values = jnp.concatenate([jnp.ones_like(forward), forward, options], axis=1)
    return jnp.matmul(weights, values, precision="highest")


def _poisson(count: Array, mean: Array) -> Array:
    """Poisson's probabilities, with their first two derivatives right at a mean of zero."""
    few = jnp.where(count == 0, 1, jnp.where(count == 1, mean, mean**2 / 2)) * jnp.exp(-mean)
    many = jnp.exp(count * jnp.log(jnp.maximum(mean, 1e-15)) - mean - gammaln(count + 1))
    return jnp.where(count <= 2, few, many)


def _occupation(model: Model, maturity: Array, nodes: int) -> tuple[Array, Array]:
    """Times in each regime, by node, and their probabilities by the fine and the coarse rule."""
    if model.regimes == 1:
        return maturity.reshape(1, 1), jnp.ones((2, 1))
    a, b = model.switching_rates[0, 1], model.switching_rates[1, 0]
    fine, coarse = (np.polynomial.legendre.leggauss(n) for n in (nodes, 3 * nodes // 4))
    rules = np.stack([np.append(fine[1], 0 * coarse[1]), np.append(0 * fine[1], coarse[1])])

    # With t = T sin(angle)^2, a calm regime's sqrt(t) is smooth, and the density falls like
    # exp(-(a + b) T sin(angle - peak)^2). A fast chain needs only the window around that peak.
    peak = jnp.arctan2(jnp.sqrt(b), jnp.sqrt(a))
    reach = jnp.arcsin(jnp.minimum(6 / jnp.sqrt((a + b) * maturity), 1))
    low, high = lax.stop_gradient(jnp.clip(jnp.array([peak - reach, peak + reach]), 0, jnp.pi / 2))
    angle = low + (high - low) * (1 + np.append(fine[0], coarse[0])) / 2
    t, s = maturity * jnp.sin(angle) ** 2, maturity * jnp.cos(angle) ** 2
    measure = maturity * jnp.sin(2 * angle) * (high - low) / 2

    first, second = _bessel(a * b * t * s, a * t + b * s)
    p, q = model.probabilities
    density = (p * a + q * b) * first + a * b * (p * t + q * s) * second
    atoms = model.probabilities * jnp.exp(-jnp.array([a, b]) * maturity)
    times = jnp.concatenate([maturity * jnp.eye(2), jnp.stack([t, s], axis=1)])
    return times, jnp.concatenate([jnp.stack([atoms, atoms]), rules * density * measure], axis=1)


def _bessel(x: Array, decay: Array) -> tuple[Array, Array]:
    """I0(2 sqrt x) and I1(2 sqrt x) / sqrt x, times exp(-decay). An absorbing regime has x = 0."""
    small = x < 0.25
    near, root = jnp.where(small, x, 0), jnp.sqrt(jnp.where(small, 1, x))
    scale = jnp.exp(jnp.where(small, 0, 2 * root) - decay)
    first = jnp.where(small, el.polynomial(near, _I0_SERIES), i0e(2 * root))
    second = jnp.where(small, el.polynomial(near, _I1_SERIES), i1e(2 * root) / root)
    return scale * first, scale * second
