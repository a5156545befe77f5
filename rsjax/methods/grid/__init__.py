"""Finite differences: the default for early exercise and barriers."""

import dataclasses
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from rsjax._core.checks import whole
from rsjax._numerics.richardson import COARSEST, STRIDES, extrapolate
from rsjax.contracts import Contract, European, Knock, Touch
from rsjax.execution.batching import each
from rsjax.methods.backward.conditions import Conditions
from rsjax.methods.backward.method import OPTIONS, Backward
from rsjax.methods.fourier import Fourier
from rsjax.methods.grid import limits, one_factor
from rsjax.methods.grid.common_form import common_form
from rsjax.methods.grid.curvature import moving_boundary
from rsjax.methods.grid.frame import may_sweep
from rsjax.methods.grid.mesh import Mesh, place_nodes
from rsjax.methods.grid.splitting import Level
from rsjax.methods.grid.variance import VarianceNodes
from rsjax.models import Model

_TOLERANCE, _TOUCH_TOLERANCE = 5e-4, 2.5e-3
# Under Heston, over the nodes times the steps: by default about a millionth of the spot and strike.
_LEAST_ERROR = 0.01


class Grid(Backward):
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
    contracts = dict.fromkeys(OPTIONS, _TOLERANCE) | {Touch: _TOUCH_TOLERANCE}
    takes = ("time leverage", "local leverage", "cash dividends", "rebates", "running trades")
    batching = Backward.batching._replace(solves_each=True, reads_ladders=True)
    _factors = ("variance",)

    def __init__(self, *, nodes: int = 256, steps: int = 32, variance_nodes: int = 40) -> None:
        nodes = whole("nodes", nodes, at_least=32, at_most=4096)
        steps = whole("steps", steps, at_least=8, at_most=100_000)
        self.nodes, self.steps = (COARSEST * -(-count // COARSEST) for count in (nodes, steps))
        self.variance_nodes = whole("variance_nodes", variance_nodes, at_least=7, at_most=4096)

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        limits.check_memory(model, self.nodes, self.variance_nodes)
        limits.check_events(model, contract.maturity)
        is_watched = isinstance(contract, Knock) and contract.dates is None
        ready = self._with(_may_sweep=is_watched and may_sweep(model, contract.maturity))
        return ready, common_form(contract)

    def _batch(self, model: Model) -> int:
        return limits.side_by_side(model, self.nodes, self.variance_nodes, self._deviates)

    def _reads_theta(self, model: Model) -> bool:
        return not model.diffusion.has_state

    def _european(self, model: Model, option: European, spot: Array) -> tuple[Array, Array]:
        if Fourier().unsupported_reason(model, option):
            return super()._european(model, option, spot)
        price, error, *_ = Fourier().evaluate(model, option, spot)
        return price, lax.stop_gradient(error)[None]

    def _value(self, model: Model, conditions: Conditions, start: Array) -> Array:
        is_swept = self._may_sweep and conditions.is_bounded
        conditions = dataclasses.replace(conditions, is_swept=is_swept)
        mesh = place_nodes(model, conditions, start, self.nodes)
        if not model.diffusion.has_state:
            return self._one_factor(model, conditions, (start, mesh))
        rows = self._two_factor(model, conditions, (start, mesh))
        if conditions.is_american or conditions.is_bermudan:
            rows += moving_boundary(self._two_factor, model, conditions, (start, mesh), rows)
        return rows

    def _one_factor(self, model: Model, conditions: Conditions, on: tuple[Array, Mesh]) -> Array:
        """The price above its deviations, `on` today's x and a mesh."""

        def solve(model: Model, conditions: Conditions, on: Any, stride: Array) -> Any:
            found = one_factor.solve(model, conditions, on[0], on[1], self.steps, stride)
            return found.value, (found.unconverged, found.theta)

        level = partial(self._swept(solve), model, conditions, on)
        levels, (unconverged, thetas) = each(level, jnp.array(STRIDES))
        levels = levels if self._elapsed is None else levels + self._elapsed * thetas
        price, deviations = extrapolate(*levels)
        return _rows(price, *deviations, 2 * unconverged.sum())

    def _two_factor(self, model: Model, conditions: Conditions, on: tuple[Array, Mesh]) -> Array:
        """Likewise. The variance's differences are of high order, so all levels share its nodes.

        Their error comes from a fourth solution, with fewer of them.
        """
        counts = self.variance_nodes, max(3 * self.variance_nodes // 4, 5)

        def solve(model: Model, conditions: Conditions, on: Any, run: tuple[Array, Array]) -> Any:
            (start, mesh), (stride, is_sparse) = on, run
            lines = VarianceNodes.of(mesh.scales, counts, is_sparse)
            level = Level.of(model, conditions, mesh, lines, self.steps, stride)
            return level.solve(start, model.diffusion.initial_variance()), None

        runs = jnp.array([*STRIDES, COARSEST]), jnp.array([0, 0, 0, 1])
        *levels, sparser = each(partial(self._swept(solve), model, conditions, on), runs)[0]
        price, deviations = extrapolate(*levels)
        # The errors in space and in time can cancel in every one of those gaps.
        least = _LEAST_ERROR / (self.nodes * self.steps) * conditions.magnitude(on[0])
        return _rows(price, *deviations, 2 * (levels[0] - sparser), least)


def _rows(*rows: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*rows))
