"""Paths of a user's equation, dS / S = sigma(t, S, state) dW.

The step is Platen's, as under local leverage. A normal Z drives the price, and the state by its
correlation. With sigma+ and sigma- read at the step's end, for Z = 1 and Z = -1,

    x' = x + sqrt(dt) (mean Z + (sigma+ - sigma-) / 4 Z^2) - the constant that keeps the martingale,
    mean^2 = (sigma^2 + ((sigma+ + sigma-) / 2)^2) / 2.

Where sigma does not read the spot, Z is only the part of W that the state's noise explains, and the
rest stays undrawn.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from rsjax.models.part import must_trace
from rsjax.models.schemes import UNDRAWN, Draw, in_regime, root, skewed_growth

# A volatility that grows without bound as the price nears zero is capped, as is the price's fall.
_MOST_VOLATILITY, _LEAST_LOG_SPOT = 30.0, -30.0
_STATE_METHODS = "initial_state", "next_state"


class Place(NamedTuple):
    """Where a path is. The time is on the model's clock."""

    time: Any
    log_spot: Any


class DiffusionStep(NamedTuple):
    """A step along a path, with the price's own Brownian motion left undrawn."""

    state: Any
    growth: Array
    """The log of the expected price ratio, given all that was drawn."""
    conditional_variance: Array
    """The variance of the Gaussian term that is still to be drawn."""
    integrated_variance: Array
    """The integral of the variance."""
    skew: Array | None = None
    """The slope of that integral in the log price, if the two move together."""


def check(diffusion: Any) -> None:
    name = type(diffusion).__name__
    if len(missing := [x for x in _STATE_METHODS if not hasattr(diffusion, x)]) == 1:
        raise ValueError(
            f"{name} has no method {missing[0]}: a state needs initial_state(self) and "
            "next_state(self, time, spot, state, dt, dW)"
        )
    with must_trace(f"The methods of {name}"):
        _traits_of(diffusion)


def reads_spot(diffusion: Any) -> bool:
    return _traits_of(diffusion)[0]


def noises(diffusion: Any) -> int:
    is_drawn, of_state = _traits_of(diffusion)
    return is_drawn + of_state


def first_state(diffusion: Any, regime: Array) -> list[Array]:
    """Its numbers, one by one."""
    return _on_paths(lambda own: list(ravel_pytree(_initial(own))[0]), diffusion, regime)


def variance_at(diffusion: Any, state: list[Array], regime: Array, place: Place) -> Array:
    def variance(own: Any, state: list[Array], place: Place) -> Array:
        return _volatility(own, place.time, place.log_spot, _tree(own, state)) ** 2

    return _on_paths(variance, diffusion, regime, state, place)


def conditional_share(diffusion: Any) -> Array:
    if reads_spot(diffusion):
        return jnp.asarray(UNDRAWN)
    regimes = jnp.arange(max((leaf.size for leaf in jax.tree.leaves(diffusion)), default=1))
    return 1 - _on_paths(lambda own: (_correlation(own) ** 2).sum(), diffusion, regimes).max()


def step(
    diffusion: Any,
    state: list[Array],
    regime: Array,
    dt: Array,
    draws: Sequence[Draw],
    place: Place,
) -> DiffusionStep:
    one = functools.partial(_step, reads_spot(diffusion))
    return _on_paths(one, diffusion, regime, state, dt, [x.normal for x in draws], place)


