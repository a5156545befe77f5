"""The errors of many dates' quotes, and their derivatives, from a transform that the dates share.

A date's state is the levels x of its factors and the probabilities p of the regimes. Its transform
is exp(x . B) p . g, where B and g depend only on the parameters. So they are worked out once, at a
few maturities of each band, and each row of quotes interpolates them to its own. The integral is
that of `fourier/lewis.py`, on nodes that serve the band's calmest and wildest dates alike.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.calibration.panel.bands import KNOTS, Piece, Rows
from rsjax.calibration.search import objective
from rsjax.calibration.search.families import Family
from rsjax.execution.batching import width
from rsjax.methods.fourier.lewis import control, from_integral
from rsjax.methods.fourier.plan import BLOCK, Plan, plan_quadrature
from rsjax.models import Model
from rsjax.transform.characteristic import Forwards, log_of_levels, raw_forwards, raw_transform

_einsum = partial(jnp.einsum, precision="highest")


class Accuracy(NamedTuple):
    """As in `Objective`."""

    tolerance: float
    most_nodes: int
    least_share: float = 1.0


class Job(NamedTuple):
    piece: Piece
    point: Any
    states: Any
    """For each row of the piece: the coordinates of its levels, and then its probabilities."""
    accuracy: Accuracy
    loss: Any
    loss_scale: Any
    differentiate: Any
    """False where the derivatives by the parameters are not wanted."""


class Sums(NamedTuple):
    """As in `Evaluation`, for each row. Columns are the shared parameters, and then the state."""

    cost: Any
    gradient: Any
    by_state: Any
    """The state's rows of J' W J."""
    quotes: Any
    normal: Any
    """The rest of it, for all the rows together."""


class _Shared(NamedTuple):
    """By knot, and then by regime or level. Complex numbers are pairs, for real matrix products."""

    regimes: tuple[Array, Array]
    levels: tuple[Array, Array]
    bond: Array
    prepaid: Array


class _Integrals(NamedTuple):
    """Lewis' integrals of a tile, as far as they have been summed."""

    columns: Array
    """Their values, and then their derivatives."""
    tail: Array
    """For each row, about what lies beyond."""
    envelope: Array
    """A bound on that for all the rows, by the levels alone, which does not oscillate."""


def evaluate(family: Family, job: Job) -> Sums:
    piece, shared, chunk = job.piece, family.shared, width(8, 32) * BLOCK
    plans, chunks, spacing, variance = _plan(family, job, chunk)

    def add_band(band: Array, sums: _Integrals) -> _Integrals:
        def add_chunk(index: Array, sums: _Integrals) -> _Integrals:
            u = spacing[band] * (index * chunk + jnp.arange(chunk) + 0.5)
            steps = _steps(jax.tree.map(lambda x: x[..., band], plans), u)
            transform, jacobian = _at_knots(family, job, band, 0.5 + 1j * u, steps)
            places = jnp.arange(len(sums.tail))
            is_due = (places >= piece.edges[band]) & (places < piece.edges[band + 1])
            is_due &= ~(sums.envelope < plans.target[0, band])
            (due,) = jnp.nonzero(is_due, size=places.size)

            def add_tile(rank: Array, sums: _Integrals) -> _Integrals:
                tile = due[rank]
                given = piece.rows.tile(tile), job.states[tile], u, spacing[band], variance[band]
                new = _integrals(family, transform, jacobian, job.differentiate, *given)
                new = new._replace(columns=new.columns + sums.columns[tile])
                return jax.tree.map(lambda x, own: x.at[tile].set(own), sums, new)

            return lax.fori_loop(0, is_due.sum(), add_tile, sums)

        return lax.fori_loop(0, chunks[band], add_chunk, sums)

    tiles, rows, strikes = piece.rows.strike.shape
    columns = jnp.zeros((tiles, 1 + shared.size + job.states.shape[-1], rows, strikes))
    nothing = _Integrals(columns, jnp.zeros((tiles, rows)), jnp.ones(tiles))
    integrals = lax.fori_loop(0, piece.bands, add_band, nothing)

    def of_tile(tile: Array) -> Sums:
        band = (tile >= piece.edges[1:]).sum(keepdims=True)
        own = jax.tree.map(lambda x: x[..., band], plans)
        # Each row has its own tail, in place of the plan's.
        cut_off = own.remnant / (jnp.pi * BLOCK * own.spacing * own.blocks[:, -1])
        plan = own._replace(
            variance=variance[band],
            lowest=own.lowest.min(axis=0),
            highest=own.highest.max(axis=0),
            error=(own.error - cut_off).max(),
        )
        summed = jax.tree.map(lambda x: x[tile], integrals)
        return _residuals(job, piece.rows.tile(tile), summed, plan, shared.size)

    def add_tile(tile: Array, sums: Sums) -> Sums:
        *by_row, normal = of_tile(tile)
        placed = (x.at[tile].set(new) for x, new in zip(sums, by_row, strict=False))
        return Sums._make([*placed, sums.normal + normal])

    *by_row, normal = jax.eval_shape(of_tile, jnp.zeros((), int))
    blank = Sums._make([*(jnp.zeros((tiles, *x.shape)) for x in by_row), jnp.zeros(normal.shape)])
    return lax.fori_loop(0, piece.edges[piece.bands], add_tile, blank)


