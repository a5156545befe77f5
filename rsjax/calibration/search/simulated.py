"""The prices of a table by Monte Carlo, for a model that has only an equation.

Every evaluation draws the same random numbers, so the cost is as smooth as the equation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax._numerics.loops import reverse_only
from rsjax.execution.batching import each
from rsjax.methods.monte_carlo.paths import PathGenerator
from rsjax.methods.monte_carlo.randomness import RandomNumbers
from rsjax.methods.monte_carlo.smoothing import black
from rsjax.methods.monte_carlo.timeline import Monitoring, plan_steps
from rsjax.models import CashDividends, Curves, Model

PAIRS = 2048
"""The antithetic pairs of a block."""

_STEPS = 48


class Underlying(NamedTuple):
    """What an equation may read, and a transform does not."""

    spot: Any
    curves: Curves
    cash_dividends: CashDividends | None
    seed: Any


def blocks_for(most_nodes: Any) -> Any:
    """A search takes 8,192 paths, its polish 32,768, and the final prices 131,072."""
    return jnp.clip(most_nodes // 256, 2, 32)


def simulated_prices(
    model: Model, underlying: Underlying, maturity: Array, strike: Array, sign: Array, blocks: Any
) -> tuple[Array, Array]:
    """Undiscounted, on a forward of 1, with their standard errors.

    With a whole number of `blocks` it has reverse derivatives, and with a traced one forward.
    """
    model = model._with(curves=underlying.curves, cash_dividends=underlying.cash_dividends)
    order = jnp.argsort(maturity)
    times, rank = maturity[order], jnp.argsort(order)
    timeline = plan_steps(model, times, jnp.int32(_STEPS), Monitoring(), maturities=times)
    generator = PathGenerator(model, jnp.reshape(underlying.spot, (1, 1)), times, timeline)

    def moments(block: Array) -> Array:
        units = (block * PAIRS + jnp.arange(PAIRS)).astype(jnp.int32)
        paths, _ = generator.generate(RandomNumbers(underlying.seed, units, antithetic=True))
        weight, log, variance = (
            x[rank]
            for x in jnp.broadcast_arrays(
                paths.weight * el.exp(paths.discount), paths.forward, paths.conditional_variance
            )
        )
        weight /= weight.mean(axis=(1, 2), keepdims=True)
        # The sample's own forward takes the market's place, as a control.
        log -= jnp.log((weight * el.exp(log)).mean(axis=(1, 2), keepdims=True))

        @jax.checkpoint
        def of_row(row: tuple[Array, ...]) -> Array:
            weight, log, variance, strike, sign = row
            pairs = (
                weight * black(log, variance, strike[:, None, None], sign[:, None, None])
            ).mean(1)
            return jnp.stack([pairs.mean(axis=1), lax.stop_gradient(pairs.var(axis=1))])

        return each(of_row, (weight, log, variance, strike, sign))

    if isinstance(blocks, int):
        with reverse_only():
            sums = lax.map(jax.checkpoint(moments), jnp.arange(blocks)).sum(axis=0)
    else:
        zero = jnp.zeros((len(strike), 2, strike.shape[1]))
        sums = lax.fori_loop(0, blocks, lambda block, so_far: so_far + moments(block), zero)
    return sums[:, 0] / blocks, lax.stop_gradient(jnp.sqrt(sums[:, 1] / PAIRS) / blocks)
