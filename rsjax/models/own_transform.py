"""What follows from a user's `log_transform` L(z, t).

An affine model's L is linear in its long-run level, with the rate dL / dt per unit of that level at
the time t before maturity. So the level may switch, as Heston's does, with no more to write.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax._core.checks import show
from rsjax._numerics import elementary as el
from rsjax._numerics import fractional
from rsjax.execution.compiling import jit
from rsjax.models.exponent import Exponent, Interpolated
from rsjax.models.part import declared, must_trace
from rsjax.models.schemes import in_regime

# How far from 0 and from 1 the moments are tried.
_OFFSETS = np.append(0, 0.05 * 1.25 ** np.arange(48))
_TIMES = np.array([0.02, 0.5, 3.0])


def switching_levels(diffusion: Any) -> list[str]:
    return [name for name in _switching(diffusion) if declared(diffusion, name).is_long_run]


def why_not_affine(diffusion: Any) -> str | None:
    if not (names := set(_switching(diffusion)) - set(switching_levels(diffusion))):
        return None
    return (
        f"with a switching {' and '.join(sorted(names))} its transform does not hold. Declare an "
        "affine model's long-run level by parameter(long_run=True), or write volatility(self, "
        "time, spot, state)"
    )


def check(diffusion: Any) -> None:
    name = f"{type(diffusion).__name__}.log_transform"
    with must_trace(name), jax.ensure_compile_time_eval():
        (origin, half, growth), curvatures = jax.device_get(_examine(diffusion))
    noise = float(el.precision().eps) ** 0.5 * (1 + np.nan_to_num(np.abs(half)))
    for z, found in (0, origin), (1, growth):
        if not np.all(np.abs(found) <= noise):
            raise ValueError(
                f"{name} must be 0 at z = 0 and z = 1, since it is log E[(S_t / S_0)^z] of a "
                f"martingale, but at z = {z} it is {show(np.real_if_close(found).ravel()[-1])}. "
                "Write it in z, not in iu, and without the rate"
            )
    if not np.all((half.real <= noise) & (np.abs(half.imag) <= noise)):
        raise ValueError(f"{name} must be real and at most 0 at z = 1/2, got {show(half[0, -1])}")
    for field, curvature in curvatures.items():
        if not np.all(np.abs(curvature) <= noise):
            raise ValueError(f"{name} must be linear in {field}, as a state or a long-run level is")


def exponent(diffusion: Any, z: Array, maturity: Array, envelope: bool) -> Exponent:
    if reason := diffusion.why_not_affine():
        raise ValueError(f"this needs the characteristic function, but {reason}")
    levels = switching_levels(diffusion)
    bare = diffusion._with(**dict.fromkeys(levels, jnp.zeros(())))
    log = _log(bare, z, maturity)
    if diffusion._shift is not None:  # Black's volatility, as the moment of order 1/2 has it.
        middle = diffusion._with(**{name: getattr(diffusion, name).mean() for name in levels})
        variance = -8 * _log(middle, jnp.asarray(0.5), maturity).real
        shift = diffusion._shift * jnp.sqrt(maturity)
        log += shift * (2 * jnp.sqrt(variance + el.precision().tiny) + shift) * z * (z - 1) / 2
    if envelope:  # A formula that overflows far out has long since died away.
        log = jnp.where(jnp.isnan(log) & (z.imag != 0), -1e3, log)

    def term(name: str) -> Interpolated:
        def by_level(time: Array) -> Array:
            return _log(bare._with(**{name: jnp.ones(())}), z, time) - _log(bare, z, time)

        times = fractional.nodes(diffusion._nodes).reshape(-1, *[1] * log.ndim) ** 2 * maturity
        rates = jax.jvp(by_level, (times,), (jnp.ones_like(times),))[1]
        level = getattr(diffusion, name)
        return Interpolated.of(level, rates, maturity, jnp.asarray(0.5), by_level(maturity))

    return Exponent(jnp.zeros_like(z), tuple(map(term, levels)), log)


def moment_limits(diffusion: Any, maturity: Array, spare: int = 1) -> tuple[Array, Array]:
    """Going out from 0 and from 1, the powers before those where it is no longer real and convex.

    Past an explosion a formula goes on giving numbers, so `spare` sound powers are not trusted.
    """
    powers = np.stack([-_OFFSETS, 1 + _OFFSETS], axis=1).reshape(-1, 2, *[1] * maturity.ndim)
    diffusion, maturity = lax.stop_gradient((diffusion, maturity))
    found = diffusion.exponent(jnp.asarray(powers + 0j)[None], maturity, envelope=True)
    log = (found.log + sum(x.loading.max() * x.integral(maturity) for x in found.terms))[0]
    slack = el.precision().eps ** 0.5 * (1 + jnp.abs(log.real))
    gaps = np.abs(np.diff(powers, axis=0))
    slopes = jnp.diff(log.real, axis=0) / gaps
    is_sound = (jnp.abs(log.imag) <= slack)[1:] & jnp.isfinite(slopes)
    is_sound &= jnp.diff(slopes, axis=0, prepend=0) >= -slack[1:] / gaps
    count = jnp.where(is_sound.all(axis=0), len(gaps), is_sound.argmin(axis=0) - spare)
    below, above = jnp.where(count == len(gaps), jnp.inf, jnp.asarray(_OFFSETS)[count.clip(0)])
    return -below, 1 + above


def average_variance(diffusion: Any, regime: Array, time: Array) -> Array:
    """That of the normal law with the same moment of order 1/2."""
    found = diffusion.exponent(jnp.full((1,) * (1 + time.ndim), 0.5 + 0j), time)
    rest = (in_regime(x.loading.ravel(), regime) * x.integral(time)[0] for x in found.terms)
    return -8 * jnp.real(found.log[0] + sum(rest)) / time + jnp.zeros(regime.shape)


def _switching(diffusion: Any) -> list[str]:
    fields = (field.name for field in dataclasses.fields(diffusion) if field.init)
    return [name for name in fields if np.size(getattr(diffusion, name)) > 1]


def _log(diffusion: Any, z: Array, time: Array) -> Array:
    """The user's function, of one regime's parameters, at every z and time."""
    z, time = jnp.broadcast_arrays(z.astype(jnp.result_type(complex)), time)
    own = jax.tree.map(lambda x: x.reshape(()), diffusion._with(_shift=None))
    return jax.vmap(own.log_transform)(z.ravel(), time.ravel()).astype(z.dtype).reshape(z.shape)


@jit
def _examine(diffusion: Any) -> tuple[Array, dict[str, Array]]:
    """In each regime, L at 0, 1/2 and 1, and its second difference in what it must be linear in."""
    z, times = jnp.array([[0.0], [0.5], [1.0]]), jnp.asarray(_TIMES.copy())
    limits = {x.name: declared(diffusion, x.name) for x in dataclasses.fields(diffusion)}
    regimes = max((leaf.size for leaf in jax.tree.leaves(diffusion)), default=1)

    def in_one(regime: Array) -> tuple[Array, dict[str, Array]]:
        own = jax.tree.map(lambda x: in_regime(x, regime), diffusion)

        def curvature(name: str) -> Array:
            low, middle, high = (
                _log(own._with(**{name: jnp.asarray(x)}), z[1], times) for x in (0.0, 0.5, 1.0)
            )
            return low + high - 2 * middle

        linear = [name for name, x in limits.items() if x.is_state or x.is_long_run]
        return _log(own, z, times), {name: curvature(name) for name in linear}

    return jax.vmap(in_one, out_axes=(1, 0))(jnp.arange(regimes))
