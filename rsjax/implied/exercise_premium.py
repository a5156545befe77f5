"""What the right to exercise early is worth, under a constant volatility, rate and yield.

For a put with a strike and a maturity of 1, with the boundary B(t) at the time t to run (Kim 1990),

    premium = int_0^1 r exp(-r u) N(-d2(x, u)) - q S exp(-q u) N(-d1(x, u)) du,  x = S / B(1 - u).

At the boundary the put is worth its payoff. That makes B the fixed point of

    B(t) = [exp(-r t) N(d2(B(t), t)) + r int_0^t exp(-r u) N(d2(B(t) / B(t - u), u)) du]
         / [exp(-q t) N(d1(B(t), t)) + q int_0^t exp(-q u) N(d1(B(t) / B(t - u), u)) du],

which is iterated at Chebyshev nodes in sqrt(t): system B of Andersen, Lake and Offengenden (2016).
With cash dividends, or a second boundary, a trinomial tree serves instead.

Both run on JAX's arrays, and on NumPy's for the reader of quotes, which must not wait to compile.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The tree reaches this many standard deviations to either side, at least.
_REACH = 6


class Scheme(NamedTuple):
    """The sizes of the calculation, and the arrays that it runs on."""

    nodes: int
    sweeps: int
    inner_points: int
    outer_points: int
    tree_steps: int
    xp: Any
    ndtr: Callable[[Any], Any]
    fori_loop: Callable[..., Any]


class Cash(NamedTuple):
    """Dividends in escrow, with a row for each option. The price is X + their present value."""

    times: Any
    """As shares of the maturity. Those past 1 stay in escrow throughout."""
    worth: Any
    """Today's."""


def put_premium(spot: Any, r: Any, q: Any, vol: Any, scheme: Scheme) -> Any:
    """The arguments are columns, with a single boundary: r > 0, or r = 0 and q < 0."""
    xp = scheme.xp

    def terms(log_ratio: Any, time: np.ndarray, axes: tuple = ()) -> tuple[Any, Any]:
        """exp(-r t) N(d2) and exp(-q t) N(d1)."""
        rate, dividend, sigma = (xp.expand_dims(x, axes) for x in (r, q, vol))
        spread = sigma * np.sqrt(time)
        d2 = (log_ratio + (rate - dividend) * time) / spread - spread / 2
        cash, asset = scheme.ndtr(d2), scheme.ndtr(d2 + spread)
        return xp.exp(-rate * time) * cash, xp.exp(-dividend * time) * asset

    def between(depth: Any, at: np.ndarray) -> Any:
        """The depth at other times. It is its square that is smooth in sqrt(t)."""
        square = depth**2 @ _interpolation(roots, np.sqrt(at))
        return xp.sqrt(xp.maximum(square, 1e-30))

    def sweep(_: Any, depth: Any) -> Any:
        share, weights = _quadrature(scheme.inner_points)
        later = between(depth, np.outer(times, 1 - share)).reshape(-1, times.size, share.size)
        cash, asset = terms(later - depth[..., None], np.outer(times, share), (2,))
        last_cash, last_asset = terms(limit - depth, times)
        cash = last_cash + r * times * (cash @ weights)
        asset = last_asset + q * times * (asset @ weights)
        return xp.maximum(limit - xp.log(xp.maximum(cash, tiny) / xp.maximum(asset, tiny)), 0)

    roots = (1 - np.cos(np.arange(1, scheme.nodes + 1) * np.pi / scheme.nodes)) / 2
    times, tiny = roots**2, float(np.finfo(spot.dtype).tiny) ** 0.25
    # The depth is that of log B below its limit at expiry, log min(1, r / q).
    limit = xp.log(xp.where(q > r, r, 1) / xp.where(q > r, q, 1))
    depth = scheme.fori_loop(0, scheme.sweeps, sweep, vol * roots)
    share, weights = _quadrature(scheme.outer_points)
    cash, asset = terms(xp.log(spot) - limit + between(depth, 1 - share), share)
    flow = r * (xp.exp(-r * share) - cash) - q * spot * (xp.exp(-q * share) - asset)
    return xp.maximum(flow @ weights, 0)


