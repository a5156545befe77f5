"""When to exercise, by least squares (Longstaff and Schwartz 2001).

Going back from maturity, the discounted cash flows of the paths that could be exercised are
regressed on functions of their state. A path is exercised where this fitted value of holding on is
below the payoff. The gains of a rough delta hedge have mean zero, and taking them off the cash
flows removes most of the noise. The paths start from scattered spots (Rasmussen 2005), so that the
policy also serves spots near today's.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from rsjax._numerics import elementary as el
from rsjax.contracts import American, Option
from rsjax.execution.batching import each
from rsjax.methods.monte_carlo.block import by_regime
from rsjax.methods.monte_carlo.brownian import gaussian_term, increments
from rsjax.methods.monte_carlo.errors import variance_rates
from rsjax.methods.monte_carlo.paths import PathGenerator, Paths
from rsjax.methods.monte_carlo.randomness import RandomNumbers
from rsjax.methods.monte_carlo.smoothing import deviation, log_level
from rsjax.methods.monte_carlo.timeline import Monitoring, plan_steps
from rsjax.models import Model
from rsjax.transform.escrow import escrowed_spot

# The fewest and the most paths that a policy is fitted on, and between them paths times dates.
_TRAINING, _TRAINING_NUMBERS = (2**11, 2**15), 2**22
# The scatter of their starts, in standard deviations of the log return to maturity.
_SCATTER = 0.2
# A fitted time value is near zero within this share of its mean size.
_NEAR = 0.15


class Scales(NamedTuple):
    """For each date and maturity, what makes the regressors of about unit size."""

    sharpness: Array
    """By regime, on a last axis: the inverse deviation of the log return that is still to come."""
    centres: Array
    spreads: Array
    """Of the price and then the factors, on a last axis."""
    forgone: tuple[Array, Array] | None
    """That of the `Date` in the fitted market, which bounds the prices that the fit has seen."""


class Policy(NamedTuple):
    scales: Scales
    coefficients: Array
    """Of the time value over the strike, by date and option, then by regime and regressor."""
    spot: Array
    """The X to which the prices in `scales` are relative."""


class Date(NamedTuple):
    """Paths with the price drawn, relative to today's X. The first date is today."""

    regime: Array
    returns: Array
    """The log of the true price."""
    price: Array
    """X, the price less any dividends in escrow."""
    factors: list[Array]
    discount: Array
    gain: Array
    """The discounted gain until the next date, of holding X."""
    forgone: tuple[Array, Array] | None
    """The shares of X and of cash that waiting for the next date costs, if they are known."""
    escrow: tuple[Array, Array] | None
    """The dividends that exercise hands over with X: for a put, and for a call."""
    escrow_forgone: tuple[Array, Array] | None

    def received(self, sign: Array) -> Array:
        """What the stock is worth on exercise."""
        return self.price + _by_kind(self.escrow, sign)


def _by_kind(pair: tuple[Array, Array] | None, sign: Array) -> Array | float:
    return 0.0 if pair is None else jnp.where(sign > 0, pair[1], pair[0])


def dates_of(
    model: Model, contract: Option, paths: Paths, normals: Array, unit: Array, start: Any = 0.0
) -> Date:
    """`unit` is today's X, and `start` the log of the paths' first X relative to it."""
    gaussian = gaussian_term(increments(paths.conditional_variance), normals)
    returns, martingale = start + paths.forward + gaussian, paths.martingale + gaussian

    def later(x: Array) -> Array:
        return jnp.concatenate([x[1:], x[-1:]])

    def onward(logs: Array) -> Array:
        return el.exp(later(logs) - logs) - 1

    gain = el.exp(returns + paths.discount) * onward(martingale)
    forgone = -onward(paths.carry + paths.discount), -onward(paths.discount)
    price, escrow, lost = el.exp(returns), None, None
    if paths.escrow is not None and paths.cum_escrow is not None:
        # An American call is exercised just before an ex-date, and a put just after.
        cum = paths.cum_escrow if isinstance(contract, American) else paths.escrow
        escrow, returns = (paths.escrow / unit, cum / unit), jnp.log(price + paths.escrow / unit)
        lost = jax.tree.map(lambda x: x - later(x) * (1 - forgone[1]), escrow)
    known = forgone if paths.carry.shape[-2:] == (1, 1) else None
    factors = [getattr(paths, name) for name in model.factors]
    discount = el.exp(paths.discount)
    return Date(paths.regime, returns, price, factors, discount, gain, known, escrow, lost)


