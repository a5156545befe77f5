"""The error of a model on a table of quotes, with its Gauss-Newton derivatives.

Every chain is cut into tiles of one shape, and their number, the accuracy and the loss are all
read while the program runs. So one compiled program serves a family's search, its polish and its
final prices, today and tomorrow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.pytree import Count
from rsjax._numerics.products import matmul
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.simulated import Underlying, blocks_for, simulated_prices
from rsjax.execution.batching import each, width
from rsjax.implied.black import implied_vol
from rsjax.methods.fourier.lewis import price_table
from rsjax.models import Curves, Model

POINTS = 100.0
"""Volatility points in a volatility of one."""

LOSSES = ("squared", "huber", "cauchy")

TILES_AT_ONCE = 32
"""On an accelerator."""

# The volatility of a price below the pricer's tolerance is noise. Lifting the model's price and the
# market's alike, to at least this many tolerances, keeps the residual smooth and zero at a match.
_FLOOR = 3.0
# The transform narrows as 1 / sqrt(T), so a maturity past this one can do with fewer nodes.
_SHORT = 0.006
# A put struck below the dividends in escrow is worth nothing, as is one struck here.
_LEAST_STRIKE = 1e-14


class TiledQuotes(NamedTuple):
    """Quotes out of the money, in units of their forward, in the shape (tiles, rows, columns)."""

    maturity: Any
    """One for each row."""
    strike: Any
    price: Any
    weight: Any
    """These sum to one. Padding has none."""
    escrow: Any
    """For each row, the share of the forward that is cash dividends still to come."""
    tiles: Any
    """How many are in use."""

    def tile(self, index: Any) -> "TiledQuotes":
        """One of them, in the shape (rows, columns)."""
        return TiledQuotes._make([*(field[index] for field in self[:-1]), 1])


class Objective(NamedTuple):
    """sum(weight * loss(residual)) + penalty * |point - anchor|^2, in squared volatility points."""

    table: TiledQuotes
    loss: Any
    """An index into `LOSSES`."""
    loss_scale: Any
    anchor: Any
    penalty: Any
    tolerance: Any
    most_nodes: Any
    least_share: Any
    """Of the most nodes, for the longest maturities."""
    differentiate: Any
    """False where only the prices are wanted, which take a fraction of the time."""
    room: Count | None = None
    """No fewer than the `most_nodes`, if all nodes of all tiles are to be taken at once."""
    underlying: Underlying | None = None
    """For a family that is priced by Monte Carlo."""


class Evaluation(NamedTuple):
    """The objective at a point, where a step changes it by about 2 g.step + step.N.step."""

    cost: Any
    gradient: Any
    normal: Any
    """J' W J, without the penalty."""
    scatter: Any
    """The sum of the outer products of each quote's share of the gradient."""
    quotes: Any
    """The model's price, its error and its volatility, in the shape (tiles, 3, rows, columns)."""


def blank(family: Family, table: TiledQuotes) -> Evaluation:
    square = jnp.zeros((family.size, family.size))
    tiles, *cells = table.strike.shape
    return Evaluation(jnp.zeros(()), square[0], square, square, jnp.zeros((tiles, 3, *cells)))


def evaluate(family: Family, objective: Objective, point: Array) -> Evaluation:
    """The objective at a point of the family."""

    def of_tile(index: Array) -> Evaluation:
        tile = objective.table.tile(index)
        weight = tile.weight
        residual, jacobian, quotes = _residuals(family, objective, point, tile)
        loss, reweighting = robust_loss(residual**2, objective.loss, objective.loss_scale)
        weighted = jacobian * (weight * reweighting).ravel()
        shares = weighted * residual.ravel()
        normal, scatter = matmul(weighted, jacobian.T), matmul(shares, shares.T)
        return Evaluation((weight * loss).sum(), shares.sum(axis=1), normal, scatter, quotes)

    def add_tile(index: Array, sums: Evaluation) -> Evaluation:
        *own, quotes = of_tile(index)
        return Evaluation._make([*map(jnp.add, sums, own), sums.quotes.at[index].set(quotes)])

    def in_turn() -> Evaluation:
        return lax.fori_loop(0, objective.table.tiles, add_tile, blank(family, objective.table))

    def at_once() -> Evaluation:
        *own, quotes = each(of_tile, jnp.arange(len(objective.table.strike)), TILES_AT_ONCE)
        return Evaluation._make([*(x.sum(axis=0) for x in own), quotes])

    sums = width(in_turn, at_once)()
    moved = point[: family.size] - objective.anchor
    return sums._replace(
        cost=sums.cost + objective.penalty * (moved**2).sum(),
        gradient=sums.gradient + objective.penalty * moved,
    )


