"""The stops on a path, and the time steps between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced
from rsjax.execution.compiling import jit
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.dates import nearness
from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.models import Model
from rsjax.models.levy import Levy

MOST_STEPS = 100_000
MOST_EVENTS = 100_000
"""The most switches and jumps that a path may expect."""

_MOST_CHOSEN_STEPS = 4096
_LEAST_CHOSEN_STEPS = 32
_LEAST_STEPS_TO_A_MATURITY = 16
# Draws beyond an interval's steps, which events take up, that still get Sobol points.
_SPARE_SLOTS = 4
# The weak order of the factors' schemes. Bridges, local leverage and other diffusions have 1.
_ORDER = 1.5
# A Brownian bridge under a random factor needs this many times the steps for the same bias.
_MONITORED = 3
# Past this many samples, chosen steps shrink so that their bias keeps up with the standard error.
_SAMPLES = 50_000
# The steps to a maturity under local leverage, and for the quadratic variation of a Levy law.
_LOCAL_STEPS, _VARIATION_STEPS = 128, 512
_FEWEST_STICKS = 8


class Monitoring(NamedTuple):
    """How a contract looks at the path."""

    is_monitored: bool = False
    """Whether it does so at all times."""
    needs_steps: bool = False
    """Whether its bridges must be short even where the model is exact in one step."""
    is_sequential: bool = False
    """Whether it takes its dates one by one. Then each maturity has paths of its own."""
    has_extremes: bool = False
    """Whether what it watches at all times is the highest or the lowest price."""

    def breaks_sticks(self, model: Model) -> bool:
        """Whether those extremes are drawn by stick-breaking, since no bridge has their law."""
        return self.has_extremes and isinstance(model.jumps, Levy)


class Timeline(NamedTuple):
    """For each interval between two stops, in order of time. A repeated stop has no steps.

    It is planned once and never differentiated, so that nearby markets share their random numbers.
    """

    steps: Array
    step: Array
    """On the model's own clock."""
    slot: Array
    slots: Array
    """The draws that get Sobol points: the number of the first, and how many."""
    order: Array | None
    """What sorts the contract's times, followed by the `breaks`, into stops."""
    kept: Array | None
    """Which of the `breaks` are stops of their own, if paths stop at them."""
    sticks: Array | None
    """Into how many each step is broken, if it is."""


_highest_rate = jit(events.highest_rate)


def check_events(model: Model, times: Array) -> None:
    """Refuse paths that would take too long. Where values are traced, they give NaN instead."""
    if is_traced(model, times) or not events.has_events(model) or not times.size:
        return
    with jax.core.eval_context():
        rate, horizon = float(_highest_rate(model)), float(np.max(np.asarray(times)))
    if rate * horizon > MOST_EVENTS:
        raise ValueError(
            f"generator and intensity must give a path at most {MOST_EVENTS:,} switches and jumps "
            f"for Monte Carlo, got {rate:g} a year for {horizon:g} years"
        )


def clock(model: Model, time: Array) -> Array:
    """The time that the model has run. Local leverage changes its speed path by path instead."""
    return time if is_local(model) else model._clock(time)


def breaks(model: Model) -> Array:
    """The times at which the price, or its dynamics, change at once."""
    knots = [] if model.leverage is None else [model.leverage.times[:-1]]
    paid = [] if model.cash_dividends is None else [model.cash_dividends.times]
    return jnp.concatenate([jnp.zeros(0), *knots, *paid])


def steps_per_year(model: Model) -> Array:
    """What the most demanding of the model's factors asks for."""
    most = jnp.maximum(model.diffusion.steps_per_year(), model.short_rate.steps_per_year())
    jumps = events.poisson_jumps(model)
    return most if jumps is None else jnp.maximum(most, jumps.arrivals.steps_per_year())


def stops_of(model: Model, times: Array, order: Array | None, kept: Array | None) -> Array:
    """In the planned `order`. A break that is not `kept` joins the last stop."""
    if kept is not None:
        extra = breaks(model).reshape(-1, *[1] * (times.ndim - 1))
        times = jnp.concatenate([times, jnp.where(kept, extra, times.max(axis=0))])
    return times if order is None else jnp.take_along_axis(times, order, axis=0)


def arranged(times: Array, *, is_sequential: bool) -> Array:
    """All times along one axis, unless each of several maturities keeps its own."""
    return times if is_sequential and times.size > len(times) else times.ravel()


