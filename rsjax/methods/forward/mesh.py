"""Where the nodes and the time steps of the forward equation go."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics.richardson import COARSEST
from rsjax.methods.backward.dynamics import reach
from rsjax.methods.forward.equation import driftless
from rsjax.models import Model

# Steps are even in the root of time up to this share of the first maturity, and in its log beyond.
_EARLY = 0.25
# A period that ends within this share of the first maturity is too short to be worth resolving.
_INSTANT = 1e-3


def sinh_nodes(scale: Array, low: Array, high: Array, cells: int) -> Array:
    """About `low` to `high`, even within `scale` of zero, which is a node on every level."""
    low, high = jnp.arcsinh(low / scale), jnp.arcsinh(high / scale)
    gap = (high - low) / cells
    below = COARSEST * jnp.round(-low / (gap * COARSEST))
    return scale * jnp.sinh(gap * (jnp.arange(cells + 1) - below))


def place_nodes(model: Model, maturity: Array, spot: Array, cells: int) -> Array:
    """Values of x that resolve the first period and the first maturity, and reach to the last."""
    model, maturity, spot = lax.stop_gradient((model, maturity, spot))
    law, leverage = driftless(model), model.leverage
    assert leverage is not None
    ends = jnp.minimum(leverage.times.at[-1].set(jnp.inf), maturity.max())
    fastest = (jnp.diff(ends, prepend=0.0) * leverage.values.max(axis=1) ** 2).sum()
    far = reach(law, fastest)
    period = leverage._period(_INSTANT * maturity.min())
    speed = jnp.exp(2 * leverage._log(period, jnp.log(spot)).mean())
    first = jnp.minimum(ends[period], maturity.min())
    spread = jnp.sqrt(model.probabilities @ law.variance * speed * first)
    return sinh_nodes(jnp.clip(spread, 1e-5 * far, far / 4), -far, far, cells)


def grading(ratio: float) -> float:
    """How many times the steps of one maturity it takes to reach one `ratio` times as long."""
    return math.asinh(math.sqrt(ratio / _EARLY)) / math.asinh(math.sqrt(1 / _EARLY))


class Intervals(NamedTuple):
    """From today to the last maturity. On the finest level each has `COARSEST` equal steps."""

    begin: Array
    length: Array
    live: Array
    """Those after the last maturity only fill the arrays."""
    ending: Array
    """The interval at whose end each maturity stands."""


def place_intervals(model: Model, maturity: Array, count: int) -> Intervals:
    """`count` graded intervals, cut at each maturity and wherever L(t, S) jumps in time."""
    assert model.leverage is not None
    early, last = lax.stop_gradient((_EARLY * maturity.min(), maturity.max()))
    angles = jnp.arcsinh(jnp.sqrt(last / early)) * np.arange(1, count) / count
    jumps = model.leverage.times[:-1]
    if model.cash_dividends is not None:
        jumps = jnp.append(jumps, model.cash_dividends.times)
    # A period includes its end, so at a tie the maturity comes first.
    stops = jnp.concatenate([maturity, early * jnp.sinh(angles) ** 2, jumps])
    order = jnp.argsort(stops, stable=True)
    edges = jnp.pad(stops[order], (1, 0))
    ending = jnp.argsort(order)[: maturity.size]
    return Intervals(edges[:-1], jnp.diff(edges), jnp.arange(stops.size) <= ending.max(), ending)
