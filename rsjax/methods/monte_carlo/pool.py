"""A book's contracts as one, whose members all read one simulation on the union of their dates."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import is_traced
from rsjax.contracts import SAME_DATE, Contract, European
from rsjax.execution.batching import each
from rsjax.execution.padding import power_of_two
from rsjax.greeks.time import aged
from rsjax.methods.base import Merged
from rsjax.methods.monte_carlo.block import Block, Product, related_european, wide
from rsjax.methods.monte_carlo.dates import SHORTEST, date_count, observation_times, times_today
from rsjax.methods.monte_carlo.paths import PathGenerator
from rsjax.methods.monte_carlo.preparation import common_form
from rsjax.methods.monte_carlo.replay import Itinerary, Record, Replay
from rsjax.models import Model
from rsjax.transform.escrow import escrowed_spot

# A block's record of more dates, or its outcomes for more prices, would leave a CPU's cache.
MOST_DATES, MOST_PRICES = 512, 256
_FEWEST_DATES = 32


class Part(eqx.Module):
    """Members of one structure, whose arrays are stacked. The last is repeated as padding."""

    members: Any
    count: Any
    """How many are real."""
    which: Any
    """For each member and time, which of the pool's times it is."""
    product: Product = eqx.field(static=True)
    width: int = eqx.field(static=True)
    """The prices of one member."""

    @property
    def size(self) -> int:
        return len(self.which) * self.width


class Pool(Contract):
    """Its prices lie along one axis: by part, by member, and then by the member's own."""

    parts: tuple[Part, ...]
    sources: Any = eqx.field(init=False)
    """For each of its times, one of the members' times that it is, as a flat index."""

    def __init__(self, parts: Sequence[Part], sources: np.ndarray) -> None:
        self.parts, self.sources = tuple(parts), sources
        self.maturity = np.concatenate([np.repeat(x.members.maturity, x.width) for x in parts])  # type: ignore[assignment]

    def _accrued(self, time: Any, dates: dict[str, Array]) -> dict[str, Any]:
        def older(part: Part) -> Part:
            members = jax.vmap(partial(aged, time=time))(part.members)
            return eqx.tree_at(lambda x: x.members, part, members)

        return {"parts": tuple(map(older, self.parts))}

    def spots(self, spot: Array) -> list[Array]:
        """For each part, by member. The spot is one for all, or else one for each price."""
        if spot.shape[-1:] in ((), (1,)):
            return [jnp.broadcast_to(spot, (len(x.which), *spot.shape)) for x in self.parts]
        pieces = jnp.split(spot, np.cumsum([x.size for x in self.parts])[:-1])
        return [x.reshape(-1, part.width) for x, part in zip(pieces, self.parts, strict=True)]

    def by_price(self, function: Callable[[Product, Any, Array], Any], spot: Array) -> Any:
        """The arrays of `function(product, member, spot)`, in the shape of the prices."""

        def of_part(part: Part, spots: Array) -> Any:
            def of_member(member: Any, own: Array) -> Any:
                full = partial(jnp.broadcast_to, shape=(*spot.shape[:-1], part.width))
                return jax.tree.map(full, function(part.product, member, own))

            found = jax.vmap(of_member, out_axes=-2)(part.members, spots)
            return jax.tree.map(lambda x: x.reshape(*spot.shape[:-1], -1), found)

        return jax.tree.map(
            lambda *x: jnp.concatenate(x, -1), *map(of_part, self.parts, self.spots(spot))
        )


def pool(model: Model, contract: Pool) -> Product:
    products = [part.product for part in contract.parts]
    return Product(
        _pay,
        is_smooth=all(x.is_smooth for x in products),
        is_smoothed=all(x.is_smooth or x.is_smoothed for x in products),
        has_steps=any(x.has_steps for x in products),
        has_kinks=any(x.has_kinks for x in products),
        has_european=any(x.has_european for x in products),
        is_settled=_is_settled,
        set_up=_itineraries,
    )


@observation_times.register
def _times(contract: Pool, spot: Array) -> Array:
    times = [_member_times(part, spot).ravel() for part in contract.parts]
    return jnp.concatenate(times)[contract.sources]


def _member_times(part: Part, spot: Array) -> Array:
    return jax.vmap(observation_times, (0, None))(part.members, spot)


@related_european.register
def _european(contract: Pool, spot: Array) -> European:
    """A member that has none gets a put struck at zero, which is worth nothing."""

    def terms(part: Part) -> tuple[Any, ...]:
        members, shape = part.members, (len(part.which), part.width)
        if not part.product.has_european:
            return np.zeros(part.size), -np.ones(part.size), np.zeros(part.size, bool)
        floats = members.strike is None
        own = np.zeros(len(part.which)) if floats else members.strike, members.kind
        flat = (xp.broadcast_to(x.reshape(shape[0], -1), shape).ravel() for x in own)
        return *flat, np.full(part.size, floats)

    xp: Any = jnp if is_traced(contract, spot) else np
    strike, kind, floats = map(xp.concatenate, zip(*map(terms, contract.parts), strict=True))
    return European(xp.where(floats, spot, strike), contract.maturity)._with(kind=kind)


def _is_settled(contract: Pool, spot: Array) -> Array:
    def is_settled(product: Product, member: Any, spot: Array) -> Any:
        return product.is_settled is not None and product.is_settled(member, spot)

    return contract.by_price(is_settled, spot)


