"""What `calibrate` minimises, as a pure function of a model, for a loop of the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import show
from rsjax.calibration.fit import as_chain
from rsjax.calibration.search import objective
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import TiledQuotes
from rsjax.calibration.search.problem import require_double_precision, underlying_of
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.simulated import Underlying
from rsjax.calibration.search.surface import select, surface_of
from rsjax.models import Model
from rsjax.transform.characteristic import is_time_ordered

_WIDEST_ROW = 256
# The tolerance and the most nodes, for a transform in closed form and for a time-ordered one.
_CLOSED_FORM, _TIME_ORDERED = (1e-12, 2**14), (1e-9, 2**12)
# The least price that is told from none, and the blocks of paths.
_MONTE_CARLO = 1e-6, 8


def calibration_loss(
    chain: Any,
    *,
    weights: str = "equal",
    loss: str = "squared",
    loss_scale: float = 0.5,
    min_maturity: float | None = None,
    max_maturity: float | None = None,
    min_delta: float | None = None,
    max_delta: float | None = None,
    penalty: float = 0.0,
    start: Model | None = None,
) -> Callable[[Model], Array]:
    """A pure function from a `Model` to what `calibrate` minimises, in squared volatility points.

    By default that is the mean squared error of the volatilities. As in `calibrate`, a model is
    judged on the chain's forwards, discounts and cash dividends, whatever its own are. A price too
    small to tell counts as one of that size, so the gradient is finite from a poor start too. A
    model with no transform is priced by Monte Carlo on fixed random numbers, for reverse mode only.

    Args:
        chain: a `Chain`, or a path or DataFrame for `read_chain`.
        start: the model from which `penalty` measures moves. The other options are `calibrate`'s.

    >>> chain = rs.synthetic_chain()
    >>> fit = rs.calibrate(chain, "black-scholes")
    >>> round(float(rs.calibration_loss(chain)(fit.model)) / fit.rmse_vol**2, 3)
    1.0
    """
    settings = Settings(
        weights=weights,
        loss=loss,
        loss_scale=loss_scale,
        min_maturity=min_maturity,
        max_maturity=max_maturity,
        min_delta=min_delta,
        max_delta=max_delta,
        penalty=penalty,
    )
    if (settings.penalty or start is not None) and not isinstance(start, Model):
        raise ValueError(f"penalty needs a Model as start, to move away from, got {show(start)}")
    require_double_precision()
    chain = as_chain(chain)
    if not len(chosen := select(chain, settings)):
        raise ValueError(f"{chain.source}: the selection leaves none of {len(chain):,} quotes")
    surface, curves = surface_of(chosen, settings.weights)
    underlying = underlying_of(chosen, curves, settings.seed)
    table, _ = surface.tiled(min(int(surface.expiries()[1].max()), _WIDEST_ROW))
    rows = TiledQuotes._make([*map(np.concatenate, table[:-1]), 1])
    kind = np.int32(objective.LOSSES.index(settings.loss))

    def cost(model: Model) -> Array:
        if not isinstance(model, Model):
            raise ValueError(f"the loss takes a Model, such as build(point), got {show(model)}")
        # As probabilities and without curves, all models of a family share one program.
        bare = model._with(curves=None, cash_dividends=None, regime=model.probabilities)
        is_simulated = model.diffusion.why_not_affine() and Family.of(model).is_simulated
        error = _mean_loss(
            bare, rows, kind, settings.loss_scale, underlying if is_simulated else None
        )
        if start is None or not settings.penalty:
            return error
        return error + settings.penalty * _squared_moves(model, start)

    return cost


@jax.jit
def _mean_loss(
    model: Model, rows: TiledQuotes, loss: Any, loss_scale: float, underlying: Underlying | None
) -> Array:
    maturity, strike, market, weight, escrow, _ = rows
    if underlying is None:
        is_closed = model.diffusion.is_exact and not is_time_ordered(model)
        tolerance, most_nodes = _CLOSED_FORM if is_closed else _TIME_ORDERED
        price, _ = objective.forward_prices(model, maturity, strike, tolerance, most_nodes, escrow)
    else:
        tolerance, blocks = _MONTE_CARLO
        price, _ = objective.monte_carlo_prices(model, underlying, maturity, strike, escrow, blocks)
    both = objective.floored(jnp.stack([price, market]), strike, tolerance)
    vols = objective.black_vols(both, maturity, strike)
    square = (objective.POINTS * (vols[0] - vols[1])) ** 2
    return (weight * objective.robust_loss(square, loss, loss_scale)[0]).sum()


def _squared_moves(model: Model, start: Model) -> Array:
    """The squared distance from `start`, in the coordinates of the search."""
    family = Family.of(start)
    if Family.of(model).parameters != family.parameters:
        raise ValueError("with a penalty, the model must have the same parameters as start")
    return ((family.coordinates(model) - family.coordinates(start)) ** 2).sum()
