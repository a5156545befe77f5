"""Autocallables, by one-step survival below the level that redeems them.

Each date's coupon and redemption are paid with their chances given the date before, so the digital
steps become smooth (Alm, Harrach, Harrach and Keller 2013, "A Monte Carlo pricing algorithm for
autocallables that allows for stable differentiation").
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Autocallable
from rsjax.methods.monte_carlo.block import SEQUENTIAL, Block, Product, wide
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Fixing
from rsjax.methods.monte_carlo.payoffs.vanilla import factor_controls
from rsjax.methods.monte_carlo.smoothing import deviation, log_level, normal_cdf, step
from rsjax.methods.monte_carlo.survival import FAR, between, surviving_step
from rsjax.models import Model
from rsjax.models.schemes import tiny


def autocallable(model: Model, contract: Autocallable) -> Product:
    is_smooth = not contract.memory
    return Product(
        _note,
        SEQUENTIAL,
        is_smooth=is_smooth,
        is_smoothed=contract.memory,
        has_steps=True,
        is_curved_early=True,
        pays_cash=True,
    )


def _edge(contract: Autocallable, level: Array, fixing: Fixing) -> Array:
    """Where log X is at this share of `initial`. A price that is certain to be there is above."""
    edge = log_level(fixing.paths.less_escrow(*wide(level * contract.initial)))
    return edge - jnp.where(fixing.variance > 0, 0, 10 * tiny() ** 0.5)


def _until_redeemed(
    contract: Autocallable, block: Block, pay: Callable[..., Any], start: Any
) -> tuple[Any, Array, Array, Fixing]:
    """`start`, updated on each early date; the chance of reaching the last; log X before it.

    `pay(so_far, fixing, alive, called, mean, held)` is given the chances of reaching the date and
    of being redeemed from there, and the mean of log X and its draw below the level.
    """

    def update(carry: tuple, fixing: Fixing) -> tuple:
        (so_far, alive, held), edge = carry, _edge(contract, contract.autocall, fixing)
        mean, sd = held + fixing.drift - fixing.variance / 2, deviation(fixing.variance)
        chance, held = surviving_step(mean, sd, fixing.normal, None, edge)
        return pay(so_far, fixing, alive, 1 - chance, mean, held), alive * chance, held

    one = _ones(contract, block)
    carry = start, one, jnp.log(block.asset.escrowed) * one
    (so_far, alive, held), last = block.fold(contract, update, carry, early=True)
    return so_far, alive, held, last


def _ones(contract: Autocallable, block: Block) -> Array:
    return jnp.ones(jnp.broadcast_shapes((*contract.shape, 1, 1), block.asset.spot.shape))


def _note(contract: Autocallable, block: Block) -> Sample:
    coupon, missed, initial = wide(contract.coupon, contract.missed, contract.initial)

    def pay(
        so_far: tuple, fixing: Fixing, alive: Array, called: Array, mean: Array, held: Array
    ) -> tuple:
        (value, owed), sd = so_far, deviation(fixing.variance)
        edge = _edge(contract, contract.coupon_barrier, fixing)
        earned = coupon * owed * normal_cdf((mean - edge) / sd)
        if contract.memory:
            room = _edge(contract, contract.autocall, fixing) - edge
            below = step(edge - held, jnp.minimum(sd, room) / 4)
            owed = 1 + owed * jnp.where(room > 0, below, 1)
        return value + alive * el.exp(fixing.paths.discount) * (called + earned), owed

    one = _ones(contract, block)
    (value, owed), alive, held, last = _until_redeemed(
        contract, block, pay, (0 * one, one + missed)
    )
    end, forward, sd = last.paths, held + last.drift, deviation(last.variance)
    earned = between(forward, sd, _edge(contract, contract.coupon_barrier, last), FAR)[0]
    chance, stock = between(forward, sd, -FAR, _edge(contract, contract.knock_in, last))
    final = 1 + (stock - chance * end.less_escrow(initial)) / initial + coupon * owed * earned
    value = value + alive * el.exp(end.discount) * final
    return Sample(value, end.weight, factor_controls(block, end, 1.0))


def _redemption(contract: Autocallable, block: Block) -> Sample:
    """Along a first axis: the chance of redemption on each date, unpadded, and the life."""
    (times,), one = wide(block.generator.times[:-1]), _ones(contract, block)
    numbers = jnp.arange(len(times)).reshape(-1, *[1] * one.ndim)

    def pay(chances: Array, fixing: Fixing, alive: Array, called: Array, *_: Array) -> Array:
        return jnp.where(numbers == fixing.number, alive * called, chances)

    chances, alive, _, last = _until_redeemed(contract, block, pay, 0.0 * numbers * one)
    chances = jnp.where(numbers == len(times) - 1, alive, chances)
    value = jnp.concatenate([chances, (chances * times).sum(axis=0, keepdims=True)])
    return Sample(value, last.paths.weight, factor_controls(block, last.paths, 1.0))


REDEMPTION = Product(_redemption, SEQUENTIAL, is_smooth=True, has_steps=True, pays_cash=True)
