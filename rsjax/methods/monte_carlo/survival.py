"""One-step survival (Glasserman and Staum 2001, "Conditioning on one-step survival for barrier
option simulations").

Each Gaussian step is drawn given that it ends between two levels, and the path is weighted by the
chance of that. What the path pays is then smooth in every input.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.methods.monte_carlo.randomness import normal_quantile
from rsjax.methods.monte_carlo.smoothing import normal_cdf

FAR = 69.0
"""A log price that no path reaches."""


def surviving_step(
    mean: Array, sd: Array, normal: Array, low: Array | None, high: Array | None
) -> tuple[Array, Array]:
    """The chance that mean + sd Z ends between `low` and `high`, and its draw given that."""
    # Counting from the side that has no level keeps the digits of a small chance.
    near, far, side = (high, None, -1.0) if low is None else (low, high, 1.0)
    assert near is not None
    beyond = 0.0 if far is None else normal_cdf((mean - far) / sd)
    chance = normal_cdf(side * (mean - near) / sd) - beyond
    least = max(2.0**-33, float(el.precision().eps))
    place = jnp.clip(beyond + chance * normal_cdf(-side * normal), least, 1 - least)
    return chance, mean - side * sd * _quantile(place)


@jax.custom_jvp
def _quantile(chance: Array) -> Array:
    return normal_quantile(2 * chance - 1, 2 * jnp.where(chance < 0.5, chance, 1 - chance))


_quantile.defjvps(
    lambda change, z, _: el.keep(change * (math.sqrt(2 * math.pi) * el.exp(z * z / 2)))
)


def between(
    log_forward: Array, sd: Array, low: Array | float, high: Array | float
) -> tuple[Array, Array]:
    """For a lognormal X, the chance that low < log X < high, and the mean of X over that range."""
    first, last = ((log_forward - level) / sd for level in (low, high))
    cash, asset = (normal_cdf(first + x) - normal_cdf(last + x) for x in (-sd / 2, sd / 2))
    return cash, el.exp(log_forward) * asset
