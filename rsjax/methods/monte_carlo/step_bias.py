"""The bias of the time steps, measured by a pilot that takes its steps four at a time.

A scheme of order p has the bias c h^p, so the gap between the two prices is (4^p - 1) c h^p. Both
are driven by the same Brownian motions and events, which makes that gap far less noisy than either
price (Giles 2008, "Multilevel Monte Carlo path simulation").
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax.methods.monte_carlo.coarsening import STRIDE
from rsjax.methods.monte_carlo.moments import Moments, pool, regress
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.timeline import (
    Monitoring,
    Timeline,
    plan_steps,
    weak_order,
    with_steps,
)
from rsjax.models import Model

# The share of the paths that is run again, once finely and once coarsely. Sobol points need more,
# since they cut the noise of the price but hardly that of the gap.
_SHARE, _SOBOL_SHARE = 1 / 12, 1 / 3
_FEWEST_UNITS = 256
# At the steps that the model asks for, a gap within so many of its standard errors is noise.
_SIGNIFICANT = 2


class Pilot(NamedTuple):
    timeline: Timeline
    """Of its fine steps."""
    units: Array
    interleaved: Array | bool
    scale: Array
    """The run's bias, as a share of the gap."""
    noise_weight: Array
    """How much of the gap's variance is added to its square."""

    @classmethod
    def of(
        cls,
        model: Model,
        times: Array,
        monitoring: Monitoring,
        timeline: Timeline,
        units: Array,
        maturities: Array | None,
        *,
        sobol: bool,
    ) -> Self | None:
        """For a run of so many `units` on this `timeline`, unless its steps are exact."""
        if (order := weak_order(model, monitoring)) is None:
            return None
        usual = plan_steps(model, times, None, monitoring, units, maturities).steps
        ends = times[-1:] if maturities is None else maturities[None]
        asked = plan_steps(model, ends, None, monitoring, units).steps
        # Steps far longer than usual don't follow the power law. A run that has them, or has one
        # step between dates, is itself the coarser of the two.
        counts = jnp.clip(usual, timeline.steps, STRIDE * timeline.steps)
        fine = with_steps(timeline, -(-counts // STRIDE) * STRIDE, model)
        share = (_SOBOL_SHARE if sobol else _SHARE) * _ratio(counts, fine.steps)
        own, finer = (x.steps * x.step ** (1 + order) for x in (timeline, fine))
        # With long steps, noise may hide a bias, and counts as one. With short steps a gap is
        # likelier to be noise, and must stand out from it.
        return cls(
            timeline=fine,
            units=jnp.clip(units * share, _FEWEST_UNITS, units).astype(jnp.int32),
            interleaved=sobol,
            scale=_ratio(own, finer) / (STRIDE**order - 1),
            noise_weight=1 - (1 + _SIGNIFICANT**2) * _ratio(timeline.steps, asked),
        )

    def bias(self, groups: Moments, unit: Array, *, sobol: bool) -> Array:
        """Its size in each price, from the moments of the `gaps`."""
        pooled = pool(lax.stop_gradient(groups), jnp.ones(GROUPS), as_samples=sobol)
        # The weights' own gap has a mean of zero, and `regress` divides by their mean.
        gap, noise = regress(pooled._replace(mean=pooled.mean.at[-1].set(1)), unit, None)
        return self.scale * jnp.sqrt(jnp.fmax(gap**2 + self.noise_weight * noise**2, 0))


def gaps(outcomes: Callable[[Any], Array], is_pilot: Any) -> Array:
    """The `outcomes(is_coarse)` of a block on its own steps, or for a pilot what coarser ones add.

    The run and its pilot thus share one compiled program, unless this is known to be the pilot.
    """
    if is_pilot is True:
        fine, coarse = jax.vmap(outcomes)(jnp.array([False, True]))
        return lax.stop_gradient(coarse - fine)

    def add(index: Array, fine: Array) -> Array:
        found = traced_once(index > 0)
        return jnp.where(index > 0, lax.stop_gradient(found - fine), found)

    traced_once = jax.jit(outcomes)
    return lax.fori_loop(0, 1 + is_pilot, add, jnp.zeros_like(traced_once.eval_shape(is_pilot)))


def _ratio(above: Array, below: Array) -> Array:
    """Of two sums over the intervals, or 1 where no time passes."""
    return jnp.where(below.sum() > 0, above.sum() / below.sum(), 1)
