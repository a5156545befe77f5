"""Fourier inversion: the default for everything that depends on the final price alone."""

import math
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import float_type, is_traced, one_number, whole
from rsjax._numerics import elementary as el
from rsjax.contracts import (
    BondOption,
    Contract,
    Digital,
    European,
    Option,
    VarianceSwap,
    ZeroCouponBond,
)
from rsjax.execution.compiling import jit
from rsjax.execution.padding import padded_dates
from rsjax.greeks.table import By
from rsjax.methods.base import Batching, Method, Priced, Sensitivities, by_autodiff, entry
from rsjax.methods.fourier.bond import price_bond_options
from rsjax.methods.fourier.greeks import differentiate
from rsjax.methods.fourier.lewis import Legs, price_table
from rsjax.methods.fourier.plan import BLOCK, Plan
from rsjax.methods.fourier.tail import may_be_rough
from rsjax.methods.fourier.variance_swap import price_variance_swaps
from rsjax.methods.rows import on_table, table_terms
from rsjax.models import Model
from rsjax.transform.characteristic import MOST_NODES, forwards, with_nodes

# What single precision can promise, whatever is asked for.
_FLOAT32_TOLERANCE = 2e-5
# The Greeks' errors are their gaps to those at a tolerance this many times looser.
_COARSER = 30.0
_OPTIONS = European, Digital