def _itineraries(generator: PathGenerator, contract: Pool) -> list[tuple]:
    """For each part and member: its `Itinerary`, its spot, and that less any dividends."""
    spot, of = generator.asset.spot[..., 0, 0], jax.vmap(partial(Itinerary.of, generator))
    spots = contract.spots(spot), contract.spots(escrowed_spot(generator.model, spot))
    return [
        (of(_member_times(part, spot), part.which), *wide(*own))
        for part, *own in zip(contract.parts, *spots, strict=True)
    ]


def _pay(contract: Pool, block: Block) -> Array:
    record, ladder = Record.of(block.generator, block.random), block.asset.spot.shape[:-3]

    def of_part(part: Part, known: Any) -> Array:
        @jax.jit  # traced once, for its shape and for the loop
        def pay(member: Any, itinerary: Itinerary, *spots: Array) -> Array:
            replay = Replay(block.asset.at(*spots), record, itinerary)
            found = block._replace(generator=replay, known=None).outcomes(part.product, member)
            return jnp.broadcast_to(found, (*ladder, part.width, *found.shape[-2:]))

        def if_real(given: tuple) -> Array:
            nothing = jnp.zeros_like(pay.eval_shape(*given[1:])).at[..., -1, :].set(block.counted)
            return lax.cond(given[0] < part.count, pay, lambda *_: nothing, *given[1:])

        found = each(if_real, (jnp.arange(len(part.which)), part.members, *known))
        return jnp.moveaxis(found, 0, -4).reshape(*ladder, part.size, *found.shape[-2:])

    # Idle controls come after a member's own. The last control is every member's European.
    is_last = [
        x.product.has_european and block.controls and block.knows_european for x in contract.parts
    ]
    parts = list(map(of_part, contract.parts, block.known))
    columns = max(x.shape[-2] - own for x, own in zip(parts, is_last, strict=True)) + any(is_last)

    def filled(found: Array, has_european: bool) -> Array:
        first, last = jnp.split(found, [found.shape[-2] - 1 - has_european], axis=-2)
        idle = jnp.zeros((*found.shape[:-2], columns - found.shape[-2], found.shape[-1]))
        return jnp.concatenate([first, idle, last], axis=-2)

    return jnp.concatenate(list(map(filled, parts, is_last)), axis=-3)


class _Member(NamedTuple):
    number: int
    form: Any
    times: np.ndarray


def merge(model: Model, contracts: Sequence[Any], products: Sequence[Product]) -> list[Merged]:
    """Pools of those contracts that can read a record. All have one shape, and so one program."""
    able = [
        i for i, pair in enumerate(zip(contracts, products, strict=True)) if _reads(model, *pair)
    ]
    if len(able) < 2:
        return []
    alike: dict[Any, list[_Member]] = defaultdict(list)
    for index in able:
        contract, product = contracts[index], products[index]
        form = jax.device_get(common_form(product, contract, sobol=False, size=_FEWEST_DATES))
        leaves, tree = jax.tree.flatten(form)
        key = product, math.prod(contract.shape[-1:]), tree, *map(np.shape, leaves)
        alike[key].append(_Member(index, form, times_today(form)))
    for members in alike.values():  # Time passes best in a pool whose first date is not too near.
        members.sort(key=lambda member: member.times[0])

    prices = sum(key[1] * len(members) for key, members in alike.items())
    count = min(-(-prices // MOST_PRICES), max(map(len, alike.values())))
    while True:
        shares = [[_share(x, k, count) for x in alike.values()] for k in range(count)]
        most = max(len(_union(share)) for share in shares)
        if most <= MOST_DATES or count >= max(map(len, alike.values())):
            return [_pool(alike, share, count, most) for share in shares if any(share)]
        count = max(count + 1, count * most // MOST_DATES)


def _reads(model: Model, contract: Any, product: Product) -> bool:
    if product.monitoring.is_monitored or product.is_exercised or product.set_up is not None:
        return False
    # Under local leverage all share the bumps of the spot, which can't keep clear of each kink.
    if contract.maturity.ndim or (product.kinks is not None and model._reads_spot):
        return False
    if product.monitoring.is_sequential:
        return date_count(contract.dates) <= SHORTEST
    return not hasattr(contract, "dates") and np.ndim(getattr(contract, "start", 0)) == 0


def _share(members: list[_Member], number: int, count: int) -> list[_Member]:
    size = -(-len(members) // count)
    return members[number * size : (number + 1) * size]


def _union(share: list[list[_Member]]) -> np.ndarray:
    times = np.sort(np.concatenate([[0.0], *(x.times for members in share for x in members)])[1:])
    return times[np.diff(times, prepend=-1) > SAME_DATE]


def _pool(
    alike: dict[Any, list[_Member]], share: list[list[_Member]], count: int, dates: int
) -> Merged:
    parts: list[Part] = []
    union, places, times = _union(share), [], []
    for ((product, width, *_), everyone), real in zip(alike.items(), share, strict=True):
        room = power_of_two(-(-len(everyone) // count))
        members = real + (real or everyone)[-1:] * (room - len(real))
        times.append(np.stack([x.times for x in members]))
        which = np.maximum(np.searchsorted(union, times[-1], side="right") - 1, 0)
        stacked = jax.tree.map(lambda *x: np.stack(x), *(x.form for x in members))
        places.append(sum(x.size for x in parts) + np.arange(len(real) * width))
        parts.append(Part(stacked, np.int32(len(real)), which, product, width))
    flat = np.concatenate([x.ravel() for x in times])
    order = np.argsort(flat)
    sources = order[np.searchsorted(flat[order], union)]
    sources = np.pad(sources, (0, max(power_of_two(dates), _FEWEST_DATES) - len(union)), "edge")
    indices = [x.number for real in share for x in real]
    return Merged(indices, Pool(parts, sources), np.concatenate(places))
