"""The variance's side of the grid: its scales, its nodes, and its terms of the equation."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics.products import matmul
from rsjax.methods.backward.conditions import Conditions
from rsjax.models import Model

# Differences reach this many nodes to either side. A2 is a full matrix, so a high order is free.
_REACH = 3


def by_regime(model: Model) -> tuple[Array, ...]:
    """Heston's kappa, theta, xi and rho, each with a value for every regime."""
    heston = model.diffusion.factor()
    assert heston is not None
    parameters = heston.kappa, heston.theta, heston.xi, heston.rho
    return tuple(jnp.broadcast_to(x, (model.regimes,)) for x in parameters)


def mean_and_core(model: Model, maturity: Array) -> tuple[Array, Array]:
    """The first two of the `Scales`."""
    v0 = model.diffusion.initial_variance() + jnp.zeros(model.regimes)
    if not model.diffusion.has_state:
        return v0, jnp.sqrt(v0 * maturity)
    kappa, theta, xi, _ = by_regime(model)
    reversion = kappa * maturity + 1e-4
    mean = theta - (v0 - theta) * jnp.expm1(-reversion) / reversion
    # Far beyond Feller's condition, the variance dies out once it has moved the price so far.
    return mean, jnp.minimum(jnp.sqrt(mean * maturity), (v0 + reversion * theta) / (xi + 1e-12))


class Scales(NamedTuple):
    """The sizes of the diffusion up to maturity, were the chain to stay in each regime.

    They only shape the grid. Their constants were tuned on random models.
    """

    mean_variance: Array
    core: Array
    """The width of the peak of the log price's density."""
    tail: Array
    """The distance over which the heaviest tail falls by a factor of e, if it is exponential."""
    low: Array
    """The variance below which its nodes are even."""
    top: Array
    """A variance that is all but never reached."""
    stiffness: Array
    """How many times the usual steps the splitting needs."""
    ridge: Array
    """The drift that the correlation adds to the log price while the variance is near zero."""

    @classmethod
    def of(cls, model: Model, conditions: Conditions, maturity: Array) -> "Scales":
        """`maturity` is on the model's own clock."""
        (mean, core), zero = mean_and_core(model, maturity), jnp.zeros(())
        if not model.diffusion.has_state:
            return cls(mean, core, zero, zero, zero, zero, zero)
        (kappa, theta, xi, rho), v0 = by_regime(model), model.diffusion.initial_variance()
        reversion = kappa * maturity + 1e-4
        reverted = -jnp.expm1(-reversion)
        memory = maturity * reverted / reversion
        # The variance's own tail is that of a noncentral chi-square.
        level = jnp.maximum(v0, v0 + (theta - v0) * reverted).max() + 1e-8
        spread = (xi**2 * memory / 2 * (6 + jnp.log1p(reversion))).max()
        top = (1.2 * level**0.5 + spread**0.5) ** 2
        # Where a barrier or an exercise boundary meets v = 0, the value is not smooth.
        is_rough = conditions.has_barrier or conditions.is_american
        low = jnp.maximum((0.3 if is_rough else 2) * mean.min(), 1e-3 * top)
        turnover = reversion + xi**2 * maturity / (mean + 1e-4)
        stiffness = jnp.clip((jnp.abs(rho) * jnp.cbrt(turnover)).max() / 2, 1, 6)
        stiffness *= 2 if conditions.is_bounded or conditions.is_american else 1
        # It is -rho kappa theta / xi, and fades out where Feller's condition holds.
        ridge = -rho * xi**3 * kappa * theta / (xi**4 + (16 * kappa * theta) ** 2 + 1e-20)
        return cls(mean, core, (xi * memory).max(), low, top, stiffness, ridge)


class VarianceNodes(NamedTuple):
    """Variances v = c sinh(a y), for even y from 0 to 1 (in 't Hout and Foulon 2010).

    Differences are full matrices. Nodes past `cells` only fill the array.
    """

    v: Array
    first: Array
    second: Array
    """This and `first` are zero on the outer nodes, where the variance only drifts."""
    rising: Array
    falling: Array
    """First differences that lean towards where a positive or a negative drift leads."""
    c: Array
    a: Array
    cells: Array

    @classmethod
    def of(cls, scales: Scales, counts: tuple[int, ...], choice: Array | int) -> "VarianceNodes":
        """With `counts[choice]` cells."""
        size = max(counts) + 1
        tables = jnp.asarray(np.stack([_differences(count, size) for count in counts]))[choice]
        cells, c = jnp.asarray(counts)[choice], scales.low
        a = jnp.arcsinh(scales.top / c)
        angle = a * jnp.minimum(np.arange(size) / cells, 1)
        v, stretch = c * jnp.sinh(angle), (a * c * jnp.cosh(angle))[:, None]
        first, second, rising, falling = tables
        second = (second - (a * jnp.tanh(angle))[:, None] * first) / stretch**2
        return cls(v, first / stretch, second, rising / stretch, falling / stretch, c, a, cells)

    def slope(self, u: Array) -> Array:
        """u_v, along the last axis but one."""
        return jnp.stack([matmul(self.first, row) for row in u])

    def generator(self, kappa: Array, theta: Array, xi: Array) -> Array:
        """For each regime, the matrix of kappa (theta - v) u_v + xi^2 v u_vv / 2."""
        drift = (kappa[:, None] * (theta[:, None] - self.v))[..., None]
        diffusion = (xi[:, None] ** 2 * self.v / 2)[..., None]
        return drift * jnp.where(drift > 0, self.rising, self.falling) + diffusion * self.second

    def place(self, v: Array) -> Array:
        """Where a variance lies, counted in cells."""
        return jnp.arcsinh(v / self.c) / self.a * self.cells

    def weights(self, v: Array) -> Array:
        """Lagrange's weights on the six nodes around a variance."""
        place = self.place(v)
        first = jnp.clip(jnp.floor(lax.stop_gradient(place)) - 2, 0, self.cells - 5)
        basis = np.linalg.inv(np.vander(np.arange(6) - 2.5))
        weights = jnp.polyval(jnp.asarray(basis), place - first - 2.5)
        return (np.arange(len(self.v))[:, None] == first + np.arange(6)) @ weights


@functools.cache
def _differences(cells: int, size: int) -> np.ndarray:
    """Those of `VarianceNodes` by y, filled up with zeros to `size` nodes."""
    first, second, rising, falling = tables = np.zeros((4, size, size))

    def fill(table: np.ndarray, row: int, order: int, below: int, above: int) -> None:
        offsets = np.arange(-min(below, row), min(above, cells - row) + 1)
        weights = np.linalg.inv(np.vander(offsets, increasing=True))[order]
        table[row, row + offsets] = math.factorial(order) * cells**order * weights

    for row in range(cells + 1):
        half = min(_REACH, cells - row)
        if 0 < row < cells:
            for order, table in enumerate((first, second), 1):
                fill(table, row, order, half, half + max(_REACH - row, 0))
        if row < cells:
            fill(rising, row, 1, half - 1, _REACH + (row == 0))
        if row > 0:
            fill(falling, row, 1, min(_REACH, half + 1) + (row == cells), _REACH - 1)
    return tables
