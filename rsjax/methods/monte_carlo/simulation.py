"""Paths of the model, for users to look at."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import Numbers, is_traced, number, show, switching, warn_if_percent, whole
from rsjax._numerics import elementary as el
from rsjax._numerics.unknown import marked
from rsjax.execution import batching
from rsjax.execution.devices import each, rows_across_devices, shard_count
from rsjax.methods.monte_carlo.block import Block
from rsjax.methods.monte_carlo.brownian import gaussian_term, increments
from rsjax.methods.monte_carlo.jacobian import forward_jacobian
from rsjax.methods.monte_carlo.paths import PathGenerator, why_no_paths
from rsjax.methods.monte_carlo.randomness import RandomNumbers, seed_word
from rsjax.methods.monte_carlo.timeline import MOST_STEPS, Monitoring, check_events, plan_steps
from rsjax.methods.monte_carlo.unknown_derivatives import of_paths
from rsjax.models import Model
from rsjax.transform.characteristic import curve_shift
from rsjax.transform.escrow import check_dividends, latest, up_to

_BLOCK = 1024


class Simulation(NamedTuple):
    """Independent paths. Each field has the shape (paths, times).

    >>> paths = rs.simulate(rs.Model(rs.BlackScholes(0.2)), 100.0, [0.5, 1.0], paths=10_000)
    >>> print(f"{paths.variance[0, 0]:.2f} {paths.discount[0, 1]:.2f}")
    0.04 1.00
    """

    spot: Array
    variance: Array
    """The diffusion's instantaneous variance, with any leverage."""
    rate: Array
    """The short rate, with the shift that the curves add."""
    intensity: Array
    """The jump intensity, with any leverage, or zero without jumps and for a `Levy` law."""
    regime: Array
    discount: Array
    """exp(-int r dt) from today."""


def simulate(
    model: Model,
    spot: Numbers,
    times: Numbers,
    paths: int = 1000,
    seed: int | Array = 0,
    *,
    steps: int | None = None,
    key: Array | None = None,
    drift: Numbers | None = None,
) -> Simulation:
    """Simulate the model and observe it at the increasing `times`, in years from today.

    The times need not be close: switches and jumps come at their exact moments, and random factors
    take `steps` up to the last time, by default as many as the model needs. A path depends on the
    seed and on its row, not on how many paths there are. With several devices, each keeps a
    share of the rows. Cash dividends with `escrow="maturity"` count up to the last of the times.

    A JAX `key` takes the place of the `seed`, and may be traced. With a `drift`, one number or one
    per regime, the paths are of the real world: the price is expected to grow at that rate a year,
    in place of the rate less the dividend yield. All else is as in the model.

    A switch or a jump comes or it doesn't, so a path has no derivative by what sets their odds,
    such as the generator or an intensity, and that is NaN. The price of a `PathPayoff` has one.
    Between two Black-Scholes regimes with the same jumps and no switch jumps, a switch only comes
    sooner or later, and `spot` and `discount` have their derivatives by the generator.

    >>> paths = rs.simulate(rs.Model(rs.BlackScholes(0.2)), 100.0, [0.5, 1.0], paths=10_000)
    >>> print(paths.spot.shape, f"{np.log(paths.spot[:, -1]).std():.2f}")
    (10000, 2) 0.20
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    if reason := why_no_paths(model):
        raise ValueError(f"this model cannot be simulated: {reason}")
    spot, times = number("spot", spot, above=0), number("times", times, at_least=0)
    if spot.ndim:
        raise ValueError(f"spot must be one number, got {show(spot)}")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"times must be a list of at least one time, got {show(times)}")
    if not is_traced(times) and np.any(np.diff(np.atleast_1d(times)) <= 0):
        raise ValueError(f"times must be in increasing order, got {show(times)}")
    paths = whole("paths", paths, at_least=1)
    _check_memory(paths, times.size)
    check_events(model, times)
    check_dividends(model, spot, times)
    model = up_to(model, latest(times))
    count = (
        None if steps is None else np.int32(whole("steps", steps, at_least=1, at_most=MOST_STEPS))
    )
    if isinstance(model.regime, int):
        model = model._with(regime=np.eye(model.regimes, dtype=spot.dtype)[model.regime])
    if drift is not None:
        model = _with_drift(model, switching("drift", drift))
    word = seed_word(seed if key is None else key)
    return _simulate(model, spot, times, word, count, paths, drift is not None)


def _with_drift(model: Model, drift: Array) -> Model:
    warn_if_percent("drift", drift, 2, "a decimal: for 7% a year, write 0.07")
    if drift.size not in (1, model.regimes) or (drift.size > 1 and model.leverage is not None):
        allowed = "under leverage" if model.leverage is not None else "or one per regime"
        raise ValueError(f"drift must be one number {allowed}, got {show(drift)}")
    return model._with(dividend=-drift)


def _check_memory(paths: int, times: int) -> None:
    # The blocks and the arrays that they are joined into exist side by side.
    needed = 2 * len(Simulation._fields) * paths * times * el.precision().bits // 8
    if needed > (memory := batching.memory(shard_count(paths))):
        raise ValueError(
            f"paths times times must fit in memory, but {paths:,} by {times:,} needs "
            f"{needed / 1e9:,.1f} GB and there are {memory / 1e9:,.1f}: ask for fewer, or price a "
            "PathPayoff, which keeps only a block of paths at a time"
        )


def _paths(
    model: Model,
    spot: Array,
    times: Array,
    seed: Array,
    steps: Array | None,
    paths: int,
    is_real_world: bool,
) -> Simulation:
    def run(spot: Array) -> tuple[list[Array], Array]:
        stops = jnp.atleast_1d(times)
        stops = stops * jnp.where(jnp.all(jnp.diff(stops) >= 0), 1, jnp.nan)
        timeline = plan_steps(model, stops, steps, Monitoring())
        generator = PathGenerator(
            model,
            spot[..., None, None],
            stops,
            timeline,
            weighted=False,
            is_real_world=is_real_world,
        )
        shift = jax.jvp(lambda t: -curve_shift(model, t)[0], (stops,), (jnp.ones_like(stops),))[1]

        def block(units: Array) -> list[Array]:
            block = Block(generator, RandomNumbers(seed, units))
            at = block.paths()
            price = block.price(
                at, gaussian_term(increments(at.conditional_variance), block.normals())
            )
            speed: Array | float = 1.0
            if (leverage := model.leverage) is not None:
                speed = el.exp(
                    2 * leverage._log(leverage._period(stops)[:, None, None], jnp.log(price))
                )
            rate, discount = at.rate + shift[:, None, None], el.exp(at.discount)
            fields = price, at.variance * speed, rate, at.intensity * speed, discount, at.regime
            return [x[:, 0].T for x in jnp.broadcast_arrays(*fields)]

        def rows(first: Array, count: int) -> list[Array]:
            size = min(count, _BLOCK)
            units = first + jnp.arange(-(-count // size) * size, dtype=jnp.int32).reshape(-1, size)
            return [x.reshape(-1, len(stops))[:count] for x in each(block, units)]

        *fields, regime = rows_across_devices(rows, paths)
        return fields, regime

    fields, regime = forward_jacobian(run, spot)
    (price, *levels, discount), (smooth, stepwise) = fields, of_paths(model, spot, times)
    variance, rate, intensity = (marked(x, stepwise) for x in levels)
    price, discount = marked(price, smooth), marked(discount, smooth)
    return Simulation(price, variance, rate, intensity, regime, discount)


_simulate = jax.jit(_paths, static_argnums=(5, 6))
