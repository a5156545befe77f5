"""Nodes that move with the drift, which then drops out of the equation.

Where drift swamps diffusion, a kink or a front that crossed fixed nodes would leave a wake of
errors. The Peclet number P, which is the drift's travel over the law's width, tells when it does.

A barrier that is always watched stays behind, and so sweeps across the nodes. Beside it the value
changes within variance / drift, which the drift crosses in the share 1 / P^2 of the maturity. So
the nodes rest for a few such times at either end: near maturity, until the front has left the
barrier, and near today, until the layer on the barrier has settled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import is_traced
from rsjax.execution.compiling import jit
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.dynamics import Dynamics, curve_path
from rsjax.methods.grid.variance import mean_and_core
from rsjax.models import Model

# The nodes rest for this many crossings, and below this Peclet number nothing changes.
_CROSSINGS, _LEAST_PECLET = 12, 2.0
_LEAST_REST = 1e-6
# Jumps carry the price to a barrier behind it, unless fewer than this many are expected.
_FEW_JUMPS = 0.01


class Frame(NamedTuple):
    velocity: Array
    share: Array
    """The part of the market curves' growth that the nodes follow."""
    rest: Array | None = None
    """Under a barrier that may sweep, the share of the maturity at either end in which the nodes
    stand still. It is zero where the drift is too weak to matter."""

    def moves_at(self, share: Array) -> Array | bool:
        """Whether the nodes move after this `share` of the maturity."""
        return True if self.rest is None else (share > self.rest) & (share < 1 - self.rest)

    def stops(self, count: int) -> Array:
        """The shares of the maturity at which steps must stop: `count` for each of three spells."""
        assert self.rest is not None
        even = np.arange(1, count + 1) / count
        # A long step smears the layer, which takes as long again to recover.
        nearing = self.rest * (0.5 / (self.rest + 1e-30)) ** (even * count / (count + 1))
        return jnp.concatenate([1 - self.rest * even**1.5, self.rest * even, nearing])


def follow(
    model: Model, law: Dynamics, conditions: Conditions, core: Array, ridge: Array, curves: Array
) -> Frame:
    """The frame that follows the payoff's kink, in the regimes that smooth it least."""
    maturity, today = conditions.maturity, model.probabilities
    visited = today + today @ jnp.minimum(law.switching * maturity, 1)
    weight = visited / (core**2 + 1e-12)
    weight /= weight.sum()
    # The jumps' compensator carries the kink only on paths without jumps.
    jumps = (law.intensity if law.moves is None else law.events) * maturity
    drift = weight @ (law.carry + ridge + (law.drift - law.carry) / (1 + (jumps / 3) ** 2))
    travel = drift * maturity + curves
    peclet = jnp.abs(travel) / (weight @ core + 1e-12)
    if conditions.is_bounded:
        rest = jnp.clip(_CROSSINGS / (peclet**2 + 1e-12), _LEAST_REST, 0.5)
        # The value jumps at a barrier that the drift leads away from. Only still nodes hold that.
        lower, upper = conditions.edges(None)
        behind = jnp.abs(jnp.where(travel > 0, lower, upper))
        share = (peclet > _LEAST_PECLET) & ((weight @ jumps < _FEW_JUMPS) | (behind > 5))
        return Frame(share * drift, share * 1.0, jnp.where(peclet > _LEAST_PECLET, rest, 0))
    # Dates and exercise boundaries are better served by still nodes, unless the drift is strong.
    share = jnp.clip(peclet - 1, 0, 1)
    if not conditions.is_american and conditions.dates is None:
        share = jnp.ones(())
    if conditions.is_american:
        # A kink that drifts into the exercise region stops there, as a thin layer at the strike.
        sign, carried = conditions.sign, weight @ law.carry * maturity + curves
        share = jnp.where((sign * travel < 0) & (sign * carried < 0), 0, share)
    return Frame(share * drift, share)


def may_sweep(model: Model, maturity: Array) -> bool:
    """False if it is known before compiling that still nodes serve, whose program is quicker."""
    if is_traced(model, maturity):
        return True
    with jax.core.eval_context():
        return float(_peclet(model, np.asarray(maturity).max(initial=1e-6))) > _LEAST_PECLET


@jit
def _peclet(model: Model, maturity: Array) -> Array:
    """About the most that `follow` can find."""
    speed = jnp.ones(()) if model.leverage is None else jnp.mean(model.leverage.values**2)
    law = Dynamics.of(model).at_speed(speed)
    path = jnp.abs(curve_path(model, maturity)[-1] + jnp.stack([law.drift, law.carry]) * maturity)
    return path.max() / (mean_and_core(model, maturity * speed)[1].min() + 1e-12)
