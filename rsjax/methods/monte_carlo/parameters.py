"""The derivatives of a price by the model's parameters, with their errors.

They are taken along the path, and by the likelihood ratio of the events. Differences take their
place for a random variance, whose derivatives have no finite variance where it reaches zero, and
for a Levy law wherever the payoff or the law's own sampler may have steps.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rsjax.contracts import Contract
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.methods.monte_carlo.unknown_derivatives import lacks_slope
from rsjax.models import Model
from rsjax.models.levy import Levy
from rsjax.models.part import UNBOUNDED

# A bump, as a share of the parameter's size plus its declared unit.
_BUMP = 0.05


def bumped_parts(run: Run, model: Model) -> dict[str, Any]:
    """By name, the parts of the model whose derivatives are differences."""
    law = model.jumps
    is_bumped = {
        "diffusion": model.diffusion.has_state,
        "jumps": isinstance(law, Levy) and (run.product.has_steps or not law.has_smooth_sample),
    }
    return {name: getattr(model, name) for name in is_bumped if is_bumped[name]}


def part_bumps(parts: dict[str, Any]) -> tuple[Array, Array]:
    """For each of their numbers, a bump away from any near bound, and whether none is near."""
    sizes, has_room = [], []
    for part in parts.values():
        for field in (x for x in dataclasses.fields(part) if not x.metadata.get("static")):
            value, declared = jnp.ravel(getattr(part, field.name)), field.metadata.get("range")
            lower, upper, unit = (declared or UNBOUNDED)[:3]
            size = _BUMP * (jnp.abs(value) + unit)
            is_high = value + size > upper
            sizes.append(jnp.where(is_high, -size, size))
            has_room.append(~is_high & (value - size >= lower))
    return jnp.concatenate(sizes), jnp.concatenate(has_room)


def derivatives(run: Run, model: Model, contract: Contract, spot: Array) -> tuple[Model, Model]:
    """The derivatives and their standard errors, by all but the leverage and the `bumped_parts`."""
    run = run._with(european=None)  # Differentiating that control would double the compiling.
    held = {"leverage": model.leverage, **bumped_parts(run, model)}
    timeline, policy = run.timeline(model, contract, spot), run.policy(model, contract, spot)
    is_unknown = lacks_slope(run.product, model, spot, run.times(model, contract, spot))

    def rows(varied: Model) -> Array:
        given = varied._with(**held), contract, spot
        groups = run.accumulate(*given, timeline, policy, jnp.arange(GROUPS))
        result = run.conclude(*given, groups, jnp.zeros(()))
        rows = jnp.concatenate([result.price[None], result.deviations])
        shape = jnp.broadcast_shapes(contract.shape, spot.shape, result.price.shape)
        rows = jax.vmap(lambda row: jnp.broadcast_to(row, shape))(rows)
        return rows * jnp.where(is_unknown, jnp.nan, 1)

    slopes = jax.jacfwd(rows)(model._with(**dict.fromkeys(held)))
    found = jax.tree.map(lambda x: x[0], slopes)
    return found, jax.tree.map(lambda x: jnp.linalg.norm(x[1:], axis=0), slopes)


def inflated(errors: Model, inflation: Array) -> Model:
    """Standard errors, widened as that of each price is."""
    inflation = jnp.broadcast_to(inflation, errors.generator.shape[:-2])
    return jax.tree.map(lambda x: (x.T * inflation.T).T, errors)


def with_parts(
    others: tuple[Model, Model], parts: dict[str, Any], by_number: Estimate
) -> tuple[Model, Model]:
    """`derivatives` with those by the `parts` too, which `by_number` has along a last axis."""
    found, error = others
    shape, rebuild = found.generator.shape[:-2], ravel_pytree(parts)[1]
    for _ in shape:
        rebuild = jax.vmap(rebuild)
    each = (rebuild(jnp.broadcast_to(x, (*shape, np.shape(x)[-1]))) for x in by_number)
    return found._with(**next(each)), error._with(**next(each))
