"""Any of the Greeks by automatic differentiation, in forward mode: few inputs have many prices.

Each price depends on its own spot and dates alone, so one shift of them all gives every price's
derivative.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from rsjax.contracts import Contract
from rsjax.greeks.table import PARAMETERS, By, Shifts
from rsjax.models import Model

Result = TypeVar("Result")
_AT_ONCE = 16


def inputs_of(model: Model, names: Sequence[str]) -> dict[str, Any]:
    """Today's value of each of these inputs: zero for a shift, and the model for its parameters."""
    return {x: model._with(leverage=None) if (x,) == PARAMETERS else jnp.zeros(()) for x in names}


def parameter_count(model: Model) -> int:
    return sum(map(np.size, jax.tree.leaves(inputs_of(model, PARAMETERS))))


def moved(
    inputs: dict[str, Any], model: Model, contract: Contract, spot: Array
) -> tuple[Model, Any, Array]:
    """The market at other values of some `inputs_of` the model."""
    shifts = dict(inputs)
    if (parameters := shifts.pop("parameters", None)) is not None:
        model = parameters._with(leverage=model.leverage)
    return Shifts(**shifts).apply(model, contract, spot)


def differentiate(
    function: Callable[[Model, Contract, Array], tuple[Array, Result]],
    model: Model,
    contract: Contract,
    spot: Array,
    wanted: Sequence[By],
    *,
    at_once: bool = False,
) -> tuple[dict[By, Any], Result | None]:
    """The derivatives of the function's array, and its other result if that came for free.

    Many parameters are taken some at a time, unless a function that is `at_once` holds no large
    array for each.
    """

    def at(inputs: dict[str, Any]) -> tuple[Array, Result]:
        return function(*moved(inputs, model, contract, spot))

    found: dict[By, Any] = {}
    result = None
    if any(len(by) == 2 for by in wanted):
        found, result = by_shifts(at, [by for by in wanted if by != PARAMETERS])
    if singles := [by[0] for by in wanted if by not in found]:
        jacobian, result = _jacobian(at, inputs_of(model, singles), at_once)
        found |= {(name,): jacobian[name] for name in singles}
    return found, result


def by_shifts(
    function: Callable[[dict[str, Array]], tuple[Array, Result]], wanted: Sequence[By]
) -> tuple[dict[By, Array], Result]:
    """From one pass over a function of the shifts: its value, and at least the `wanted`."""
    today = {name: jnp.zeros(()) for by in wanted for name in by}
    pairs = [by for by in wanted if len(by) == 2]
    rest = [x for x in today if not any(x in pair for pair in pairs)]

    def units(names: Sequence[str]) -> dict[str, Array]:
        return {name: jnp.array([float(name == x) for x in names]) for name in today}

    def along(first: Any, shifts: Any) -> tuple[tuple[Array, Array], Result]:
        value, change, result = jax.jvp(function, (shifts,), (first,), has_aux=True)
        return (value, change), result

    def along_both(first: Any, second: Any) -> Any:
        return jax.jvp(partial(along, first), (today,), (second,), has_aux=True)

    if not wanted:
        value, result = function({})
        return {(): value}, result
    if not pairs:
        (value, changes), result = jax.vmap(along, (0, None), ((None, 0), None))(units(rest), today)
        return {(): value} | {(x,): y for x, y in zip(rest, changes, strict=True)}, result
    # A second derivative brings two first ones with it, so the rest ride in pairs too.
    firsts, seconds = zip(*pairs, *zip(rest[::2], [*rest[1::2], *rest], strict=False), strict=True)
    (value, by_first), (by_second, by_both), result = jax.vmap(
        along_both, out_axes=((None, 0), 0, None)
    )(units(firsts), units(seconds))
    singles = zip(firsts + seconds, [*by_first, *by_second], strict=True)
    twice = dict(zip(pairs, by_both, strict=False))
    return {(): value, **{(name,): x for name, x in singles}, **twice}, result


def taylor(derivatives: Mapping[By, Array], shifts: Mapping[str, Array]) -> Array:
    """The polynomial in the shifts that has these derivatives at zero."""
    terms = (
        x * math.prod(shifts[name] for name in by) / (1 + len(by) - len(set(by)))
        for by, x in derivatives.items()
    )
    return sum(terms, jnp.zeros(()))


def along_spot(
    function: Callable[[Model, Contract, Array], tuple[Array, Result]],
    model: Model,
    contract: Contract,
    spot: Array,
    wanted: Sequence[By],
) -> tuple[dict[By, Any], Result]:
    """From one pass: first derivatives by the shifts, with those by the spot of each, and volga.

    It suits a function in which the spot only picks the point where a solution is read. The spot is
    differentiated first and alone, where JAX can see that it needs no solution of its own.
    """
    names = [x for x in Shifts._fields if x != "spot" and any(x in by for by in wanted)]

    def by_spot(point: Array) -> tuple[Array, Result]:
        def at(move: Array) -> tuple[Array, Result]:
            return function(*moved({**dict(zip(names, point, strict=True)), "spot": move}, *inputs))

        (value, result), (first, _), (second, _) = series(at, jnp.zeros(()))
        return jnp.stack([value, first, second]), result

    def by_others(point: Array) -> tuple[Array, tuple[Array, Result]]:
        if not names:
            return jnp.zeros((0, 0)), by_spot(point)
        along = partial(jax.jvp, by_spot, (point,), has_aux=True)
        value, jacobian, result = jax.vmap(along, out_axes=(None, 0, None))((jnp.eye(len(names)),))
        return jacobian, (value, result)

    inputs, today, twice = (model, contract, spot), jnp.zeros(len(names)), ("volatility",) * 2
    found: dict[By, Any] = {}
    if twice in wanted:
        index = names.index("volatility")
        direction = (today.at[index].set(1),)
        jacobian, second, (value, result) = jax.jvp(by_others, (today,), direction, has_aux=True)
        found[twice] = second[index, 0]
    else:
        jacobian, (value, result) = by_others(today)
    found |= {("spot",): value[1], ("spot", "spot"): value[2]}
    for name, rows in zip(names, jacobian, strict=True):
        found |= {(name,): rows[0], ("spot", name): rows[1]}
    return found, result


def _jacobian(
    function: Callable[[Any], tuple[Array, Result]], inputs: Any, at_once: bool
) -> tuple[Any, Result]:
    """`jax.jacfwd`, in bounded memory however many numbers the inputs have."""
    point, unravel = ravel_pytree(inputs)
    if at_once or point.size <= 2 * _AT_ONCE:
        return jax.jacfwd(function, has_aux=True)(inputs)

    def along(direction: Array) -> tuple[Array, Result]:
        return jax.jvp(lambda x: function(unravel(x)), (point,), (direction,), has_aux=True)[1:]

    units = jnp.eye(point.size + -point.size % _AT_ONCE, point.size).reshape(
        -1, _AT_ONCE, point.size
    )
    columns, results = lax.map(jax.vmap(along, out_axes=(0, None)), units)
    columns = jnp.moveaxis(jnp.concatenate(columns)[: point.size], 0, -1)
    for _ in columns.shape[1:]:
        unravel = jax.vmap(unravel)
    return unravel(columns), jax.tree.map(lambda x: x[0], results)


def series(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any, Any]:
    """An elementwise function's value at `x`, and its first two derivatives."""
    one = (jnp.ones_like(x),)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), one), (x,), one)
    return value, first, second