def may_exercise(date: Date, unit: Array, strike: Array | float, sign: Array) -> Array:
    """In the money, and better than exercise at the next date whatever happens."""
    in_the_money = sign * (unit * date.received(sign) - strike) > 0
    if date.forgone is None:
        return in_the_money
    dividends = unit * (date.price * date.forgone[0] + _by_kind(date.escrow_forgone, sign))
    cost = sign * (dividends - strike * date.forgone[1])
    return in_the_money & (cost > 16 * el.precision().eps * strike)


def regressors(
    date: Date, scales: Scales, moneyness: Array, sign: Array
) -> tuple[list[Array], Array]:
    """Functions of the state, and a rough delta. `moneyness` is log(X / strike) today.

    Time value dies away with the depth in the money, measured in deviations of the return to come.
    Powers of the exponential of that depth follow it at every date, and cannot run away.
    """
    depth = sign * (moneyness + date.returns) * by_regime(scales.sharpness, date.regime)
    q = el.exp(-0.8 * jnp.maximum(depth, -20))
    centres, spreads = scales.centres[..., None, None], scales.spreads[..., None, None]
    levels = [date.price, *date.factors]
    price, *factors = (
        (x - centres[..., i, :, :]) * (1 / spreads[..., i, :, :]) for i, x in enumerate(levels)
    )
    near = jnp.minimum(q, 1)
    terms = [jnp.ones(()), price, near, near**2, near**3]
    if (
        date.escrow is not None
    ):  # Before an ex-date, a call may be exercised that is then worthless.
        terms.append(jnp.log(1 + q * q) / 4)
    for factor in factors:
        tame = factor * lax.rsqrt(1 + factor**2 / 9)
        terms += [tame, tame * near, tame * near**2, tame**2 * near, tame**2]
    return terms, sign / (1 + q * q)


def _scales(model: Model, dates: Date) -> Scales:
    squares, lanes = (dates.returns[-1] - dates.returns) ** 2, (-2, -1)
    sharpness = []
    for regime in range(model.regimes):
        inside = jnp.broadcast_to(dates.regime == regime, squares.shape)
        total = (squares * inside).sum(axis=lanes) + squares.mean(axis=lanes)
        sharpness.append(1 / deviation(total / (inside.sum(axis=lanes) + 1)))
    levels = [dates.price, *dates.factors]
    centres = jnp.stack([x.mean(axis=lanes) for x in levels], axis=-1)
    spreads = jnp.stack([x.std(axis=lanes) for x in levels], axis=-1)
    spreads = spreads + 1e-3 * jnp.abs(centres) + 1e-9
    return Scales(jnp.stack(sharpness, axis=-1), centres, spreads, dates.forgone)


