"""One forward equation for all strikes and maturities: the default under local leverage."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced, whole
from rsjax._numerics import stepping
from rsjax._numerics.richardson import COARSEST, STRIDES, extrapolate
from rsjax.contracts import Contract, Digital, European
from rsjax.execution.padding import padded
from rsjax.greeks.table import By
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.base import Batching, Estimate, Method, Priced, Sensitivities, by_autodiff
from rsjax.methods.forward import equation, mesh
from rsjax.methods.forward.equation import Calendar, Generator, Solve
from rsjax.methods.forward.vanillas import Vanillas, merge
from rsjax.methods.parity import by_parity, log_strike
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow, escrowed_spot

_TOLERANCE, _DIGITAL_TOLERANCE = 2e-4, 5e-3
# What the last maturity is taken to be over the first, where they are traced.
_UNKNOWN_RATIO = 100.0
# So many spots are solved side by side, which reads the jumps' matrices once for them all.
_BATCH = 8
# A reverse sweep for one option costs about as much as so many forward directions.
_ADJOINT_COST = 6


class _Distinct(NamedTuple):
    """The different values of an array. Equal ones share a solution."""

    first: Array
    """Where each stands, as a flat index."""
    which: Array
    """Which of them each element is."""

    @classmethod
    def of(cls, values: Array, room: Callable[[int], int]) -> "_Distinct":
        """`room` gives the size to pad their count to, by repeating them."""
        keys = np.arange(values.size) if is_traced(values) else np.asarray(values)
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        first = np.resize(first, room(first.size))
        return cls(first, which.reshape(values.shape))  # type: ignore[arg-type]


class ForwardEquation(Method):
    """European and digital options under local leverage, from the law of the price at maturity.

    One solution prices every strike and maturity, and each different spot takes one of its own.
    The scheme is of second order, and is run again on every second and every fourth node and step.
    Richardson extrapolation of those three gives the price and its error. An error past 0.0002 of
    the spot is flagged, or for a digital past 0.005.

    Args:
        nodes: the cells in the log price, rounded up to a multiple of 4.
        steps: the time steps for one maturity. A range of maturities takes more, and each
            maturity and each period of the leverage adds 4.

    >>> skew = rs.Leverage([1.0], [[1.4, 1.0, 0.8]], spots=[70, 100, 130])
    >>> model = rs.Model(rs.BlackScholes(0.2), leverage=skew)
    >>> print(rs.price(model, rs.European([80, 100], 1.0, "put"), 100.0).round(3))
    [1.724 7.995]
    """

    nodes: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    _intervals: int = eqx.field(static=True, init=False)
    _maturities: _Distinct | None = eqx.field(init=False)
    _spots: _Distinct | None = eqx.field(init=False)
    contracts = dict.fromkeys((European, Digital, Vanillas))
    batching = Batching(overhead=64, merge=merge)
    rough = {"nodes": 256, "steps": 24}
    takes = ("local leverage", "cash dividends")

    def __init__(self, *, nodes: int = 512, steps: int = 48) -> None:
        nodes = whole("nodes", nodes, at_least=32, at_most=4096)
        self.nodes = COARSEST * -(-nodes // COARSEST)
        self.steps = whole("steps", steps, at_least=8, at_most=100_000)
        self._intervals, self._maturities, self._spots = 0, None, None

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        if "local leverage" not in model._features:
            return "it is for local leverage alone"
        return super().unsupported_reason(model, contract)

    def prepare(self, model: Model, contract: Contract, spot: Array) -> tuple[Self, Contract]:
        maturity, ratio = contract.maturity, 1.0
        if maturity.size > 1 and is_traced(maturity):
            ratio = _UNKNOWN_RATIO
        elif maturity.size > 1 and (running := np.asarray(maturity)[np.asarray(maturity) > 0]).size:
            ratio = running.max() / running.min()
        ready = self._with(
            _intervals=padded(math.ceil(self.steps / COARSEST * mesh.grading(ratio))),
            _maturities=_Distinct.of(maturity, padded),
            _spots=_Distinct.of(spot, lambda count: count + (count > _BATCH) * (-count % _BATCH)),
        )
        return ready, Vanillas.of(contract)

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        assert isinstance(contract, Vanillas) and self._maturities and self._spots
        shape = jnp.broadcast_shapes(contract.shape, spot.shape)
        if math.prod(shape) == 0:
            return Priced(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((1, *shape)))
        expired = contract.maturity == 0
        longest = lax.stop_gradient(contract.maturity.max())
        maturity = jnp.where(expired, longest + (longest == 0), contract.maturity)
        maturity, row = maturity.ravel()[self._maturities.first], self._maturities.which
        start, solution = escrowed_spot(model, spot).ravel()[self._spots.first], self._spots.which

        market = forwards(model, maturity)
        discount, prepaid = jnp.exp(market.bond)[row], jnp.exp(market.prepaid)[row]
        cash = (contract.strike - escrow(model, maturity)[row]) * discount
        # The nodes do not move with the spot, so nor does the forward that is their unit.
        unit = lax.stop_gradient(start)[solution] * prepaid
        strike = jnp.broadcast_to(log_strike(unit, cash), shape)
        side = jnp.where(strike >= 0, 1.0, -1.0)
        is_digital = contract.is_digital > 0
        value, deviations = extrapolate(*self._levels(model, maturity, start, strike, is_digital))

        chance = jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))
        digital = discount * jnp.where(contract.sign == side, chance, 1 - chance)
        asset = start[solution] * prepaid
        values = Estimate(value * unit / asset, jnp.zeros(shape))
        price = jnp.where(is_digital, digital, by_parity(values, asset, cash, contract.sign)[0])
        scale = jnp.where(expired, 0, jnp.where(is_digital, discount, unit))
        deviations, floor = deviations * scale, max(1e-9, 100 * float(jnp.finfo(price.dtype).eps))
        error = lax.stop_gradient(
            jnp.linalg.norm(lax.stop_gradient(deviations), axis=0) + floor * scale
        )
        tolerance = jnp.where(is_digital, _DIGITAL_TOLERANCE, _TOLERANCE * spot)
        return Priced(
            jnp.where(expired, contract.payoff(spot), price), error, deviations, tolerance
        )

    def derivatives(
        self, model: Model, contract: Contract, spot: Array, wanted: tuple[By, ...]
    ) -> Sensitivities:
        cost = _ADJOINT_COST * math.prod(jnp.broadcast_shapes(contract.shape, spot.shape))
        return by_autodiff(self, model, contract, spot, wanted, adjoint_cost=cost)

    def _levels(
        self, model: Model, maturity: Array, start: Array, strike: Array, is_digital: Array
    ) -> Array:
        """On each level, the undiscounted option out of the money at each log `strike`."""
        assert self._maturities and self._spots
        today = start + escrow(model, jnp.zeros(()))
        finest = mesh.place_nodes(model, maturity, today, self.nodes)
        intervals = mesh.place_intervals(model, maturity, self._intervals)
        line = self._spots.which, self._maturities.which, (strike >= 0) + 2 * is_digital.astype(int)

        def solve(model: Model, start: Array, given: Any, stride: Array) -> tuple[Array, None]:
            finest, intervals, strike, line = given
            nodes = Nodes.of(finest, stride)
            generator = Generator.of(equation.driftless(model), nodes)
            from_spot = partial(_solve, model, generator, intervals, stride)
            masses = lax.map(from_spot, start, batch_size=_BATCH if start.size > 1 else None)
            values = equation.option_values(nodes, masses)
            digitals = nodes.slope(values) * jnp.exp(-nodes.x) * jnp.array([[1], [-1]])
            digitals = jnp.where((nodes.x > nodes.x[0]) & (nodes.x < nodes.top), digitals, 0)
            values = jnp.concatenate([values, digitals], axis=-2)
            return nodes.interpolate(values, strike, line), None

        level = partial(self._swept(solve), model, start, (finest, intervals, strike, line))
        return lax.map(level, jnp.array(STRIDES))[0]


def _solve(
    model: Model, generator: Generator, intervals: mesh.Intervals, stride: Array, start: Array
) -> Array:
    """The probability of each node at each maturity, over all regimes."""
    leverage, nodes = model.leverage, generator.coupling.nodes
    assert leverage is not None
    held = lax.stop_gradient(jnp.log(start))
    step = intervals.length * stride / COARSEST
    middles = intervals.begin[:, None] + step[:, None] * (np.arange(COARSEST) + 0.5)

    def solver(interval: tuple[Array, Calendar]) -> Solve:
        step, calendar = interval

        def solve(k: Array, right: Array) -> Array:
            now = jax.tree.map(lambda x: x[k], calendar)
            speed = jnp.exp(2 * leverage._log(now.period, now.log_spot(model, held + nodes.x)))
            return generator.solve(stepping.G * step * speed, right)

        return solve

    today = equation.point_mass(model, nodes, jnp.log(start) - held)
    given = (step, Calendar.of(model, middles)), intervals.live * (COARSEST // stride)
    return equation.evolve(solver, today, *given, COARSEST)[intervals.ending]
