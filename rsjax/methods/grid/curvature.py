"""Second derivatives of early exercise under Heston, by whatever moves the exercise boundary.

The boundary moves from node to node, which no derivative sees for an American, and only roughly for
a Bermudan. So bumps that move it by a few nodes, on the same mesh, supply what is missing. The spot
and today's variance only pick where the solution is read, and need none.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics.piecewise import curvature_of_kinks
from rsjax._numerics.unknown import unknown_curvature
from rsjax.methods.backward.conditions import Conditions
from rsjax.models import Model
from rsjax.models.part import UNBOUNDED, Range, ranges

# A bump is this share of a number, and at least this much. Rates and amounts have their own.
_SHARE, _LEAST = 0.15, 0.002
_RATE, _AMOUNT = 0.008, 0.005
_HELD = ("v0", "regime", "sign", "level")
# What declares no range: times, amounts and leverage.
_POSITIVE = UNBOUNDED._replace(lower=0.0, unit=0.0)
_RATES, _AMOUNTS = ("rate", "dividend", "_rate_shift"), ("strike", "unit")


def moving_boundary(
    solve: Callable[[Model, Conditions, Any], Array],
    model: Model,
    conditions: Conditions,
    fixed: Any,
    like: Array,
) -> Array:
    """Zeros to add to `solve(model, conditions, fixed)`, which closes over nothing traced."""
    named, tree = jax.tree.flatten_with_path((model, conditions))
    leaves = [jnp.asarray(leaf) for _, leaf in named]
    held = _HELD if conditions.dates is None else (*_HELD, "maturity", "dates")
    declared, bumps, calendar = dict(ranges(model)), {}, []
    for i, (path, _) in enumerate(named):
        part, name = (getattr(key, "name", "") for key in path[-2:])
        if name in ("times", "spots") or (part, name) == ("curves", "maturity"):
            calendar.append(leaves[i])  # A bump would carry them past one another.
        elif name not in held and jnp.issubdtype(leaves[i].dtype, jnp.floating):
            dotted = jax.tree_util.keystr(path[1:], simple=True, separator=".")
            bumps[i] = _bump(model, part, name, leaves[i], declared.get(dotted, _POSITIVE))

    def function(inputs: Sequence[Array], given: Any) -> Array:
        merged = dict(enumerate(given[0])) | dict(zip(bumps, inputs, strict=True))
        bumped, terms = jax.tree.unflatten(tree, merged.values())
        return solve(bumped, terms, given[1])

    inputs, zeros = [leaves[i] for i in bumps], jnp.zeros_like(like)
    missed = curvature_of_kinks(function, inputs, list(bumps.values()), (leaves, fixed), zeros)
    return missed + unknown_curvature(calendar) if calendar else missed


def _bump(model: Model, part: str, name: str, value: Array, own: Range) -> Array:
    if name in _RATES:
        # Early exercise sets in at a rate of zero, which a bump should not blur.
        return jnp.where(value == 0, _RATE, jnp.clip(jnp.abs(value) / 4, _LEAST, _RATE))
    if name in _AMOUNTS:
        return _AMOUNT * value
    if part == "curves" and model.curves is not None:
        return _RATE * jnp.diff(model.curves.maturity, prepend=0) * value
    room = jnp.maximum(jnp.minimum(value - own.lower, own.upper - value) / 4, _LEAST)
    bump = jnp.minimum(_SHARE * jnp.maximum(jnp.abs(value), own.unit) + _LEAST, room)
    # What must be positive stays so.
    return jnp.where((own.lower >= 0) & (value > 0), jnp.minimum(bump, value / 4), bump)
