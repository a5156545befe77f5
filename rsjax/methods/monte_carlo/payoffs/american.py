"""American and Bermudan options: a fitted policy, followed on fresh paths.

An American is exercised on a grid of dates. A path then overshoots the true boundary, and loses in
the mean a quarter of one interval's interest on the strike less dividends on the stock (Howison
2007, "A matched asymptotic expansions approach to continuity corrections for discretely sampled
options. Part 2: Bermudan options"). Each path that is exercised early is given that back.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced
from rsjax.contracts import American, Option
from rsjax.methods.monte_carlo.block import Block, Product, at, wide
from rsjax.methods.monte_carlo.brownian import first_step, increments
from rsjax.methods.monte_carlo.dates import maturity_of
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.policy import (
    dates_of,
    log_moneyness,
    may_exercise,
    regressors,
    time_value,
)
from rsjax.methods.monte_carlo.timeline import breaks
from rsjax.models import Model

MOST_EXERCISE_DATES = 10_000
_FEWEST_DATES, _MOST_DOUBLINGS = 100, 4
# The most interest, or dividends, that chosen dates leave between them.
_ACCRUAL = 1e-3
# What a fitted policy is taken to lose, as a share of the premium for early exercise. An American
# may lose as much again as _GRID_LOSS / dates of it.
_POLICY_LOSS, _GRID_LOSS = 0.005, 0.3
# With jumps or random factors it also loses this share of the price, or if less of the premium.
_OF_PRICE, _OF_PREMIUM = 0.001, 0.1


def exercised(model: Model, contract: Option) -> Product:
    return Product(_exercised, has_european=True, is_exercised=True)


def exercise_times(model: Model, contract: American, spot: Array, count: int) -> Array:
    """Today, `count` equal steps and the ex-dates.

    As time passes, those before the first maturity or break give way, so all keep their order.
    """
    maturity, elapsed = maturity_of(contract, spot), contract._elapsed
    shares = (jnp.arange(count + 1) / count).reshape(-1, *[1] * maturity.ndim)
    times = shares * maturity
    if elapsed is not None:
        times = shares * jnp.where(maturity == 0, 0, maturity + elapsed)
        fixed = jnp.append(jnp.where(times[-1] > 0, times[-1], jnp.inf), breaks(model) + elapsed)
        times = times - elapsed * jnp.minimum(times / fixed.min(), 1)
    if model.cash_dividends is None:
        return times
    paid = jnp.minimum(model.cash_dividends.times.reshape(-1, *shares.shape[1:]), times[-1])
    return jnp.sort(jnp.concatenate([times, paid]), axis=0)


def exercise_dates(model: Model, contract: American) -> int:
    """How many an American needs. They double, so that few programs are compiled."""
    rates = [model.short_rate.initial_level(), model.dividend]
    if is_traced(rates, model.curves, contract.maturity) or not contract.maturity.size:
        return _FEWEST_DATES
    if (curves := model.curves) is not None:
        logs = np.log(np.asarray(curves.discount)[-1]), np.log(np.asarray(curves.carry)[-1])
        rates = [np.array([logs[0], sum(logs)]) / np.asarray(curves.maturity)[-1]]  # type: ignore[list-item]
    accrual = max(np.abs(np.asarray(x)).max() for x in rates) * np.asarray(contract.maturity).max()
    doublings = math.ceil(math.log2(max(accrual / (_ACCRUAL * _FEWEST_DATES), 1)) - 1e-6)
    return _FEWEST_DATES * 2 ** min(doublings, _MOST_DOUBLINGS)


def likely_loss(model: Model, price: Array, premium: Array, dates: int | None) -> Array:
    """The bias to count, given the `premium` over the European and an American's `dates`."""
    loss = premium * (_POLICY_LOSS + (0 if dates is None else _GRID_LOSS / dates))
    if model.jumps is None and model.switch_jumps is None and not model.factors:
        return loss
    return loss + jnp.minimum(_OF_PRICE * price, _OF_PREMIUM * premium)


