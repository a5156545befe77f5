"""Where the time steps go, and what the market's calendar does in each."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics.richardson import COARSEST
from rsjax.contracts import SAME_DATE
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.grid.frame import Frame
from rsjax.models import Model
from rsjax.transform.characteristic import curve_shift, forwards

_LEAST_STEPS_A_DATE = 8


class Steps(NamedTuple):
    """Time steps, from maturity back to today. So a step's `end` is its earlier time."""

    end: Array
    length: Array
    time: Array
    """The length, on the model's own clock if it has leverage in time."""
    coarsest: Array
    """The `time` of the coarsest level's step that holds this one."""
    live: Array
    """Coarse levels fill up their arrays with steps that are skipped."""
    restart: Array
    """Whether the step begins with a new kink or jump in the value."""
    event: Array
    """Whether `end` calls for `Conditions.on_date`."""
    discount: Array
    growth: Array
    """This and `discount` are what the step adds to the model's own, less the frame's move."""
    travel: Array
    """How far the frame moves in the step."""
    swept: Array
    """The part of `travel` that barriers do not share."""
    offset: Array
    """At `end`, a node's x is its place less this."""
    period: Array | None
    """That of the leverage."""
    escrow: Array | None
    """At `end`, the value of the cash dividends to come."""
    accrual: Array | None
    """The interest that `escrow` earns over the step."""
    cum: Array | None
    """`escrow` an instant before `end`, with any dividend that goes ex then."""

    def part(self, share: Array | float, rest: Array | float) -> Self:
        """A `share` of the step, after which the share `rest` is still to go."""
        scaled = {
            x: share * getattr(self, x) for x in ("time", "discount", "growth", "travel", "swept")
        }
        if self.escrow is not None and self.accrual is not None:
            scaled |= {"escrow": self.escrow + rest * self.accrual, "accrual": share * self.accrual}
        offset = self.offset - rest * self.travel
        return self._replace(**scaled, offset=offset, event=self.event & (rest == 0))

    def at_speed(self, model: Model, speed: Array) -> Self:
        """With the model's clock run at `speed`. The rate and the dividend keep to the calendar."""
        lag = self.time * (1 - speed)
        return self._replace(
            time=self.time * speed,
            coarsest=self.coarsest * speed,
            discount=self.discount - model.rate * lag,  # type: ignore[operator]
            growth=self.growth + (model.rate - model.dividend) * lag,  # type: ignore[operator]
        )

    @property
    def opening_escrow(self) -> Array | None:
        """`escrow` where the step begins."""
        return None if self.escrow is None or self.accrual is None else self.escrow + self.accrual

    def at(self, index: Array | int) -> Self:
        return jax.tree.map(lambda x: x[index], self)


class _Stops(NamedTuple):
    """Times that no step crosses. What holds between two of them follows from their order."""

    time: Array
    live: Array | bool = True
    event: Array | bool = False
    ends_period: Array | bool = False
    goes_ex: Array | bool = False
    worth: Array | float = 0.0
    """Today's value of the dividend that goes ex."""