def _model(family: Family, point: Array, levels: Any, probabilities: Array) -> Model:
    return family.at(point.at[family.levels].set(levels))._with(regime=probabilities)


def _plan(family: Family, job: Job, chunk: int) -> tuple[Plan, Array, Array, Array]:
    """The plans of the two extremes, and each band's chunks of nodes, spacing and control.

    The least levels at the first maturity set the cut-off, and the greatest at the last the range.
    """
    knots, levels = job.piece.knots, job.states[..., : family.levels.size]
    most_nodes = objective.nodes_for(knots.min(axis=1), *job.accuracy[1:])
    target = jnp.maximum(job.accuracy.tolerance / 12, el.precision().eps) + jnp.zeros(len(knots))

    def plan(levels: Array, maturity: Array) -> Plan:
        model = _model(family, job.point, levels, jnp.ones(family.regimes))
        raw = raw_forwards(model, maturity)
        return plan_quadrature(model, maturity, raw, target, False, most_nodes, False)

    plans = jax.vmap(plan)(
        jnp.stack([levels.min(axis=(0, 1)), levels.max(axis=(0, 1))]),
        jnp.stack([knots.min(axis=1), knots.max(axis=1)]),
    )
    spacing, cutoff = plans.spacing.min(axis=0), (plans.spacing * plans.blocks[:, -1]).max(axis=0)
    nodes = jnp.minimum(jnp.nan_to_num(BLOCK * cutoff / spacing), most_nodes)
    chunks = jnp.maximum(jnp.ceil(nodes / chunk - 0.01), 1)
    variance = -2 * jnp.log(target) / (chunk * spacing) ** 2
    return plans, chunks.astype(int), spacing, variance


def _steps(plans: Plan, u: Array) -> Array:
    """Those of the ordered product at each frequency: the most that either plan takes there."""
    ends = (BLOCK * plans.spacing[:, None] * plans.blocks)[:, :-1, None]
    return jnp.take_along_axis(plans.steps, (u > ends).sum(axis=1), axis=1).max(axis=0)


def _at_knots(
    family: Family, job: Job, band: Array, z: Array, steps: Array
) -> tuple[_Shared, _Shared]:
    """What the dates share, and its derivatives along a first axis of parameters."""
    shared, none = family.shared, jnp.zeros(family.levels.size)

    def transform(maturity: Array, parameters: Array) -> _Shared:
        point = job.point.at[shared].set(parameters)

        def in_regime(certain: Array) -> tuple[Array, Array, Array]:
            model = _model(family, point, none, certain)
            phi, raw = raw_transform(model, z, maturity, steps), raw_forwards(model, maturity)
            return el.exp(el.keep(phi.log)) * phi.factor, jnp.exp(raw.bond), jnp.exp(raw.prepaid)

        def log(levels: Array) -> Array:
            return log_of_levels(family.at(point.at[family.levels].set(levels)), z, maturity)

        g, bond, prepaid = jax.vmap(in_regime)(jnp.eye(family.regimes))
        # At zero, a level's derivative by its coordinate is its unit.
        b = jax.vmap(lambda way: jax.jvp(log, (none,), (way,))[1])(jnp.eye(none.size))
        return _Shared((g.real, g.imag), (b.real, b.imag), bond[:, 0], prepaid[:, 0])

    def at(knot: Array) -> tuple[_Shared, _Shared]:
        maturity = job.piece.knots[band, knot][None]
        value, linear = jax.linearize(partial(transform, maturity), job.point[shared])
        return value, _if(job.differentiate, lambda: jax.vmap(linear)(jnp.eye(shared.size)))

    def add_knot(knot: Array, tables: tuple[_Shared, _Shared]) -> tuple[_Shared, _Shared]:
        value, jacobian = at(knot)
        return (
            jax.tree.map(lambda x, new: x.at[knot].set(new), tables[0], value),
            jax.tree.map(lambda x, new: x.at[:, knot].set(new), tables[1], jacobian),
        )

    value = jax.eval_shape(transform, jnp.ones(1), job.point[shared])
    blank = (
        jax.tree.map(lambda x: jnp.zeros((KNOTS, *x.shape)), value),
        jax.tree.map(lambda x: jnp.zeros((shared.size, KNOTS, *x.shape)), value),
    )
    return lax.fori_loop(0, job.piece.counts[band], add_knot, blank)


