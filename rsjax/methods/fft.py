"""The fast Fourier transform of Carr and Madan (1999), as Shirinpour and Mehrdoust use it.

In units of the forward, let c(k) be the call and phi the transform of X = log(S_T / F). The damped
call exp(alpha k) c(k) has the Fourier transform (their equation 8)

    psi(u) = phi(1 + alpha + iu) / ((alpha + iu) (1 + alpha + iu)),

and one FFT of it gives c on a whole grid of log strikes (their equations 17 to 19). The weights
here are the trapezoid rule's, not Simpson's. With a grid of length L, the trapezoid rule's only
fault is to fold in the calls at k + mL; Simpson's rule folds in those from half as far away too.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import Numbers, broadcast_shape, is_traced, number, one_number, show, whole
from rsjax.contracts import Contract, European
from rsjax.execution.compiling import jit
from rsjax.methods.base import Estimate
from rsjax.methods.fourier.plan import log_envelope, with_least_rates
from rsjax.methods.parity import by_parity
from rsjax.methods.vanilla import Vanilla, interpolate
from rsjax.models import Model
from rsjax.transform.characteristic import (
    Forwards,
    choose_steps,
    forwards,
    has_moment,
    raw_forwards,
    raw_transform,
)

# The paper's damping, then less. The last needs no moment at all (Lee 2004).
_DAMPINGS = np.array([1.0, 0.5, 0.25, -0.5])
# Chernoff's bounds are tried at the powers -x and 1 + x.
_LADDER = np.append(0, 2.0 ** np.arange(-3, 15.5, 0.5))
# The grid reaches to where options are worth exp(-_DEPTH), but no further than _FARTHEST.
_DEPTH = 21.0
_FARTHEST = 12.0


class StrikeGrid(NamedTuple):
    """Prices and their errors at every strike of the FFT's grid, which lies along the last axis."""

    strike: Array
    price: Array
    error: Array


