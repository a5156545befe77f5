"""Greeks by differences on common random numbers (Glasserman 2004, section 7.1).

A path's derivative may have no finite variance: by v0 where Heston's variance reaches zero, and by
anything where the payoff has a step. A difference always has one. A derivative by one shift is that
of the polynomial through the prices at some nodes n_j, for a bump h,

    f^(k)(0) = sum_j w_j (f(n_j h) - f(0)),

and half of its gap to the polynomial of the next lower order is counted as bias. Where the bumps
are narrow, that lower order is enough. A mixed derivative is a difference of differences,

    f_xy(0, 0) = sum_ij u_i v_j (f(x_i, y_j) - f(x_i, 0) - f(0, y_j) + f(0, 0)).

The standard error of either comes from the same sum of the jackknife's deviations.
"""

import math
from itertools import zip_longest
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax.methods.monte_carlo.errors import Derivative, Result

_CENTRAL, _ONE_SIDED = (1, -1, 2, -2), (1, 2, 3, 4)
# A formula of the second order has about this many times the bias counted for the higher one.
_COARSE = 4
# An exercise policy's loss changes by its whole size over this share of a shift's scale.
_POLICY_SCALE = 0.2


class Point(NamedTuple):
    """The name of a bumped market."""

    nodes: tuple[tuple[str, int], ...] = ()
    """Each shift that is made, with the index of its node."""
    way: str = "plain"
    """Or "likelihood", where the paths stay put and are weighted for the shift, or "refitted",
    where the exercise policy is fitted anew."""


TODAY = Point()
Weights = dict[Point, Any]


class Axis(NamedTuple):
    """How one shift is bumped."""

    name: str
    bump: Array
    scale: Array | float
    """The shift over which the price changes its nature."""
    is_central: Array | bool
    way: str = "plain"

    def node(self, index: int) -> Array:
        return jnp.where(self.is_central, _CENTRAL[index], _ONE_SIDED[index]) * self.bump

    def weights(self, order: int, central: int = 2, one_sided: int = 2) -> Weights:
        """For the derivative of this order, from so many nodes."""
        pairs = zip_longest(
            [] if self.is_central is False else _lagrange(_CENTRAL[:central], order),
            [] if self.is_central is True else _lagrange(_ONE_SIDED[:one_sided], order),
            fillvalue=0.0,
        )
        size = (1 / self.bump) ** order
        return {
            Point(((self.name, index),), self.way): jnp.where(self.is_central, *pair) * size
            for index, pair in enumerate(pairs)
        }


def _lagrange(nodes: tuple[int, ...], order: int) -> list[float]:
    """The first or second derivative at 0 of each polynomial that is 1 at one node, and 0 at the
    others and at 0."""

    def weight(node: int) -> float:
        others = [x for x in nodes if x != node]
        first = math.prod(x / (x - node) for x in others) / node
        return first if order == 1 else -2 * first * sum(1 / x for x in others)

    return list(map(weight, nodes))


class Difference(NamedTuple):
    """A formula for a derivative."""

    axes: tuple[Axis, ...]
    """One for each order of the derivative."""
    higher: Weights
    lower: Weights
    """For wide bumps, and for narrow ones."""
    biases: list[Weights]
    """The sums that gauge what wide bumps miss."""

    @property
    def points(self) -> list[Point]:
        return [point for weights in (self.higher, *self.biases) for point in weights]

    def estimate(
        self, results: dict[Point, Result], is_narrow: Array | bool, rounding: Array
    ) -> Derivative:
        """From the `results` at its points, whose prices are off by `rounding`."""
        today = results[TODAY]

        def total(weights: Weights, field: str = "price") -> Any:
            at_zero = getattr(today, field)
            return sum(w * (getattr(results[x], field) - at_zero) for x, w in weights.items())

        used = {x: jnp.where(is_narrow, self.lower.get(x, 0), w) for x, w in self.higher.items()}
        value = total(used)
        bumps, scales = (math.prod(getattr(x, y) for x in self.axes) for y in ("bump", "scale"))
        biases = [
            *(jnp.where(is_narrow, 0, total(weights)) for weights in self.biases),
            is_narrow * value * sum((x.bump / x.scale) ** 2 for x in self.axes) / len(self.axes),
            rounding * sum(map(abs, used.values())),
            # The price's own biases are taken to change by their whole size over the scales.
            jnp.hypot(today.missed, today.loss / _POLICY_SCALE) / scales,
        ]
        if any(x.way == "refitted" for x in self.axes):  # Each policy has a loss of its own.
            biases.append(today.loss / bumps)
        return Derivative.of(value, total(used, "deviations"), today.inflation, biases)


def difference(*axes: Axis) -> Difference:
    """The derivative by one shift, by the same twice, or by two."""
    first, last = axes[0], axes[-1]
    return _pure(first, len(axes)) if first.name == last.name else _mixed(first, last)


def _pure(axis: Axis, order: int) -> Difference:
    # Where any price takes a central difference, its four markets serve the one-sided too.
    one_sided = order + 2 if axis.is_central is False else 4
    higher, lower = axis.weights(order, 4, one_sided), axis.weights(order, 2, one_sided - 1)
    gap = {x: (w - lower.get(x, 0)) / 2 for x, w in higher.items()}
    return Difference((axis,) * order, higher, lower, [gap])


def _mixed(x: Axis, y: Axis) -> Difference:
    """Its bias is that of each first derivative, over the scale of the other shift."""
    u, v = x.weights(1), y.weights(1)
    weights = {Point(i.nodes + j.nodes, i.way): u[i] * v[j] for i in u for j in v}
    weights |= scaled(u, -sum(v.values())) | scaled(v, -sum(u.values()))
    biases = [
        scaled(gap, _COARSE / other.scale)
        for axis, other in ((x, y), (y, x))
        for gap in _pure(axis, 1).biases
    ]
    return Difference((x, y), weights, weights, biases)


def refitted(plain: Difference) -> Difference:
    """A second derivative with a policy for each market. Bumps twice as wide cut their noise."""
    wide = difference(*(x._replace(bump=2 * x.bump, way="refitted") for x in plain.axes))
    return Difference(wide.axes, wide.lower, wide.lower, [scaled(x, _COARSE) for x in plain.biases])


def scaled(weights: Weights, factor: Any) -> Weights:
    return {point: factor * weight for point, weight in weights.items()}
