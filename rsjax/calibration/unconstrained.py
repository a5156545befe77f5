"""A model as an unconstrained point, for a loop of the user's own."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import show
from rsjax._numerics import box
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.models import Model

Point = dict[str, Array]

# A start on a bound keeps this angle from it: some slope, for a change in the tenth digit.
_MARGIN = 1e-5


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
    if not isinstance(model, Model):
        raise ValueError(f"model must be a Model, got {show(model)}")
    space = Space.of(model, Settings(fix=fix or {}, bounds=bounds or {}, fit_regime=fit_regime))
    family, size = space.family, space.family.size
    lower, upper = space.box
    start = box.unconstrain(space.anchor, lower, upper, _MARGIN)
    shapes, places = dict(family.leaves), {}
    for field in dict.fromkeys(entry.field for entry in family.parameters):
        if free := [place for place in family.where(field) if space.free[place]]:
            places[field] = np.array(free if shapes[field] else free[0])

    @jax.jit
    def parts(point: Point) -> dict[str, Any]:
        free = start
        for field, at in places.items():
            free = free.at[at].set(point[field])
        values = family.units[:size] * jnp.sinh(box.constrain(free, lower, upper))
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
        if not isinstance(point, Mapping) or set(point) != set(places):
            given = list(point) if isinstance(point, Mapping) else show(point)
            raise ValueError(f"point must be a dict with the keys {list(places)}, got {given}")
        return model._with(**parts(dict(point)))

    return {field: start[at] for field, at in places.items()}, build
