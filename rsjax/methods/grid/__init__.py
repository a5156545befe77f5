"""Finite differences: the default for early exercise and barriers."""

import dataclasses
from functools import partial
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.checks import whole
from rsjax._numerics.richardson import COARSEST, STRIDES, extrapolate
from rsjax.contracts import American, Contract, European, Knock, Touch
from rsjax.greeks.table import By
from rsjax.methods.backward import options
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.options import Valuation
from rsjax.methods.base import Batching, Method, Priced, Sensitivities, by_autodiff, entry, in_rows
from rsjax.methods.fourier import Fourier
from rsjax.methods.grid import greeks, limits, one_factor
from rsjax.methods.grid.common_form import common_form
from rsjax.methods.grid.curvature import moving_boundary
from rsjax.methods.grid.frame import may_sweep
from rsjax.methods.grid.mesh import Mesh, place_nodes
from rsjax.methods.grid.splitting import Level
from rsjax.methods.grid.variance import VarianceNodes
from rsjax.models import Model

# Of the spot or the strike, and of the 1 that a touch pays.
_TOLERANCE, _TOUCH_TOLERANCE = 5e-4, 2.5e-3
# Under Heston, over the nodes times the steps: by default about a millionth of the spot and strike.
_LEAST_ERROR = 0.01


class Grid(Method):
    """Finite differences for American, Bermudan, barrier, touch and European options.

    It applies where the price, the regime and Heston's variance are the whole state. Each option
    is solved on nodes of its own, by a scheme of second order, and again on every second and every
    fourth node and step. Richardson extrapolation of those three gives the price and its error. A
    price whose error passes 0.0005 of the spot, or of the strike if that is larger, is flagged.

    Args:
        nodes: the cells in the log price, rounded up to a multiple of 4.
        steps: the time steps, likewise. Between two dates there are at least 8. Under Heston,
            frequent jumps or a strong correlation add more.
        variance_nodes: the cells in Heston's variance.

    >>> model = rs.Model(rs.BlackScholes(0.2), rate=0.05)
    >>> print(f"{rs.price(model, rs.American(100, 1.0, 'put'), 100.0, rs.Grid()):.3f}")
    6.090
    """

    nodes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    variance_nodes: int = eqx.field(static=True)
    _may_sweep: bool = eqx.field(static=True, init=False, default=True)
    contracts = dict.fromkeys(options.OPTIONS, _TOLERANCE) | {Touch: _TOUCH_TOLERANCE}
    batching = Batching(overhead=0.25)
    takes = (
        "time leverage",
        "local leverage",
        "cash dividends",
        "rebates",
        "running trades",
    )

    def __init__(self, *, nodes: int = 256, steps: int = 32, variance_nodes: int = 40) -> None:
        nodes = whole("nodes", nodes, at_least=32, at_most=4096)
        steps = whole("steps", steps, at_least=8, at_most=100_000)
        self.nodes, self.steps = (COARSEST * -(-count // COARSEST) for count in (nodes, steps))
        self.variance_nodes = whole("variance_nodes", variance_nodes, at_least=7, at_most=4096)

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        reason = super().unsupported_reason(model, contract)
        return reason or options.unsupported_reason(model, ("variance",))

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        limits.check_memory(model, self.nodes, self.variance_nodes)
        limits.check_events(model, contract.maturity)
        is_watched = isinstance(contract, Knock) and contract.dates is None
        ready = self._with(_may_sweep=is_watched and may_sweep(model, contract.maturity))
        return ready, common_form(contract)

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        def vanilla(european: European) -> Valuation:
            if Fourier().unsupported_reason(model, european) is None:
                price, error, *_ = Fourier().evaluate(model, european, spot)
                return Valuation.of(price, error)
            return options.valuation(value, vanilla, model, european, spot, batch)

        batch = min(options.BATCH, limits.side_by_side(model, self.nodes, self.variance_nodes))
        value = partial(self._value, model)
        found = options.valuation(value, vanilla, model, contract, spot, batch)
        return found.priced(entry(self, contract), contract, spot)

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        if isinstance(contract, Knock) and not contract.is_out:
            # Its European part would be differentiated four times over.
            return by_autodiff(self, model, contract, spot, wanted)
        known = greeks.by_spot_and_volatility(
            lambda shifts: in_rows(self, *shifts.apply(model, contract, spot))[0]
        )
        if isinstance(contract, American) and not model.diffusion.has_state:
            known = greeks.with_volga_noise(known, model.diffusion.initial_variance().max() ** 0.5)
        return by_autodiff(self, model, contract, spot, wanted, known)

    def _value(self, model: Model, conditions: Conditions, start: Array) -> Valuation:
        is_swept = self._may_sweep and conditions.is_bounded
        conditions = dataclasses.replace(conditions, is_swept=is_swept)
        mesh = place_nodes(model, conditions, start, self.nodes)
        if model.diffusion.has_state:
            rows = self._two_factor(model, conditions, (start, mesh))
            if conditions.is_american or conditions.is_bermudan:
                rows += moving_boundary(self._two_factor, model, conditions, (start, mesh), rows)
            return Valuation(rows[0], rows[1:])
        levels = one_factor.solve(model, conditions, start, mesh, self.steps, jnp.array(STRIDES))
        price, deviations = extrapolate(*levels.value)
        unconverged = jnp.full_like(price, 2 * levels.unconverged.sum())
        return Valuation(price, jnp.vstack([deviations, unconverged]))

    def _two_factor(self, model: Model, conditions: Conditions, on: tuple[Array, Mesh]) -> Array:
        """The price above its deviations, `on` today's x and a mesh.

        The variance's differences are of high order, so all three levels share its nodes. Their
        error comes from a fourth solution, with fewer of them.
        """
        start, mesh = on
        moments = mesh.moments(model)
        counts = self.variance_nodes, max(3 * self.variance_nodes // 4, 5)

        def solve(run: tuple[Array, Array]) -> Array:
            lines = VarianceNodes.of(mesh.scales, counts, run[1])
            level = Level.of(model, conditions, mesh, moments, lines, self.steps, run[0])
            return level.solve(start, model.diffusion.initial_variance())

        runs = jnp.array([*STRIDES, COARSEST]), jnp.array([0, 0, 0, 1])
        *levels, sparser = lax.map(solve, runs)
        price, deviations = extrapolate(*levels)
        # The errors in space and in time can cancel in every one of those gaps.
        least = _LEAST_ERROR / (self.nodes * self.steps) * conditions.magnitude(start)
        rows = price, deviations, 2 * (levels[0] - sparser), jnp.full_like(price, least)
        return jnp.vstack(rows)
