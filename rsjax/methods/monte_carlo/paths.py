"""Paths of the model, a block at a time, by conditional Monte Carlo (Willard 1997).

    log(X_t / X_0) = int (r - q) dt + M_t + G_t,    G_t ~ N(-V_t / 2, V_t) given all else

X is the price less any cash dividends in escrow. The martingale exp(M) holds what is drawn: the
jumps less their compensator, and the part of the diffusion that the variance's own noise explains.
The Gaussian G is the price's own Brownian motion, with the conditional variance V. It stays
undrawn, so that payoffs can integrate it out, which cuts their variance and smooths their kinks.
Only a `Monitor` has it drawn, and then it counts in M.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax._numerics.loops import while_loop
from rsjax.methods.monte_carlo.brownian import mixture_weight
from rsjax.methods.monte_carlo.dates import nearness
from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.methods.monte_carlo.randomness import RandomNumbers
from rsjax.methods.monte_carlo.state import Asset, Interval, State
from rsjax.methods.monte_carlo.steps import Monitor, Stepper, choose
from rsjax.methods.monte_carlo.timeline import Timeline, arranged, clock, stops_of
from rsjax.models import Model
from rsjax.models.levy import Levy
from rsjax.models.schemes import in_regime
from rsjax.transform.characteristic import curve_shift
from rsjax.transform.escrow import escrow


class Paths(NamedTuple):
    """Paths at the times asked for, whose axes come first. Logs are relative to today."""

    regime: Array
    variance: Array
    rate: Array
    intensity: Array
    carry: Array
    """int (r - q) dt, with the shift that the curves add."""
    martingale: Array
    conditional_variance: Array
    integrated_variance: Array
    variance_control: Array
    """The integrated variance less its mean given the regimes."""
    discount: Array
    weight: Array
    """The likelihood ratio of the model's measure to the one that was sampled."""
    escrow: Array | None
    cum_escrow: Array | None
    """The value of the cash dividends to come, without and with one that goes ex at this time."""

    @property
    def forward(self) -> Array:
        """The log of the expected X, given all that has been drawn."""
        return self.carry + self.martingale

    def less_escrow(self, level: Array) -> Array:
        """Where X is when the price is at `level`."""
        return level if self.escrow is None else level - self.escrow


class Fixing(NamedTuple):
    """The paths at one date, and their step from the date before: log X gains drift + G."""

    number: Array
    paths: Paths
    drift: Array
    variance: Array
    normal: Array
    """G's conditional variance, and a normal with which to draw it."""
    integrated_variance: Array


class Stop(NamedTuple):
    interval: Interval
    time: Array
    shifts: tuple[Array, Array]
    """What the curves add to the log discount and to the log price."""

    @classmethod
    def along(cls, model: Model, times: Array, timeline: Timeline) -> "Stop":
        """All of them, along a first axis."""
        own = arranged(times, is_sequential=timeline.steps.ndim > 1)
        stops = stops_of(model, own, timeline.order, timeline.kept)

        def earlier(x: Array, today: Any = 0.0) -> Array:
            return jnp.concatenate([today + jnp.zeros_like(x[:1]), x[:-1]])

        starts, run, period, inside, after = earlier(stops), clock(model, stops), None, None, None
        if model.leverage is not None and is_local(model):
            period = model.leverage._period((starts + stops) / 2)
        if model.cash_dividends is not None:
            after, today = escrow(model, stops), escrow(model, jnp.zeros(()))
            inside = earlier(after, today), escrow(model, stops, cum=True)
        step = (run - earlier(run)) / jnp.maximum(timeline.steps, 1)
        lengths = starts, stops - starts, timeline.steps, step, timeline.step
        interval = Interval(*lengths, timeline.slot, timeline.slots, period, inside, after)
        found = cls(interval, stops, curve_shift(model, stops))
        return jax.tree.map(lambda x: x if x.ndim == 1 else x[..., None, None], found)


def why_no_paths(model: Model) -> str | None:
    """Why the model cannot be simulated, as a clause, or None if it can."""
    if isinstance(model.jumps, Levy) and not hasattr(model.jumps, "sample"):
        return f"{type(model.jumps).__name__} has no method sample(key, time) to draw its paths"
    return model.diffusion.why_no_paths()


