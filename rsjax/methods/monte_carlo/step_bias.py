"""The bias of the time steps, measured on some of the paths by taking their steps four at a time.

A scheme of order p has the bias c h^p, so the gap between the two prices is (4^p - 1) c h^p. Both
are driven by the same Brownian motions and events, which makes that gap far less noisy than either
price (Giles 2008, "Multilevel Monte Carlo path simulation").
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array, lax

from rsjax.contracts import Contract
from rsjax.methods.monte_carlo import moments
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.timeline import Timeline, plan, weak_order, with_steps
from rsjax.models import Model

if TYPE_CHECKING:
    from rsjax.methods.monte_carlo.run import Run

_STRIDE = 4
# The share of the paths that is run again, once finely and once coarsely. Sobol points need more,
# since they cut the noise of the price but hardly that of the gap.
_SHARE, _SOBOL_SHARE = 1 / 12, 1 / 3
_FEWEST_UNITS = 256
# At the steps that the model asks for, a gap within so many of its standard errors is noise.
_SIGNIFICANT = 2


def step_bias(
    run: "Run", model: Model, contract: Contract, spot: Array, timeline: Timeline, known: Any
) -> Array:
    """Its size in each price. `known` is as for `Run.accumulate`."""
    if (order := weak_order(model, run.product.monitoring)) is None:
        return jnp.zeros(())
    model, contract, spot, known = lax.stop_gradient((model, contract, spot, known))
    usual = run._with(steps=None).timeline(model, contract, spot).steps
    # Steps far longer than usual don't follow the power law. A run that has them, or has one step
    # between dates, is itself the coarser of the two.
    counts = jnp.clip(usual, timeline.steps, _STRIDE * timeline.steps)
    fine = with_steps(timeline, -(-counts // _STRIDE) * _STRIDE, model)

    has_sobol = run.directions is not None
    units = run.units * (_SOBOL_SHARE if has_sobol else _SHARE) * _ratio(counts, fine.steps)
    units = jnp.clip(units, _FEWEST_UNITS, run.units).astype(jnp.int32)
    pilot = run._with(units=units, interleaved=has_sobol)
    sample, size = pilot.sampler(model, contract, spot, fine, known)
    groups = pilot.moments_of(lambda units: _gap(sample, units), size, jnp.arange(GROUPS))
    pooled = moments.pool(groups, jnp.ones(GROUPS), as_samples=has_sobol)
    gap, noise = moments.regress(pooled, run.unit(spot), None)

    # With long steps, noise may hide a bias, and counts as one. With short steps a gap is likelier
    # to be noise, and must stand out from it.
    maturities = run.times(model, contract, spot)[-1:]
    asked = plan(model, maturities, None, run.product.monitoring, run.units).steps
    square = gap**2 + noise**2 * (1 - (1 + _SIGNIFICANT**2) * _ratio(timeline.steps, asked))
    own, finer = (x.steps * x.step ** (1 + order) for x in (timeline, fine))
    scale = _ratio(own, finer) / (_STRIDE**order - 1)
    return scale * jnp.sqrt(jnp.fmax(square, 0))


def _ratio(above: Array, below: Array) -> Array:
    """Of two sums over the intervals, or 1 where no time passes."""
    return jnp.where(below.sum() > 0, above.sum() / below.sum(), 1)


def _gap(sample: Callable[..., Sample], units: Array) -> Sample:
    """What each path gains by coarser steps. The gains of the controls explain some of that."""
    both = lax.map(lambda stride: sample(units, stride), jnp.array([1.0, _STRIDE]))
    weight = both.weight
    value, *controls = (x[1] * weight[1] - x[0] * weight[0] for x in (both.value, *both.controls))
    return Sample(value, jnp.ones(()), (weight[1] - weight[0], *controls))