def fit_policy(
    model: Model, contract: Option, spot: Array, times: Array, steps: Array | None, seed: Array
) -> Policy:
    """The policy of every option, from one maturity's paths at a time."""
    shape, unit = jnp.broadcast_shapes(contract.shape, spot.shape), escrowed_spot(model, spot)
    rows, spots = times.shape[1:], jnp.ones(())
    if model._reads_spot or model.cash_dividends is not None:  # Each spot has returns of its own.
        rows, spots = jnp.broadcast_shapes(rows, spot.shape), spot
    times, spots = jnp.broadcast_to(times, (len(times), *rows)), jnp.broadcast_to(spots, rows)
    row = np.broadcast_to(np.arange(math.prod(rows)).reshape(rows), shape).ravel()
    by_row = np.argsort(row, kind="stable").reshape(math.prod(rows), -1)
    terms = [
        jnp.broadcast_to(x, shape).ravel()[by_row]
        for x in (log_moneyness(unit, contract.strike), contract.sign)
    ]
    # Paths that no price uses, as their numbers are beyond the most that can be asked for.
    pairs = min(max(_TRAINING_NUMBERS // len(times), _TRAINING[0]), _TRAINING[1]) // 2
    random = RandomNumbers(
        seed, jnp.arange(pairs, dtype=jnp.uint32) + np.uint32(2**31), antithetic=True
    )

    def one_maturity(inputs: Any) -> tuple[Scales, Array]:
        times, spot, terms = inputs
        # Today has no step, which leaves its normals free.
        normals, unit = random.date_normals(len(times)), escrowed_spot(model, spot)
        variance = variance_rates(model, times[-1], spot).total * times[-1]
        start = _SCATTER * jnp.sqrt(variance) * normals[0]
        scattered, timeline = (
            spot + unit * jnp.expm1(start),
            plan_steps(model, times, steps, Monitoring()),
        )
        generator = PathGenerator(model, scattered, times, timeline, weighted=False)
        dates = dates_of(model, contract, generator.generate(random)[0], normals, unit, start)
        scales = _scales(model, dates)
        allowed = (jnp.arange(len(times)) > 0) & (times < times[-1])
        fitted = each(lambda x: _fit(dates, scales, allowed, *x), terms, most=16)
        return scales, fitted

    scales, fitted = lax.map(one_maturity, (times.reshape(len(times), -1).T, spots.ravel(), terms))
    fitted = fitted.reshape(-1, *fitted.shape[2:])[np.argsort(by_row.ravel())]

    def by_date(x: Array, shape: tuple[int, ...]) -> Array:
        return jnp.moveaxis(x, 1, 0).reshape(len(times), *shape, *x.shape[2:])

    return Policy(jax.tree.map(lambda x: by_date(x, rows), scales), by_date(fitted, shape), unit)


def _fit(dates: Date, scales: Scales, allowed: Array, moneyness: Array, sign: Array) -> Array:
    """Backward induction for one option, in units of its strike."""
    ratio, regimes = el.exp(moneyness), jnp.arange(scales.sharpness.shape[-1])[:, None]

    def back(cash: Array, inputs: Any) -> tuple[Array, Array]:
        date, scale, may = inputs
        terms, delta = regressors(date, scale, moneyness, sign)
        cash = cash - delta * ratio * date.gain
        payoff = sign * (ratio * date.received(sign) - 1)
        may = may & may_exercise(date, ratio, 1.0, sign)
        design = jnp.stack([x.ravel() for x in jnp.broadcast_arrays(*terms)])
        inside = (date.regime.ravel() == regimes) & may.ravel()
        coefficients = _regress_near_zero(design, (cash / date.discount - payoff).ravel(), inside)
        stop = may & (time_value(coefficients, terms, date.regime) < 0)
        return jnp.where(stop, payoff * date.discount, cash), coefficients

    cash = dates.discount[-1] * jnp.maximum(sign * (ratio * dates.received(sign)[-1] - 1), 0)
    return lax.scan(back, cash, (dates, scales, allowed), reverse=True)[1]


def log_moneyness(spot: Array, strike: Array) -> Array:
    return jnp.minimum(jnp.log(spot) - log_level(strike), 20)


def _regress_near_zero(design: Array, target: Array, inside: Array) -> Array:
    """Only the fit's sign decides. So it is made again with most weight where that changes, and
    the one under which these paths earn more is kept."""
    rough = _regress(design, target, inside)
    fitted = jnp.matmul(rough, design, precision="highest")
    usual = jnp.mean(jnp.abs(fitted), axis=-1, keepdims=True, where=inside)
    weights = jnp.where(inside & (usual > 0), 1 / (1 + (fitted / (_NEAR * usual)) ** 2), 0)
    change = _regress(design, target - fitted, weights)
    refitted = fitted + jnp.matmul(change, design, precision="highest")
    before, after = (jnp.where(inside & (x >= 0), target, 0).sum(-1) for x in (fitted, refitted))
    return rough + jnp.where((after > before)[:, None], change, 0)


def _regress(design: Array, target: Array, weights: Array) -> Array:
    """Least squares for each row of `weights`. With too few paths it is zero: to hold."""
    size = len(design)
    gram = jnp.einsum("rip,jp->rij", design * weights[:, None], design, precision="highest")
    right = jnp.matmul(weights * target, design.T, precision="highest")
    count = gram[:, :1, 0]
    ridge = max(1e-9, 100 * float(el.precision().eps)) * (gram + 1e-3) * jnp.eye(size)
    solution = cho_solve(cho_factor(gram + ridge), right[..., None])[..., 0]
    return jnp.where((count > 3 * size) & jnp.isfinite(solution), solution, 0)


def time_value(coefficients: Array, terms: list[Array], regime: Array) -> Array:
    parts = (by_regime(coefficients[..., i], regime) * x for i, x in enumerate(terms))
    return sum(parts, jnp.zeros(()))
