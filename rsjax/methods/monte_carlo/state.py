"""What a path carries from step to step, and how the true price is read from that."""

import copy
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.methods.monte_carlo import events
from rsjax.methods.monte_carlo.brownian import Bridge
from rsjax.methods.monte_carlo.coarsening import Deferred
from rsjax.methods.monte_carlo.local_leverage import LeverageTable, interpolate, is_local
from rsjax.methods.monte_carlo.randomness import RandomNumbers, Streams
from rsjax.methods.monte_carlo.timeline import MOST_EVENTS, Timeline
from rsjax.models import Model
from rsjax.models.equation import Place
from rsjax.models.levy import Levy
from rsjax.models.schemes import Draw
from rsjax.transform.characteristic import curve_shift
from rsjax.transform.escrow import escrowed_spot

_CURVE_POINTS = 256


class State(NamedTuple):
    regime: Array
    diffusion: Any
    """Its own state."""
    rate: Array
    intensity: Array
    martingale: Array
    conditional_variance: Array
    gaussian: Array
    """G, where it is drawn."""
    integrated_variance: Array
    mean_variance: Array
    mean_integral: Array
    """The means of the variance and of its integral, given the regimes."""
    interest: Array
    dividends: Array
    ratio: Array
    hazard: Array
    """The likelihood ratio of the events is `ratio * exp(-hazard)`."""
    statistic: Any
    streams: Any
    pending: tuple[Streams, Array] | None
    """The next event's own numbers, if it keeps them, and how much of its wait is over."""
    deferred: Deferred | None
    delay: Array | None
    """The `events.delay` so far, where no likelihood ratio carries the generator's derivative."""


class Interval(NamedTuple):
    """From one stop to the next."""

    start: Array
    length: Array
    steps: Array
    step: Array
    planned_step: Array
    """On the model's clock. `start` and `length` are on the calendar."""
    slot: Array
    slots: Array
    period: Any
    """Of any local leverage."""
    escrow: tuple[Array, Array] | None
    escrow_after: Array | None
    """The dividends to come: just inside the two ends, and after any that goes ex at the stop."""

    @property
    def stretch(self) -> Array:
        """1, with the derivative of its length over that which was planned."""
        return jnp.divide(
            *(jnp.where(self.steps > 0, x, 1) for x in (self.step, self.planned_step))
        )

    def at(self, left: Array) -> tuple[Array, Array | None]:
        """The time, and the dividends to come, with so many steps `left`."""
        share = 1 - left / jnp.maximum(self.steps, 1)
        if self.escrow is None:
            return self.start + share * self.length, None
        first, last = self.escrow
        return self.start + share * self.length, first + share * (last - first)


