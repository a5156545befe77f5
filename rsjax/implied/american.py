"""The volatility that an American option's price implies, under a constant rate and yield.

Without cash dividends, a call is the put with spot and strike, and rate and yield, exchanged
(McDonald and Schroder 1998).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from rsjax._core.checks import Numbers, broadcast_shape, kind_sign, number, number_or_nan, show
from rsjax._numerics import elementary as el
from rsjax.contracts import SAME_DATE
from rsjax.execution.batching import width
from rsjax.execution.compiling import jit
from rsjax.implied.black import black, implied_vol
from rsjax.implied.exercise_premium import Cash, Scheme, put_premium, tree_premium
from rsjax.models import CashDividends

_SCHEME = Scheme(12, 14, 20, 64, 1024, jnp, ndtr, lax.fori_loop)
# The total volatility, vol sqrt(maturity), is sought between these.
_LEAST, _MOST = 1e-5, 20.0
_MOST_ITERATIONS = 60


def american_implied_vol(
    price: Numbers,
    spot: Numbers,
    strike: Numbers,
    maturity: Numbers,
    rate: Numbers = 0.0,
    dividend: Numbers = 0.0,
    kind: Any = "call",
    cash_dividends: CashDividends | None = None,
) -> Array:
    """The Black-Scholes volatility at which an American option is worth `price`.

    All arguments broadcast, and derivatives follow from the implicit function theorem. The result
    is NaN, with a derivative of zero, where no one volatility gives the price: at or below what the
    option is worth with none (such as exercise today), at or above its ceiling, and at expiry.

    `cash_dividends` are escrowed, as in a `Model`: the volatility and the yield `dividend` are
    those of the price less their present value. Where that is nothing, the result is NaN too.

    >>> print(f"{rs.american_implied_vol(6.0904, 100, 100, 1.0, rate=0.05, kind='put'):.4f}")
    0.2000
    """
    if not isinstance(cash_dividends, CashDividends | None):
        raise ValueError(
            f"cash_dividends must be CashDividends or None, got {show(cash_dividends)}"
        )
    terms = {
        "price": number_or_nan("price", price),
        "spot": number("spot", spot, above=0),
        "strike": number("strike", strike, above=0),
        "maturity": number("maturity", maturity, at_least=0),
        "rate": number("rate", rate),
        "dividend": number("dividend", dividend),
        "kind": kind_sign(kind),
    }
    broadcast_shape(**terms)
    return _american_implied_vol(cash_dividends, *terms.values())


class _Option(NamedTuple):
    """With a maturity of 1, in units of a put's strike or a call's spot."""

    start: Array
    """The spot, less the dividends in escrow."""
    strike: Array
    r: Array
    q: Array
    sign: Array
    cash: Cash

    @property
    def european(self) -> tuple[Any, ...]:
        """Black's terms. Dividends that are still in escrow at maturity come off the strike."""
        later = jnp.where(self.cash.times > 1, self.cash.worth, 0).sum(axis=-1) * jnp.exp(self.r)
        forward = self.start * jnp.exp(self.r - self.q)
        return forward, self.strike - later, 1.0, jnp.exp(-self.r), self.sign


@jit
def _american_implied_vol(paid: CashDividends | None, *arguments: Array) -> Array:
    shape = jnp.broadcast_shapes(*map(jnp.shape, arguments))
    # A CPU takes one option at a time, so that none waits for the slowest to settle.
    rows = width((math.prod(shape), 1), (1, math.prod(shape)))
    terms = [jnp.broadcast_to(x, shape).reshape(rows) for x in arguments]
    # Reverse mode would otherwise keep every option's tree.
    return lax.map(jax.checkpoint(lambda row: _solve(paid, *row)), terms).reshape(shape)