def plan_steps(
    model: Model,
    times: Array,
    steps: Array | None,
    monitoring: Monitoring,
    samples: Array | int = 1,
    maturities: Array | None = None,
) -> Timeline:
    """The steps up to the `times`, whose last row is the `maturities`, unless those are given.

    Args:
        steps: how many in all, or None to choose them.
        samples: how many independent samples will be drawn.
    """
    model, times = lax.stop_gradient((model, times))
    own = arranged(times, is_sequential=monitoring.is_sequential)
    order = kept = None
    if (monitoring.is_monitored or is_local(model)) and (extra := breaks(model)).size:
        extra, horizon = extra.reshape(-1, *[1] * (own.ndim - 1)), own.max(axis=0)
        kept = (extra < horizon) & (jnp.abs(extra[:, None] - own).min(axis=1) > nearness(horizon))
    if kept is not None or len(own) > len(times):
        order = jnp.argsort(stops_of(model, own, None, kept), axis=0, stable=True)
    stops = clock(model, stops_of(model, own, order, kept))
    length, horizon = jnp.diff(stops, axis=0, prepend=0), stops[-1]
    moving = ~(length <= nearness(horizon))
    counts = moving.astype(jnp.int32)

    if _takes_steps(model, monitoring):
        total, least = _step_counts(model, monitoring, horizon, steps, samples)
        coming = horizon
        if len(own) > len(times) or maturities is not None:
            # Steps are shorter on the way to a maturity that is near.
            ends = times[-1] if maturities is None else lax.stop_gradient(maturities)
            ends = clock(model, jnp.sort(ends.ravel()))
            coming = ends[jnp.searchsorted(ends[:-1], stops - nearness(horizon))]
        wanted = length / jnp.minimum(horizon / total, coming / least)
        counts = jnp.where(moving, jnp.maximum(jnp.ceil(wanted - 1e-3), 1), 0).astype(jnp.int32)
    sticks = _stick_count(counts.sum(), samples) if monitoring.breaks_sticks(model) else None
    step = length / jnp.maximum(counts, 1)
    return Timeline(counts, step, *_slots(model, counts), order, kept, sticks)


def with_steps(timeline: Timeline, counts: Array, model: Model) -> Timeline:
    """The same stops, with so many steps in each interval."""
    step = timeline.step * timeline.steps / jnp.maximum(counts, 1)
    slot, slots = _slots(model, counts)
    return timeline._replace(steps=counts, step=step, slot=slot, slots=slots)


def weak_order(model: Model, monitoring: Monitoring) -> float | None:
    """The power of the step to which the bias is proportional, or None if no steps are taken."""
    if not _takes_steps(model, monitoring):
        return None
    is_heston = model.diffusion.square_root_factors() is not None
    return _ORDER if is_heston and not (monitoring.is_monitored or is_local(model)) else 1.0


def _slots(model: Model, counts: Array) -> tuple[Array, Array]:
    slots = counts + (counts > 0) * _SPARE_SLOTS * events.has_events(model)
    slots = slots.reshape(len(slots), -1).max(axis=1)
    return jnp.cumsum(slots) - slots, slots


def _stick_count(steps: Array, samples: Array | int) -> Array:
    """Each stick cuts by a third what the extremes miss, until that is a tenth of their error."""
    wanted = jnp.log(100.0 * samples / jnp.maximum(steps, 1)) / (2 * np.log(1.5))
    return jnp.maximum(jnp.ceil(wanted), _FEWEST_STICKS).astype(jnp.int32)


def _takes_steps(model: Model, monitoring: Monitoring) -> bool:
    has_uneven_drift = model.curves is not None or model.cash_dividends is not None
    needs_bridges = monitoring.is_monitored and (monitoring.needs_steps or has_uneven_drift)
    return bool(model.factors) or needs_bridges or _own_steps(model, monitoring) > 0


def _own_steps(model: Model, monitoring: Monitoring) -> int:
    """The steps to a maturity that are needed whatever the factors."""
    if monitoring.is_monitored and not monitoring.has_extremes and isinstance(model.jumps, Levy):
        return _VARIATION_STEPS
    return _LOCAL_STEPS if is_local(model) else 0


def _step_counts(
    model: Model, monitoring: Monitoring, horizon: Array, steps: Array | None, samples: Array | int
) -> tuple[Array, Array]:
    """The steps up to the horizon, and the fewest up to any maturity."""
    if steps is not None:
        return steps, jnp.minimum(steps, _LEAST_STEPS_TO_A_MATURITY)
    finer = jnp.maximum(samples / _SAMPLES, 1) ** (0.5 / _ORDER)
    has_bridges = monitoring.is_monitored and bool(model.factors)
    least = _LEAST_CHOSEN_STEPS * finer * _MONITORED**has_bridges
    total = jnp.clip(steps_per_year(model) * horizon, _LEAST_CHOSEN_STEPS, _MOST_CHOSEN_STEPS)
    total = jnp.ceil(total) * least / _LEAST_CHOSEN_STEPS
    return total, jnp.maximum(least, _own_steps(model, monitoring) * finer)
