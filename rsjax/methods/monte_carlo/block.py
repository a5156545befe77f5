"""What a contract's payoff is given, a block of paths, and what it declares and gives back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import is_traced
from rsjax._numerics import elementary as el
from rsjax.contracts import European
from rsjax.methods.monte_carlo.moments import Sample, outcomes
from rsjax.methods.monte_carlo.paths import Fixing, PathGenerator, Paths
from rsjax.methods.monte_carlo.randomness import RandomNumbers
from rsjax.methods.monte_carlo.state import Asset
from rsjax.methods.monte_carlo.steps import Monitor
from rsjax.methods.monte_carlo.timeline import Monitoring


class Block(NamedTuple):
    """A block of paths that is about to be priced."""

    generator: PathGenerator
    random: RandomNumbers
    known: Any = None
    """What was worked out beforehand for all blocks, such as an exercise policy."""
    counted: Any = True
    """Which of its units belong to the run."""
    controls: bool = True
    knows_european: bool = False
    """Whether the mean of a `related_european` is known."""

    def outcomes(self, product: "Product", contract: Any) -> Array:
        """What the contract pays, as `moments.outcomes` lays it out."""
        sample = product.pay(contract, self)
        if not isinstance(sample, Sample):
            return sample
        if not self.controls:
            sample = sample._replace(controls=())
        elif product.has_european and not self.knows_european:
            sample = sample._replace(controls=sample.controls[:-1])
        return outcomes(sample, self.counted)

    @property
    def asset(self) -> Asset:
        return self.generator.asset

    def paths(self) -> Paths:
        """At all of the contract's times."""
        return self.generator.generate(self.random)[0]

    def monitored(self, monitor: Monitor) -> tuple[Paths, Any]:
        """The paths at maturity, with the price drawn, and the monitor's statistic."""
        paths, statistic = self.generator.generate(self.random, monitor)
        return at(paths, -1), statistic

    def fold(
        self,
        contract: Any,
        update: Callable[[Any, Fixing], Any],
        start: Any,
        *,
        early: bool = False,
    ) -> tuple[Any, Fixing]:
        """Over the dates of a product that `is_sequential`. See `PathGenerator.fold`."""
        return self.generator.fold(self.random, update, start, contract.dates.count, early=early)

    def normals(self) -> Array:
        """One for each time and path, for the price's own Brownian motion."""
        times = self.generator.times
        normals = self.generator.normals(self.random)
        return normals.reshape(len(times), *[1] * (times.ndim - 1), *self.random.shape)

    def price(self, paths: Paths, gaussian: Array | float = 0.0) -> Array:
        """The true price, with its Gaussian term at this value."""
        price = self.asset.escrowed * el.exp(paths.forward + gaussian)
        return price if paths.escrow is None else price + paths.escrow

    def forward_control(self, martingale: Array) -> Array:
        return self.asset.escrowed * (el.exp(martingale) - 1)


class Product(NamedTuple):
    """How Monte Carlo prices a contract.

    A payoff may have kinks and steps: `greeks` takes differences that are wide enough for them.
    For automatic derivatives to see them too, write it with the tools in `smoothing`.
    """

    pay: Callable[[Any, Block], Sample | Array]
    """The sample, or else its `outcomes`."""
    monitoring: Monitoring = Monitoring()
    is_smooth: bool = False
    """Whether what each path pays is smooth in the market, so that differences can be narrow."""
    is_smoothed: bool = False
    """Whether it is not, but kernels give it first and second derivatives along the path."""
    has_steps: bool = False
    has_kinks: bool = True
    """Whether the payoff itself may have them, for the Gaussian term to spread."""
    is_curved_early: bool = False
    """Whether the time to the first date sets the price's curvature, and not that to maturity."""
    pays_cash: bool = False
    """Whether the amounts are of the size of 1, rather than of the spot."""
    has_european: bool = False
    """Whether the last control is the `related_european`, whose mean Fourier gives."""
    is_exercised: bool = False
    has_likelihood: bool = False
    """Whether `Block.known` may be a share of the spot's log to be made up by likelihood ratio."""
    kinks: Callable[[Any], list[tuple[Array, Array | float]]] | None = None
    """Spots at which today's price has a kink, each with its own side: 1 above, and -1 below."""
    is_settled: Callable[[Any, Array], Array] | None = None
    """Where, at a given spot, no path could pay other than the rest."""
    set_up: Callable[[PathGenerator, Any], Any] | None = None
    """Work that all blocks share."""


SEQUENTIAL = Monitoring(is_sequential=True)


def monitoring_of(
    contract: Any, *, needs_steps: bool = False, has_extremes: bool = True
) -> Monitoring:
    """For a contract that looks at its dates, or without them at all times."""
    if contract.dates is not None:
        return SEQUENTIAL
    return Monitoring(is_monitored=True, needs_steps=needs_steps, has_extremes=has_extremes)


def wide(*terms: Array) -> list[Array]:
    """Terms of a contract, with room for the paths' two axes."""
    return [term[..., None, None] for term in terms]


def at(paths: Paths, index: int | slice) -> Paths:
    return jax.tree.map(lambda x: x[index], paths)


def by_regime(table: Array, regime: Array) -> Array:
    """From a table with the regime on its last axis, each path's entry."""
    value = table[..., 0, None, None]
    for index in range(1, table.shape[-1]):
        value = jnp.where(regime == index, table[..., index, None, None], value)
    return value


@functools.singledispatch
def related_european(contract: Any, spot: Array) -> European:
    """The option that serves as a control. For a floating strike, it is at the money.

    It has the shape of the prices. Fourier's layout is made for one shape, and a spot that is
    bumped beside an array of levels would otherwise widen it.
    """
    strike = spot if contract.strike is None else contract.strike
    shape = jnp.broadcast_shapes(contract.shape, spot.shape)
    strike = (jnp if is_traced(strike) else np).broadcast_to(strike, shape)
    return European(strike=strike, maturity=contract.maturity, kind=contract.kind)
