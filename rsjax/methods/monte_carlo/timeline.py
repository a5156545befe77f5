"""The stops on a path, the time steps between them, and the bias that the steps leave."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced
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
# The bias of steps dt, in standard deviations of one sample, is about _BIAS (pace dt)^_ORDER, where
# pace is the model's `steps_per_year`.
_BIAS, _ORDER = 1.5e-3, 1.5
# A Brownian bridge under a random factor needs this many times the steps for the same bias.
_MONITORED = 3
# Past this many samples, chosen steps shrink so that their bias keeps up with the standard error.
_SAMPLES = 50_000


class _FirstOrder(NamedTuple):
    """A scheme whose n steps to a maturity leave `bias` / n standard deviations of one sample."""

    steps: int
    bias: float


_LOCAL_LEVERAGE, _LEVY_EXTREMES = _FirstOrder(128, 0.3), _FirstOrder(512, 2.5)


class Monitoring(NamedTuple):
    """How a contract looks at the path."""

    is_monitored: bool = False
    """Whether it does so at all times."""
    needs_steps: bool = False
    """Whether its bridges must be short even where the model is exact in one step."""
    is_sequential: bool = False
    """Whether it takes its dates one by one. Then each maturity has paths of its own."""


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


_highest_rate = jax.jit(events.highest_rate)


def check_events(model: Model, times: Array) -> None:
    """Refuse paths that would take too long. Where values are traced, they give NaN instead."""
    if is_traced(model, times) or not events.has_events(model) or not times.size:
        return
    with jax.ensure_compile_time_eval():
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
    pace = jnp.maximum(model.diffusion.pace(), model.short_rate.pace())
    jumps = events.poisson_jumps(model)
    return pace if jumps is None else jnp.maximum(pace, jumps.arrivals.pace())


def stops_of(model: Model, times: Array, order: Array | None, kept: Array | None) -> Array:
    """In the planned `order`. A break that is not `kept` joins the last stop."""
    if kept is not None:
        extra = breaks(model).reshape(-1, *[1] * (times.ndim - 1))
        times = jnp.concatenate([times, jnp.where(kept, extra, times.max(axis=0))])
    return times if order is None else jnp.take_along_axis(times, order, axis=0)


def arranged(times: Array, *, is_sequential: bool) -> Array:
    """All times along one axis, unless each of several maturities keeps its own."""
    return times if is_sequential and times.size > len(times) else times.ravel()


def plan(
    model: Model,
    times: Array,
    steps: Array | None,
    monitoring: Monitoring,
    samples: Array | int = 1,
) -> Timeline:
    """The steps up to the `times`, whose last row is the maturities.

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
        if len(own) > len(times):  # Steps are shorter on the way to a maturity that is near.
            maturities = clock(model, jnp.sort(times[-1].ravel()))
            coming = maturities[jnp.searchsorted(maturities[:-1], stops - nearness(horizon))]
        wanted = length / jnp.minimum(horizon / total, coming / least)
        counts = jnp.where(moving, jnp.maximum(jnp.ceil(wanted - 1e-3), 1), 0).astype(jnp.int32)
    slots = counts + moving * _SPARE_SLOTS * events.has_events(model)
    slots = slots.reshape(len(slots), -1).max(axis=1)
    step = length / jnp.maximum(counts, 1)
    return Timeline(counts, step, jnp.cumsum(slots) - slots, slots, order, kept)


def _takes_steps(model: Model, monitoring: Monitoring) -> bool:
    has_bent_drift = model.curves is not None or model.cash_dividends is not None
    needs_bridges = monitoring.is_monitored and (monitoring.needs_steps or has_bent_drift)
    return bool(model.factors) or needs_bridges or _first_order(model, monitoring) is not None


def _first_order(model: Model, monitoring: Monitoring) -> _FirstOrder | None:
    if monitoring.is_monitored and isinstance(model.jumps, Levy):
        return _LEVY_EXTREMES
    return _LOCAL_LEVERAGE if is_local(model) else None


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
    scheme = _first_order(model, monitoring)
    return total, least if scheme is None else jnp.maximum(least, scheme.steps * finer)


def step_bias(model: Model, timeline: Timeline, maturity: Array, monitoring: Monitoring) -> Array:
    """By maturity, the likely bias of the steps, in standard deviations of one sample."""
    scheme = _first_order(model, monitoring)
    if not model.factors and scheme is None:
        return jnp.zeros(())
    model = lax.stop_gradient(model)
    end, lengths = clock(model, maturity), timeline.steps * timeline.step
    if lengths.ndim > 1:
        longest = timeline.step.max(axis=0)
    else:
        before = jnp.cumsum(lengths) - lengths < end[..., None] - nearness(end.max())
        longest = jnp.where(before, timeline.step, 0).max(axis=-1)
    bias = _BIAS * (steps_per_year(model) * _MONITORED**monitoring.is_monitored * longest) ** _ORDER
    return bias if scheme is None else bias + scheme.bias * longest / jnp.maximum(end, 1e-9)
