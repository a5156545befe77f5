"""Backward induction through the lattice: equation (9) of Costabile et al."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics.stepping import Operator
from rsjax._numerics.tridiagonal import shift
from rsjax.methods.backward.conditions import Conditions, best_of
from rsjax.methods.backward.dynamics import Dynamics, PartialMoments
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.lattice.branches import Branches, branches, half_width
from rsjax.models import Model


def induct(model: Model, conditions: Conditions, start: Array, steps: int) -> Array:
    """One option's value in each regime, or NaN if a probability is not valid.

    A call is carried in shares, and anything that pays cash in cash. So values level off towards
    both ends, and past the last node they are taken as constant.
    """
    law, half = Dynamics.of(model), half_width(model, steps)
    each_step, spacing, growth = branches(model, conditions, steps)
    travel = each_step.frame.sum()
    centre = jnp.round(lax.stop_gradient(start + travel) / spacing)
    if conditions.is_bounded:  # The nodes end on the barrier, which is at zero.
        centre = jnp.where(start > 0, jnp.maximum(centre, half), jnp.minimum(centre, 1 - half))
    x = (centre + np.arange(-half, half)) * spacing  # At maturity. Zero is a layer of nodes.
    tilt = (conditions.sign + 1) / 2 * (conditions.cash is None and conditions.rebate is None)
    cash, stock = jnp.exp(-tilt * x), jnp.exp((1 - tilt) * x)
    rise = jnp.exp(tilt * spacing)
    switch, jump = _switch(law, spacing, tilt, len(x)), _jump(law, spacing, tilt, half)
    nodes, interior = conditions.confine(Nodes.of(x - travel, 1), travel, None)

    def exercise(back: Array, escrow: Array | None) -> Array:
        """The payoff when the nodes lie `back` below where they end."""
        assert conditions.strike is not None
        strike = conditions.strike if escrow is None else conditions.strike - escrow
        return conditions.sign * (
            stock * jnp.exp((tilt - 1) * back) - strike * jnp.exp(tilt * back) * cash
        )

    def step(state: tuple[Array, Array], now: Branches) -> tuple[tuple[Array, Array], None]:
        values, back = state
        if conditions.has_events(now.cum):
            escrow = now.cum if conditions.is_american else now.closing
            if conditions.has_barrier:
                after = conditions.on_date(values, x, escrow)
            else:
                after = best_of(values, exercise(back, escrow))
            values = jnp.where(now.event, after, values)
        mixed = values + now.time * switch(values)
        wider = jnp.pad(mixed, ((0, 0), (1, 1)), mode="edge")
        up, down = now.up[:, None], now.down[:, None]
        values = up * rise * wider[:, 2:] + (1 - up - down) * mixed + down / rise * wider[:, :-2]
        if jump is not None:
            values += law.intensity[:, None] * now.time * (jump(mixed) - values)
        values *= (now.discount * jnp.exp(tilt * now.frame))[:, None]
        back += now.frame[0]
        if conditions.is_american:
            values = jnp.maximum(values, exercise(back, now.opening))
        return (conditions.knock(values, interior), back), None

    last = None if each_step.closing is None else each_step.closing[-1]
    payoff = conditions.knock(conditions.terminal(x, last) * cash, interior)
    state = jnp.broadcast_to(payoff, (model.regimes, len(x))), jnp.zeros(())
    values = lax.scan(jax.checkpoint(step), state, each_step, reverse=True)[0][0]
    today = nodes.interpolate(values * jnp.exp(tilt * (x - travel)), start)
    return today * jnp.where(growth == 1, 1, jnp.nan)


def _switch(law: Dynamics, spacing: Array, tilt: Array, size: int) -> Operator:
    """The generator of the regime. A switch jump lands between two nodes, and is shared by them."""
    leaving = law.switching.sum(axis=1)[:, None]
    if law.moves is None:
        columns = range(len(leaving))
        return lambda v: sum(law.switching[:, j, None] * v[j] for j in columns) - leaving * v
    cells = jnp.floor(lax.stop_gradient(law.moves) / spacing)
    upper = jnp.expm1(law.moves - cells * spacing) / jnp.expm1(spacing)
    offsets = jnp.stack([cells, cells + 1])
    weight = law.switching * jnp.stack([1 - upper, upper]) * jnp.exp(tilt * offsets * spacing)
    index = jnp.clip(offsets.astype(int)[..., None] + np.arange(size), 0, size - 1)
    index = index + size * np.arange(len(leaving))[:, None]
    return lambda v: (v.ravel()[index] * weight[..., None]).sum(axis=(0, 2)) - leaving * v


def _jump(law: Dynamics, spacing: Array, tilt: Array, half: int) -> Operator | None:
    """The mean after one jump: the paper's sum over branches, as a convolution by FFT.

    The probability between two nodes is shared by them so as to keep the jump's mean growth,
    where the paper gives it to the nearer. So a law narrower than a cell is not displaced.
    """
    if law.jumps is None:
        return None
    sizes = jnp.arange(-half, half + 1) * spacing
    mass, _, growth, whole = PartialMoments.of(law.jumps, sizes)
    chance = jnp.pad(jnp.diff(mass), ((0, 0), (0, 1)))
    grown = jnp.pad(jnp.diff(growth), ((0, 0), (0, 1)))
    upper = (grown * jnp.exp(-sizes) - chance) / jnp.expm1(spacing)
    weight = (chance - upper + shift(upper, 1)).at[:, 0].add(mass[:, 0])
    beyond = (whole - growth[:, -1]) * jnp.exp(-sizes[-1])
    weight = weight.at[:, -1].add(beyond) * jnp.exp(tilt * sizes)
    kernel = jnp.fft.rfft(weight, 4 * half).conj()

    def mean(values: Array) -> Array:
        wider = jnp.pad(values, ((0, 0), (half, half)), mode="edge")
        return jnp.fft.irfft(jnp.fft.rfft(wider) * kernel)[:, : 2 * half]

    return mean
