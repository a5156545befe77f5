"""The contract's side of the pricing equation."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax.contracts import SAME_DATE, American, Contract, Knock, Option, schedule
from rsjax.methods.backward.kinks import half_cell, positive_part, smooth_step
from rsjax.methods.backward.stencils import Nodes
from rsjax.models import Model
from rsjax.transform.escrow import escrow

# An expired option is valued with this maturity, and the result is thrown away.
_STAND_IN = 1e-6
FAR = 1e20
"""A single barrier is a double one, whose other level is this factor away."""


class Conditions(eqx.Module):
    """The terminal value, the obstacle, the boundaries, and what happens on a date.

    The grids know nothing else of a contract. Amounts are multiples of `unit`. The price is
    exp(x) + `escrow`, the value of the cash dividends to come, and values have x as their last
    axis. A barrier is taken as knock-out: see `Backward.evaluate`.
    """

    unit: Array
    maturity: Array
    sign: Array
    level: Array
    """The barrier nearer the spot, or else the strike. `unit` puts it on the node at x = 0."""
    strike: Array | None
    cash: Array | None
    """What is paid at maturity besides a call or a put."""
    rebate: Array | None
    """What is paid on reaching a barrier."""
    barriers: Array | None
    """The lower and the upper."""
    dates: Array | None
    """When the option may be exercised or knocked, if not always. A repeated date counts once."""
    is_american: bool = eqx.field(static=True)
    is_swept: bool = eqx.field(static=True, default=False)
    """Whether the nodes may move past barriers that are watched continuously."""

    @classmethod
    def of(cls, model: Model, contract: Contract, spot: Array) -> Self:
        """Those of every option, along a first axis."""
        shape = jnp.broadcast_shapes(contract.shape, spot.shape)
        maturity = jnp.where(contract.maturity > 0, contract.maturity, _STAND_IN)
        sign, strike, cash, rebate, barriers, dates = jnp.ones(()), None, None, None, None, None
        if isinstance(contract, Option):
            least = 1e-14 * lax.stop_gradient(spot)
            level = strike = contract.strike + jnp.where(contract.strike > 0, 0, least)
            sign = contract.sign
        else:
            cash = jnp.ones(())
        if isinstance(contract, Knock):
            lower, upper = both_levels(*contract.levels)
            level = jnp.where(spot / lower < upper / spot, lower, upper)
            if contract.has_rebate and contract.is_out:
                rebate = jnp.asarray(contract.rebate)
            elif contract.has_rebate:
                cash = -jnp.asarray(contract.rebate)
        unit, own = level, jnp.ones(())
        if model.cash_dividends is not None:
            unit = lax.stop_gradient(jnp.maximum(level - escrow(model, maturity), level / 100))
            own = level / unit

        def flat(x: Array, *last: int) -> Array:
            return jnp.broadcast_to(x, shape + last).reshape(-1, *last)

        if isinstance(contract, Knock):
            pair = (jnp.where(x == level, own, x / unit) for x in (lower, upper))
            barriers = jnp.stack([flat(x) for x in pair], axis=-1)
        if getattr(contract, "dates", None) is not None:
            times = schedule(contract._with(maturity=maturity))
            dates = flat(times, times.shape[-1])
        amounts = jax.tree.map(lambda x: x / unit, (strike, cash, rebate))
        terms = jax.tree.map(flat, (unit, maturity, sign, own, *amounts))
        return cls(*terms, barriers, dates, isinstance(contract, American))  # type: ignore[call-arg]

    @property
    def has_barrier(self) -> bool:
        return self.barriers is not None

    @property
    def is_bermudan(self) -> bool:
        return self.dates is not None and not self.has_barrier

    @property
    def is_bounded(self) -> bool:
        """Whether a barrier is watched continuously, so that the nodes end at it."""
        return self.has_barrier and self.dates is None

    @property
    def grows(self) -> Array | bool:
        """Whether the value at a very high price is proportional to it, rather than constant."""
        if self.strike is None or self.barriers is None:
            return self.strike is not None
        return self.barriers[1] > FAR / 2

    def magnitude(self, start: Array) -> Array:
        """The size of value to which errors are relative, given today's x."""
        size = self.cash if self.strike is None else self.strike + jnp.exp(start)
        assert size is not None
        return lax.stop_gradient(size)

    def edges(self, escrow: Array | None) -> tuple[Array, Array]:
        """The `barriers` as values of x."""
        assert self.barriers is not None
        return place_of(self.barriers[..., 0], escrow), place_of(self.barriers[..., 1], escrow)

    def has_events(self, escrow: Array | None) -> bool:
        """Whether `on_date` is ever called for: on `dates`, or by an American before a dividend."""
        return self.dates is not None or (self.is_american and escrow is not None)

    def moves_barriers(self, escrow: object) -> bool:
        """Whether barriers that end the nodes move among them, as dividends make them do."""
        return self.is_bounded and (self.is_swept or escrow is not None)

    def exposure(self, x: Array, escrow: Array | None, swept: Array) -> Array:
        """How long ago a barrier uncovered each x, in steps of `swept`. It is 10 at most."""
        lower, upper = self.edges(escrow)
        distance = lax.stop_gradient(jnp.where(swept > 0, upper - x, x - lower))
        return jnp.where(swept == 0, 10, jnp.clip(distance / jnp.abs(swept), 0, 10))

    def acts_on(self, dates: Array) -> Array:
        """Which `dates` call for `on_date`. Today is left to the caller, and expiry is exercise."""
        is_new = jnp.diff(dates, prepend=0) > 0
        return is_new if self.has_barrier else is_new & (dates < self.maturity - SAME_DATE)

    def exercise(self, x: Array, escrow: Array | None) -> Array:
        """What exercise pays, which is negative out of the money."""
        assert self.strike is not None
        return self.sign * (jnp.exp(x) - (self.strike if escrow is None else self.strike - escrow))

    def terminal(self, x: Array, escrow: Array | None) -> Array:
        values = jnp.zeros_like(x)
        if self.strike is not None:
            exercise = self.exercise(x, escrow)
            values = positive_part(exercise, half_cell(exercise))
        return values if self.cash is None else values + self.cash

    def confine(self, nodes: Nodes, offset: Array, escrow: Array | None) -> tuple[Nodes, Array]:
        """The nodes, which stand at x + `offset`, and 1 at those where the equation holds, else 0.

        Where the barriers move among the nodes, these must be made to end on them anew.
        """
        if not self.is_bounded:
            return nodes, jnp.ones(())
        lower, upper = self.edges(escrow)
        if self.moves_barriers(escrow):
            lower, upper = lower + offset, upper + offset
            nodes = nodes.between(lower, upper)
        rounding = 8 * jnp.finfo(nodes.x.dtype).eps * (1 + jnp.abs(nodes.x))
        is_inside = jnp.minimum(nodes.x - lower, upper - nodes.x) > rounding
        return nodes, is_inside.astype(nodes.x.dtype)

    def knock(self, values: Array, surviving: Array) -> Array:
        """`values` on the share of paths that survives, and the rebate on the rest."""
        kept = values * surviving
        return kept if self.rebate is None else kept + self.rebate * (1 - surviving)

    def on_date(self, values: Array, x: Array, escrow: Array | None) -> Array:
        """The values just before a date, from those just after it."""
        if not self.has_barrier:
            return best_of(values, self.exercise(x, escrow))
        (lower, upper), cell = self.edges(escrow), 2 * half_cell(x)
        return self.knock(values, smooth_step(x - lower, cell) - smooth_step(x - upper, cell))


def both_levels(lower: Any, upper: Any) -> tuple[Any, Any]:
    return upper / FAR if lower is None else lower, lower * FAR if upper is None else upper


def place_of(level: Array, escrow: Array | None) -> Array:
    """The x of a price. One that the dividends alone exceed is put out of reach."""
    return jnp.log(level if escrow is None else jnp.maximum(level - escrow, 1e-6 * level))


def best_of(values: Array, exercise: Array) -> Array:
    """The greater of holding and exercising, averaged over the cell in which they cross."""
    gap = values - exercise
    return exercise + positive_part(gap, half_cell(gap) * (exercise > 0))