def _exercised(contract: Option, block: Block) -> Sample:
    """By the envelope theorem, first derivatives may hold the exercise times still."""
    policy, paths, normals = block.known, block.paths(), block.normals()
    strike, sign, fitted_spot = wide(contract.strike, contract.sign, policy.spot)
    spot, today = block.asset.escrowed, lax.stop_gradient(block.asset.escrowed)
    dates = dates_of(block.asset.model, contract, paths, normals, today)
    moneyness, count = lax.stop_gradient(log_moneyness(spot, strike)), len(normals)
    # Over the interval up to each date, for the correction of an American.
    share = (np.arange(count) < count - 1) * isinstance(contract, American) / 4
    accruals = -increments(paths.carry + paths.discount), -increments(paths.discount)

    def onward(carry: Any, inputs: Any) -> tuple[Any, None]:
        held, at_once, stock, cash, hedge = carry
        index, date, scales, coefficients, is_certain, share, (dividends, interest) = inputs
        seen = lax.stop_gradient(date._replace(price=date.price * (today / fitted_spot)))
        terms, delta = regressors(seen, scales, moneyness, sign)
        price, received = today * date.price, today * date.received(sign)
        early = may_exercise(date, today, strike, sign) & (index > 0)
        # At another rate, exercise may pay at prices where the regression was never fitted.
        early &= may_exercise(date._replace(forgone=scales.forgone), today, strike, sign)
        early &= time_value(coefficients, terms, date.regime) < 0
        stop = held & jnp.where(index == count - 1, ~(sign * (received - strike) <= 0), early)
        share = jnp.where(sign * (price * dividends - strike * interest) > 0, share, 0)
        stock = jnp.where(stop, price * date.discount * (1 + share * dividends), stock)
        owed = strike * (1 + share * interest) - (received - price)
        cash = jnp.where(stop, date.discount * owed, cash)
        held = held & ~stop
        hedge = hedge + jnp.where(held, delta * date.gain, 0)
        return (held, at_once | (stop & is_certain), stock, cash, hedge), None

    zero = jnp.zeros(jnp.broadcast_shapes(moneyness.shape, sign.shape, dates.gain.shape[1:]))
    is_certain = paths.conditional_variance == 0
    inputs = jnp.arange(count), dates, *policy[:2], is_certain, share, accruals
    start = zero == 0, zero != 0, zero, zero, zero
    (_, at_once, stock, cash, hedge), _ = lax.scan(onward, start, inputs)

    value, stock = sign * (stock - cash), lax.stop_gradient(sign * stock)
    noise = first_step(paths.conditional_variance, normals)

    def with_spot(value: Array, stock: Array, is_certain: Array) -> Array:
        along_path = stock * (spot / today - 1)
        return value + jnp.where(is_certain, along_path, _spot_terms(value, stock, spot, *noise))

    strike = at(paths, -1).less_escrow(strike)
    paid = jnp.where(sign * (today * dates.price[-1] - strike) <= 0, 0, sign * dates.discount[-1])
    final = paid * today * dates.price[-1]
    european = with_spot(final - paid * strike, lax.stop_gradient(final), is_certain[-1])
    return Sample(with_spot(value, stock, at_once), paths.weight[-1], (today * hedge, european))


def _spot_terms(value: Array, stock: Array, spot: Array, sd: Array, normal: Array) -> Array:
    """Zero, with the derivatives by x = log(spot) that a path's `value` V should have.

    With its exercise time held, V is linear in the spot: dV/dx is A, its `stock` part. So gamma is
    all in how that time moves, which the likelihood of the first step sees. That step is x + sd Z,
    with the score Z / sd. For any other input p (Glasserman 2004, "Monte Carlo methods in
    financial engineering", section 7.3.3),

        V_x = E[A],    V_xx = E[A Z / sd],    V_xp = E[(dV/dp) Z / sd - A d(log sd)/dp].

    These are the terms of a Taylor series in the changes of x and of p, which are zero.
    """
    dx, d_value, d_log_sd = (x - lax.stop_gradient(x) for x in (jnp.log(spot), value, jnp.log(sd)))
    score = lax.stop_gradient(normal / sd)
    return stock * dx + stock * score * dx**2 / 2 + (d_value * score - stock * d_log_sd) * dx
