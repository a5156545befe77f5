"""A model as an unconstrained point, for a loop of the user's own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from rsjax._core.checks import show
from rsjax._numerics import box
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.models import Model

Point = dict[str, Array]

# A start on a bound keeps this angle from it: some slope, for a change in the tenth digit.
_MARGIN = 1e-5
# For a sampler, it keeps this share of the way between its bounds.
_LEAST_SHARE = 1e-4


def trainable(
    model: Model,
    *,
    fix: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    fit_regime: bool = False,
) -> tuple[Point, Callable[[Point], Model]]:
    """The model as an unconstrained `point` for optax, and `build`, which makes a model of a point.

    The point is a dict of arrays by parameter name. It holds what `calibrate` would fit with these
    options, and `build` keeps that within the same bounds. All else, the curves included, stays as
    it is in `model`. A step of 0.1 moves a positive parameter by up to about a tenth of itself.

    >>> point, build = rs.trainable(rs.Model(rs.BlackScholes(0.2), rate=0.03))
    >>> list(point), round(float(build(point).diffusion.sigma), 9)
    (['sigma'], 0.2)
    >>> bool(build({"sigma": point["sigma"] - 100}).diffusion.sigma > 0)
    True
    """
    space = _space(model, Settings(fix=fix or {}, bounds=bounds or {}, fit_regime=fit_regime))
    start = box.unconstrain(space.anchor, *space.box, _MARGIN)
    return _as_point(model, space, start, lambda free: box.constrain(free, *space.box))


def sampleable(
    model: Model,
    *,
    fix: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> tuple[Point, Callable[[Point], Model], Callable[[Point], Array]]:
    """As `trainable`, for a sampler: `point`, a `build` that is one to one, and its `log_jacobian`.

    That is the log of the determinant of the parameters' derivatives by the point. Add it to a log
    density of the parameters to have that of the point. Alone, it is a flat prior within the
    bounds. A model that breaks a law's joint limits is not mended, and has prices of NaN.

    >>> point, build, log_jacobian = rs.sampleable(rs.Model(rs.BlackScholes(0.2)))
    >>> slope = jax.grad(lambda x: build(x).diffusion.sigma)(point)["sigma"]
    >>> print(f"{jnp.log(slope):.4f} {log_jacobian(point):.4f}")
    -1.4043 -1.4043
    """
    space = _space(model, Settings(fix=fix or {}, bounds=bounds or {}))
    space = dataclasses.replace(space, family=dataclasses.replace(space.family, projects=False))
    (lower, upper), places = space.box, _places(space)
    width = np.where(space.free, upper - lower, 1)
    start = logit(np.clip((space.anchor - lower) / width, _LEAST_SHARE, 1 - _LEAST_SHARE))

    def constrain(free: Array) -> Array:
        return lower + (upper - lower) * jax.nn.sigmoid(free)

    def log_jacobian(point: Point) -> Array:
        free = _vector(_checked(point, places), places, start)
        stretch = space.family.units[: free.size] * width * jnp.cosh(constrain(free))
        logs = jnp.log(stretch) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return logs.sum(where=space.free)

    return *_as_point(model, space, start, constrain), log_jacobian


def _space(model: Model, settings: Settings) -> Space:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    return Space.of(model, settings)


def _places(space: Space) -> dict[str, np.ndarray]:
    """Those of each field's free parameters."""
    family, shapes, places = space.family, dict(space.family.leaves), {}
    for field in dict.fromkeys(entry.field for entry in family.parameters):
        if free := [place for place in family.where(field) if space.free[place]]:
            places[field] = np.array(free if shapes[field] else free[0])
    return places


def _vector(point: Point, places: dict[str, np.ndarray], start: Array) -> Array:
    for field, at in places.items():
        start = start.at[at].set(point[field])
    return start


def _checked(point: Point, places: dict[str, np.ndarray]) -> Point:
    if not isinstance(point, Mapping) or set(point) != set(places):
        given = list(point) if isinstance(point, Mapping) else show(point)
        raise ValueError(f"point must be a dict with the keys {list(places)}, got {given}")
    return dict(point)


def _as_point(
    model: Model, space: Space, start: Array, constrain: Callable[[Array], Array]
) -> tuple[Point, Callable[[Point], Model]]:
    family, size, places = space.family, space.family.size, _places(space)

    @jax.jit
    def parts(point: Point) -> dict[str, Any]:
        values = family.units[:size] * jnp.sinh(constrain(_vector(point, places, start)))
        # Rounding must not carry a probability past 1, nor a fixed value off its last bit.
        values = jnp.clip(values, space.lower, space.upper)
        fitted = family.model(jnp.append(values, space.origin[size:]))
        moved = {name: getattr(fitted, name) for name in ("diffusion", "jumps", "rate")}
        if model.regimes > 1:
            rates = fitted.generator
            moved["generator"] = rates - jnp.diag(rates.sum(axis=1))
            moved["switch_jumps"] = fitted.switch_jumps
        return moved | ({"regime": fitted.probabilities} if "regime" in places else {})

    def build(point: Point) -> Model:
        return model._with(**parts(_checked(point, places)))

    return {field: start[at] for field, at in places.items()}, build
