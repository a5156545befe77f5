"""The successive approximation of Yao, Zhang and Zhou (2006), for any number of regimes.

Let psi(t, y, i) be a call over the spot, with time t to run, at the log moneyness y in regime i.
Conditioning on the time of the first switch gives their equation 14.6,

    psi = T psi + exp(q_ii t) psi0,
    (T f)(t, y, i) = int_0^t exp((q_ii - r) s) E[exp(U) sum_j q_ij f(t - s, y + U, j)] ds,

where psi0 is the Black-Scholes value and U is regime i's normal log return over the time s. The
operator is a contraction by rho = 1 - exp(-q t), for the highest rate q of leaving a regime
(14.10), so iterating from psi0 converges (14.7). Each iteration allows for one more switch.

Functions are held on a grid in t and y. The Gaussian convolutions are done by FFT, the integral
over s takes f as linear between times, and Richardson's extrapolation removes that rule's error.
"""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import whole
from rsjax.contracts import Contract
from rsjax.implied.black import black
from rsjax.methods.base import Estimate
from rsjax.methods.vanilla import Vanilla, interpolate
from rsjax.models import Model
from rsjax.transform.characteristic import Forwards

Operator = Callable[[Array], Array]

# The widest regime's standard deviations within which options have a time value.
_DEVIATIONS = 5.5
_MOST_ITERATIONS = 1000