class FFT(Vanilla):
    """Carr and Madan's FFT, for `European` options under every model.

    Prices are interpolated from a grid of strikes, which `strike_grid` gives whole. An error above
    1e-6 of the spot counts as a miss.

    Args:
        nodes: the size of the grid.
        damping: alpha, which needs the moment E[S^(1 + alpha)]. By default it is 1 where the tails
            are light, and otherwise less, for each maturity.
        spacing: the grid's step in log strike. By default the grid just spans the law's tails.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0, rs.FFT()):.4f}")
    7.8285
    """

    nodes: int = eqx.field(static=True)
    damping: float | None = eqx.field(static=True)
    spacing: float | None = eqx.field(static=True)
    _tolerance = 1e-6

    def __init__(
        self, nodes: int = 4096, *, damping: float | None = None, spacing: float | None = None
    ) -> None:
        self.nodes = whole("nodes", nodes, at_least=64, at_most=2**22)
        self.damping, self.spacing = _setting("damping", damping), _setting("spacing", spacing)

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if not model.diffusion.is_exact:
            return "it needs a transform in closed form"
        return super().unsupported_reason(model, contract)

    def strike_grid(
        self, model: Model, maturity: Numbers, spot: Numbers, kind: Any = "call"
    ) -> StrikeGrid:
        """The prices at all `nodes` strikes, one of which is the forward, with no interpolation.

        `maturity`, `spot` and `kind` broadcast, and the strikes follow along a last axis.
        """
        if not isinstance(model, Model):
            raise ValueError(f"model must be a Model, got {show(model)}")
        contract = European(1.0, number("maturity", maturity, above=0), kind)
        if reason := self.unsupported_reason(model, contract):
            raise ValueError(f"FFT cannot price this model: {reason}")
        spot = number("spot", spot, above=0)
        broadcast_shape(maturity=contract.maturity, kind=contract.sign, spot=spot)
        self._check_damping(model, contract.maturity)
        return _strike_grid(self, model, contract.maturity, spot, contract.sign)

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        self._check_damping(model, contract.maturity)
        return self, contract

    def _coarser(self) -> Self:
        return self._with(nodes=self.nodes // 2)

    def _check_damping(self, model: Model, maturity: Array) -> None:
        if self.damping is None or is_traced(model, maturity):
            return
        with jax.ensure_compile_time_eval():
            exists = np.all(_has_moment(model, np.asarray(1 + self.damping), maturity))
        if not exists:
            raise ValueError(
                f"damping must leave E[S^(1 + damping)] finite, and under this model "
                f"{self.damping:g} does not: lower it, or leave it out to have it chosen"
            )

    def time_values(self, model: Model, maturity: Array, raw: Forwards, k: Array) -> Estimate:
        grid = self._invert(model, maturity, raw)
        call, rough = interpolate(grid.calls, (k - grid.first) / grid.spacing)
        return grid.time_values(k, call, rough)

    def _invert(self, model: Model, maturity: Array, raw: Forwards) -> "_Grid":
        tails = _Tails.of(model, maturity, raw)
        alpha = tails.damping() if self.damping is None else jnp.asarray(self.damping)
        lowest, highest, length = tails.extent(alpha)
        if self.spacing is not None:
            length = jnp.asarray(self.spacing * self.nodes)
        spacing, step = length / self.nodes, 2 * jnp.pi / length
        first = spacing * jnp.round(self.nodes * lowest / (highest - lowest))

        u = step * jnp.arange(self.nodes)
        z = 1 + alpha + 1j * u
        weights = jnp.full(self.nodes, step / jnp.pi).at[0].divide(2) / (z * (z - 1))
        steps, stepping = _steps(model, maturity, raw, z, weights)
        phi = raw_transform(model, z, maturity, steps)
        terms = weights * jnp.exp(phi.log - raw.log_scale(z) - 1j * u * first) * phi.factor
        k = first + spacing * jnp.arange(self.nodes)
        calls = _undamped(alpha, k) * jnp.fft.fft(terms).real
        # What the sum folds in is mostly intrinsic value, and that is a geometric series.
        calls += jnp.exp(k - (1 + alpha) * length) / -jnp.expm1(-(1 + alpha) * length)
        calls -= 1 / jnp.expm1(alpha * length)

        sizes = jnp.abs(lax.stop_gradient(terms))
        # Beyond the last node, the terms fall at least as fast as their weights, like 1 / u^2.
        cut_off = sizes[-self.nodes // 16 :].max() * self.nodes
        rounding = (64 * jnp.finfo(k.dtype).eps + raw.error) * sizes.sum()
        error = jnp.where(has_moment(model, 1 + alpha, maturity), cut_off + stepping, jnp.inf)
        span = jnp.maximum(lowest, k[0]), jnp.minimum(highest, k[-1])
        return _Grid(first, spacing, calls, alpha, span, tails, error + rounding)


class _Tails(NamedTuple):
    """Bounds on log phi at -x (row 0) and at 1 + x (row 1), for x on the ladder."""

    logs: Array

    @classmethod
    def of(cls, model: Model, maturity: Array, raw: Forwards) -> "_Tails":
        model, maturity, raw = lax.stop_gradient((model, maturity, raw))
        powers = jnp.asarray(np.stack([-_LADDER, 1 + _LADDER]), complex)
        limits = model.diffusion.moment_limits(maturity)
        logs = log_envelope(with_least_rates(model), powers, maturity, raw, limits)
        return cls(logs.at[:, 0].set(0))

    def log_put(self, k: Array) -> Array:
        """Chernoff: a put is worth at most phi(-x) exp((1 + x) k)."""
        return (self.logs[0] + (1 + _LADDER) * k[..., None]).min(axis=-1)

    def log_call(self, k: Array) -> Array:
        """Chernoff: a call is worth at most phi(1 + x) exp(-x k)."""
        return (self.logs[1] - _LADDER * k[..., None]).min(axis=-1)

    def damping(self) -> Array:
        """The first alpha for which the moment at 1 + 4 alpha exists and is not huge."""
        usable = self.logs[1, np.searchsorted(_LADDER, 4 * _DAMPINGS)] < _DEPTH
        return jnp.asarray(_DAMPINGS)[jnp.argmax(usable)]

    def extent(self, alpha: Array) -> tuple[Array, Array, Array]:
        """The log strikes that matter, and a length at which nothing folds in among them."""
        left, right = self.logs + _DEPTH
        lowest = -jnp.minimum((left / (1 + _LADDER)).min(), _FARTHEST)
        highest = jnp.minimum((right[1:] / _LADDER[1:]).min(), _FARTHEST)
        puts = (left + (1 + _LADDER) * highest) / (1 + _LADDER + alpha)
        calls = jnp.where(alpha < _LADDER, (right - _LADDER * lowest) / (_LADDER - alpha), jnp.inf)
        length = jnp.maximum(1.05 * (highest - lowest), jnp.maximum(puts.min(), calls.min()))
        return lowest, highest, jnp.minimum(length, 16 * _FARTHEST)


class _Grid(NamedTuple):
    """Calls at the log strikes first + spacing * j, and what it takes to judge them."""

    first: Array
    spacing: Array
    calls: Array
    alpha: Array
    span: tuple[Array, Array]
    tails: _Tails
    error: Array
    """Of the damped call."""

    def time_values(self, k: Array, call: Array, error: Array | float) -> Estimate:
        """Outside the span the time value is taken as zero, and its bound is the error."""
        length = self.spacing * self.calls.size
        folded = jnp.exp(self.tails.log_call(k + length) + self.alpha * length)
        folded += jnp.exp(self.tails.log_put(k - length) - self.alpha * length)
        error = error + 2 * folded + self.error * _undamped(self.alpha, k)
        bound = jnp.exp(jnp.minimum(self.tails.log_call(k), self.tails.log_put(k)))
        trusted = (k > self.span[0]) & (k < self.span[1]) & (error < bound)
        value = call + jnp.where(k >= 0, 0, jnp.expm1(k))
        return Estimate(jnp.where(trusted, value, 0), jnp.where(trusted, error, bound))


def _undamped(alpha: Array, k: Array) -> Array:
    return jnp.exp(jnp.minimum(-alpha * k, 50))  # An infinity would reach the gradient.


def _steps(
    model: Model, maturity: Array, raw: Forwards, z: Array, weights: Array
) -> tuple[Array, Array]:
    """Steps for the ordered product and the error they leave, from a geometric sample of nodes."""
    edges = np.unique(np.geomspace(1, z.size + 1, 24).round().astype(int)) - 1
    probes = edges[:-1]
    shares = np.diff(edges) * jnp.abs(weights[probes]) * jnp.exp(-raw.log_scale(z[0].real))

    def distance(fine: Array, coarse: Array) -> Array:
        return (jnp.abs(fine - coarse) * lax.stop_gradient(shares)).sum(keepdims=True)

    tolerance = max(1e-9, float(jnp.finfo(z.dtype).eps))
    steps, error = choose_steps(model, z[probes], maturity, tolerance, distance)
    return steps, 2 * error[0]  # So few probes only sketch the sum.


_has_moment = jit(has_moment)


@jit
def _strike_grid(
    method: FFT, model: Model, maturity: Array, spot: Array, sign: Array
) -> StrikeGrid:
    def row(terms: tuple[Array, Forwards]) -> tuple[Array, Estimate]:
        grid = method._invert(model, *terms)
        # The forward's own node must be exactly zero, to fall on the right side of parity.
        k = grid.spacing * (jnp.round(grid.first / grid.spacing) + jnp.arange(method.nodes))
        return k, grid.time_values(k, grid.calls, 0.0)

    times = maturity.ravel()
    raw = raw_forwards(model, times)
    k, values, market = jax.tree.map(
        lambda x: x.reshape(*maturity.shape, -1),
        (*lax.map(row, (times, raw)), forwards(model, times, raw)),
    )
    asset = spot[..., None] * jnp.exp(market.prepaid)
    cash = asset * jnp.exp(k)
    result = by_parity(values, asset, cash, sign[..., None])
    return StrikeGrid(*jnp.broadcast_arrays(cash * jnp.exp(-market.bond), *result))


def _setting(name: str, value: Any) -> float | None:
    return None if value is None else one_number(name, value, above=0, at_most=100)
