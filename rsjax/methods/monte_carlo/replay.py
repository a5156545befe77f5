"""Paths that are simulated once, on many dates, and then read by each contract on its own.

Where only events change the coefficients, the record holds the time spent in each regime. No Greek
moves that, and each reader stretches its own intervals as time passes, as it would alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics.loops import while_loop
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.dates import nearness
from rsjax.methods.monte_carlo.paths import Fixing, PathGenerator, Stop
from rsjax.methods.monte_carlo.randomness import RandomNumbers
from rsjax.methods.monte_carlo.state import Asset, Interval, State
from rsjax.methods.monte_carlo.steps import Monitor, Occupation, Stepper, occupied
from rsjax.methods.monte_carlo.timeline import Timeline


class Record(NamedTuple):
    """A block of paths. Its first row is today, and the others are the generator's stops."""

    start: State
    rows: Any
    """States, or occupations from today on."""
    brownian: Array
    """The price's own Brownian motion."""

    @classmethod
    def of(cls, generator: PathGenerator, random: RandomNumbers) -> "Record":
        model = generator.model
        stepper = Stepper(generator.asset, random, None, len(generator.stops.time))
        start, (normals, stream) = (
            generator.asset.start(random, (), None),
            generator.date_by_date(random),
        )
        # Leverage stretches every interval, which a reader of occupations would miss.
        by_occupation = events.explain_all(model) and model.leverage is None

        def visit(carry: tuple, interval: Interval) -> tuple[tuple, tuple]:
            now, stream, brownian = carry
            now = (
                stepper.occupy(interval, now, None)
                if by_occupation
                else stepper.cross(interval, now)
            )
            stream, normal = normals(stream, None)
            brownian += jnp.sqrt(interval.planned_step * interval.steps) * normal
            return (now, stream, brownian), (_without_numbers(now), brownian)

        first = Occupation.before(start, model.regimes) if by_occupation else start
        # An interval with no steps stands for today.
        intervals = jax.tree.map(lambda x: jnp.append(x[:1], x), generator.stops.interval)
        intervals = intervals._replace(steps=intervals.steps.at[0].set(0))
        rows = lax.scan(visit, (first, stream, jnp.zeros(random.shape)), intervals)[1]
        return cls(_without_numbers(start), *rows)


def _without_numbers(now: Any) -> Any:
    spent = {"streams": None} | ({"pending": None, "deferred": None} if type(now) is State else {})
    return now._replace(**spent)


class Itinerary(NamedTuple):
    """Where a contract's times stand in a record."""

    times: Array
    timeline: Timeline
    stops: Stop
    rows: Array
    """That of today, and then of each time."""

    @classmethod
    def of(cls, generator: PathGenerator, times: Array, which: Array) -> "Itinerary":
        """`which` of the generator's times each of these is."""
        rows, whole = jnp.pad(generator.places[which] + 1, (1, 0)), generator.timeline
        length = jnp.diff(jnp.pad(jnp.cumsum(whole.steps * whole.step), (1, 0))[rows])
        steps = (jnp.diff(jnp.pad(jnp.cumsum(whole.steps), (1, 0))[rows]) > 0).astype(jnp.int32)
        timeline = Timeline(steps, length * steps, steps, steps, None, None, None)
        return cls(times, timeline, Stop.along(generator.model, times, timeline), rows)


class Replay(PathGenerator):
    """A generator that reads its paths."""

    def __init__(self, asset: Asset, record: Record, itinerary: Itinerary) -> None:
        self.model, self.asset, self.record = asset.model, asset, record
        self.times, self.timeline, self.stops, self.rows = itinerary

    def begin(
        self, random: RandomNumbers, rows: tuple[int, ...], monitor: Monitor | None
    ) -> tuple[State, Callable[[Array, Interval, State], State]]:
        assert monitor is None, "a record has no bridges"

        return self.record.start, lambda index, *_: self._state(index + 1)

    def fold(
        self,
        random: RandomNumbers,
        update: Callable[[Any, Fixing], Any],
        start: Any,
        count: Array,
        *,
        early: bool,
    ) -> tuple[Any, Fixing]:
        """It carries no paths from date to date, since it can look up any."""
        times = self.stops.time
        dates = (times < times[-1] - nearness(times[-1])).sum(dtype=jnp.int32) if early else count
        dates = jnp.minimum(dates, count)

        def fixing(number: Array, before: Array) -> Fixing:
            stop, earlier = (
                jax.tree.map(lambda x, i=i: x[i], self.stops) for i in (number, before)
            )
            today = jax.tree.map(lambda x: jnp.where(before < 0, jnp.zeros_like(x), x), earlier)
            then = self._totals(self._observe(self._state(before + 1), today))
            return self._fixing(number, self._state(number + 1), stop, then, self._normal(number))[
                1
            ]

        def visit(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return carry[0] + 1, update(carry[1], fixing(carry[0], carry[0] - 1))

        carry = (
            jnp.int32(0),
            jax.tree.map(lambda x: x + jnp.zeros(self.record.start.martingale.shape), start),
        )
        return while_loop(lambda x: x[0] < dates, visit, carry)[1], fixing(count, dates - 1)

    def normals(self, random: RandomNumbers) -> Array:
        return jax.vmap(self._normal)(jnp.arange(len(self.times)))

    def _state(self, count: Array) -> State:
        """After so many of its times. Of its intervals, time passing stretches only the first."""
        now = self._at(self.record.rows, count)
        if isinstance(now, State):
            return now
        first = jnp.argmax(self.timeline.steps)
        interval = jax.tree.map(lambda x: x[first], self.stops.interval)
        early = self._at(self.record.rows, jnp.minimum(count, first + 1))
        return occupied(self.asset, self.record.start, now, interval.stretch, early)

    def _normal(self, index: Array) -> Array:
        before, now = (self._at(self.record.brownian, index + k) for k in (0, 1))
        length = self.timeline.step[index]
        return (now - before) * lax.rsqrt(jnp.where(length > 0, length, 1))

    def _at(self, recorded: Any, index: Array) -> Any:
        return jax.tree.map(lambda x: x[self.rows[index]], recorded)
