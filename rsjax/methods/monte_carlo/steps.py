"""The state of a block of paths, and how it moves from one stop to the next.

Between two stops every path keeps its own clock. It moves one time step on, or only as far as its
next switch or jump (Glasserman 2004, "Monte Carlo methods in financial engineering", section 3.5).
So no event is moved or dropped, and an interval costs its steps plus the most events on any path.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics.loops import while_loop
from rsjax.execution.batching import width
from rsjax.execution.chunks import Chunk
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.brownian import Bridge, gaussian_step
from rsjax.methods.monte_carlo.coarsening import STRIDE
from rsjax.methods.monte_carlo.local_leverage import skewed_step
from rsjax.methods.monte_carlo.randomness import RandomNumbers, Streams, advance
from rsjax.methods.monte_carlo.state import Asset, Interval, State
from rsjax.methods.monte_carlo.sticks import break_sticks
from rsjax.methods.monte_carlo.timeline import MOST_EVENTS
from rsjax.models.equation import DiffusionStep, Place
from rsjax.models.schemes import UNDRAWN, Draw, in_regime, root, tiny

# Years in which a Levy law does not move, and below which its sampler's derivatives overflow.
_INSTANT = 1e-12
# The checkpoints of a reverse sweep between two stops, which random factors put many steps apart.
_ROOM, _LONG_ROOM = 4, 16
# About the iterations of an interval, by whether it is the only one and whether there are events.
# With them, a path that has arrived stands still of itself.
_CHUNKS = {
    (True, False): Chunk(16, fused=16),
    (False, False): Chunk(2, fused=2),
    (True, True): Chunk(16, fused=2, may_overrun=True),
    (False, True): Chunk(8, fused=2, may_overrun=True),
}


class Monitor(NamedTuple):
    """A statistic of the whole path, such as its maximum, updated by the bridge over each step."""

    start: Any
    update: Callable[[Any, Bridge], Any]


class Occupation(NamedTuple):
    """What has happened on each path over some time."""

    regime: Array
    ratio: Array
    """These two are as at its end."""
    martingale: Array
    """The sum of the jumps."""
    sampled: Array
    """The events expected at the rates that were sampled."""
    number: Array
    spent: list[Array]
    """In each regime, in planned years."""
    gained: Any
    """The years that regime 0 gains from the other, by the `events.delay` of the switches."""
    streams: Any

    @classmethod
    def before(cls, state: State, regimes: int) -> "Occupation":
        """Over no time."""
        zero = jnp.zeros(state.martingale.shape)
        gained = None if state.delay is None else zero
        return cls(
            state.regime, state.ratio, zero, zero, zero, [zero] * regimes, gained, state.streams
        )


def choose(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), new, old)


class Stepper(NamedTuple):
    asset: Asset
    random: RandomNumbers
    monitor: Monitor | None
    stops: int
    """How many there are at most."""

    def cross(self, interval: Interval, state: State) -> State:
        """From one stop to the next."""
        asset = self.asset
        if self.monitor is None and events.explain_all(asset.model):
            nothing = Occupation.before(state, asset.model.regimes)
            seen = self.occupy(interval, nothing, state.delay)
            return occupied(asset, state, seen, interval.stretch, seen)
        step, is_coarse = partial(self._step, interval), self.random.is_coarse
        if is_coarse is None or width(False, True):
            state = self._repeat(step, interval, state)
        else:  # Coarse steps cost a CPU more, so they have their own loop. One of the two is idle.
            fine = self._repeat(step, interval, state._replace(deferred=None), ~is_coarse)
            state = self._repeat(step, interval, fine._replace(deferred=state.deferred), is_coarse)
        if self.monitor is None or (asset.levy is None and interval.escrow is None):
            return state
        # The price may have jumped at the stop itself.
        end = asset.log_return(state, interval.start + interval.length, interval.escrow_after)
        discount, zero = asset.log_discount(state, interval.start + interval.length), jnp.zeros(())
        bridge = Bridge(end, end, zero, None, Draw(zero, zero, zero), (discount, discount))
        return state._replace(statistic=self.monitor.update(state.statistic, bridge))

    def _repeat(
        self,
        step: Callable[..., tuple[Array, Any]],
        interval: Interval,
        start: Any,
        is_used: Any = True,
    ) -> Any:
        """`step(state, left, draws)` until no path has any of the interval's steps `left`."""
        has_events = events.has_events(self.asset.model)

        def move(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            index, left, old = carry
            slot = jnp.where(index < interval.slots, interval.slot + index, -1)
            span, new = step(old, left, self.random.step_draws(old.streams, slot))
            streams = advance(old.streams)
            if has_events:  # A pair that is waiting for the rest of its block uses up no numbers.
                busy = (left[..., 0, :] > 0) | (left[..., -1, :] > 0)
                streams = choose(busy.any(axis=range(busy.ndim - 1)), streams, old.streams)
            return index + 1, left - span, new._replace(streams=streams)

        most = jnp.where(self.asset.is_feasible, interval.steps.max() + 2 * MOST_EVENTS, 0)
        left = interval.steps * is_used + jnp.zeros(start.martingale.shape if has_events else ())
        carry = jnp.zeros((), jnp.int32), left, start
        room = _LONG_ROOM if self.asset.model.factors else _ROOM
        chunk = _CHUNKS[self.stops == 1, has_events]
        if self.random.is_coarse is not None and self.stops == 1:
            chunk = chunk._replace(length=STRIDE * chunk.length)
        _, left, end = while_loop(
            lambda x: (x[0] < most) & jnp.any(x[1] > 0), move, carry, room, chunk
        )
        return end._replace(martingale=end.martingale * jnp.where(left == 0, 1, jnp.nan))

    def occupy(self, interval: Interval, start: Occupation, delay: Array | None) -> Occupation:
        """`start` with the interval's events. They read nothing that a Greek moves."""
        asset, model, planned = self.asset, self.asset.model, interval.planned_step

        def to_next(old: Occupation, left: Array, numbers: list[Draw]) -> tuple[Array, Occupation]:
            reach, floor = jnp.minimum(left, 1), asset.least_rate
            event = events.next_event(
                model, old.regime, jnp.zeros(()), planned, planned, reach, floor, iter(numbers)
            )
            stay = event.span * planned
            spent = [x + jnp.where(old.regime == k, stay, 0) for k, x in enumerate(old.spent)]
            if delay is not None:
                late = delay + events.delay(model, spent)
                old = old._replace(gained=old.gained + (event.regime - old.regime) * late)
            return event.span, old._replace(
                regime=event.regime if model.regimes > 1 else old.regime,
                martingale=old.martingale + event.move,
                ratio=old.ratio * event.ratio,
                sampled=old.sampled + event.waited,
                number=old.number + event.happens,
                spent=spent,
            )

        return self._repeat(to_next, interval, start)

    def _step(
        self, interval: Interval, old: State, left: Array, numbers: list[Draw]
    ) -> tuple[Array, State]:
        """The share of a step that each path takes, which is 0 once it has arrived, and its end."""
        asset, model, regime = self.asset, self.asset.model, old.regime
        is_coarse: Any = self.random.is_coarse
        stride: Any = 1.0 if old.deferred is None else jnp.where(is_coarse, STRIDE, 1)
        # Steps are counted back from the stop. The state is that of `start`, and time is at `left`.
        start = left if old.deferred is None else left + old.deferred.span
        span = jnp.minimum(left, 1) if left.ndim else jnp.ones(())
        step, planned, new, event = interval.step, interval.planned_step, old, None
        if asset.table is not None:
            variance = in_regime(model.diffusion.initial_variance(), regime) * step * stride
            log_price = asset.log_spot + asset.log_return(old, *interval.at(start))
            speed, slope = asset.table.over_step(interval.period, log_price, variance)
            step, planned = step * speed, planned * speed
        unused = iter(numbers[asset.noises :])
        if events.has_events(model):
            held = jnp.minimum(start, stride)
            event, new = self._next_event(old, step, planned, span, unused, held)
            span = event.span

        taken, others = span, len(list(unused))
        if old.deferred is not None:
            must_end = (span >= left) | (False if event is None else event.happens)
            taken, numbers, deferred = old.deferred.after(span, numbers, stride, must_end)
            new = new._replace(deferred=deferred)
        own, draws, dt = (
            numbers[: asset.noises],
            iter(numbers[len(numbers) - others :]),
            taken * step,
        )
        place = asset.place(old, *interval.at(start))
        diffusion = model.diffusion.step(old.diffusion, regime, dt, own, place)
        if asset.table is not None:
            # What is left undrawn biases the price too, so it grows with the step.
            variance, undrawn = diffusion.integrated_variance, UNDRAWN * stride
            diffusion = skewed_step(old.diffusion, variance, slope, own[0].normal, undrawn)
        growth = diffusion.growth if event is None else diffusion.growth - event.compensator * dt
        if asset.levy is not None:
            growth = growth - in_regime(asset.levy_compensator, regime) * dt
        new = _step_factors(asset, new, dt, draws)._replace(
            diffusion=jax.tree.map(
                lambda x, y: jnp.broadcast_to(x, y.shape), diffusion.state, old.diffusion
            ),
            integrated_variance=old.integrated_variance + diffusion.integrated_variance,
            martingale=old.martingale + growth,
        )

        if self.monitor is None:
            mean, spread = self._levy_increment(regime, span * step, old.streams)
            new = new._replace(
                conditional_variance=old.conditional_variance
                + diffusion.conditional_variance
                + spread,
                martingale=new.martingale + mean + spread / 2,
            )
        else:
            ends = interval.at(start), interval.at(left - span)
            new, statistic = self._monitored(old, new, ends, diffusion, dt, draws)
            new = new._replace(statistic=choose(taken > 0, statistic, old.statistic))

        if event is None:
            return span, new
        return span, new._replace(
            regime=event.regime if model.regimes > 1 else regime,
            martingale=new.martingale + event.move,
            ratio=old.ratio * event.ratio,
            hazard=old.hazard + event.hazard,
        )

    def _monitored(
        self,
        old: State,
        new: State,
        ends: tuple[tuple, tuple],
        diffusion: DiffusionStep,
        dt: Array,
        draws: Iterator[Draw],
    ) -> tuple[State, Any]:
        """`new` with the price drawn, and the statistic after the bridge from `old` to there."""
        assert self.monitor is not None
        asset, regime, (first, last) = self.asset, old.regime, ends
        normal, draw, jump = next(draws).normal, next(draws), jnp.zeros(())
        gaussian = gaussian_step(diffusion.conditional_variance, normal, self.random.coin())
        new = new._replace(martingale=new.martingale + gaussian, gaussian=old.gaussian + gaussian)
        variance = diffusion.integrated_variance
        if asset.sticks is not None:
            move = asset.log_return(new, last[0], None) - asset.log_return(old, first[0], None)
            rise, fall = break_sticks(
                lambda share, streams: self._levy_increment(regime, share * dt, streams),
                *(move, variance, asset.sticks, self.random, old.streams),
            )
            new = new._replace(martingale=new.martingale + rise - fall - move)
            # The draw at which a Brownian bridge would have these extremes.
            variance = variance + in_regime(asset.levy_variance, regime) * dt
            draw = draw._replace(exponential=2 * rise * fall / (variance + tiny()))
        elif asset.levy is not None:
            mean, spread = self._levy_increment(regime, dt, old.streams)
            jump = mean + root(spread) * next(draws).normal
        bridge = asset.bridge((old, *first), (new, *last), variance, diffusion.skew, draw)
        statistic = self.monitor.update(old.statistic, bridge)
        return new._replace(martingale=new.martingale + jump), statistic

    def _next_event(
        self,
        state: State,
        step: Array,
        planned: Array,
        reach: Array,
        draws: Iterator[Draw],
        held: Array,
    ) -> tuple[events.Event, State]:
        """Under local leverage the rates move with the spot. An event then keeps its numbers until
        it comes, so that in a nearby market the same event comes at a nearby time."""
        if state.pending is not None:
            streams, waited = state.pending
            clock, *rest = self.random.own_draws(streams)
            draws = iter([clock._replace(exponential=clock.exponential - waited), *rest])
        inputs = state.regime, state.intensity, step, planned, reach, self.asset.least_rate
        event = events.next_event(self.asset.model, *inputs, draws, held)
        if state.pending is None:
            return event, state
        pending = choose(event.happens, (advance(streams), 0), (streams, waited + event.waited))
        return event, state._replace(pending=pending)

    def _levy_increment(self, regime: Array, dt: Array, streams: Streams) -> tuple[Array, Array]:
        """The mean and the variance of the increment, Gaussian given the law's own draw."""
        if self.asset.levy is None:
            return jnp.zeros(()), jnp.zeros(())

        def draw(key: Array, regime: Array, dt: Array) -> tuple[Array, Array]:
            law = jax.tree.map(lambda parameter: in_regime(parameter, regime), self.asset.levy)
            moves = dt > _INSTANT
            mean, variance = law._normal_mixture(key, jnp.where(moves, dt, 1))
            return jnp.where(moves, mean, 0), jnp.where(moves, variance, 0)

        keys = self.random.keys(streams)
        shape = jnp.broadcast_shapes(keys.shape, dt.shape)
        inputs = (jnp.broadcast_to(x, shape).ravel() for x in (keys, regime, dt))
        mean, variance = jax.vmap(draw)(*inputs)
        return mean.reshape(shape), variance.reshape(shape)


def occupied(
    asset: Asset, state: State, seen: Occupation, stretch: Array, early: Occupation
) -> State:
    """Where only events change the coefficients, the time in each regime gives the rest.

    The `early` part of what was `seen` takes `stretch` times as long as was planned.
    """
    model = asset.model
    years = [x + y * (stretch - 1) for x, y in zip(seen.spent, early.spent, strict=True)]
    if state.delay is not None:
        state = state._replace(delay=state.delay + events.delay(model, seen.spent))
        years = [years[0] + seen.gained, years[1] - seen.gained]
    state = state._replace(
        martingale=state.martingale + seen.martingale,
        hazard=state.hazard - seen.sampled - early.number * jnp.log(stretch),
    )
    for regime, dt in zip(jnp.arange(model.regimes), years, strict=True):
        rate, compensator = events.rates_in(model, regime)
        diffusion = model.diffusion.step(state.diffusion, regime, dt, (), Place(0.0, 0.0))
        state = _step_factors(asset, state._replace(regime=regime), dt, iter(()))._replace(
            martingale=state.martingale + diffusion.growth - compensator * dt,
            conditional_variance=state.conditional_variance + diffusion.conditional_variance,
            integrated_variance=state.integrated_variance + diffusion.integrated_variance,
            hazard=state.hazard + rate * dt,
        )
    return state._replace(regime=seen.regime, ratio=seen.ratio, streams=seen.streams)


def _step_factors(asset: Asset, state: State, dt: Array, draws: Iterator[Draw]) -> State:
    """The rate, the dividends, the jump intensity and the variance's mean, after `dt`."""
    model, regime = asset.model, state.regime
    if model.diffusion.factor() is not None:
        mean, integral = model.diffusion.mean_step(state.mean_variance, regime, dt)
        state = state._replace(mean_variance=mean, mean_integral=state.mean_integral + integral)
    if asset.has_random_rate:
        noise = [next(draws) for _ in range(model.short_rate.noises)]
        rate, interest = model.short_rate.step(state.rate, regime, dt, noise)
        state = state._replace(rate=rate, interest=state.interest + interest)
    if model.dividend.size > 1:
        paid = in_regime(model.dividend, regime) * dt
        state = state._replace(dividends=state.dividends + paid)
    if (jumps := events.poisson_jumps(model)) is not None:
        noise = [next(draws) for _ in range(jumps.arrivals.noises)]
        intensity, _ = jumps.arrivals.step(state.intensity, regime, dt, noise)
        state = state._replace(intensity=intensity)
    return state