class FixedPoint(Vanilla):
    """Successive approximation, for `European` options under `BlackScholes` without jumps.

    The error is the contraction's bound plus an estimate for the grid. An error above 1e-5 of the
    spot counts as a miss. The work grows with the expected number of switches.

    Args:
        iterations: the most to take. They stop by themselves when nothing changes.
        steps: in time, a multiple of 4.
        nodes: in the log price.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0, rs.FixedPoint()):.4f}")
    7.8285
    """

    iterations: int
    steps: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    _tolerance = 1e-5

    def __init__(
        self, iterations: int = _MOST_ITERATIONS, *, steps: int = 64, nodes: int = 1024
    ) -> None:
        self.iterations = whole("iterations", iterations, at_least=1, at_most=10**6)
        self.steps = whole("steps", steps, at_least=4, at_most=1024)
        self.nodes = whole("nodes", nodes, at_least=64, at_most=2**15)
        if self.steps % 4:
            raise ValueError(f"steps must be a multiple of 4, got {self.steps}")

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if model.factors:
            return f"it needs the {model.factors[0]} to depend on the regime alone"
        if model.jumps is not None or model.switch_jumps is not None:
            return "its kernel is Gaussian, so the price may not jump"
        return super().unsupported_reason(model, contract)

    def _coarser(self) -> Self:
        return self._with(steps=max(self.steps // 8 * 4, 4), nodes=self.nodes // 2)

    def time_values(self, model: Model, maturity: Array, raw: Forwards, k: Array) -> Estimate:
        # Arrays have the axes (time, mesh, regime, y). Here y is log(F / K), with today's forward.
        ones, growth = jnp.ones((model.regimes, 1)), (raw.prepaid - raw.bond) / maturity
        variance, rate, dividend = (
            ones * jnp.reshape(x, (-1, 1))  # type: ignore[arg-type]
            for x in (model.diffusion.initial_variance(), model.rate, model.dividend)
        )
        drift = rate - dividend - growth
        leaving = model.switching_rates.sum(axis=1, keepdims=True)

        def black_scholes(time: Array, y: Array) -> Array:
            width = jnp.sqrt(variance * time + 1e-30)
            return black(width, 1.0, jnp.exp(-y - drift * time), 1.0, jnp.exp(-dividend * time))

        # Twice the range that matters, so that the ends, which the FFT joins, are out of reach.
        spread = _DEVIATIONS * jnp.sqrt(variance * maturity)
        reach = lax.stop_gradient(
            (spread + (jnp.abs(drift) + variance / 2) * maturity).max() + 1e-6
        )
        spacing = 4 * reach / self.nodes
        y = spacing * (jnp.arange(self.nodes) - self.nodes // 2)
        times = maturity * _meshes(self.steps)[:, :, None, None]

        # exp((q_ii - r) s) E[exp(U) f(y + U)] multiplies the wave exp(iuy) by exp(s exponent).
        u = jnp.arange(self.nodes // 2 + 1) * (2 * jnp.pi / (4 * reach))
        exponent = 1j * u * (drift + variance / 2) - variance / 2 * u**2 - dividend - leaving
        integrate = _integrator(exponent, jnp.diff(times, axis=0))

        def operator(f: Array) -> Array:
            return integrate(_mix(model.switching_rates, f))

        # Iterate on psi - psi0, from zero. Since psi0 is carried by the same kernel, the source
        # T psi0 + (exp(q_ii t) - 1) psi0 is one integral, which vanishes for equal regimes.
        start = black_scholes(times, y)
        source = integrate(_mix(model.switching_rates, start) - leaving * start)
        correction = _fixed_point(operator, source, self.iterations)

        fine, middle, coarse = jnp.einsum("mry,r->my", correction[-1], model.probabilities)
        position = self.nodes // 2 - k / spacing
        extra, rough = interpolate(fine + (fine - middle) / 3, position)
        lesser = interpolate(middle + (middle - coarse) / 3, position).price
        inside = jnp.abs(k) < reach
        call = model.probabilities @ black_scholes(maturity, -jnp.where(inside, k, 0)) + extra
        value = call * jnp.exp(-raw.prepaid) + jnp.where(k >= 0, 0, jnp.expm1(k))

        # The iterations still to come add at most 1 / (1 - rho) = exp(q t) times the next change.
        # That sharpens to 1 + q t: T^n needs n switches, so its norm is at most the chance that a
        # Poisson count with the mean q t reaches n. A negative dividend raises every norm.
        change = jnp.abs(operator(lax.stop_gradient(correction)) + source - correction).max()
        remaining = 1 + leaving.max() * maturity
        remaining *= jnp.exp(maturity * jnp.maximum(-dividend.min(), 0))
        error = (remaining * change + jnp.abs(extra - lesser) / 2 + rough) * jnp.exp(-raw.prepaid)
        return Estimate(jnp.where(inside, value, 0), jnp.where(inside, error, 0) + 1e-8)


def _meshes(steps: int) -> np.ndarray:
    """Shares of the maturity, by time and by mesh: every one, every second and every fourth.

    They crowd at both ends, where the payoff's kink and the newest kernel are narrow. The coarser
    meshes repeat their times, so that all three have one shape.
    """
    strides = np.array([1, 2, 4])
    return np.sin(np.arange(steps + 1)[:, None] // strides * strides * np.pi / (2 * steps)) ** 2


def _mix(rates: Array, f: Array) -> Array:
    """The sum over j of q_ij f_j."""
    return (rates[:, :, None] * f[:, :, None]).sum(axis=3)


def _integrator(exponent: Array, lengths: Array) -> Operator:
    """The map from f to the integral over s of the kernel at s, convolved with f(t - s)."""
    z = exponent * lengths
    small = jnp.abs(z) < 1e-3
    far = jnp.where(small, 1, z)
    # The weight of the later end, (exp(z) - 1 - z) / z^2, and that of both.
    later = jnp.where(small, 1 / 2 + z / 6 + z * z / 24, (jnp.expm1(far) / far - 1) / far)
    both = 1 + z * later
    carried, early, late = 1 + z * both, lengths * (both - later), lengths * later

    def advance(so_far: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        so_far = step[0] * so_far + step[1]
        return so_far, so_far

    def integrate(f: Array) -> Array:
        waves = jnp.fft.rfft(f)
        pieces = early * waves[:-1] + late * waves[1:]
        sums = lax.scan(advance, jnp.zeros_like(pieces[0]), (carried, pieces))[1]
        return jnp.pad(jnp.fft.irfft(sums, f.shape[-1]), [(1, 0), (0, 0), (0, 0), (0, 0)])

    return integrate


def _fixed_point(operator: Operator, source: Array, most: int) -> Array:
    """The solution of f = operator(f) + source, after at most `most` iterations from zero.

    Derivatives solve an equation of the same form, so no iterate needs to be stored for them.
    """
    tolerance = max(1e-9, 10 * float(jnp.finfo(source.dtype).eps))
    State = tuple[Array, Array, Array]

    def iterate(shortfall: Operator, source: Array) -> Array:
        size = jnp.abs(source).max()

        def step(state: State) -> State:
            f, _, count = state
            change = source - shortfall(f)
            return f + change, jnp.abs(change).max(), count + 1

        def unsettled(state: State) -> Array:
            return (state[1] > tolerance * size) & (state[2] < most)

        return lax.while_loop(unsettled, step, (source, size, jnp.asarray(1)))[0]

    return lax.custom_linear_solve(lambda f: f - operator(f), source, iterate, iterate)
