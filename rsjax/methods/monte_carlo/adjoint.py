"""A few totals' derivatives by many numbers, such as a leverage function's, by the adjoint method.

A total is a function of each group's means, and those are sums over blocks. So its derivative by
the means is found first, and each block is then run backwards from it, on its own (Giles and
Glasserman 2006, "Smoking adjoints"). The cost does not depend on how many numbers there are, nor
the memory on how many paths.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._numerics.loops import reverse_only
from rsjax._numerics.rules import with_derivatives_of
from rsjax.contracts import Contract
from rsjax.execution.compiling import jit
from rsjax.execution.tracing import forward_only, is_forward_only
from rsjax.methods.base import Priced, with_numbers
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.moments import Moments
from rsjax.methods.monte_carlo.parts import in_parts
from rsjax.methods.monte_carlo.randomness import GROUPS
from rsjax.methods.monte_carlo.run import Run, planned
from rsjax.models import Model
from rsjax.models.levy import Levy

# A sweep takes about as long as so many directions in forward mode.
_COST = 10


def is_sound(numbers: Any, model: Model) -> bool:
    """Whether a sweep can be trusted with these of the model's `numbers`.

    The schemes of random factors and Levy laws discard branches that a sweep may turn into NaN.
    """
    is_stepped = {
        "diffusion": any(x.has_state and not x.has_equation for x in model.diffusion.parts),
        "rate": "rate" in model.factors,
        "jumps": "intensity" in model.factors or isinstance(model.jumps, Levy),
        "leverage": bool(model.factors) or isinstance(model.jumps, Levy),
    }
    return not jax.tree.leaves([getattr(numbers, name) for name in is_stepped if is_stepped[name]])


def serves(numbers: Any, model: Model, contract: Contract, spot: Array) -> bool:
    """Whether a sweep for each price beats a direction for each of the `numbers`."""
    prices = math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))
    are_many = sum(map(np.size, jax.tree.leaves(numbers))) > _COST * prices
    return are_many and is_sound(numbers, model)


def price(run: Run, model: Model, contract: Contract, spot: Array) -> Result:
    """`Run.price`, whose first derivatives by many of the model's numbers come from sweeps."""
    if is_forward_only() or not serves(model, model, contract, spot):
        return run.price(model, contract, spot)
    return _price(run, model, contract, spot)


@eqx.filter_custom_jvp
def _price(run: Run, model: Model, contract: Contract, spot: Array) -> Result:
    return run.price(model, contract, spot)


@_price.def_jvp
def _price_jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
    (run, model, *rest), (d_run, d_model, *d_rest) = primals, tangents
    if not serves(d_model, model, *rest):
        return eqx.filter_jvp(Run.price, primals, tangents)
    numbers = jax.tree.map(lambda x, move: None if move is None else x, model, d_model)
    either = (partial(x, is_marked=False) for x in (in_forward_mode, in_stages))
    rows, result = with_derivatives_of(*either)(run, numbers, model, *rest)
    pairs = zip(jax.tree.leaves(rows), jax.tree.leaves(d_model), strict=True)
    change: Any = sum(jnp.tensordot(x, move, move.ndim, precision="highest") for x, move in pairs)
    moves = jax.tree.map(jnp.zeros_like, result)._replace(price=change[0], deviations=change[1:])
    if jax.tree.leaves(d_rest):
        still = jax.tree.map(lambda _: None, d_model)
        more = eqx.filter_jvp(Run.price, primals, (d_run, still, *d_rest))[1]
        moves = jax.tree.map(lambda x, y: x if y is None else x + y, moves, more)
    return result, moves


def in_forward_mode(
    run: Run, numbers: Model, model: Model, contract: Contract, spot: Array, is_marked: bool = True
) -> tuple[Model, Result]:
    """The prices' derivatives above their deviations, and the result.

    `numbers` is the model with None for those that are held.
    """

    def rows(numbers: Model) -> tuple[Array, Result]:
        inputs = with_numbers(model, numbers), contract, spot
        return _rows(run, run.price(*inputs), inputs, is_marked)

    return jax.jacfwd(rows, has_aux=True)(numbers)


