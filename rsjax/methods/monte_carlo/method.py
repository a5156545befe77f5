"""The method as users see it: its settings and their checks."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import show, whole
from rsjax.contracts import Contract
from rsjax.execution.compiling import jit
from rsjax.greeks.table import By
from rsjax.methods.base import Batching, Merged, Method, Priced, Sensitivities, entry
from rsjax.methods.monte_carlo import adjoint, pool
from rsjax.methods.monte_carlo.errors import Result
from rsjax.methods.monte_carlo.greeks import sensitivities
from rsjax.methods.monte_carlo.paths import why_no_paths
from rsjax.methods.monte_carlo.preparation import (
    checked_exercise_dates,
    common_form,
    european_pricer,
)
from rsjax.methods.monte_carlo.products import PRODUCTS
from rsjax.methods.monte_carlo.randomness import seed_word, sobol_directions
from rsjax.methods.monte_carlo.run import Run, Traits, lanes_for
from rsjax.methods.monte_carlo.timeline import MOST_STEPS, check_events
from rsjax.models import Model
from rsjax.models.schemes import tiny

MOST_PATHS = 2_000_000_000


class MonteCarlo(Method):
    """Simulation, for every model and every contract.

    Args:
        paths: how many to simulate. Both paths of an antithetic pair count.
        steps: the time steps up to the last maturity, chosen from the model if not given. Switches,
            jumps and dates come at their exact times, so a model with no random variance, rate or
            intensity needs none. For an American option, also the number of exercise dates.
        seed: a whole number from 0 to 2^32 - 1 or a JAX key, which may be traced.
        antithetic: whether to pair each path with its mirror image.
        controls: whether to use control variates.
        sobol: whether to use scrambled Sobol points, in place of antithetic pairs.

    >>> model, asian = rs.Model(rs.BlackScholes(0.2)), rs.Asian(100, 1.0, dates=12)
    >>> price, error = rs.estimate(model, asian, 100.0, rs.MonteCarlo(20_000, controls=False))
    >>> print(f"{price:.0f}", error < 0.05)
    5 True
    """

    paths: int = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    seed: Any
    antithetic: bool = eqx.field(static=True)
    controls: bool = eqx.field(static=True)
    sobol: bool = eqx.field(static=True)
    _run: Run | None = eqx.field(init=False)
    _has_pilot: bool = eqx.field(static=True, init=False, default=True)
    """Whether to measure the steps' bias, which a caller who drops the error has no use for."""
    contracts = PRODUCTS
    rough = {"paths": 16_384}
    takes = ("time leverage", "local leverage", "cash dividends", "rebates", "running trades")

    def __init__(
        self,
        paths: int = 100_000,
        steps: int | None = None,
        seed: int | Array = 0,
        *,
        antithetic: bool = True,
        controls: bool = True,
        sobol: bool = False,
    ) -> None:
        self.paths = whole("paths", paths, at_least=1, at_most=MOST_PATHS)
        self.steps = (
            None if steps is None else whole("steps", steps, at_least=1, at_most=MOST_STEPS)
        )
        self.seed = seed_word(seed)
        for name, flag in {"antithetic": antithetic, "controls": controls, "sobol": sobol}.items():
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {show(flag)}")
        self.antithetic, self.controls, self.sobol = bool(antithetic), bool(controls), bool(sobol)
        self._run = None

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        return super().unsupported_reason(model, contract) or why_no_paths(model)

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        check_events(model, contract.maturity)
        product = entry(self, contract)(model, contract)
        antithetic, is_exercised = self.antithetic and not self.sobol, product.is_exercised
        units = -(-self.paths // (1 + antithetic))
        dates = checked_exercise_dates(model, contract, self.steps) if is_exercised else None
        has_european = product.has_european and (self.controls or is_exercised)
        run = Run(
            product=product,
            traits=Traits.of(product, contract),
            antithetic=antithetic,
            controls=self.controls,
            units=np.int32(units),
            steps=None if self.steps is None else np.int32(self.steps),
            seed=self.seed,
            lanes=lanes_for(self.paths),
            has_pilot=self._has_pilot,
            exercise_dates=dates,
            interleaved=np.bool_(self.sobol or self._deviates),
            directions=sobol_directions(units) if self.sobol else None,
            european=european_pricer(model, contract, spot) if has_european else None,
        )
        # With the counts moved into arrays, methods that differ only in them share a program.
        ready = self._with(paths=0, steps=None, _run=run)
        return ready, common_form(product, contract, sobol=self.sobol)

    @property
    def run(self) -> Run:
        assert self._run is not None, "the method is not prepared"
        return self._run

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        if is_empty(contract, spot):
            nothing = jnp.zeros(jnp.broadcast_shapes(contract.shape, spot.shape))
            return Priced(nothing, nothing, nothing[None])
        inputs = model, contract, spot
        result = self.run.marked(adjoint.price(self.run, *inputs), *inputs)
        deviations = result.deviations * result.inflation if self._deviates else None
        return Priced(*result.estimate, deviations)

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        if is_empty(contract, spot):
            return super().derivatives(model, contract, spot, wanted)
        return sensitivities(self.run, model, contract, spot, wanted)

    def gradient(
        self, numbers: Model, model: Model, contract: Contract, spot: Array, quantity: Array
    ) -> tuple[Model, Priced]:
        if not adjoint.is_sound(numbers, model):
            return _by_directions(self, numbers, model, contract, spot, quantity)
        rows, result = adjoint.in_stages(
            self.run, numbers, model, contract, spot, quantity=quantity
        )
        return _inflated(rows, result, quantity), _priced(result, contract, spot)

    def _merged(self, model: Model, contracts: Sequence[Contract]) -> list[Merged]:
        """Sobol points serve the first dates best, which a contract keeps to itself."""
        products = [entry(self, contract)(model, contract) for contract in contracts]
        return [] if self.sobol else pool.merge(model, contracts, products)

    batching = Batching(overhead=8, is_sampled=True, mixes_dates=False, merge=_merged)


_by_directions = jit(Method.gradient)


@jit
def _inflated(rows: Model, result: Result, quantity: Array) -> Model:
    """A total's deviations are widened as its prices' errors are, on average."""
    weights = jnp.abs(quantity) * result.standard_error.ravel() + tiny()
    inflation = jnp.average(jnp.resize(result.inflation, weights.shape), weights=weights)
    return jax.tree.map(lambda x: x.at[1:].multiply(inflation), rows)


@jit
def _priced(result: Result, contract: Contract, spot: Array) -> Priced:
    return Priced(*result.estimate).in_full_shape(contract, spot)


def is_empty(contract: Contract, spot: Array) -> bool:
    return 0 in jnp.broadcast_shapes(contract.shape, spot.shape)