def _solve(paid: CashDividends | None, *terms: Array) -> Array:
    price, spot, strike, maturity, rate, dividend, sign = terms
    is_running, unit = maturity > 0, jnp.where(sign > 0, spot, strike)
    maturity = jnp.where(is_running, maturity, 1)
    cash = Cash(*jnp.zeros((2, len(unit), 0)))
    if paid is not None:
        worth = paid.amounts * jnp.exp(-rate[:, None] * paid.times) / unit[:, None]
        is_due = paid.times <= maturity[:, None] + SAME_DATE
        times = jnp.where(is_due, jnp.minimum(paid.times / maturity[:, None], 1), 2)
        cash = Cash(times, worth * (is_due | (paid.escrow == "all")))
    start, target = spot / unit - cash.worth.sum(axis=-1), price / unit
    option = _Option(start, strike / unit, rate * maturity, dividend * maturity, sign, cash)
    floor = _without_volatility(lax.stop_gradient(option))
    exists = (target > floor * (1 + np.sqrt(el.precision().eps))) & is_running
    exists &= target < jnp.maximum(1, jnp.exp(-jnp.where(sign > 0, option.q, option.r)))
    exists &= (start > 0) & (option.european[1] > 0)
    # The other entries solve a harmless problem: a masked NaN would still reach the gradient.
    stand_ins: Any = 0.1, 0, _Option(1, 1, 0, 0, -1, Cash(2, 0))  # type: ignore[arg-type]
    target, floor, option = jax.tree.map(
        lambda x, stand_in: jnp.where(exists, x.T, stand_in).T, (target, floor, option), stand_ins
    )

    def miss(total: Array) -> Array:
        return black(total, *option.european) + _premium(option, total) - target

    def solve(miss: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        return _newton(miss, start, lax.stop_gradient(target) - floor)

    def tangent_solve(slope: Callable[[Array], Array], y: Array) -> Array:
        vega = slope(jnp.ones_like(y))
        return y / jnp.where(vega > 0, vega, jnp.inf)

    # The European's volatility at the same price is never too low, and is usually close.
    european = implied_vol(*lax.stop_gradient((target, *option.european)))
    guess = jnp.clip(jnp.nan_to_num(european, nan=1.0), 2 * _LEAST, _MOST / 2)
    total, left = lax.custom_root(miss, guess, solve, tangent_solve, has_aux=True)
    found = exists & (left < np.sqrt(el.precision().eps) * 10)
    return jnp.where(found, total / jnp.sqrt(maturity), jnp.nan)


def _newton(miss: Callable[[Array], Array], start: Array, time_value: Array) -> tuple[Array, Array]:
    """The root, and the miss there. Steps are on the log of the time value, within a bracket."""
    State = tuple[Array, Array, Array, Array, Array, Array]

    def step(state: State) -> State:
        total, low, high, _, _, count = state
        gap, vega = jax.jvp(miss, (total,), (jnp.ones_like(total),))
        low, high = jnp.where(gap < 0, total, low), jnp.where(gap > 0, total, high)
        better = total - jnp.log1p(gap / time_value) * (gap + time_value) / vega
        low_enough = jnp.maximum(low, total / 2)
        better = jnp.where((better >= low_enough) & (better <= high), better, (low + high) / 2)
        return better, low, high, jnp.abs(better / total - 1), jnp.abs(gap), count + 1

    def unsettled(state: State) -> Array:
        return (state[3] > np.sqrt(el.precision().eps)).any() & (state[5] < _MOST_ITERATIONS)

    one = jnp.ones_like(start)
    state = lax.while_loop(
        unsettled, step, (start, _LEAST * one, _MOST * one, one, one, jnp.array(0))
    )
    return state[0], state[4]


def _without_volatility(option: _Option) -> Array:
    """What the best time to exercise gives: an end of a span between ex-dates, or a peak in it."""
    start, strike, r, q, sign = (x[:, None] for x in option[:-1])
    ends, worth = option.cash
    ends = jnp.pad(ends, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 2)))
    held = lax.cumsum(jnp.pad(worth, ((0, 0), (0, 1))), axis=1, reverse=True)
    first, last = jnp.minimum(ends[:, :-1], 1), jnp.minimum(ends[:, 1:], 1)
    peak = jnp.nan_to_num(jnp.log(q * start / (r * strike)) / (q - r))
    times = jnp.stack([first, jnp.clip(peak, first, last), last])
    gain = sign * (start * jnp.exp(-q * times) + held - strike * jnp.exp(-r * times))
    return gain.max(axis=(0, 2), initial=0, where=ends[:, :-1] <= 1)


def _premium(option: _Option, vol: Array) -> Array:
    """With r > 0 a put is exercised below one boundary, and with q < r < 0 between two."""
    start, strike, r, q, sign, cash = option
    spot = jnp.where(sign > 0, strike, start)
    r, q = jnp.where(sign > 0, q, r), jnp.where(sign > 0, r, q)
    one_boundary = (r > 0) | ((r == 0) & (q < 0))
    columns = (x[:, None] for x in (spot, jnp.where(one_boundary, r, 0.01), q, vol))
    premium = jnp.where(one_boundary, put_premium(*columns, _SCHEME), 0)  # type: ignore[arg-type, call-arg]
    needs_tree = ((q < r) & (r < 0)) | ((cash.times <= 1) | (cash.worth > 0)).any(axis=-1)

    def by_tree() -> Array:
        columns = (x[:, None] for x in (*option[:4], vol, sign))
        return jnp.where(needs_tree, tree_premium(*columns, cash, _SCHEME), premium)  # type: ignore[arg-type, call-arg]

    return lax.cond(needs_tree.any(), by_tree, lambda: premium)
