"""Options that are Black's formula given the factors (Hull and White 1987; Willard 1997)."""

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Digital, European, ForwardStart
from rsjax.methods.monte_carlo.block import Block, Product, at, wide
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Paths
from rsjax.methods.monte_carlo.smoothing import black, deviation, log_level, normal_cdf
from rsjax.models import Model


def european(model: Model, contract: European) -> Product:
    return Product(_european, is_smooth=True)


def digital(model: Model, contract: Digital) -> Product:
    return Product(_digital, is_smooth=True, has_steps=True, pays_cash=True)


def forward_start(model: Model, contract: ForwardStart) -> Product:
    return Product(_forward_start, is_smooth=True)


def european_value(block: Block, end: Paths, strike: Array, sign: Array) -> Array:
    forward = jnp.log(block.asset.escrowed) + end.forward
    option = black(forward, end.conditional_variance, end.less_escrow(strike), sign)
    return el.exp(end.discount) * option


def factor_controls(block: Block, end: Paths, unit: Array | float) -> tuple[Array, ...]:
    """The forward and, if it is Heston's, the integrated variance."""
    forward = unit * (el.exp(end.martingale) - 1)
    if block.asset.model.diffusion.factor() is None:
        return (forward,)
    return forward, unit * end.variance_control


def _european(contract: European, block: Block) -> Sample:
    end = at(block.paths(), -1)
    value = european_value(block, end, *wide(contract.strike, contract.sign))
    return Sample(value, end.weight, factor_controls(block, end, block.asset.spot))


def _digital(contract: Digital, block: Block) -> Sample:
    end, (strike, sign) = at(block.paths(), -1), wide(contract.strike, contract.sign)
    excess = jnp.log(block.asset.escrowed) - log_level(end.less_escrow(strike)) + end.forward
    sd = deviation(end.conditional_variance)
    chance = normal_cdf(sign * (excess / sd - sd / 2))
    chance = jnp.where(end.conditional_variance == 0, (excess > 0) == (sign > 0), chance)
    return Sample(el.exp(end.discount) * chance, end.weight, factor_controls(block, end, 1.0))


def _forward_start(contract: ForwardStart, block: Block) -> Sample:
    paths, (strike, sign) = block.paths(), wide(contract.strike, contract.sign)
    start, end = at(paths, 0), at(paths, 1)
    struck = block.asset.escrowed * el.exp(start.forward)
    if start.escrow is not None:  # X at the start no longer factors out, so it is drawn.
        sd = deviation(start.conditional_variance)
        drawn = struck * el.exp(sd * (block.normals()[0] + sd / 2))  # by the share measure
        strike = end.less_escrow(strike * (drawn + start.escrow)) / drawn
    variance = end.conditional_variance - start.conditional_variance
    option = black(end.forward - start.forward, variance, strike, sign)
    controls = tuple(block.forward_control(x.martingale) for x in (start, end))
    return Sample(struck * el.exp(end.discount) * option, end.weight, controls)
