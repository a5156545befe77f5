"""Derivatives, interpolation and jump integrals on uneven nodes.

All are exact for 1, x and exp(x). So a forward is priced without error, and the wide cells far
from the strike, where every option is linear in the spot, cost no accuracy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._numerics.elementary import keep
from rsjax._numerics.tridiagonal import Tridiagonal, shift
from rsjax.methods.backward.dynamics import PartialMoments
from rsjax.models.jumps import Jumps


class Points(NamedTuple):
    """Places between the nodes, as weights on four values in a row, along a first axis."""

    places: Array
    weight: Array


class Nodes(NamedTuple):
    """Log prices. Below them a value is taken as constant, and above as proportional to the spot.

    Those past `last` only fill the array, so that all levels share one program.
    """

    x: Array
    first: Array
    last: Array
    grows: Array | bool
    """If not, a value is taken as constant above the nodes too."""
    slope: Tridiagonal
    """V_x."""
    curvature: Tridiagonal
    """V_xx - V_x, which is S^2 gamma."""

    @classmethod
    def of(cls, finest: Array, stride: Array | int, grows: Array | bool = True) -> "Nodes":
        cells, index = len(finest) - 1, jnp.arange(len(finest))
        last = jnp.asarray(cells // stride)
        x = finest[jnp.minimum(index * stride, cells)] + jnp.maximum(index - last, 0) * 1e-3
        return cls._at(x, jnp.zeros_like(last), last, grows)

    @classmethod
    def _at(cls, x: Array, first: Array, last: Array, grows: Array | bool) -> "Nodes":
        index = jnp.arange(len(x))
        inner = (index > first) & (index < last)
        down, up = (jnp.where(inner, gap, 1) for gap in (x - shift(x, 1), shift(x, -1) - x))
        convex_down, convex_up = _convexity(-down), _convexity(up)
        scale = inner / (down * convex_up + up * convex_down)

        def bands(below: Array, above: Array, middle: Array | float) -> Tridiagonal:
            return Tridiagonal(below * scale, middle - (below + above) * scale, above * scale)

        slope = bands(-convex_up, convex_down, (index >= last) & grows)
        curvature = bands(up + convex_up, down - convex_down, 0.0)
        return cls(x, first, last, grows, slope, curvature)

    def generator(self, variance: Array, drift: Array, rate: Array) -> Tridiagonal:
        """variance (V_xx - V_x) / 2 + drift V_x - rate V."""
        below, middle, above = (
            variance / 2 * curvature + drift * slope
            for curvature, slope in zip(self.curvature, self.slope, strict=True)
        )
        return Tridiagonal(below, middle - rate, above)

    def between(self, lower: Array, upper: Array) -> "Nodes":
        """With the nearest node at or beyond each bound moved onto it (Shortley and Weller 1938).

        A node within a tenth of a cell of a bound counts as on it, so that no cell vanishes.
        """
        index, slack = jnp.arange(len(self.x)), 0.1 * jnp.diff(self.x)
        is_below = self.x <= lower + jnp.append(slack, 0)
        is_above = self.x >= upper - jnp.append(0, slack)
        first = jnp.clip(is_below.sum() - 1, 0, self.last - 3)
        last = jnp.clip((~is_above).sum(), first + 3, self.last)
        x = jnp.where(is_below & (index == first), lower, self.x)
        x = jnp.where(is_above & (index == last), upper, x)
        return self._at(x, first, last, self.grows)

    def locate(self, x: Array) -> Points:
        """Fourth-order interpolation: a line in the spot, plus a bulge for the curvature."""
        bottom = self.x[self.first]
        within = jnp.where(x < bottom, bottom, jnp.where(x > self.top, self.top, x))
        found = (self.x <= within[..., None]).sum(axis=-1)
        cell = jnp.clip(found - 1, self.first, self.last - 1)
        left, right = self.x[cell], self.x[cell + 1]
        line = jnp.expm1(within - left) / jnp.expm1(right - left)
        bulge = line * (right - left) - (within - left)
        pair = jnp.clip(cell, self.first + 1, self.last - 2)
        lean = ((within + left + right) / 3 - self.x[pair]) / (self.x[pair + 1] - self.x[pair])
        beyond = jnp.exp(jnp.where((x > self.top) & self.grows, x - self.top, 0))
        places = jnp.stack([pair + step for step in range(-1, 3)])
        weight = (1 - line) * (places == cell) + line * beyond * (places == cell + 1)
        bands, zero = jnp.stack(self.curvature), jnp.zeros((1, *x.shape))
        lower, upper = jnp.append(bands[:, pair], zero, 0), jnp.append(zero, bands[:, pair + 1], 0)
        return Points(places, weight + bulge * ((1 - lean) * lower + lean * upper))

    @property
    def top(self) -> Array:
        return self.x[self.last]

    @property
    def finest_cell(self) -> Array:
        return jnp.diff(self.x).min(where=np.arange(len(self.x) - 1) < self.last, initial=jnp.inf)

    def interpolate(self, values: Array, x: Array, line: tuple[Any, ...] = (...,)) -> Array:
        """The values at the log prices `x`: on every line, or on the `line` given for each."""
        places, weight = self.locate(x)
        return (values[*line, places] * weight).sum(axis=-1 - x.ndim)

    def after_jump(self, jumps: Jumps) -> Array:
        """The matrices of V -> E V(x + J), which integrate the interpolant exactly."""
        index, sizes = np.arange(len(self.x)), self.x - self.x[:, None]
        mass, mean, growth, whole = map(keep, PartialMoments.of(jumps, sizes))
        width = jnp.diff(self.x, append=self.x[-1] + 1)
        chance, moved, grown = (
            (shift(y, -1) - y) * (index < self.last) for y in (mass, mean, growth)
        )
        ratio = jnp.exp(-self.x) * jnp.exp(self.x)[:, None]
        line = keep((grown * ratio - chance) / jnp.expm1(width))
        bulge = keep(line * width - (moved - sizes * chance))
        matrix = chance - line + shift(line, 1)
        matrix += self.curvature.transposed()((bulge + shift(bulge, 1)) / 2)
        top = self.last[None]
        above = (whole[:, None, None] - growth[..., top]) * ratio
        above = jnp.where(self.grows, above, 1 - mass[..., top])
        return matrix + mass[..., :1] * (index == 0) + above * (index == self.last)


def _convexity(step: Array) -> Array:
    """exp(step) - 1 - step."""
    series = step**2 / 2 * (1 + step / 3 * (1 + step / 4 * (1 + step / 5 * (1 + step / 6))))
    return jnp.where(jnp.abs(step) < 1e-2, series, jnp.expm1(step) - step)
