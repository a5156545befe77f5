"""The discounted transform Phi(z, T) = E[exp(-int r dt) (S_T / S_0)^z], and what follows from it.

    Phi = exp(B v0 + C lambda0 + D r0) p . g(T),    g' = (A(z) + diag psi(z, t)) g,    g(0) = 1

Functions named `raw` leave out the market curves, which only rescale the price and the discount.
They leave out leverage too: under leverage in time, S_T / F has the law that it has without
leverage at the time int L^2 dt, which `on_clock` gives.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rsjax._core.checks import Numbers, broadcast_shape, is_traced, number, show
from rsjax._numerics import elementary as el
from rsjax._numerics.exponentials import expm_multiply
from rsjax.execution.compiling import jit
from rsjax.models.diffusions import BlackScholes
from rsjax.models.exponent import Exponent, Term, by_regime
from rsjax.models.model import Model
from rsjax.transform import ordered

MOST_NODES = 28
"""In time, of an interpolated transform. With many more, its sweeps may diverge."""


class Scaled(NamedTuple):
    """The number exp(log) * factor, kept in two parts so that it cannot overflow."""

    log: Array
    factor: Array

    @property
    def value(self) -> Array:
        return jnp.exp(self.log) * self.factor


def exponent(model: Model, z: Array, maturity: Array, *, envelope: bool = False) -> Exponent:
    """The diagonal of A + diag psi. `z` and the result have a leading regime axis."""
    total = model.diffusion.exponent(z, maturity, envelope=envelope)
    total = total.plus(model.short_rate.exponent(z - 1))
    if model.jumps is not None:
        total = total.plus(model.jumps.compensated(z, envelope=envelope))
    rates, drift = model.switching_rates, -model.dividend
    if model.switch_jumps is not None:
        compensator = (rates * jnp.expm1(model.switch_jumps)).sum(axis=1)
        drift = drift - compensator
    return total.plus(Exponent(by_regime(drift, z) * z))


def coupling(model: Model, z: Array) -> Array:
    """A off its diagonal, with the two regime axes in place of the leading axis of `z`."""
    shape = (model.regimes, model.regimes) + (1,) * (z.ndim - 1)
    rates = model.switching_rates.reshape(shape)
    if model.switch_jumps is None:
        return rates
    return rates * el.exp(model.switch_jumps.reshape(shape) * z)


def leaving(model: Model, z: Array) -> Array:
    """The rate of leaving each regime, which is minus the generator's diagonal."""
    return by_regime(model.switching_rates.sum(axis=1), z)


def moving_terms(model: Model, z: Array, maturity: Array) -> list[Term]:
    """The terms that both switch and move with time. Any of them calls for the ordered product."""
    return [term for term in exponent(model, z[None], maturity).terms if len(term.loading) > 1]


def is_time_ordered(model: Model) -> bool:
    """Whether the transform needs the ordered product."""
    z, maturity = (jax.ShapeDtypeStruct((), jnp.result_type(kind)) for kind in (complex, float))
    return bool(jax.eval_shape(moving_terms, model, z, maturity))


def raw_transform(model: Model, z: Array, maturity: Array, steps: Array | int) -> Scaled:
    """Phi at complex `z`. `steps`, which broadcasts too, serves only the ordered product."""
    shape = jnp.broadcast_shapes(z.shape, maturity.shape, jnp.shape(steps))
    z = z.reshape((1,) * (1 + len(shape) - z.ndim) + z.shape)
    constant, terms, own = exponent(model, z, maturity)

    # What all regimes share commutes with the rest, and has a closed form.
    log, moving = own + jnp.zeros((1, *shape), z.dtype), []
    for term in terms:
        shared = term.loading
        if len(shared) > 1:
            shared = lax.stop_gradient(shared.min(axis=0, keepdims=True))
            moving.append(term._with(loading=term.loading - shared))
        log = log + term.initial * term.at(maturity) + shared * term.integral(maturity)
    if model.regimes == 1 or (len(constant) == 1 and not moving and model.switch_jumps is None):
        return Scaled((log + constant * maturity)[0], jnp.ones(()))

    diagonal, off = el.keep(constant - leaving(model, z)), coupling(model, z)
    if moving:
        given = diagonal, off, moving, maturity, jnp.asarray(steps), model.probabilities
        scale, factor = ordered.ordered_product(*given)
        return Scaled(log[0] + scale, factor)
    scale, vector = expm_multiply(diagonal * maturity, off * maturity)
    return Scaled(log[0] + scale, today(model, vector))


def log_of_levels(model: Model, z: Array, maturity: Array) -> Array:
    """B v0 + C lambda0 + D r0: all of log Phi that moves with today's levels of the factors."""
    _, terms, own = exponent(model, z[None], maturity)
    return sum((x.initial * x.at(maturity) for x in terms), own + jnp.zeros_like(z[None]))[0]


