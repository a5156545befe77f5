"""One total's derivative by many numbers, such as a leverage function's, by the adjoint method.

The total is a function of each group's means, and those are sums over blocks. So its derivative by
the means is found first, and each block is then run backwards from it, on its own (Giles and
Glasserman 2006, "Smoking adjoints"). The cost does not depend on how many numbers there are.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics.loops import reverse_only
from rsjax.contracts import Contract
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run
from rsjax.models import Model


def adjoint(
    run: Run,
    build: Callable[[Any], Model],
    numbers: Any,
    contract: Contract,
    spot: Array,
    quantity: Array,
) -> tuple[Any, Result]:
    """The derivative of the prices' sum, by `quantity`, by the `numbers` that `build` the model.

    Each array has the derivative, and then its deviations, along a first axis.
    """
    model, groups = build(numbers), jnp.arange(GROUPS)
    run = run.planned(model, contract, spot)
    sums = run.sums(model, contract, spot, groups)
    counts = sums.units[0]

    def total(numbers: Any, means: Array) -> tuple[Array, Result]:
        result = run.result(build(numbers), contract, spot, sums._replace(mean=means))
        return (result.price.ravel() * quantity).sum(), result

    (direct, by_means), result = jax.grad(total, (0, 1), has_aux=True)(numbers, sums.mean)

    def share(numbers: Any, units: Array) -> Array:
        outcomes = run.sampler(build(numbers), contract, spot)[0](units)
        group = units[0] % GROUPS
        block = jnp.moveaxis(outcomes.sum(axis=-1), -1, 0)
        return (by_means[0, group] * block).sum() / counts[group]

    def add(so_far: Any, units: Array) -> Any:
        with reverse_only():
            return jax.tree.map(jnp.add, so_far, jax.grad(share)(numbers, units))

    size = run.sampler(model, contract, spot)[1]
    parts = run.over_blocks(add, jax.tree.map(jnp.zeros_like, numbers), size, groups)

    def rows(direct: Array, parts: Array) -> Array:
        whole, weights = parts.sum(axis=0), counts / counts.sum()
        deviations = parts - jnp.tensordot(weights, whole, 0, precision="highest")
        scale = result.inflation.max() * (GROUPS / (GROUPS - 1)) ** 0.5
        return jnp.concatenate([(direct + whole)[None], scale * deviations])

    return jax.tree.map(rows, direct, parts), result
