"""The derivatives of a price by the model's parameters, with their errors.

They are taken along the path, and by the likelihood ratio of the events. Differences take their
place for a random variance, whose derivatives have no finite variance where it reaches zero, and
for a Levy law wherever the payoff or the law's own sampler may have steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rsjax.contracts import Contract
from rsjax.execution.compiling import jit
from rsjax.methods.monte_carlo import adjoint
from rsjax.methods.monte_carlo.differences import TODAY, Axis, Difference, scaled
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model
from rsjax.models.levy import Levy
from rsjax.models.part import declared

# A bump, as a share of the parameter's size plus its declared unit.
_BUMP = 0.05
# Its bias, as a share of how much the derivative changes over one bump.
_CENTRAL_BIAS, _ONE_SIDED_BIAS = 0.03, 0.06


def bumped_parts(run: Run, model: Model) -> dict[str, Any]:
    """By name, the parts of the model whose derivatives are differences."""
    law = model.jumps
    is_bumped = {
        "diffusion": model.diffusion.has_state,
        "jumps": isinstance(law, Levy) and (run.product.has_steps or not law.has_smooth_sample),
    }
    return {name: getattr(model, name) for name in is_bumped if is_bumped[name]}


def part_axis(parts: dict[str, Any]) -> Axis:
    """For each of their numbers, a bump away from any near bound."""
    sizes, has_room = [], []
    for part in (x for whole in parts.values() for x in getattr(whole, "parts", [whole])):
        for (field,), leaf in jax.tree.leaves_with_path(part):
            value, (lower, upper, unit, *_) = jnp.ravel(leaf), declared(part, field.name)
            size = _BUMP * (jnp.abs(value) + unit)
            is_high = value + size > upper
            sizes.append(jnp.where(is_high, -size, size))
            has_room.append(~is_high & (value - size >= lower))
    bumps = lax.stop_gradient(jnp.concatenate(sizes))
    return Axis("parameters", bumps, jnp.inf, jnp.concatenate(has_room))


def pathwise(run: Run, model: Model, contract: Contract, spot: Array) -> Model:
    """The derivatives above their deviations, by all but the leverage and the `bumped_parts`."""
    # Differentiating the European control would double the compiling.
    run = run._with(european=None, has_pilot=False)
    held = {"leverage": model.leverage, **bumped_parts(run, model)}
    numbers = model._with(**dict.fromkeys(held))
    inputs = run, numbers, model, contract, spot
    if adjoint.serves(numbers, model, contract, spot):
        return adjoint.in_stages(*inputs)[0]
    return _forward(*inputs)[0]


_forward = jit(adjoint.in_forward_mode)


def with_errors(rows: Model, today: Result) -> tuple[Model, Model]:
    """The derivatives and their errors, from the `pathwise` rows."""
    inflation = jnp.broadcast_to(today.inflation, rows.generator.shape[1:-2])

    def standard_error(x: Array) -> Array:
        error = (jnp.linalg.norm(x[1:], axis=0).T * inflation.T).T
        return lax.stop_gradient(jnp.where(jnp.isnan(x[0]), jnp.nan, error))

    return jax.tree.map(lambda x: x[0], rows), jax.tree.map(standard_error, rows)


def estimate(
    rows: Model, parts: dict[str, Any], bumped: Result, today: Result, rounding: Array
) -> tuple[Model, Model]:
    """Likewise, with the results where the `parts` are `bumped`: each number to its first node,
    and then each to its second."""
    shape, (found, error) = rows.generator.shape[1:-2], with_errors(rows, today)
    if not parts:
        return found, error

    def by_number(bump: Array, is_central: Array | bool, *nodes: Result) -> tuple[Array, Array]:
        own = axis._replace(bump=bump, is_central=is_central)
        weights, share = own.weights(1), jnp.where(is_central, _CENTRAL_BIAS, _ONE_SIDED_BIAS)
        formula = Difference((own,), weights, weights, [scaled(own.weights(2), share * bump)])
        results = {TODAY: today} | dict(zip(weights, nodes, strict=True))
        return formula.estimate(results, False, rounding)[:2]

    axis, rebuild = part_axis(parts), ravel_pytree(parts)[1]
    nodes = zip(*(jnp.split(x, 2) for x in bumped), strict=True)
    numbers = jax.vmap(by_number, out_axes=-1)(
        axis.bump, axis.is_central, *map(Result._make, nodes)
    )
    for _ in shape:
        rebuild = jax.vmap(rebuild)
    by_parts, errors = (rebuild(jnp.broadcast_to(x, (*shape, len(axis.bump)))) for x in numbers)
    return found._with(**by_parts), error._with(**errors)
