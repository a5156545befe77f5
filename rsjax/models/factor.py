"""The stochastic differential equation that the variance, the rate and the intensity share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax.models.part import Part


class Factor(NamedTuple):
    """dy = kappa (theta - y) dt + sqrt(sigma^2 + xi^2 y) dW, with correlation `rho` to the price.

    Each coefficient is one number, or one per regime.
    """

    initial: Array
    kappa: Array
    theta: Array
    sigma: Array | float = 0.0
    xi: Array | float = 0.0
    rho: Array | float = 0.0


class Level(Part):
    """A variance, a rate or an intensity, which a path takes through time in steps."""

    def factor(self) -> Factor | None:
        """Its equation, or None if it is just a function of the regime."""
        return None

    @property
    def has_state(self) -> bool:
        """Whether it is a factor of its own."""
        return self.factor() is not None

    def steps_per_year(self) -> Array:
        """The steps a year that make the bias of its `step` negligible."""
        return jnp.zeros(())
