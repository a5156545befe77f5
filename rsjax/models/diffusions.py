"""The continuous part of the log price."""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from rsjax.checks import Numbers, scalar, switching
from rsjax.models.exponent import Exponent, Riccati, by_regime
from rsjax.pytree import Node


class Diffusion(Node):
    """The martingale part dS / S = sqrt(v) dW."""

    has_state: ClassVar[bool]
    """Whether the variance is a factor of its own, and not just a function of the regime."""

    @abc.abstractmethod
    def exponent(self, z: Array) -> Exponent:
        """The exponent of E[exp(z X)] for this part's share X of the log price."""

    @abc.abstractmethod
    def initial_variance(self) -> Array:
        """Today's instantaneous variance: one number, or one per regime."""

    @abc.abstractmethod
    def shift_volatility(self, shift: Array) -> Self:
        """This diffusion with the shift that defines vega."""


class BlackScholes(Diffusion):
    """A volatility `sigma`, which may switch."""

    sigma: Array
    has_state: ClassVar[bool] = False

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = switching("sigma", sigma, at_least=0)

    def exponent(self, z: Array) -> Exponent:
        return Exponent(by_regime(self.sigma**2 / 2, z) * z * (z - 1))

    def initial_variance(self) -> Array:
        return self.sigma**2

    def shift_volatility(self, shift: Array) -> Self:
        return self._with(sigma=self.sigma + shift)


class Heston(Diffusion):
    """dv = kappa (theta - v) dt + xi sqrt(v) dW, with correlation `rho` to the price.

    `theta` may switch. The Feller condition is not required.
    """

    v0: Array
    kappa: Array
    theta: Array
    xi: Array
    rho: Array
    has_state: ClassVar[bool] = True

    def __init__(
        self, v0: Numbers, kappa: Numbers, theta: Numbers, xi: Numbers, rho: Numbers
    ) -> None:
        self.v0 = scalar("v0", v0, at_least=0)
        self.kappa = scalar("kappa", kappa, at_least=0)
        self.theta = switching("theta", theta, at_least=0)
        self.xi = scalar("xi", xi, at_least=0)
        self.rho = scalar("rho", rho, at_least=-1, at_most=1, hint=": it is a correlation")

    def exponent(self, z: Array) -> Exponent:
        term = Riccati(
            z * (z - 1) / 2,
            self.kappa - self.rho * self.xi * z,
            self.xi**2 / 2,
            loading=self.kappa * self.theta,
            initial=self.v0,
        )
        return Exponent(jnp.zeros_like(z), (term,))

    def initial_variance(self) -> Array:
        return self.v0

    def shift_volatility(self, shift: Array) -> Self:
        return self._with(v0=(jnp.sqrt(self.v0) + shift) ** 2)
