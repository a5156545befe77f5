"""Switches of regime and jumps, each at its exact time.

Which event comes and when is never differentiated. Instead each path carries the likelihood ratio
of the model's rates to the rates that it was sampled with, and derivatives by a rate or by time act
on that. The two differ in value only where a rate is lifted to a floor, since a path that never
sees an event cannot tell what more of them would do.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.methods.monte_carlo.local_leverage import is_local
from rsjax.models import Model
from rsjax.models.jumps import Jumps
from rsjax.models.levy import Levy
from rsjax.models.schemes import Draw, in_regime

# The share of paths that the floors may spend on what the model makes rarer than that.
RARE = 0.02


class Outcome(NamedTuple):
    """One thing that may happen next on each path."""

    rate: Array
    move: Array
    regime: Array


class Event(NamedTuple):
    """What a path does next. Where nothing comes in time, it changes nothing."""

    span: Array
    """How far the path gets, in planned steps."""
    happens: Array
    waited: Array
    """The part of the clock's exponential that the span uses up."""
    regime: Array
    move: Array
    compensator: Array
    """The drift a year that compensates all moves of the log price."""
    ratio: Array
    hazard: Array
    """The likelihood ratio is `ratio * exp(-hazard)`."""


def poisson_jumps(model: Model) -> Jumps | None:
    """The jumps, if they come one by one. A `Levy` law is drawn a step at a time instead."""
    return model.jumps if isinstance(model.jumps, Jumps) else None


def has_events(model: Model) -> bool:
    return model.regimes > 1 or poisson_jumps(model) is not None


def explain_all(model: Model) -> bool:
    """Whether there are events, and the coefficients are constant between them."""
    moves = model.factors or is_local(model) or isinstance(model.jumps, Levy)
    return has_events(model) and not moves


def has_smooth_switches(model: Model) -> bool:
    """Whether the price at a date moves smoothly with the times of the switches, and those alone
    carry the generator: there is one regime to go to, and only the coefficients change."""
    has_one_law = all(x.size == 1 for x in jax.tree.leaves(model.jumps))
    return model.regimes == 2 and explain_all(model) and model.switch_jumps is None and has_one_law


def delay(model: Model, spent: list[Array]) -> Array:
    """Zero, with the derivative of a switch's time, after so long in each regime.

    Each stay is an exponential draw over the rate of leaving (Glasserman 1991, "Gradient estimation
    via perturbation analysis").
    """
    rates = model.switching_rates.sum(axis=1)
    logs = jnp.log(jnp.where(rates > 0, rates, 1))
    return sum(map(jnp.multiply, lax.stop_gradient(logs) - logs, spent), jnp.zeros(()))


def rates_in(model: Model, regime: Array) -> tuple[Array, Array]:
    """For constant intensities: the events a year, and the drift that compensates their moves."""
    outcomes, compensator = _switches(model, regime)
    rate = sum((outcome.rate for outcome in outcomes), jnp.zeros(()))
    if (jumps := poisson_jumps(model)) is None:
        return rate, compensator
    intensity = in_regime(jumps.arrivals.initial_level(), regime)
    return rate + intensity, compensator + intensity * in_regime(jumps.mean_growth(), regime)


def noises(model: Model) -> int:
    """How many draws `next_event` and a step of the intensity take."""
    jumps = poisson_jumps(model)
    return 2 * has_events(model) + (0 if jumps is None else 1 + jumps.arrivals.noises)


def highest_rate(model: Model) -> Array:
    """About the most events a year."""
    rate = model.switching_rates.sum(axis=1).max()
    if (jumps := poisson_jumps(model)) is None:
        return rate
    arrivals, regimes = jumps.arrivals, jnp.arange(model.regimes)
    level = arrivals.initial_level().max()
    return rate + jnp.maximum(level, arrivals.mean_level(level, regimes, jnp.ones(())).max())


def first_regime(model: Model, draw: Draw, weighted: bool) -> tuple[Array, Array]:
    """Today's regime on each path, and its likelihood ratio."""
    sampled = lax.stop_gradient(
        jnp.maximum(model.probabilities, weighted * RARE / 2 / model.regimes)
    )
    edges = jnp.cumsum(sampled)
    regime = (draw.uniform[..., None] * edges[-1] > edges[:-1]).sum(axis=-1, dtype=jnp.int32)
    return regime, in_regime(model.probabilities * edges[-1] / sampled, regime)


def next_event(
    model: Model,
    regime: Array,
    intensity: Array,
    step: Array,
    planned_step: Array,
    reach: Array,
    floor: Array,
    draws: Iterator[Draw],
    held: Array | float = 1.0,
) -> Event:
    """The first event within `reach` steps of `step` years. The rates share a `floor` a year.

    Events are sampled as if the step were `planned_step`, so that they stay put when time is moved.
    A random intensity is taken at its mean over `held` steps.
    """
    clock, choice = next(draws), next(draws)
    outcomes, compensator = _switches(model, regime)
    if (jumps := poisson_jumps(model)) is not None:
        rate = jumps.arrivals.mean_level(intensity, regime, held * step)
        kinds = jumps.kinds(regime, next(draws))
        outcomes += [Outcome(rate * share, size, regime) for share, size in kinds]
        compensator = compensator + rate * in_regime(jumps.mean_growth(), regime)

    rates = [outcome.rate * step for outcome in outcomes]
    sampled = lax.stop_gradient(
        [jnp.maximum(x.rate, floor / len(rates)) * planned_step for x in outcomes]
    )
    edges = list(accumulate(sampled))
    wait = lax.stop_gradient(jnp.maximum(clock.exponential, 0)) / edges[-1]
    happens, span = wait < reach, jnp.minimum(wait, reach)

    chosen = [rates[0], sampled[0], outcomes[0].move, outcomes[0].regime]
    for k, outcome in enumerate(outcomes[1:], start=1):
        later = choice.uniform * edges[-1] > edges[k - 1]
        other = rates[k], sampled[k], outcome.move, outcome.regime
        chosen = [jnp.where(later, new, old) for new, old in zip(other, chosen, strict=True)]
    return Event(
        span=span,
        happens=happens,
        waited=edges[-1] * span,
        regime=jnp.where(happens, chosen[3], regime),
        move=jnp.where(happens, chosen[2], 0),
        compensator=compensator,
        ratio=jnp.where(happens, chosen[0] / chosen[1], 1),
        hazard=(sum(rates) - edges[-1]) * span,
    )


def _switches(model: Model, regime: Array) -> tuple[list[Outcome], Array]:
    """A switch to each other regime, and the drift that compensates their jumps."""
    rates, moves, here = model.switching_rates, model.switch_jumps, np.arange(model.regimes)
    outcomes = []
    for shift in range(1, model.regimes):
        there = (here + shift) % model.regimes
        move = jnp.zeros(()) if moves is None else in_regime(moves[here, there], regime)
        target = jnp.where(regime < model.regimes - shift, regime, regime - model.regimes) + shift
        outcomes.append(Outcome(in_regime(rates[here, there], regime), move, target))
    if moves is None:
        return outcomes, jnp.zeros(())
    return outcomes, in_regime((rates * jnp.expm1(moves)).sum(axis=1), regime)