def in_stages(
    run: Run,
    numbers: Model,
    model: Model,
    contract: Contract,
    spot: Array,
    is_marked: bool = True,
    quantity: Array | None = None,
) -> tuple[Model, Result]:
    """The same by sweeps. With a `quantity` of each price, it is their total's."""
    given = planned(run, model, contract, spot), numbers, model, contract, spot
    (sums,) = in_parts(partial(_sums, given[0], *given[2:]), run, 1)
    seeds = _seeds(*given, sums, quantity, is_marked)
    (parts,) = in_parts(partial(_sweep, *given, seeds), run, 0)
    return _joined(seeds, parts), seeds.result


def _rows(run: Run, result: Result, inputs: tuple, is_marked: bool) -> tuple[Array, Result]:
    result = run.marked(result, *inputs) if is_marked else result
    priced = Priced(*result.estimate, result.deviations)
    return (priced.in_full_shape(*inputs[1:]) if is_marked else priced).rows, result


class _Seeds(NamedTuple):
    """The totals' derivatives, before the paths are run backwards."""

    direct: Model
    by_means: Array
    """For each total, and by group."""
    counts: Array
    result: Result


@jit
def _sums(run: Run, model: Model, contract: Contract, spot: Array, groups: Array) -> Moments:
    with forward_only():
        return run.sums(model, contract, spot, groups)


@partial(jit, static="is_marked")
def _seeds(
    run: Run,
    numbers: Model,
    model: Model,
    contract: Contract,
    spot: Array,
    sums: Moments,
    quantity: Array | None,
    is_marked: bool,
) -> _Seeds:
    def totals(numbers: Model, means: Array) -> tuple[Array, Result]:
        inputs = with_numbers(model, numbers), contract, spot
        own = sums._replace(mean=sums.mean.at[0].set(means))
        (prices, *_), result = _rows(run, run.result(*inputs, own), inputs, is_marked)
        return prices if quantity is None else (prices.ravel() * quantity).sum(), result

    with forward_only(False):
        found, result = jax.jacrev(totals, (0, 1), has_aux=True)(numbers, sums.mean[0])
    by_means = found[1].reshape(-1, *sums.mean.shape[1:])
    return _Seeds(found[0], by_means, sums.units[0], result)


@jit
def _sweep(
    run: Run,
    numbers: Model,
    model: Model,
    contract: Contract,
    spot: Array,
    seeds: _Seeds,
    groups: Array,
) -> Model:
    """What each of the `groups` adds to the derivative of each total, along two first axes."""
    size = run.sampler(model, contract, spot)[1]

    def shares(numbers: Model, units: Array) -> Array:
        outcomes = run.sampler(with_numbers(model, numbers), contract, spot)[0](units)
        group = jnp.where(run.interleaved, units[0], units[0] // size) % GROUPS
        terms = seeds.by_means[:, group] * jnp.moveaxis(outcomes.sum(axis=-1), -1, 0)
        return terms.reshape(len(terms), -1).sum(axis=1) / jnp.maximum(seeds.counts[group], 1)

    def add(so_far: Model, units: Array) -> Model:
        with reverse_only(), forward_only(False):
            value, pull = jax.vjp(lambda x: shares(x, units), numbers)
            return jax.tree.map(jnp.add, so_far, lax.map(pull, jnp.eye(len(value)))[0])

    zeros = jax.tree.map(lambda x: jnp.zeros((len(seeds.by_means), *jnp.shape(x))), numbers)
    return run.over_blocks(add, zeros, size, groups)


@jit
def _joined(seeds: _Seeds, parts: Model) -> Model:
    def rows(direct: Array, parts: Array) -> Array:
        parts = parts.reshape(GROUPS, *direct.shape)
        whole, weights = parts.sum(axis=0), seeds.counts / seeds.counts.sum()
        deviations = jnp.tensordot(weights, whole, 0, precision="highest") - parts
        return jnp.concatenate(
            [(direct + whole)[None], (GROUPS / (GROUPS - 1)) ** 0.5 * deviations]
        )

    return jax.tree.map(rows, seeds.direct, parts)