def _step(
    is_drawn: bool, own: Any, numbers: list[Array], dt: Array, normals: list[Array], place: Place
) -> DiffusionStep:
    (time, x), state, rho, width = place, _tree(own, numbers), _correlation(own), root(dt)
    noise = jnp.reshape(jnp.array(normals[: rho.size]), rho.shape)
    explained = (rho**2).sum()
    # Correlations that no Brownian motions can have give no paths.
    share = jnp.where(explained <= 1 + 1e-9, jnp.minimum(explained, 1), jnp.nan)
    driver = sum(r * normal for r, normal in zip(rho.ravel(), normals, strict=False))
    if is_drawn:
        share = jnp.maximum(share, 1 - UNDRAWN)
        driver += root(share - explained) * normals[-1]
    scale = 1 / jnp.where(share > 0, root(share), 1)

    def moved(dW: Array) -> Any:
        if not hasattr(own, "next_state"):
            return state
        return own.next_state(time, _spot(x), state, dt, dW)

    def at_end(side: int) -> Array:
        """With Z at 1 or -1, and the rest of the state's noise as it was drawn."""
        state = moved(width * (noise + scale * rho * (side - normal)))
        return _volatility(own, time + dt, x + here * (side * reach - here * dt / 2), state)

    here, reach, normal = _volatility(own, time, x, state), root(share * dt), scale * driver
    above, below, after = at_end(1), at_end(-1), moved(width * noise)
    mean, tilt = root((here**2 + (above + below) ** 2 / 4) / 2), (above - below) / 4
    growth = skewed_growth(mean * reach, tilt * reach, normal)
    variance = mean**2 * dt
    if not is_drawn:
        variance = (here**2 + _volatility(own, time + dt, x, after) ** 2) / 2 * dt
    following = list(ravel_pytree(after)[0])
    return DiffusionStep(following, growth, (1 - share) * variance, variance, 4 * tilt * reach)


def _on_paths(work: Callable[..., Any], diffusion: Any, regime: Array, *given: Any) -> Any:
    """`work` on each path, of the parameters of its regime and of its own numbers."""
    inputs = jax.tree.map(
        jnp.asarray, (jax.tree.map(lambda x: in_regime(x, regime), diffusion), *given)
    )
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(inputs)))
    leaves, tree = jax.tree.flatten(inputs)
    mapped = lambda *flat: work(*jax.tree.unflatten(tree, flat))  # noqa: E731
    leaves = [jnp.broadcast_to(x, shape) if x.ndim else x for x in leaves]
    for _ in shape:
        mapped = jax.vmap(mapped, tuple(0 if x.ndim else None for x in leaves))
    return mapped(*leaves)


def _initial(own: Any) -> Any:
    state = own.initial_state() if hasattr(own, "initial_state") else ()
    return jax.tree.map(lambda x: jnp.asarray(x, float), state)


def _tree(own: Any, numbers: list[Array]) -> Any:
    return ravel_pytree(_initial(own))[1](jnp.array(numbers, float))


def _correlation(own: Any) -> Array:
    if hasattr(own, "state_correlation"):
        return jnp.asarray(own.state_correlation(), float)
    return jnp.zeros(() if hasattr(own, "next_state") else 0)


def _spot(log_spot: Array) -> Array:
    return jnp.exp(jnp.maximum(log_spot, _LEAST_LOG_SPOT))


def _volatility(own: Any, time: Array, log_spot: Array, state: Any) -> Array:
    shift = 0.0 if own._shift is None else own._shift
    sigma = own.volatility(time, _spot(log_spot), state) + shift
    return jnp.clip(sigma, -_MOST_VOLATILITY, _MOST_VOLATILITY).reshape(())


def _traits_of(diffusion: Any) -> tuple[bool, int]:
    """Whether the equation reads the spot, and how many Brownian motions its state has."""
    return _traits(type(diffusion).__name__, jax.tree.structure(diffusion._with(_shift=None)))


@functools.lru_cache(maxsize=256)
def _traits(name: str, tree: Any) -> tuple[bool, int]:
    sizes = []

    def both(spot: Array, one: Array) -> Any:
        own = tree.unflatten([one] * tree.num_leaves)
        state, rho = _initial(own), _correlation(own)
        after = own.next_state(one, spot, state, one, rho) if hasattr(own, "next_state") else state
        volatility = own.volatility(one, spot, state)
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, state):
            raise ValueError(f"{name}.next_state must give a state like initial_state's")
        if jnp.size(volatility) != 1:
            raise ValueError(f"{name}.volatility must give one number")
        sizes.append(rho.size)
        return volatility, after

    program = jax.make_jaxpr(both)(1.0, 1.0).jaxpr
    used = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    return any(x is program.invars[0] for x in used), sizes[0]
