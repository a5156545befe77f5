"""Barrier options and touches. A knock-in is what it would pay, less the knock-out."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rsjax._numerics import elementary as el
from rsjax.contracts import Touch
from rsjax.methods.monte_carlo.block import Block, Product, monitoring_of, wide
from rsjax.methods.monte_carlo.brownian import Bridge, gaussian_step, mixture_weight, tilted
from rsjax.methods.monte_carlo.dates import nearness
from rsjax.methods.monte_carlo.errors import variance_rates
from rsjax.methods.monte_carlo.moments import Sample
from rsjax.methods.monte_carlo.paths import Fixing, Paths
from rsjax.methods.monte_carlo.smoothing import bandwidth, black, deviation, kink, log_level, step
from rsjax.methods.monte_carlo.steps import Monitor
from rsjax.methods.monte_carlo.survival import FAR, between, surviving_step
from rsjax.models import Model

# The kernel that gives a step its derivatives is at most this share of the return's standard
# deviation wide, and this share of the distance over which the paths' density is smooth.
_OF_DEVIATION, _OF_ROOM = 0.05, 0.2


def knock(model: Model, contract: Any) -> Product:
    is_touch = isinstance(contract, Touch)
    return Product(
        _knock,
        monitoring_of(contract, needs_steps=contract.has_rebate or len(_levels(contract)) > 1),
        has_steps=True,
        pays_cash=is_touch,
        has_european=not is_touch,
        kinks=_levels,
        is_settled=_is_settled,
    )


def _levels(contract: Any) -> list[tuple[Array, Any]]:
    """Each with the way from the living side to it: -1 down, or 1 up."""
    return [(x, way) for x, way in zip(contract.levels, (-1.0, 1.0), strict=True) if x is not None]


def _is_settled(contract: Any, spot: Array) -> Array:
    return contract.is_knocked(spot) & (contract.is_out or isinstance(contract, Touch))


class _KnockOut(NamedTuple):
    """On each path: the discounted payoff with and without the levels, and more."""

    value: Array
    vanilla: Array
    survived: Array
    when_hit: Any
    """The value of 1 that is paid at maturity if no level was reached, and at once if one is."""
    martingale: Array
    weight: Array


def _knock(contract: Any, block: Block) -> Sample:
    out = (_continuous if contract.dates is None else _discrete)(contract, block)
    (is_knocked,) = wide(contract.is_knocked(block.asset.spot[..., 0, 0]))
    value = jnp.where(is_knocked, 0, out.value)
    if not contract.is_out:
        value = out.vanilla - value
    if contract.has_rebate:
        paid = out.when_hit if contract.is_out else out.survived
        value = value + wide(contract.rebate)[0] * jnp.where(is_knocked, contract.is_out, paid)
    if isinstance(contract, Touch):
        return Sample(value, out.weight, (el.exp(out.martingale) - 1,))
    return Sample(value, out.weight, (block.forward_control(out.martingale), out.vanilla))


def _start(contract: Any, block: Block) -> tuple[Array, Array | None]:
    """The chance of being alive, and the value so far of a rebate of 1 that is paid when hit."""
    shapes = (wide(level)[0].shape for level, _ in _levels(contract))
    alive = jnp.ones(jnp.broadcast_shapes(block.asset.spot.shape, *shapes))
    return alive, 0 * alive if contract.has_rebate and contract.is_out else None


def _width(block: Block, room: Array) -> Array:
    """Of a step's kernel, in the log price. Maturities share their paths, and so one width."""
    maturity = block.generator.times[-1]
    shortest = jnp.where(maturity > 0, maturity, maturity.max()).min()
    rate = variance_rates(block.asset.model, shortest, block.asset.spot).total
    return jnp.minimum(_OF_DEVIATION * jnp.sqrt(rate * shortest), _OF_ROOM * room)


def _by_bridges(contract: Any, block: Block, edges: list) -> tuple[Paths, Array, Any]:
    """Weigh each path by the chance that none of its Brownian bridges reaches a level."""
    lower = contract.levels[0]
    may_drop = lower is not None and block.asset.model.cash_dividends is not None

    def update(so_far: tuple, bridge: Bridge) -> tuple:
        alive, when_hit, before_drop = so_far
        for edge, way in edges:
            chance = bridge.survival(edge, way)
            if when_hit is not None:
                when_hit = when_hit + alive * (1 - chance) * bridge.discount_when_hit(edge, way)
            alive = alive * chance
        return (
            alive,
            when_hit,
            jnp.where(bridge.variance > 0, alive, before_drop) if may_drop else None,
        )

    alive, when_hit = _start(contract, block)
    start = alive, when_hit, alive if may_drop else None
    end, (alive, when_hit, before_drop) = block.monitored(Monitor(start, update))
    if not may_drop:
        return end, alive, when_hit
    # No bridge follows a dividend that goes ex at maturity, so a knock-out by it is a step.
    gap, drop = (x / wide(lower)[0] for x in (block.price(end), end.cum_escrow - end.escrow))  # type: ignore[operator]
    slope = before_drop * (step(gap - 1, _width(block, drop)) - (gap > 1))
    return end, alive + slope, None if when_hit is None else when_hit - slope * el.exp(end.discount)


