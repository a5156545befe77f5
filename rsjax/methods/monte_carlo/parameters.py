"""The derivatives of a price by the model's parameters, with their errors.

They are taken along the path, and by the likelihood ratio of the events. Those by the parameters of
a random variance would have no finite variance where it reaches zero, and are differences instead.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from rsjax.contracts import Contract
from rsjax.methods.base import Estimate
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model
from rsjax.models.diffusions import Diffusion

# A bump, as a share of the parameter's size plus its declared unit.
_BUMP = 0.05


def factor_bumps(diffusion: Diffusion) -> tuple[Array, Array]:
    """For each number in it, a bump that is away from any near bound, and whether none is near."""
    sizes, has_room = [], []
    for field in dataclasses.fields(diffusion):
        value, declared = jnp.ravel(getattr(diffusion, field.name)), field.metadata["range"]
        size = _BUMP * (jnp.abs(value) + declared.unit)
        is_high = value + size > declared.upper
        sizes.append(jnp.where(is_high, -size, size))
        has_room.append(~is_high & (value - size >= declared.lower))
    return jnp.concatenate(sizes), jnp.concatenate(has_room)


def derivatives(run: Run, model: Model, contract: Contract, spot: Array) -> tuple[Model, Model]:
    """The derivatives and their errors, by all but the leverage and a random variance."""
    run = run._with(european=None)  # Differentiating that control would double the compiling.
    names = ["leverage", "diffusion"] if model.diffusion.has_state else ["leverage"]
    held = {name: getattr(model, name) for name in names}

    def rows(varied: Model) -> Array:
        result = run.price(varied._with(**held), contract, spot)
        rows = jnp.concatenate([result.price[None], result.deviations * result.inflation])
        shape = jnp.broadcast_shapes(contract.shape, spot.shape, result.price.shape)
        return jax.vmap(lambda row: jnp.broadcast_to(row, shape))(rows)

    slopes = jax.jacfwd(rows)(model._with(**dict.fromkeys(held)))
    found = jax.tree.map(lambda x: x[0], slopes)
    return found, jax.tree.map(lambda x: jnp.linalg.norm(x[1:], axis=0), slopes)


def with_factor(
    others: tuple[Model, Model], diffusion: Diffusion, by_factor: Estimate
) -> tuple[Model, Model]:
    """`derivatives` with the diffusion's too, which `by_factor` has along a last axis."""
    found, error = others
    shape, rebuild = found.generator.shape[:-2], ravel_pytree(diffusion)[1]
    for _ in shape:
        rebuild = jax.vmap(rebuild)
    parts = (rebuild(jnp.broadcast_to(x, (*shape, np.shape(x)[-1]))) for x in by_factor)
    return found._with(diffusion=next(parts)), error._with(diffusion=next(parts))