def place_steps(
    model: Model, conditions: Conditions, frame: Frame, steps: int, stride: Array | int
) -> Steps:
    """About `steps / stride` steps, which stop at every date, knot and dividend.

    Without dates they are even in the root of the time to maturity or to the next dividend, as the
    exercise boundary moves.
    """
    maturity, dates = conditions.maturity, conditions.dates
    stops = _stops(model, conditions, frame, steps)
    parts: Array | int = COARSEST
    size = COARSEST * len(stops.time)
    if dates is not None:
        parts = COARSEST * -(-steps // (COARSEST * date_count(dates)))
        parts, others = jnp.maximum(parts, _LEAST_STEPS_A_DATE), len(stops.time) - len(dates)
        size = _LEAST_STEPS_A_DATE * len(stops.time) + steps * (others + 1)
    # Interval k runs from edges[k] back to edges[k + 1], which is the time of stop k.
    edges = jnp.append(maturity, stops.time)
    edges += lax.stop_gradient(lax.cummin(edges) - edges)
    is_rough = stops.event | (stops.goes_ex & conditions.is_bounded)
    fresh = jnp.append(True, is_rough[:-1])  # type: ignore[index]
    count, total = jnp.arange(size) * stride, parts * len(fresh)

    def interval(count: Array) -> Array:
        return jnp.minimum(count // parts, len(fresh) - 1)

    def time(count: Array) -> Array:
        """The time after `count` steps of the finest level."""
        k = interval(count)
        late, early, done = edges[k], edges[k + 1], jnp.minimum(count, total) / parts - k
        if dates is None:
            # Only the ratio of the roots shapes the steps, and it needs no derivative.
            origin = lax.cummin(lax.stop_gradient(jnp.where(fresh, edges[:-1], maturity)))[k]
            roots = jnp.sqrt(jnp.maximum(lax.stop_gradient(origin - jnp.stack([late, early])), 0))
            done *= 1 - (1 - done) * (roots[1] - roots[0]) / (roots[1] + roots[0] + 1e-30)
        return late + done * (early - late)

    whole = count - count % COARSEST
    times, k = time(jnp.stack([count, count + stride, whole, whole + COARSEST])), interval(count)
    discount, growth = (late - early for late, early in curve_shift(model, times[:2]))
    moves = frame.moves_at((edges[k] + edges[k + 1]) / 2 / maturity)
    travel = frame.velocity * (times[0] - times[1]) + frame.share * growth
    travel = swept = lax.stop_gradient(travel * moves)
    stop = jax.tree.map(lambda x: x[k], stops)
    reaches_stop = (count + stride) % parts == 0

    period = escrow = accrual = cum = None
    if (leverage := model.leverage) is not None:
        passed = jnp.cumsum(stops.ends_period) - stops.ends_period
        period = (leverage.times[:-1] < maturity - SAME_DATE).sum() - passed[k]
    if (paid := model.cash_dividends) is not None:
        later = jnp.where(paid.times > maturity + SAME_DATE, _worth(model), 0).sum()
        held = later + (jnp.cumsum(stops.worth) - stops.worth)[k]
        late, early = jnp.exp(-forwards(model, times[:2]).bond) / conditions.unit
        escrow, accrual = held * early, held * (late - early)
        cum = escrow + jnp.where(reaches_stop, stop.worth * early, 0)
        if conditions.is_bounded:  # Between dividends, the nodes keep up with the barrier.
            gaps = conditions.level - jnp.stack([escrow + accrual, escrow])
            gaps = jnp.log(jnp.maximum(gaps, conditions.level / 5))
            travel = swept + lax.stop_gradient(gaps[0] - gaps[1])
    found = Steps(
        end=times[1],
        length=times[0] - times[1],
        time=times[0] - times[1],
        coarsest=lax.stop_gradient(times[2] - times[3]),
        live=stop.live & (count < total),
        restart=fresh[k] & (count % parts == 0),
        event=stop.event & reaches_stop,
        discount=discount,
        growth=growth - travel,
        travel=travel,
        swept=swept,
        offset=jnp.cumsum(travel),
        period=period,
        escrow=escrow,
        accrual=accrual,
        cum=cum,
    )
    if leverage is not None and leverage.kind == "time":
        return found.at_speed(model, leverage.values[period] ** 2)
    return found


def date_count(dates: Array) -> Array:
    return 1 + (jnp.diff(dates) > 0).sum()


def first_date(dates: Array, maturity: Array) -> Array:
    return jnp.where(dates > 0, dates, maturity).min()


def _stops(model: Model, conditions: Conditions, frame: Frame, steps: int) -> _Stops:
    """From the latest to today, and then those that are not live, which are put at today too."""
    maturity, dates = conditions.maturity, conditions.dates

    def graded(count: int) -> np.ndarray:
        return 1 - np.linspace(0, 1, count + 1)[1:-1] ** 2

    if dates is None:
        shares = graded(steps // COARSEST)
        if model.diffusion.has_state and (conditions.is_american or conditions.is_bounded):
            # Alternating directions damp only errors whose time scale is near the step's, and a
            # boundary makes them at all scales. So the last steps shrink geometrically.
            shares = np.append(shares, shares[-1] * 0.3 ** np.arange(1, steps.bit_length() - 2))
        kinds = [_Stops(maturity * shares)]
    else:
        # No later steps smooth out the errors of those before the first date, so they are finer.
        first, acts = first_date(dates, maturity), conditions.acts_on(dates)
        kinds = [_Stops(dates, acts, acts), _Stops(first * np.array([0.75, 0.5, 0.25]))]
    if frame.rest is not None:
        kinds.append(_Stops(maturity * frame.stops(steps // COARSEST), frame.rest > 0))
    if model.curves is not None:
        knots = model.curves.maturity[:-1]
        kinds.append(_Stops(knots, knots < maturity - SAME_DATE))
    if model.leverage is not None:
        knots = model.leverage.times[:-1]
        kinds.append(_Stops(knots, knots < maturity - SAME_DATE, ends_period=True))
    if (paid := model.cash_dividends) is not None:
        due = paid.times <= maturity + SAME_DATE
        kinds.append(_Stops(paid.times, due, conditions.is_american, False, True, _worth(model)))
        if conditions.is_american or conditions.is_bounded:
            before, shares = jnp.append(0, paid.times[:-1]), graded(max(steps // 8, 2))
            between = before[:, None] + (paid.times - before)[:, None] * shares
            kinds.append(_Stops(between.ravel(), jnp.repeat(due, len(shares))))
    kinds.append(_Stops(jnp.zeros(1)))
    full = (_Stops(*(jnp.broadcast_to(x, kind.time.shape) for x in kind)) for kind in kinds)
    stops = jax.tree.map(lambda *columns: jnp.concatenate(columns), *full)
    if len(kinds) == 2 and dates is None:
        return stops
    # A date that falls on a dividend's own time sees the price without it.
    key = jnp.where(stops.goes_ex, jnp.minimum(SAME_DATE, stops.time / 2), 0) - stops.time
    order = jnp.argsort(jnp.where(stops.live, key, jnp.inf))
    return jax.tree.map(lambda x: jnp.where(stops.live, x, jnp.zeros_like(x))[order], stops)


def _worth(model: Model) -> Array:
    """Today's value of each cash dividend."""
    paid = model.cash_dividends
    assert paid is not None
    return paid.amounts * jnp.exp(forwards(model, paid.times).bond)