def _by_extremes(contract: Any, block: Block, edges: list) -> tuple[Paths, Array, Any]:
    """Where only a draw of each step's extreme can be had, compare the records with the levels."""
    widths = [_width(block, way * edge) for edge, way in edges]

    def survived(records: list[Array]) -> Any:
        gaps = (way * edge - x for (edge, way), x in zip(edges, records, strict=True))
        return math.prod(map(step, gaps, widths))

    def update(so_far: tuple, bridge: Bridge) -> tuple:
        records, when_hit = list(so_far[0]), so_far[1]
        for k, (edge, way) in enumerate(edges):
            before = survived(records)
            records[k] = jnp.maximum(records[k], bridge.extreme(way))
            if when_hit is not None:
                when_hit += (before - survived(records)) * bridge.discount_when_hit(edge, way)
        return records, when_hit

    start = [jnp.zeros(()) for _ in edges], _start(contract, block)[1]
    end, (records, when_hit) = block.monitored(Monitor(start, update))
    return end, survived(records), when_hit


def _continuous(contract: Any, block: Block) -> _KnockOut:
    """Steps are short enough that one which reaches both of two levels can be ignored."""
    edges = [(jnp.log(wide(x)[0] / block.asset.spot), way) for x, way in _levels(contract)]
    survival = _by_bridges if block.asset.sticks is None else _by_extremes
    end, alive, when_hit = survival(contract, block, edges)
    paid = vanilla = discount = el.exp(end.discount)
    if not isinstance(contract, Touch):
        strike, sign = wide(contract.strike, contract.sign)
        excess, (lower, upper) = sign * (block.price(end) - strike), contract.levels
        # The kink is spread on the side with more room, and counts only if paths can reach it.
        below = strike - (-jnp.inf if lower is None else wide(lower)[0])
        above = (jnp.inf if upper is None else wide(upper)[0]) - strike
        width = jnp.minimum(strike * bandwidth(end.integrated_variance), jnp.maximum(below, above))
        kinked = discount * kink(excess, width, jnp.where(above > below, sign, -sign))
        paid = discount * jnp.where(excess <= 0, 0, excess)
        paid, vanilla = paid + jnp.where((below > 0) & (above > 0), kinked, 0), paid + kinked
    return _KnockOut(alive * paid, vanilla, alive * discount, when_hit, end.martingale, end.weight)


def _discrete(contract: Any, block: Block) -> _KnockOut:
    """By one-step survival, with the last step in closed form."""
    coin, today = block.random.coin(), jnp.log(block.asset.escrowed)

    def edges(paths: Paths) -> list[Any]:
        return [x if x is None else log_level(paths.less_escrow(*wide(x))) for x in contract.levels]

    def update(so_far: tuple, fixing: Fixing) -> tuple:
        (gaussian, held, alive, when_hit), sd = so_far, deviation(fixing.variance)
        mean, normal = held + fixing.drift - fixing.variance / 2, tilted(fixing.normal, sd, coin)
        chance, held = surviving_step(mean, sd, normal, *edges(fixing.paths))
        if when_hit is not None:
            when_hit = when_hit + alive * (1 - chance) * el.exp(fixing.paths.discount)
        gaussian = gaussian + gaussian_step(fixing.variance, fixing.normal, coin)
        return gaussian, held, alive * chance, when_hit

    alive, when_hit = _start(contract, block)
    start = 0.0, today * alive, alive, when_hit
    (gaussian, held, alive, when_hit), last = block.fold(contract, update, start, early=True)

    end, times = last.paths, block.generator.times
    (is_watched,) = wide(times[last.number - 1] >= times[-1] - nearness(times[-1]))
    low, high = (
        far if edge is None else jnp.where(is_watched, edge, far)
        for edge, far in zip(edges(end), (-FAR, FAR), strict=True)
    )
    forward, sd, discount = held + last.drift, deviation(last.variance), el.exp(end.discount)
    paid = chance = between(forward, sd, low, high)[0]
    vanilla = jnp.ones(())
    if not isinstance(contract, Touch):
        strike, sign = end.less_escrow(*wide(contract.strike)), wide(contract.sign)[0]
        money = log_level(strike)
        money = jnp.where(money < low, low, jnp.where(money > high, high, money))
        ends = jnp.where(sign > 0, money, low), jnp.where(sign > 0, high, money)
        cash, stock = between(forward, sd, *ends)
        paid = sign * (stock - strike * cash)
        vanilla = black(today + end.forward + gaussian, last.variance, strike, sign)
    if when_hit is not None:
        when_hit = when_hit + alive * (1 - chance) * discount
    values = discount * alive * paid, discount * vanilla, discount * alive * chance, when_hit
    return _KnockOut(*values, end.martingale + gaussian, end.weight * mixture_weight(gaussian))