class Asset:
    """The model and the spot, with what all blocks need of them worked out once.

    Args:
        spot: with room for the paths' two axes.
        weighted: whether rare events may be sampled more often, and paths weighted for it.
        is_real_world: whether the price grows at minus the model's dividend, whatever the rate.
    """

    def __init__(
        self,
        model: Model,
        spot: Array,
        horizon: Array,
        timeline: Timeline,
        *,
        weighted: bool,
        is_real_world: bool = False,
    ) -> None:
        self.model, self.spot, self.weighted = model, spot, weighted
        self.log_spot, self.escrowed = jnp.log(spot), escrowed_spot(model, spot)
        self.horizon = jnp.maximum(horizon, 1e-9)
        planned_horizon = jnp.maximum((timeline.steps * timeline.step).sum(axis=0).max(), 1e-9)
        self.is_feasible = events.highest_rate(model) * planned_horizon <= MOST_EVENTS
        self.least_rate = weighted * events.RARE / planned_horizon
        self.table = LeverageTable.of(model.leverage) if is_local(model) else None  # type: ignore[arg-type]
        self.sticks = timeline.sticks
        self.is_real_world, self.noises = is_real_world, model.diffusion.noises + is_local(model)
        self.levy: Any = model.jumps if isinstance(model.jumps, Levy) else None
        if self.levy is not None:
            self.levy_compensator = self.levy._compensator()
            self.levy_variance = lax.stop_gradient(jnp.ravel(self.levy.long_run_variance()))
        if model.curves is not None:  # Only what looks between stops reads this, or XLA drops it.
            self.shifts = curve_shift(model, jnp.linspace(0, self.horizon, _CURVE_POINTS + 1))
        jumps = events.poisson_jumps(model)
        self.levels = {
            "rate": model.short_rate.initial_level(),
            "intensity": jnp.zeros(()) if jumps is None else jumps.arrivals.initial_level(),
        }
        self.has_random_rate = "rate" in model.factors or self.levels["rate"].size > 1

    def at(self, spot: Array, escrowed: Array) -> "Asset":
        """The same, from another spot."""
        other = copy.copy(self)
        other.spot, other.log_spot, other.escrowed = spot, jnp.log(spot), escrowed
        return other

    def start(self, random: RandomNumbers, rows: tuple[int, ...], statistic: Any) -> State:
        """Today, for maturities in the shape `rows`. What all paths share lacks their axes."""
        model, eventful = self.model, events.has_events(self.model)
        monitored, is_local = statistic is not None, self.table is not None
        shape = jnp.broadcast_shapes(
            rows, random.shape, self.spot.shape if model._reads_spot else ()
        )

        def field(varies: bool, value: Any = 0.0) -> Array:
            return jnp.broadcast_to(value + jnp.zeros(()), shape if varies else ())

        regime, ratio = jnp.zeros((), jnp.int32), jnp.ones(())
        if model.regimes > 1:
            regime, ratio = events.first_regime(model, random.start(), self.weighted)
            regime = jnp.broadcast_to(regime, shape)
        levels = {name: field(name in model.factors, x.max()) for name, x in self.levels.items()}
        factor = model.diffusion.factor()
        mean = jnp.zeros(() if factor is None else shape if eventful else rows)
        noises = self.noises + model.short_rate.noises + events.noises(model)
        noises += 2 * monitored + (self.levy is not None) * (1 + monitored)
        pending = None
        if is_local and eventful:
            pending = random.own_streams(events.noises(model), shape), field(True)
        deferred = None
        if random.is_coarse is not None:
            deferred = Deferred(jnp.zeros(shape if eventful else rows), [field(True)] * noises)
        watched = field(True) + jnp.zeros(() if model.cash_dividends is None else self.spot.shape)
        return State(
            regime=regime,
            diffusion=jax.tree.map(partial(field, True), model.diffusion.first_state(regime)),
            martingale=field(True),
            conditional_variance=field(not monitored),
            gaussian=field(monitored),
            integrated_variance=field(True),
            mean_variance=mean if factor is None else mean + factor.initial,
            mean_integral=mean,
            interest=field(self.has_random_rate),
            dividends=field(model.dividend.size > 1),
            ratio=field(eventful, ratio),
            hazard=field(eventful),
            statistic=jax.tree.map(lambda x: x + watched, statistic),
            streams=random.streams(noises),
            pending=pending,
            deferred=deferred,
            delay=field(True) if not self.weighted and events.has_smooth_switches(model) else None,
            **levels,
        )

    def accrued(self, state: State, time: Array) -> tuple[Array, Array]:
        """The integrals of the raw rate and of the dividend yield."""
        rate, dividend = self.levels["rate"], self.model.dividend
        interest = state.interest if self.has_random_rate else rate.reshape(()) * time
        return interest, state.dividends if dividend.size > 1 else dividend.reshape(()) * time

    def carry(self, state: State, time: Array, shift: Array) -> Array:
        """The log of the price's expected growth, where the curves add the `shift`."""
        interest, dividends = self.accrued(state, time)
        return -dividends if self.is_real_world else interest - dividends + shift

    def place(self, state: State, time: Array, escrow: Array | None) -> Place:
        """As far as the diffusion may read it."""
        if not any(part.has_equation for part in self.model.diffusion.parts):
            return Place(0.0, 0.0)
        reads_spot = self.model.diffusion.reads_spot
        log_spot = self.log_spot + self.log_return(state, time, escrow) if reads_spot else 0.0
        return Place(self.model._clock(time), log_spot)

    def with_escrow(self, log_return: Array, escrow: Array | None) -> Array:
        """The log return of the true price X + D, from that of X."""
        if escrow is None:
            return log_return
        return jnp.log((self.escrowed * el.exp(log_return) + escrow) / self.spot)

    def log_return(self, state: State, time: Array, escrow: Array | None) -> Array:
        """Of the true price, as far as it is drawn, at any time."""
        carry = self.carry(state, time, self._curve_shift(time)[1])
        return self.with_escrow(state.martingale + carry, escrow)

    def log_discount(self, state: State, time: Array) -> Array:
        return self._curve_shift(time)[0] - self.accrued(state, time)[0]

    def bridge(
        self, start: tuple, end: tuple, variance: Array, skew: Array | None, draw: Draw
    ) -> Bridge:
        """Of the true price, between two ends that are each the arguments of `log_return`."""
        first, last = self.log_return(*start), self.log_return(*end)
        if start[2] is not None:  # Only the share X / S of the price moves.
            for log, escrow in (first, start[2]), (last, end[2]):
                variance = variance * (1 - escrow / self.spot * el.exp(-log))
        discounts = self.log_discount(*start[:2]), self.log_discount(*end[:2])
        return Bridge(first, last, variance, skew, draw, discounts)

    def _curve_shift(self, time: Array) -> tuple[Array, ...]:
        """Between stops, the effect of the curves is interpolated."""
        if self.model.curves is None:
            return curve_shift(self.model, time)
        place = time * (_CURVE_POINTS / self.horizon)
        return tuple(interpolate(x, place, _CURVE_POINTS + 1) for x in self.shifts)
