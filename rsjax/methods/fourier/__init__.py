"""Fourier inversion: the default for everything that depends on the final price alone."""

from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import common_shape, float_type, is_traced, number, whole
from rsjax._core.compiling import jit
from rsjax._numerics import elementary as el
from rsjax._numerics import threads
from rsjax.contracts import (
    BondOption,
    Contract,
    Digital,
    European,
    Option,
    VarianceSwap,
    ZeroCouponBond,
)
from rsjax.methods.base import Estimate, Method, Table
from rsjax.methods.fourier.bond import price_bond_options
from rsjax.methods.fourier.greeks import differentiate
from rsjax.methods.fourier.lewis import Market, price_table
from rsjax.methods.fourier.midpoint import SMALL_TABLE
from rsjax.methods.fourier.plan import BLOCK, Plan
from rsjax.methods.fourier.tail import may_be_rough
from rsjax.methods.fourier.variance_swap import price_variance_swaps
from rsjax.methods.layout import Layout, group, on_table, padded_dates, table_terms, tabulate
from rsjax.methods.shifts import Derivatives, Shifts
from rsjax.models import Model
from rsjax.transform.characteristic import forwards

# What single precision can promise, whatever is asked for.
_FLOAT32_TOLERANCE = 2e-5
# The Greeks' errors are their gaps to those at a tolerance this many times looser.
_COARSER = 30.0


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
    _layout: Layout | None = eqx.field(init=False)
    _plans: tuple[Plan, ...] = eqx.field(init=False, default=())
    _pads_dates: bool = eqx.field(static=True, init=False, default=False)
    _tapers: bool = eqx.field(static=True, init=False, default=False)
    takes: ClassVar[tuple[str, ...]] = ("time leverage", "cash dividends")
    escrows_by_maturity: ClassVar[bool] = True

    def __init__(self, tolerance: float = 1e-8, *, max_nodes: int | None = None) -> None:
        # The default is made for every price, so a plain, valid number skips the full check.
        is_plain = isinstance(tolerance, float) and 1e-14 <= tolerance <= 1e-2
        if not is_plain and number("tolerance", tolerance, at_least=1e-14, at_most=1e-2).ndim:
            raise ValueError(f"tolerance must be one number, got {tolerance}")
        if max_nodes is not None:
            max_nodes = whole("max_nodes", max_nodes, at_least=BLOCK, at_most=2**30)
        self.tolerance, self.max_nodes, self._layout = float(tolerance), max_nodes, None

    def refusal(self, model: Model, contract: Contract) -> str | None:
        if isinstance(contract, European | Digital):
            return model.diffusion.why_not_affine()
        if isinstance(contract, ZeroCouponBond | BondOption):
            return None
        if not isinstance(contract, VarianceSwap):
            return "it prices only European, digital and bond options, bonds and variance swaps"
        if model.cash_dividends is not None:
            return "with cash dividends the returns depend on the price"
        return None

    def prepare(self, model: Model, contract: Contract, spot: Array) -> Self:
        if isinstance(contract, VarianceSwap):
            # Under a random rate the periods share out the steps, and empty ones would waste them.
            return self._with(_pads_dates=not model.short_rate.has_state)
        if not isinstance(contract, European | Digital):
            return self
        shape = common_shape(contract.shape, spot.shape)
        tapers = may_be_rough(model, contract.maturity)
        return self._with(_layout=group(contract.maturity, shape), _tapers=tapers)

    def padded(self, contract: Contract) -> Contract:
        dates = getattr(contract, "dates", None)
        if not self._pads_dates or dates is None or is_traced(contract):
            return contract
        return contract._with(dates=padded_dates(dates, contract.maturity))

    def tabulated(self, model: Model, contract: Contract, spot: Array) -> Table | None:
        # A subclass may price other inputs than those that the table was planned for.
        if not isinstance(contract, European | Digital) or type(self) is not Fourier:
            return None
        # Only an ordered product takes long enough to repay the dispatch of a second part.
        halved = model.regimes > 1 and bool(model.factors) and threads.has_streams()
        return tabulate(self, contract, spot, self._layout, halved=halved)

    def planned(self, model: Model, contract: Contract, spot: Array, *, greeks: bool) -> Self:
        tolerances = self._tolerances()[: 1 + greeks]
        return self._with(_plans=tuple(_plan(self, model, contract, spot, x) for x in tolerances))

    def runs_briefly(self, spot: Array) -> bool:
        return bool(self._plans) and spot.size <= SMALL_TABLE

    def allowance(self, contract: Contract, spot: Array) -> Array:
        if isinstance(contract, ZeroCouponBond):
            return self._tolerance() * jnp.maximum(jnp.abs(contract.notional), 1)
        return self._tolerance() * (spot if isinstance(contract, European) else jnp.ones(()))

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Estimate:
        if isinstance(contract, VarianceSwap):
            return price_variance_swaps(model, contract)[0]
        return self._within(self._tolerance(), model, contract, spot)

    def with_deviations(
        self, model: Model, contract: Contract, spot: Array
    ) -> tuple[Estimate, Array]:
        if isinstance(contract, VarianceSwap):
            return price_variance_swaps(model, contract)
        # A loop over the two tolerances compiles the pricer once.
        price, error = lax.map(lambda x: self._within(x, model, contract, spot), self._tolerances())
        return Estimate(price[0], error[0]), price[:1] - price[1:]

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, shifts: Shifts
    ) -> tuple[Estimate, Derivatives] | None:
        if not isinstance(contract, European | Digital) or 0 in (*contract.shape, *spot.shape):
            return None
        settings = self._layout, self._plans, self._tolerances(), self._most_nodes(model)
        return differentiate(model, contract, spot, shifts, *settings, self._tapers)

    def _within(
        self, tolerance: Array | float, model: Model, contract: Contract, spot: Array
    ) -> Estimate:
        if isinstance(contract, BondOption):
            nodes = self.max_nodes or _affordable_nodes(model) // 16
            return price_bond_options(model, contract, tolerance=tolerance, most_nodes=nodes)
        if isinstance(contract, ZeroCouponBond):
            market = forwards(model, contract.maturity)
            bond = contract.notional * jnp.exp(market.bond)
            return Estimate(bond, jnp.abs(bond) * (market.error + 16 * el.precision().eps))
        assert isinstance(contract, European | Digital)
        table = partial(
            price_table,
            model,
            digital=isinstance(contract, Digital),
            tolerance=tolerance,
            most_nodes=self._most_nodes(model),
            tapers=self._tapers,
            is_strict=True,
            plan=self._plans[0] if self._plans else None,
        )
        return on_table(table, model, contract, spot, self._layout)

    def _most_nodes(self, model: Model) -> int:
        return self.max_nodes or _affordable_nodes(model)

    def _tolerances(self) -> np.ndarray:
        return self._tolerance() * np.array([1.0, _COARSER])

    def _tolerance(self) -> float:
        single = float_type() == np.float32
        return max(self.tolerance, _FLOAT32_TOLERANCE) if single else self.tolerance


@partial(jit, runs_briefly=lambda method, model, contract, spot, _: spot.size <= SMALL_TABLE)
def _plan(method: Fourier, model: Model, contract: Option, spot: Array, tolerance: Array) -> Plan:
    digital = isinstance(contract, Digital)
    maturity, strike, _, start = table_terms(model, contract, spot, method._layout)
    market = Market.of(model, maturity, strike, start, digital)
    return market.plan(start, digital, tolerance, method._most_nodes(model), method._tapers)


def _affordable_nodes(model: Model) -> int:
    if model.regimes == 1:
        return 2**23
    if model.regimes == 2:
        return 2**19 if model.factors else 2**22
    return 2**14 if model.factors else 2**18