def _integrals(
    family: Family,
    shared: _Shared,
    jacobian: _Shared,
    differentiate: Array,
    rows: Rows,
    states: Array,
    u: Array,
    spacing: Array,
    variance: Array,
) -> _Integrals:
    """The share of one chunk of nodes."""
    z, k = 0.5 + 1j * u, jnp.log(objective.less_escrow(rows.strike, rows.escrow)[1])[..., None]
    weight = -spacing / jnp.pi / (u * u + 0.25)
    # exp(-iuk) as an outer product, which takes few sines.
    coarse, fine = el.keep(el.cis(-k * u[::BLOCK])), el.keep(el.cis(-k * (u[:BLOCK] - u[0])))
    waves = (coarse[..., None] * fine[..., None, :]).reshape(*k.shape[:2], -1) * weight
    cosine, sine = waves.real, waves.imag

    def transform(shared: _Shared, states: Array) -> tuple[Array, Array]:
        levels, chances = jnp.split(states, [family.levels.size], axis=1)
        chances /= chances.sum(axis=1, keepdims=True)

        def mixed(by_state: Array, table: Array) -> Array:
            weights = rows.interpolation[:, :, None] * by_state[:, None]
            return _einsum("rks,ks...->r...", weights, table)

        logs = (jnp.log(mixed(chances, x))[:, None] for x in (shared.bond, shared.prepaid))
        scale = Forwards(next(logs), next(logs), jnp.zeros(())).log_scale(z)
        log = lax.complex(*(mixed(jnp.sinh(levels), x) for x in shared.levels))
        g = lax.complex(*(mixed(chances, x) for x in shared.regimes))
        return el.exp(el.keep(log - scale)) * g, jnp.exp(log[:, -1].real.max())

    def integral(phi: Array) -> Array:
        return _einsum("rn,rsn->rs", phi.real, cosine) - _einsum("rn,rsn->rs", phi.imag, sine)

    phi, by_state, most = jax.linearize(partial(transform, shared), states, has_aux=True)
    ways = jnp.broadcast_to(jnp.eye(states.shape[1])[:, None], (states.shape[1], *states.shape))

    def by_parameter(moved: _Shared) -> Array:
        return integral(jax.jvp(lambda x: transform(x, states)[0], (shared,), (moved,))[1])

    parts = [
        integral(phi - control(variance, z))[None],
        _if(differentiate, lambda: jax.vmap(by_parameter)(jacobian)),
        jax.vmap(lambda way: integral(by_state(way)))(ways),
    ]
    last, kernel = jnp.sqrt(el.norm(phi[:, -BLOCK:]).max(axis=1)), 1 / (jnp.pi * u[-1])
    return _Integrals(jnp.concatenate(parts), last * kernel, most * kernel)


def _residuals(job: Job, rows: Rows, integrals: _Integrals, plan: Plan, parameters: int) -> Sums:
    rest, strike = objective.less_escrow(rows.strike, rows.escrow)
    gain, one = jnp.sqrt(strike), jnp.ones(())
    sign = objective.out_of_the_money(rows.strike)
    found, derivatives = integrals.columns[0], integrals.columns[1:]
    price = rest * from_integral(gain * found, one, one, strike, sign, plan, False)
    given = rows.price, rows.maturity, rows.strike, job.accuracy.tolerance
    residual, by_price, vol = objective.vol_errors(price, *given)
    jacobian = jnp.where(plan.covers(jnp.log(strike)), derivatives * rest * gain * by_price, 0)
    loss, reweighting = objective.robust_loss(residual**2, job.loss, job.loss_scale)
    weighted = jacobian * (rows.weight * reweighting)
    return Sums(
        cost=(rows.weight * loss).sum(axis=1),
        gradient=(weighted * residual).sum(axis=2).T,
        by_state=_einsum("ars,brs->rab", weighted[parameters:], jacobian),
        quotes=jnp.stack([price, gain * (plan.error + integrals.tail[:, None]), vol], axis=1),
        normal=_einsum("ars,brs->ab", weighted[:parameters], jacobian[:parameters]),
    )


def _if(is_wanted: Array, work: Callable[[], Any]) -> Any:
    """The result of `work`, or zeros."""
    work = jax.jit(work)
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), work.eval_shape())
    return lax.cond(is_wanted, work, lambda: zeros)
