"""Bounds for optimisers that know none: x = middle + half sin(u / half), as in MINUIT (James 1994).

A sigmoid would put a bound at infinity, and have no slope anywhere near it. The sine reaches it,
and turns a minimum there into an ordinary one. In the middle of the box, x moves as u does.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def constrain(free: Array, lower: Any, upper: Any) -> Array:
    """The point of the box for any `free`."""
    half = (upper - lower) / 2
    return lower + half * (1 + jnp.sin(free / jnp.where(half > 0, half, 1)))


def unconstrain(point: Any, lower: Any, upper: Any, margin: Any) -> Array:
    """The inverse, kept an angle of `margin` from the bounds, where the slope is zero."""
    half = (upper - lower) / 2
    angle = jnp.arcsin(jnp.clip((point - lower) / jnp.where(half > 0, half, 1) - 1, -1, 1))
    return half * jnp.clip(angle, margin - jnp.pi / 2, jnp.pi / 2 - margin)
