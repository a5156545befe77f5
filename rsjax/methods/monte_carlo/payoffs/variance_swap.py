"""Variance swaps, on the log returns of the true price: its fall on an ex-date counts too."""

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import VarianceSwap
from rsjax.methods.monte_carlo.block import Block, Product, monitoring_of, wide
from rsjax.methods.monte_carlo.brownian import Bridge, gaussian_step
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Fixing, Paths
from rsjax.methods.monte_carlo.payoffs.vanilla import factor_controls
from rsjax.methods.monte_carlo.steps import Monitor
from rsjax.models import Model


def variance_swap(model: Model, contract: VarianceSwap) -> Product:
    monitoring = monitoring_of(contract, has_extremes=False)
    return Product(_swap, monitoring, is_smooth=True, has_kinks=False, pays_cash=True)


def _swap(contract: VarianceSwap, block: Block) -> Sample:
    end, squares = (_continuous if contract.dates is None else _discrete)(contract, block)
    missing = max(len(contract.shape) + 2 - squares.ndim, 0)
    by_path = jnp.moveaxis(squares[(None,) * missing], (-2, -1), (0, 1))
    paid = jnp.moveaxis(contract.payoff(by_path), (0, 1), (-2, -1))
    return Sample(el.exp(end.discount) * paid, end.weight, factor_controls(block, end, 1.0))


def _continuous(contract: VarianceSwap, block: Block) -> tuple[Paths, Array]:
    """The bridges' variances, and the squares of the jumps from each bridge to the next."""

    def update(so_far: tuple[Array, Array], bridge: Bridge) -> tuple[Array, Array]:
        squares, before = so_far
        return squares + (bridge.start - before) ** 2 + bridge.variance, bridge.end

    end, (squares, _) = block.monitored(Monitor((0.0, 0.0), update))
    return end, squares


def _discrete(contract: VarianceSwap, block: Block) -> tuple[Paths, Array]:
    """The mean square of each Gaussian return, and a draw of what dividends in escrow add to it."""
    asset = block.asset

    def update(so_far: tuple, fixing: Fixing) -> tuple:
        (squares, drawn, first), mean = so_far, fixing.drift - fixing.variance / 2
        squares = squares + mean**2 + fixing.variance
        if fixing.paths.escrow is not None:
            move = fixing.drift + gaussian_step(fixing.variance, fixing.normal)
            true = asset.with_escrow(drawn[0] + move, fixing.paths.escrow)
            squares, mean = (
                squares + (true - drawn[1]) ** 2 - move**2,
                mean + true - drawn[1] - move,
            )
            drawn = drawn[0] + move, true
        return squares, drawn, None if first is None else first + (fixing.number == 0) * mean

    zero = jnp.zeros(asset.spot.shape)
    start = (0.0, ()) if asset.model.cash_dividends is None else (zero, (0.0, zero))
    first = None if contract.last_fixing is None else start[0]
    (squares, _, first), last = block.fold(contract, update, (*start, first))
    if first is not None and contract.last_fixing is not None:
        by_path = contract._with(last_fixing=wide(contract.last_fixing)[0])
        squares = squares + by_path.since_last_fixing(asset.spot, first)
    return last.paths, squares