def today(model: Model, vector: Sequence[Array] | Array) -> Array:
    """The mean of a value by regime, under today's probabilities."""
    weights = model.probabilities
    return sum((weights[i] * vector[i] for i in range(1, model.regimes)), weights[0] * vector[0])


def choose_steps(
    model: Model,
    z: Array,
    maturity: Array,
    tolerance: Array | float,
    distance: Callable[[Array, Array], Array],
    *,
    derivatives: ArrayLike = True,
) -> tuple[Array, Array]:
    """Steps for the ordered product, found by doubling, and the error that they leave.

    `distance` compares two values of the raw transform. Where it reduces an axis, keeping its
    place, the elements along that axis share a count. Equal regimes give the value in one step,
    so wherever `derivatives` matter there are also enough steps to resolve psi itself.
    """
    model, z, maturity = lax.stop_gradient((model, z, maturity))
    blank = jnp.zeros(jnp.broadcast_shapes(z.shape, maturity.shape), z.dtype)
    like = jax.eval_shape(distance, blank, blank)
    terms = moving_terms(model, z + blank, maturity)
    if not terms:
        return jnp.ones(like.shape, int), jnp.zeros(like.shape)
    most, order = ordered.most_steps(model.regimes), ordered.safe_order(model.regimes)

    growth = jnp.broadcast_to(ordered.grading(terms, maturity), (1, *blank.shape))[0]
    axes = tuple(axis for axis, size in enumerate(like.shape) if size == 1)
    least = (1 + growth.mean(axis=axes, keepdims=True)) * (1 if model.regimes == 2 else 2)
    least = jnp.clip(jnp.ceil(jnp.nan_to_num(least)) * derivatives, 2, most // 2).astype(int)

    def vector_wide(x: Array) -> Array:
        """Rows of 16 fill a CPU's vectors."""
        return x if blank.size % 16 else jnp.broadcast_to(x, blank.shape).reshape(-1, 16)

    Search = tuple[Array, Array, Array, Array, Array]

    def double(search: Search) -> Search:
        coarse, previous, steps, error, done = search
        fine = jnp.where(done, 1, jnp.where(coarse == 0, least, jnp.minimum(2 * coarse, most)))
        value = raw_transform(model, *map(vector_wide, (z, maturity, fine))).value.reshape(
            blank.shape
        )
        # The gap is the coarse error less the fine one. From there, go by the order.
        ratio = coarse / fine
        gap = distance(value, previous) / (1 - ratio**order)
        enough = jnp.ceil(coarse * jnp.maximum(gap / tolerance, 1) ** (1 / order))
        taken = jnp.minimum(jnp.nan_to_num(enough, nan=1), most).astype(int)
        stop = ~done & (coarse > 0) & (~(enough > 1.5 * fine) | (fine == most))
        error = jnp.where(stop, gap * (coarse / taken) ** order, error)
        return fine, value, jnp.where(stop, taken, steps), error, done | stop

    none = jnp.zeros(like.shape, int)
    search = none, blank, none, jnp.zeros(like.shape), jnp.zeros(like.shape, bool)
    return lax.while_loop(lambda search: ~search[4].all(), double, search)[2:4]


def resolved(model: Model, z: Array, maturity: Array) -> tuple[Scaled, Array]:
    """The raw transform with its steps chosen for it, and its relative error."""

    def distance(fine: Array, coarse: Array) -> Array:
        return jnp.abs(fine - coarse) / jnp.maximum(jnp.abs(fine), 1e-3)

    tolerance = max(1e-11, 30 * float(el.precision().eps))
    steps, error = choose_steps(model, z, maturity, tolerance, distance)
    return raw_transform(model, z, maturity, steps), error


def with_nodes(model: Model, count: int) -> Model:
    """With so many nodes in time, if its diffusion's transform is interpolated."""
    return model._with(diffusion=model.diffusion.at_nodes(count))


def chain_rounding(model: Model, maturity: Array) -> Array:
    """The relative error left where the rates of leaving cancel in the transform's exponent."""
    switches = lax.stop_gradient(model.switching_rates.sum(axis=1).max() * maturity)
    return el.precision().eps * switches * model.regimes / 3


class Forwards(NamedTuple):
    """The logs of the bond P = Phi(0) and of the prepaid forward over the spot, G = Phi(1)."""

    bond: Array
    prepaid: Array
    error: Array

    def log_scale(self, z: Array) -> Array:
        """log(P^(1 - z) G^z): Phi over this is the transform of S_T / F, in the forward measure."""
        return self.bond + z * (self.prepaid - self.bond)


def raw_forwards(model: Model, maturity: Array) -> Forwards:
    """P and G, each from the few parts of the model that it depends on."""
    bare = model._with(diffusion=BlackScholes(0.0), jumps=None)
    rates = bare._with(dividend=jnp.zeros(()), switch_jumps=None)
    bond, error = resolved(rates, jnp.zeros(maturity.shape, complex), maturity)
    # Switch jumps weigh the regimes anew, which matters only if the dividend differs among them.
    moves = model.switch_jumps if model.dividend.size > 1 else None
    yields = bare._with(rate=jnp.zeros(()), switch_jumps=moves)
    prepaid = raw_transform(yields, jnp.ones(maturity.shape), maturity, 1)
    if any(x.size > 1 for x in jax.tree.leaves((model.rate, model.dividend))):
        error += chain_rounding(model, maturity)
    logs = (part.log.real + jnp.log(part.factor.real) for part in (bond, prepaid))
    return Forwards(next(logs), next(logs), error)


def forwards(model: Model, maturity: Array, raw: Forwards | None = None) -> Forwards:
    """P and G with the market curves. Pass `raw` if it is at hand."""
    if model.curves is None:
        result = raw_forwards(model, maturity) if raw is None else raw
    else:
        bond, carry = model.curves.logs(maturity)
        result = Forwards(bond, bond + carry, jnp.zeros(maturity.shape))
    if model._rate_shift is None:
        return result
    return result._replace(bond=result.bond - model._rate_shift * maturity)


def on_clock(model: Model, maturity: Array) -> tuple[Array, Forwards, Forwards]:
    """The time to give the raw transform, its own P and G then, and the market's at `maturity`."""
    clock = model._clock(maturity)
    raw = raw_forwards(model, clock)
    return clock, raw, forwards(model, maturity, raw if model.leverage is None else None)


def curve_shift(model: Model, time: Array) -> tuple[Array, Array]:
    """What to add, at `time`, to the log discount and to the log price of the raw model.

    This is the whole effect of the market curves and of the shift that defines rho, so every
    method that works from the model's parts must apply it.
    """
    if model.curves is None:
        shift = time * (0.0 if model._rate_shift is None else model._rate_shift)
        return -shift, shift
    raw, market = raw_forwards(model, time), forwards(model, time)
    discount = market.bond - raw.bond
    return discount, market.prepaid - raw.prepaid - discount


def calendar_shift(model: Model, time: Array) -> tuple[Array, Array]:
    """`curve_shift` for a raw model that has run on the leverage's clock, as the rates have not."""
    discount, growth = curve_shift(model, time)
    if model.leverage is None:
        return discount, growth
    rate, ahead = model.short_rate.initial_level(), model._clock(time) - time
    return discount + rate * ahead, growth - (rate - model.dividend) * ahead


def has_moment(model: Model, power: Array, maturity: Array) -> Array:
    """Whether Phi is finite at a real `power`."""
    power, maturity = jnp.broadcast_arrays(power, maturity)
    finite = jnp.ones((1, *power.shape), bool)
    if model.jumps is not None:
        finite = finite & model.jumps.has_moment(power[None])
    if limits := model.diffusion.moment_limits(maturity):
        finite = finite & (power >= limits[0]) & (power <= limits[1])
    for term in exponent(model, power[None].astype(complex), maturity).terms:
        finite = finite & term.is_finite(maturity)
    return finite.all(axis=0)


def proportional(model: Model) -> Model:
    """`model`, if the law of its returns is the same at every spot."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    if reason := model.diffusion.why_not_affine():
        raise ValueError(f"this needs the characteristic function, but {reason}")
    for feature in {"local leverage", "cash dividends"}.intersection(model._features):
        raise ValueError(
            f"with {feature} this depends on the spot: price a Digital, or use simulate"
        )
    return model


def characteristic_function(model: Model, u: Numbers, maturity: Numbers) -> Array:
    """Phi(iu, T) = E[exp(-int r dt) (S_T / S_0)^(iu)], discounted, with `u` and T broadcast.

    `u` may be complex. Where the expectation is infinite, or the ordered product does not
    converge to 1e-7, the result is NaN.

    >>> print(f"{rs.characteristic_function(rs.Model(rs.BlackScholes(0.2)), 5.0, 1.0):.4f}")
    0.6035-0.0606j
    """
    proportional(model)
    if not is_traced(u):
        number("u", np.abs(u) if np.iscomplexobj(u) else u)
    u, maturity = jnp.asarray(u, complex), number("maturity", maturity, at_least=0)
    broadcast_shape(u=u, maturity=maturity)
    return _characteristic_function(model, 1j * u, maturity)


@jit
def _characteristic_function(model: Model, z: Array, maturity: Array) -> Array:
    clock = model._clock(maturity)
    raw, error = resolved(with_nodes(model, MOST_NODES), z, clock)
    error += chain_rounding(model, clock)
    if not model.diffusion.is_exact:
        coarser, _ = resolved(with_nodes(model, MOST_NODES - 3), z, clock)
        error += jnp.abs(raw.value - coarser.value) / 10
    discount, growth = calendar_shift(model, maturity)
    good = has_moment(model, z.real, clock) & (error < max(1e-7, 1e3 * el.precision().eps))
    return jnp.where(good, jnp.exp(raw.log + discount + z * growth) * raw.factor, jnp.nan)
