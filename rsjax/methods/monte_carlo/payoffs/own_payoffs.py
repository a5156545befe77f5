"""A user's own function of the spots, of which nothing is known.

So it is never differentiated. The spots are held fixed, and the likelihood of their Gaussian steps
is differentiated instead (Broadie and Glasserman 1996), which is right for a payoff with steps too.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.contracts import CashFlows, PathPayoff
from rsjax.methods.monte_carlo.block import Block, Product, at, wide
from rsjax.methods.monte_carlo.brownian import first_step, increments, mixture_weight, tilted
from rsjax.methods.monte_carlo.dates import date_count
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Paths
from rsjax.methods.monte_carlo.smoothing import deviation
from rsjax.models import Model


def path_payoff(model: Model, contract: PathPayoff) -> Product:
    return Product(_path_payoff, has_steps=True, has_likelihood=not model._reads_spot)


def cash_flows(model: Model, contract: CashFlows) -> Product:
    return Product(_cash_flows, has_steps=True, has_likelihood=not model._reads_spot)


def _held_logs(block: Block, dated: Paths) -> tuple[Array, Array, Array]:
    """The logs of X at the dates, and the score that carries their derivatives.

    Last comes the offset of the logs that the score makes up for, if `block.known` asks for one.
    """
    spot, coin = block.asset.escrowed, block.random.coin()

    def step(carry: tuple[Array, Array], inputs: Any) -> tuple[Any, Array]:
        (level, score), (drift, variance, normal, escrow) = carry, inputs
        mean, sd = level + drift - variance / 2, deviation(variance)
        drawn = lax.stop_gradient(sd * tilted(normal, sd, coin))
        held, gap = lax.stop_gradient(mean) + drawn, drawn - (mean - lax.stop_gradient(mean))
        # It is the true price that is held, so X gives way to any change in the escrow.
        give: Array | float = 0.0
        if escrow is not None:
            give = jnp.log1p((lax.stop_gradient(escrow) - escrow) * el.exp(-held))
        density = -(((gap + give) / sd) ** 2) / 2 - jnp.log(sd) - give
        score = score + jnp.where(variance > 0, density - lax.stop_gradient(density), 0)
        level = jnp.where(variance > 0, held + give, mean)
        return (level, score), level

    zero = jnp.zeros(jnp.broadcast_shapes(spot.shape, dated.forward.shape[1:]))
    normals = block.normals()[: len(dated.forward)]
    moves = increments(dated.forward), increments(dated.conditional_variance)
    inputs = *moves, normals, dated.escrow
    (_, score), logs = lax.scan(step, (jnp.log(spot) + zero, zero), inputs)
    if block.known is None:
        return logs, score, jnp.zeros(())
    (offset,), (sd, normal) = wide(block.known), first_step(dated.conditional_variance, normals)
    shift = jnp.where(dated.conditional_variance[-1] > 0, offset / sd, 0)
    score = score + shift * (tilted(normal, sd, coin) - shift / 2)
    return logs, score, jnp.where(dated.conditional_variance > 0, offset, 0)


def _sample(contract: Any, block: Block, pay: Callable[[Array, Paths], Array]) -> Sample:
    """`pay` gives the discounted value, from the spots at the dates and the paths."""
    paths, spot = block.paths(), block.asset.escrowed
    dated = at(paths, slice(date_count(contract.dates)))
    logs, score, offset = _held_logs(block, dated)
    spots = el.exp(logs - offset) + (0 if dated.escrow is None else dated.escrow)
    returns = lax.stop_gradient(logs - jnp.log(spot))
    weight = paths.weight[-1] * mixture_weight(returns[-1] - lax.stop_gradient(dated.forward[-1]))
    # A pair's weighted growth hardly varies, so its slope is steep, and would magnify the noise of
    # the score. The weighted controls are therefore held still.
    still = lax.stop_gradient(weight) / jnp.where(weight > 0, weight, 1) * el.exp(-score)
    growth = lax.stop_gradient((el.exp(returns - dated.carry) - 1) * spot) * still
    return Sample(pay(spots, paths), weight * el.exp(score), (growth[-1], growth.mean(axis=0)))


def _path_payoff(contract: PathPayoff, block: Block) -> Sample:
    def pay(spots: Array, paths: Paths) -> Array:
        return el.exp(paths.discount[-1]) * _apply(contract.payoff, spots)

    return _sample(contract, block, pay)


def _cash_flows(contract: CashFlows, block: Block) -> Sample:
    def pay(spots: Array, paths: Paths) -> Array:
        each = jax.vmap(lambda path: jnp.asarray(contract.payoff(path), float), 1, 1)
        amounts = each(spots.reshape(len(spots), -1)).reshape(spots.shape)
        return (el.exp(paths.discount[: len(spots)]) * amounts).sum(axis=0)

    return _sample(contract, block, pay)


def _apply(payoff: Callable[[Array], Array], spots: Array) -> Array:
    """The payoff of every path. If it is an array, that broadcasts against the contract's shape."""
    rows, lanes = spots.shape[1:-2], spots.shape[-2:]
    each = jax.vmap(lambda path: jnp.asarray(payoff(path), float), in_axes=1, out_axes=-1)
    paid = each(spots.reshape(len(spots), -1))
    own = paid.shape[:-1]
    try:
        np.broadcast_shapes(own, rows)
    except ValueError:
        raise ValueError(
            f"payoff must give a number, or an array that broadcasts against the maturity and the "
            f"spot, of shape {rows}; got shape {own}"
        ) from None
    index = tuple(np.arange(math.prod(shape)).reshape(shape) for shape in (own, rows))
    return paid.reshape(math.prod(own), math.prod(rows), *lanes)[index]