class PathGenerator:
    """What all blocks share: the asset, the stops and the steps between them.

    Args:
        spot, weighted, is_real_world: as for `Asset`.
        times: when to observe, increasing along the first axis, whose last row is the maturities.
        timeline: planned for these times, or for nearby ones in the same order.
    """

    def __init__(
        self,
        model: Model,
        spot: Array,
        times: Array,
        timeline: Timeline,
        *,
        weighted: bool = True,
        is_real_world: bool = False,
    ) -> None:
        self.model, self.times, self.timeline = model, times, timeline
        self.stops = Stop.along(model, times, timeline)
        measure = {"weighted": weighted, "is_real_world": is_real_world}
        self.asset = Asset(model, spot, self.stops.time[-1].max(), timeline, **measure)

    def begin(
        self, random: RandomNumbers, rows: tuple[int, ...], monitor: Monitor | None
    ) -> tuple[State, Callable[[Array, Interval, State], State]]:
        """Today's state, and the function that takes a state to the stop of some number."""
        stepper = Stepper(self.asset, random, monitor, len(self.stops.time))
        start = self.asset.start(random, rows, None if monitor is None else monitor.start)
        return start, lambda _, interval, state: stepper.cross(interval, state)

    def normals(self, random: RandomNumbers) -> Array:
        """One for each time and path, for the price's own Brownian motion."""
        return random.date_normals(len(self.times))

    def date_by_date(self, random: RandomNumbers) -> tuple[Callable[..., Any], Any]:
        return random.date_by_date(len(self.stops.time))

    @property
    def places(self) -> Array:
        """The stop of each of the times."""
        order, size = self.timeline.order, self.times.size
        return jnp.arange(size) if order is None else jnp.argsort(order)[:size]

    def generate(self, random: RandomNumbers, monitor: Monitor | None = None) -> tuple[Paths, Any]:
        """The paths at all times, and the monitor's statistic at each maturity."""
        (start, cross), order = self.begin(random, (), monitor), self.timeline.order
        places = self.places.reshape(*self.times.shape, 1, 1)

        def visit(carry: tuple[State, Any], inputs: tuple[Array, Stop]) -> tuple[Any, Paths]:
            index, stop = inputs
            state = cross(index, stop.interval, carry[0])
            statistic = choose(index == places[-1], state.statistic, carry[1])
            return (state, statistic), self._observe(state, stop)

        statistic = jax.tree.map(lambda x: x + jnp.zeros(places.shape[1:]), start.statistic)
        inputs = jnp.arange(len(self.stops.time)), self.stops
        (_, statistic), paths = lax.scan(visit, (start, statistic), inputs)

        def arrange(x: Array) -> Array:
            x = x.reshape(len(x), *[1] * (places.ndim - x.ndim), *x.shape[1:])
            return x if order is None else jnp.take_along_axis(x, places, axis=0, mode="clip")

        return jax.tree.map(arrange, paths), statistic

    def fold(
        self,
        random: RandomNumbers,
        update: Callable[[Any, Fixing], Any],
        start: Any,
        count: Array,
        *,
        early: bool,
    ) -> tuple[Any, Fixing]:
        """`start`, updated by the first `count` times in turn, and the step from there to maturity.

        The count is only the loop's bound, so neither the program nor its memory depends on it.
        If `early`, a date at the maturity is left to that last step.
        """
        timeline, times = self.timeline, self.stops.time
        state, cross = self.begin(random, times.shape[1:], None)
        kept = 0 if timeline.kept is None else timeline.kept.sum(axis=0, dtype=jnp.int32).max()
        last = count + kept
        normals, stream = self.date_by_date(random)

        def visit(carry: tuple) -> tuple:
            index, state, stream, before, value = carry
            stop = jax.tree.map(lambda x: x[index], self.stops)
            state, (stream, normal) = cross(index, stop.interval, state), normals(stream, index)
            number = index if timeline.order is None else timeline.order[index][..., None, None]
            is_date = number < count
            if early:
                is_date &= stop.time < times[-1] - nearness(times[-1])
            now, fixing = self._fixing(number, state, stop, before, normal)
            before, value = choose(is_date, (now, update(value, fixing)), (before, value))
            return index + 1, state, stream, before, value

        zero = jnp.zeros(state.martingale.shape)
        carry = jnp.int32(0), state, stream, (zero,) * 3, jax.tree.map(lambda x: x + zero, start)
        _, state, stream, before, value = while_loop(lambda x: x[0] <= last, visit, carry)
        stop = jax.tree.map(lambda x: x[last], self.stops)
        return value, self._fixing(count, state, stop, before, normals(stream, last)[1])[1]

    def _fixing(
        self, number: Array, state: State, stop: Stop, before: tuple, normal: Array
    ) -> tuple[tuple, Fixing]:
        paths = self._observe(state, stop)
        now = self._totals(paths)
        drift, variance, integral = (x - y for x, y in zip(now, before, strict=True))
        return now, Fixing(number, paths, drift, variance, normal, integral)

    def _totals(self, paths: Paths) -> tuple[Array, Array, Array]:
        return paths.forward, paths.conditional_variance, paths.integrated_variance

    def _observe(self, state: State, stop: Stop) -> Paths:
        levels = {
            name: getattr(state, name) if name in self.model.factors else in_regime(x, state.regime)
            for name, x in self.asset.levels.items()
        }
        interest, _ = self.asset.accrued(state, stop.time)
        place = self.asset.place(state, stop.time, stop.interval.escrow_after)
        weight, inside = state.ratio * el.exp(-state.hazard), stop.interval.escrow
        return Paths(
            regime=state.regime,
            variance=self.model.diffusion.variance_at(state.diffusion, state.regime, place),
            carry=self.asset.carry(state, stop.time, stop.shifts[1]),
            martingale=state.martingale,
            conditional_variance=state.conditional_variance,
            integrated_variance=state.integrated_variance,
            variance_control=state.integrated_variance - state.mean_integral,
            discount=stop.shifts[0] - interest,
            weight=weight * mixture_weight(state.gaussian) if state.gaussian.ndim else weight,
            escrow=stop.interval.escrow_after,
            cum_escrow=None if inside is None else inside[1],
            **levels,
        )
