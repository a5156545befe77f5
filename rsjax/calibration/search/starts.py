"""Starts from scenarios for the regimes.

A model with regimes has three sources of jumps: today's regime, the switch, and the other regime.
Its local minima differ in which source takes the small, frequent jumps and which the rare crash,
and a descent seldom trades one for another. Starts drawn parameter by parameter give all three a
middling size. These give each its role.
"""

from typing import NamedTuple

import numpy as np

from rsjax.calibration.search.families import Entry
from rsjax.calibration.search.space import Space

Between = tuple[float, float]


class Scenario(NamedTuple):
    """Ranges for today's regime and for one other. Those of positive numbers are drawn in logs."""

    leaving: Between
    returning: Between
    """Switches a year, out of today's regime and back."""
    move_out: Between
    move_back: Between
    """Of the log price at those switches."""
    intensity: Between
    """Today's jumps a year."""
    jump_share: Between
    """Their variance, over the market's."""
    other_intensity: Between
    other_size: Between
    """The jumps of the other regime."""
    long_run_variance: Between
    """Today's, over the market's variance."""


SCENARIOS = {
    "a crash may start a short crisis": Scenario(
        leaving=(0.02, 0.2),
        returning=(1, 10),
        move_out=(-0.6, -0.15),
        move_back=(0, 0.7),
        intensity=(0.5, 30),
        jump_share=(0.1, 0.4),
        other_intensity=(1, 6),
        other_size=(0.3, 0.9),
        long_run_variance=(0.15, 1.8),
    ),
    "today's regime ends within months": Scenario(
        leaving=(1, 10),
        returning=(0.03, 1),
        move_out=(-0.06, 0.06),
        move_back=(-0.6, 0.1),
        intensity=(0.01, 2),
        jump_share=(0.1, 0.4),
        other_intensity=(0.01, 0.1),
        other_size=(0.6, 1.6),
        long_run_variance=(1, 3),
    ),
    "today's turmoil ends within days": Scenario(
        leaving=(15, 100),
        returning=(0.05, 1),
        move_out=(-0.04, 0.08),
        move_back=(-0.5, 0.1),
        intensity=(5, 50),
        jump_share=(0.1, 1),
        other_intensity=(0.01, 0.1),
        other_size=(0.6, 1.6),
        long_run_variance=(2, 30),
    ),
}


def scenario_starts(space: Space, count: int, level: float, seed: int) -> list[np.ndarray]:
    """Random starts at the volatility `level`, adapted to each scenario in turn."""
    random, scenarios = np.random.default_rng([seed, 1]), list(SCENARIOS.values())
    # A Latin hypercube for each scenario.
    each, fields = -(-count // len(scenarios)), len(Scenario._fields)
    strata = random.permuted(np.tile(np.arange(each), (len(scenarios), fields, 1)), axis=2)
    shares = (strata + random.random(strata.shape)) / max(each, 1)
    starts, own_seed = [], int(random.integers(2**32))
    for index, point in enumerate(space.random_starts(count, level, own_seed)):
        sample, which = divmod(index, len(scenarios))
        drawn = map(_between, scenarios[which], shares[which, :, sample])
        scenario = dict(zip(Scenario._fields, drawn, strict=True))
        starts.append(space.start_at(_adapted(space, space.values(point), level, scenario)))
    return starts


def _between(ends: Between, share: float) -> float:
    low, high = ends
    return low * (high / low) ** share if low > 0 else low + (high - low) * share


def _adapted(space: Space, values: np.ndarray, level: float, drawn: dict[str, float]) -> np.ndarray:
    """The values with a scenario's in their place, as far as the family has those parameters."""
    family = space.family
    today = int(values[family.where("regime")].argmax())
    other = (today + 1) % family.regimes
    wanted = {
        Entry("generator", (today, other)): drawn["leaving"],
        Entry("generator", (other, today)): drawn["returning"],
        Entry("switch_jumps", (today, other)): drawn["move_out"],
        Entry("switch_jumps", (other, today)): drawn["move_back"],
        Entry("theta", (today,)): drawn["long_run_variance"] * level**2,
    }
    jumps = {
        today: (drawn["intensity"], level * np.sqrt(drawn["jump_share"] / drawn["intensity"])),
        other: (drawn["other_intensity"], drawn["other_size"]),
    }
    for regime, (intensity, size) in jumps.items():
        if Entry("jumps.intensity", (regime,)) in family.parameters:
            wanted[Entry("jumps.intensity", (regime,))] = intensity
            # The sizes of a law are those of its parameters that scale as a volatility does.
            sizes = {
                entry: value
                for entry, span, value in zip(
                    family.parameters, family.ranges, values, strict=False
                )
                if entry.field.startswith("jumps.")
                and entry.regimes == (regime,)
                and span.power == 1
            }
            norm = np.linalg.norm(list(sizes.values())) + 1e-12
            wanted |= {entry: value * size / norm for entry, value in sizes.items()}
    found = [wanted.get(entry, value) for entry, value in zip(family.entries, values, strict=True)]
    return np.array(found)