class Fourier(Method):
    """Lewis' integral of the exact transform, for `European`, `Digital`, bonds and their options.

    A `VarianceSwap` needs no integral: it follows from the transform's derivatives at zero.

    The cut-off, the nodes and the time steps are chosen for each maturity while the compiled
    program runs, so they are right under `jit`, `grad` and `vmap` too.

    Args:
        tolerance: the largest error, relative to the spot, or for a digital, a bond or a swap to
            a notional of 1.
        max_nodes: a limit on the work for each maturity. By default it is about a second's worth.

    >>> model = rs.Model(rs.BlackScholes([0.15, 0.35]), generator=[[-1, 1], [3, -3]])
    >>> print(f"{rs.price(model, rs.European(100, 1.0), 100.0, rs.Fourier(1e-12)):.4f}")
    7.8285
    """

    tolerance: float = eqx.field(static=True)
    max_nodes: int | None = eqx.field(static=True)
    _plans: tuple[Plan, ...] = eqx.field(init=False, default=())
    _tapers: bool = eqx.field(static=True, init=False, default=False)

    def __init__(self, tolerance: float = 1e-8, *, max_nodes: int | None = None) -> None:
        tolerance = one_number("tolerance", tolerance, at_least=1e-14, at_most=1e-2)
        if max_nodes is not None:
            max_nodes = whole("max_nodes", max_nodes, at_least=BLOCK, at_most=2**30)
        self.tolerance, self.max_nodes = tolerance, max_nodes

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if reason := super().unsupported_reason(model, contract):
            return reason
        if isinstance(contract, VarianceSwap) and model.cash_dividends is not None:
            return "with cash dividends the returns depend on the price"
        if isinstance(contract, VarianceSwap) and model.diffusion.square_root_factors() is None:
            return "it needs a variance that is constant, or a sum of Heston's"
        return model.diffusion.why_not_affine() if isinstance(contract, _OPTIONS) else None

    def prepare(self, model: Model, contract: Any, spot: Array) -> tuple[Self, Contract]:
        if isinstance(contract, _OPTIONS):
            return self._with(_tapers=may_be_rough(model, contract.maturity)), contract
        dates = getattr(contract, "dates", None)
        # Under a random rate a swap's periods share out the steps, and empty ones would waste them.
        if dates is None or model.short_rate.has_state or is_traced(contract):
            return self, contract
        return self, contract._with(dates=padded_dates(dates, contract.maturity))

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        within = partial(entry(self, contract), self, self._resolved(model), contract, spot)
        if not self._deviates or isinstance(contract, VarianceSwap):
            return within(self._tolerances()[0])
        # A loop over the two tolerances compiles the pricer once.
        both = lax.map(within, self._tolerances())
        fine, coarse = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
        return fine._replace(deviations=(fine.price - coarse.price)[None])

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        if not isinstance(contract, _OPTIONS) or 0 in (*contract.shape, *spot.shape):
            return by_autodiff(self, model, contract, spot, wanted)

        def plan_for(legs: Legs, start: Array) -> Plan:
            if self._plans:
                return jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), *self._plans)
            tolerances = jnp.repeat(self._tolerances(), len(start) // 2)
            return self._plan_for(legs, contract, start, tolerances)

        found, known = differentiate(self._resolved(model), contract, spot, wanted, plan_for)
        result = Priced(*found, tolerance=self._tolerances()[0] * _unit(contract, spot))
        return by_autodiff(self._with(_plans=()), model, contract, spot, wanted, known, result)

    def _options(self, model: Model, option: Option, spot: Array, tolerance: Any) -> Priced:
        table = partial(
            price_table,
            model,
            digital=isinstance(option, Digital),
            tolerance=tolerance,
            most_nodes=self.max_nodes or _affordable_nodes(model),
            tapers=self._tapers,
            is_strict=True,
            plan=self._plans[0] if self._plans else None,
        )
        found = on_table(table, model, option, spot)
        return Priced(*found, tolerance=tolerance * _unit(option, spot))

    def _bonds(self, model: Model, bond: ZeroCouponBond, spot: Array, tolerance: Any) -> Priced:
        market = forwards(model, bond.maturity)
        price = bond.notional * jnp.exp(market.bond)
        error = jnp.abs(price) * (market.error + 16 * el.precision().eps)
        return Priced(price, error, tolerance=tolerance * jnp.maximum(jnp.abs(bond.notional), 1))

    def _bond_options(
        self, model: Model, option: BondOption, spot: Array, tolerance: Any
    ) -> Priced:
        nodes = self.max_nodes or _affordable_nodes(model) // 16
        found = price_bond_options(model, option, tolerance=tolerance, most_nodes=nodes)
        return Priced(*found, tolerance=tolerance)

    def _swaps(self, model: Model, swap: VarianceSwap, spot: Array, tolerance: Any) -> Priced:
        return price_variance_swaps(model, swap, spot)._replace(tolerance=tolerance)

    def _planned(self, model: Model, option: Option, spot: Array) -> Self:
        plan = partial(_plan, self._with(_deviates=False), self._resolved(model), option, spot)
        return self._with(_plans=tuple(map(plan, self._tolerances())))

    contracts = {
        European: _options,
        Digital: _options,
        ZeroCouponBond: _bonds,
        BondOption: _bond_options,
        VarianceSwap: _swaps,
    }
    takes = ("time leverage", "cash dividends")
    batching = Batching(overhead=64, in_rows=_OPTIONS, plan=_planned)

    def _plan_for(self, legs: Legs, option: Contract, spot: Array, tolerance: Any) -> Plan:
        nodes = self.max_nodes or _affordable_nodes(legs.law.model)
        return legs.plan(spot, isinstance(option, Digital), tolerance, nodes, self._tapers)

    def _resolved(self, model: Model) -> Model:
        """With the nodes in time that the tolerance calls for, if its transform has any."""
        digits = -math.log10(self._tolerances()[0])
        return with_nodes(model, int(np.clip(round(5.5 * digits - 15.5), 8, MOST_NODES)))

    def _tolerances(self) -> np.ndarray:
        """Its own, and for any deviations a looser one."""
        least = _FLOAT32_TOLERANCE if float_type() == np.float32 else 0
        shares = [1.0, _COARSER] if self._deviates else [1.0]
        return max(self.tolerance, least) * np.array(shares, float_type())


def _unit(option: Contract, spot: Array) -> Array:
    return jnp.ones(()) if isinstance(option, Digital) else spot


@jit
def _plan(method: Fourier, model: Model, option: Option, spot: Array, tolerance: Array) -> Plan:
    maturity, strike, _, start = table_terms(model, option, spot)
    legs = Legs.of(model, maturity, strike, start, isinstance(option, Digital))
    return method._plan_for(legs, option, start, tolerance)


def _affordable_nodes(model: Model) -> int:
    if not model.diffusion.is_exact:
        return 2**15
    if model.regimes == 1:
        return 2**23
    if model.regimes == 2:
        return 2**19 if model.factors else 2**22
    return 2**14 if model.factors else 2**18