def _residuals(
    family: Family, objective: Objective, point: Array, tile: TiledQuotes
) -> tuple[Array, Array, Array]:
    """One tile's volatility errors, their Jacobian as (parameters, quotes), and its prices."""
    maturity, strike, market, escrow = tile.maturity, tile.strike, tile.price, tile.escrow
    most_nodes = nodes_for(maturity, objective.most_nodes, objective.least_share)

    def prices(parameters: Array) -> tuple[Array, Array]:
        model = family.at(point.at[: family.size].set(parameters))
        if objective.underlying is not None:
            blocks = blocks_for(objective.most_nodes)
            return monte_carlo_prices(model, objective.underlying, maturity, strike, escrow, blocks)
        accuracy = objective.tolerance, most_nodes
        return forward_prices(model, maturity, strike, *accuracy, escrow, objective.room)

    price, linear, error = jax.linearize(prices, point[: family.size], has_aux=True)
    derivatives = lax.cond(
        objective.differentiate,
        lambda: jax.vmap(linear)(jnp.eye(family.size)),
        lambda: jnp.zeros((family.size, *price.shape)),
    )
    residual, by_price, vol = vol_errors(price, market, maturity, strike, objective.tolerance)
    jacobian = (derivatives * by_price).reshape(family.size, -1)
    return residual, jacobian, jnp.stack([price, error, vol])


def nodes_for(maturity: Array, most_nodes: Any, least_share: Any) -> Array:
    return (most_nodes * jnp.clip(jnp.sqrt(_SHORT / maturity), least_share, 1)).astype(int)


def vol_errors(
    price: Array, market: Array, maturity: Array, strike: Array, tolerance: Any
) -> tuple[Array, Array, Array]:
    """The errors in points, their derivatives by the model's prices, and its volatilities."""

    def errors(price: Array) -> tuple[Array, Array]:
        both = floored(jnp.stack([price, market]), strike, tolerance)
        vols = black_vols(jnp.concatenate([both, price[None]]), maturity, strike)
        return POINTS * (vols[0] - vols[1]), vols[2]

    return jax.jvp(errors, (price,), (jnp.ones_like(price),), has_aux=True)


def forward_prices(
    model: Model,
    maturity: Array,
    strike: Array,
    tolerance: Any,
    most_nodes: Any,
    escrow: Any,
    room: Count | None = None,
) -> tuple[Array, Array]:
    """Undiscounted prices out of the money on a forward of 1, and their errors."""
    rest, struck = less_escrow(strike, escrow)
    # Curves only rescale the forward and the discount, which the table has divided out.
    price, error = price_table(
        model._with(curves=Curves(1.0, 1.0, 1.0), cash_dividends=None),
        maturity,
        struck,
        out_of_the_money(strike),
        jnp.ones_like(strike),
        digital=False,
        tolerance=tolerance,
        most_nodes=most_nodes,
        room=room,
    )
    return rest * price, error


def monte_carlo_prices(
    model: Model, underlying: Underlying, maturity: Array, strike: Array, escrow: Array, blocks: Any
) -> tuple[Array, Array]:
    rest, struck = less_escrow(strike, escrow)
    price, error = simulated_prices(
        model, underlying, maturity, struck, out_of_the_money(strike), blocks
    )
    return rest * price, error


def less_escrow(strike: Array, escrow: Array) -> tuple[Array, Array]:
    """With a share d in escrow, an option is 1 - d on the rest, struck at (K - d) / (1 - d)."""
    rest = 1 - escrow[:, None]
    return rest, jnp.maximum((strike - escrow[:, None]) / rest, _LEAST_STRIKE)


def floored(price: Array, strike: Array, tolerance: float) -> Array:
    """Prices kept clear of zero and of their upper limit, so that each has a volatility."""
    ceiling = jnp.minimum(strike, 1) * (1 - max(1e-12, 4 * float(jnp.finfo(price.dtype).eps)))
    return jnp.minimum(jnp.sqrt(price**2 + (_FLOOR * tolerance) ** 2), ceiling)


def black_vols(price: Array, maturity: Array, strike: Array) -> Array:
    return implied_vol(price, 1.0, strike, maturity[:, None], kind=out_of_the_money(strike))


def out_of_the_money(strike: Array) -> Array:
    return jnp.where(strike >= 1, 1.0, -1.0)


def robust_loss(square: Array, loss: Any, scale: Any) -> tuple[Array, Array]:
    """The loss of a squared residual, and its derivative, which reweights the least squares."""
    loss_scale = scale**2
    excess = jnp.sqrt(jnp.maximum(square / loss_scale, 1))
    huber = jnp.where(square > loss_scale, loss_scale * (2 * excess - 1), square)
    losses = square, huber, loss_scale * jnp.log1p(square / loss_scale)
    derivatives = jnp.ones_like(square), 1 / excess, 1 / (1 + square / loss_scale)
    return lax.select_n(loss, *losses), lax.select_n(loss, *derivatives)