def tree_premium(
    start: Any, strike: Any, r: Any, q: Any, vol: Any, sign: Any, cash: Cash, scheme: Scheme
) -> Any:
    """The American less the European on one tree, so that most of its error cancels.

    The arguments are columns, for a maturity of 1, and `start` is X today. The steps end on every
    ex-date, so that what error is left is of first order in them, and is extrapolated away.
    """
    xp, count = scheme.xp, scheme.tree_steps // 2
    knots = xp.concatenate([0 * r, xp.minimum(cash.times, 1), 1 + 0 * r], axis=1)
    places = xp.round(knots * count) + np.arange(knots.shape[1])
    # The two trees lie along a first axis. The coarser ends with steps that take no time.
    fineness, half = np.array([2, 1])[:, None, None], math.ceil((_REACH + 1) * (count / 1.5) ** 0.5)
    ends = fineness * places
    levels = np.arange(2 * (count + knots.shape[1] - 1) + 1)[:, None, None, None]
    shares = xp.clip((levels - ends[..., :-1]) / xp.diff(ends), 0, 1)
    times = (shares * xp.diff(knots)).sum(axis=-1, keepdims=True)
    spacing = vol * xp.maximum((1.5 / count) ** 0.5, (_REACH + vol) / half) * (2 / fineness) ** 0.5
    # The chance of a move up, and of one down. The nodes move so as to keep X's forward.
    chance = (vol / spacing) ** 2 / 2 * xp.diff(times, axis=0, prepend=0)
    drift = xp.cumsum(xp.log1p(4 * chance * xp.sinh(spacing / 2) ** 2), axis=0)
    nodes = sign * start * xp.exp(xp.minimum(spacing * np.arange(-half, half + 1), 60))
    # All values are discounted to today.
    growth, is_due = xp.exp(-q * times - drift), cash.times <= 1
    cost, cum_cost = (
        sign * (strike * xp.exp(-r * times) - (cash.worth * (x | ~is_due)).sum(-1)[..., None])
        for x in (levels < ends[..., 1:-1], levels <= ends[..., 1:-1])
    )

    def back(step: Any, values: Any) -> Any:
        now = len(levels) - 1 - step
        gain = nodes * growth[now]
        american = xp.maximum(values[0], gain - cost[now])
        if cash.times.size:
            before = american + _averaged_excess(gain - cum_cost[now] - american, xp)
            american = xp.where(cum_cost[now] < cost[now], before, american)
        values = xp.stack([american, values[1]])
        return values + chance[now] * xp.diff(_widened(values, xp), 2)

    paid = _averaged_excess(nodes * growth[-1] - cost[-1], xp)
    american, european = scheme.fori_loop(0, len(levels), back, xp.stack([paid, paid]))
    fine, coarse = (american - european)[..., half]
    return xp.maximum(2 * fine - coarse, 0)


def _widened(values: Any, xp: Any) -> Any:
    return xp.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)


def _averaged_excess(gap: Any, xp: Any) -> Any:
    """max(gap, 0) over each node's cell, so that a kink leaves one error wherever it falls."""
    change = xp.abs(xp.diff(_widened(gap, xp))) + 1e-12
    half = 1 / (1 / change[..., :-1] + 1 / change[..., 1:])
    return xp.maximum(gap, 0) + half / 4 * xp.maximum(1 - xp.abs(gap) / half, 0) ** 2


def _quadrature(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (0, 1) and weights that absorb a square-root singularity at either end."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    angle = (nodes + 1) * np.pi / 4
    return np.sin(angle) ** 2, weights * np.sin(2 * angle) * np.pi / 4


def _interpolation(roots: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The matrix from values at `roots` to the polynomial through them and (0, 0), `at` others."""

    def basis(x: np.ndarray) -> np.ndarray:
        return np.polynomial.chebyshev.chebvander(2 * x.ravel() - 1, len(roots))

    return np.linalg.solve(basis(np.append(0, roots)).T, basis(at).T)[1:]
