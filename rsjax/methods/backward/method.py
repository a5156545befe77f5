"""What `Grid` and `Lattice` share as methods: each option is valued alone, in plain units."""

import abc
import math
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax.contracts import (
    American,
    Barrier,
    Bermudan,
    Contract,
    DoubleBarrier,
    European,
    Knock,
    Option,
)
from rsjax.execution.devices import each_across_devices
from rsjax.greeks.automatic import along_spot
from rsjax.greeks.table import GREEKS, PARAMETERS, By
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.base import Batching, Method, Priced, Sensitivities, by_autodiff, entry, in_rows
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow, escrowed_spot

# An accelerator values this many options side by side, where their size is not known.
BATCH = 256
OPTIONS = European, American, Bermudan, Barrier, DoubleBarrier
# Of vega over the volatility, which is the size of the terms that cancel in volga.
_VOLGA_NOISE = 0.01
# A reverse sweep for one regime costs about as much as so many forward directions.
_ADJOINT_COST = 4


class Backward(Method):
    """Its table has each contract's tolerance: a share of the spot or strike, or of a touch's 1."""

    batching = Batching(overhead=0.25)
    _factors: ClassVar[tuple[str, ...]] = ()
    """Its state, besides the price and the regime."""

    _elapsed: Array | None = eqx.field(init=False, default=None)
    """Zero, whose derivative is the theta of a method that `_reads_theta` off its solution."""

    @abc.abstractmethod
    def _value(self, model: Model, conditions: Conditions, start: Array) -> Array:
        """One option's value by regime and at each of today's x, above its deviations."""

    def _batch(self, model: Model) -> int:
        return BATCH

    def _reads_theta(self, model: Model) -> bool:
        return False

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if reason := super().unsupported_reason(model, contract):
            return reason
        if model.jumps is not None and model.jumps.compound_poisson() is None:
            needs = "it needs finitely many jumps a year and their partial_moment"
            return f"{needs}, which {type(model.jumps).__name__} lacks"
        if random := " and ".join(name for name in model.factors if name not in self._factors):
            state = ", the ".join(("price", *self._factors)) + " and the regime"
            return f"it needs the {state} to be the whole state, with no random {random}"
        if model.diffusion.has_state and model.diffusion.factor() is None:
            return "its diffusion must be BlackScholes or Heston"
        return None

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        price, deviations = self._knocked_out(model, contract, spot)
        if isinstance(contract, Knock) and not contract.is_out:
            # A knock-in is the plain option, less a knock-out that pays the payoff less the rebate.
            plain, more = self._plain(model, contract, spot)
            price, floor = plain - price, jnp.where(contract.rebate < 0, -jnp.inf, 0)
            price = jnp.where(price < floor, floor, price)
            deviations = jnp.stack([jnp.broadcast_to(x, price.shape) for x in (*more, *deviations)])
        error = jnp.linalg.norm(lax.stop_gradient(deviations), axis=0)
        unit = jnp.maximum(spot, contract.strike) if isinstance(contract, Option) else jnp.ones(())
        return Priced(price, error, deviations, entry(self, contract) * unit)

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        cost = _ADJOINT_COST * model.regimes * (1 + model.diffusion.has_state)
        rest = partial(by_autodiff, self, model, contract, spot, wanted, adjoint_cost=cost)
        is_knock_in = isinstance(contract, Knock) and not contract.is_out
        # A knock-in's European part would be differentiated four times over.
        if is_knock_in or wanted in ((), (PARAMETERS,)):
            return rest()
        vega, volga, theta = GREEKS["vega"], GREEKS["volga"], GREEKS["theta"]

        def with_theta(*inputs: Any) -> tuple[Array, tuple[Priced, Array]]:
            def after(time: Array) -> tuple[Array, Priced]:
                return in_rows(self._with(_elapsed=time), *inputs)

            rows, decay, result = jax.jvp(after, (jnp.zeros(()),), (jnp.ones(()),), has_aux=True)
            return rows, (result, decay)

        read = [theta] * self._reads_theta(model)
        others = [by for by in wanted if by not in read]
        known, (result, decay) = along_spot(with_theta, model, contract, spot, others)
        known |= dict.fromkeys(read, decay)
        if volga in known and isinstance(contract, American) and not model.diffusion.has_state:
            # An exercise boundary's place in its cell moves volga, at times alike on every level.
            volatility = jnp.maximum(model.diffusion.initial_variance().max() ** 0.5, 1e-3)
            noise = _VOLGA_NOISE * known[vega][:1] / volatility
            known[volga] = jnp.concatenate([known[volga], noise])
        return rest(known, result)

    def _plain(self, model: Model, contract: Any, spot: Array) -> tuple[Array, Array]:
        """The price and the deviations of what a knock-in turns into."""
        if isinstance(contract, Option):
            terms = {name: getattr(contract, name) for name in ("strike", "maturity", "kind")}
            return self._european(model, European(0.0, 0.0)._with(**terms), spot)
        market = forwards(model, contract.maturity)
        return jnp.exp(market.bond), lax.stop_gradient(market.error)[None]

    def _european(self, model: Model, option: European, spot: Array) -> tuple[Array, Array]:
        return self._knocked_out(model, option, spot)

    def _knocked_out(self, model: Model, contract: Any, spot: Array) -> tuple[Array, Array]:
        """The prices and their deviations, with any barrier taken as knock-out.

        What happens today is settled here.
        """
        shape = jnp.broadcast_shapes(contract.shape, spot.shape)
        if math.prod(shape) == 0 or getattr(contract, "hit", False):
            return jnp.zeros(shape), jnp.zeros((1, *shape))
        ladder = jnp.broadcast_to(spot, shape if self._has_ladder else (1, *shape))
        conditions = Conditions.of(model, contract, ladder[0])
        options = conditions, _start(model, conditions, ladder.reshape(len(ladder), -1)).T
        rows = each_across_devices(lambda x: self._value(model, *x), options, self._batch(model))
        rows = rows.transpose(1, 3, 0, 2) * conditions.unit[:, None]
        rows = rows.reshape(-1, *shape, model.regimes)
        price, deviations = rows[0], rows[1:]

        payoff, floor = contract.payoff(spot), jnp.zeros(())
        if isinstance(contract, Knock):
            floor = jnp.where(contract.rebate * (1 if contract.is_out else -1) < 0, -jnp.inf, floor)
        elif conditions.is_american:
            floor = payoff
        elif conditions.dates is not None:
            floor = jnp.where(conditions.dates[:, 0].reshape(ladder.shape[1:]) == 0, payoff, 0)
        price = jnp.where(price < floor[..., None], floor[..., None], price)
        # The holder sees the regime at once, so the values in the regimes simply mix.
        price, deviations = price @ model.probabilities, deviations @ model.probabilities

        settled = contract.maturity == 0
        if isinstance(contract, Knock):
            knocked, rebate = contract.is_knocked(spot), contract.rebate
            ends = (rebate, payoff) if contract.is_out else (0, payoff - rebate)
            settled, payoff = settled | knocked, jnp.where(knocked, *ends)
        return jnp.where(settled, payoff, price), jnp.where(settled, 0, deviations)


def _start(model: Model, conditions: Conditions, spot: Array) -> Array:
    """Today's x for each option. Beyond a barrier there are no nodes, so a stand-in serves."""
    start = jnp.log(escrowed_spot(model, spot) / conditions.unit)
    if not conditions.is_bounded:
        return start
    held = None if model.cash_dividends is None else escrow(model, jnp.zeros(())) / conditions.unit
    lower, upper = conditions.edges(held)
    inset = jnp.minimum((upper - lower) / 2, 0.1)
    return jnp.where(start <= lower, lower + inset, jnp.where(start >= upper, upper - inset, start))
