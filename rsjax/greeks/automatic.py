"""Any of the Greeks by automatic differentiation, in forward mode: few inputs have many prices.

Each price depends on its own spot and dates alone, so one shift of them all gives every price's
derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from rsjax.contracts import Contract
from rsjax.greeks.table import PARAMETERS, By, Shifts
from rsjax.models import Model

Result = TypeVar("Result")


def inputs_of(model: Model, names: Sequence[str]) -> dict[str, Any]:
    """Today's value of each of these inputs: zero for a shift, and the model for its parameters."""
    return {x: model._with(leverage=None) if (x,) == PARAMETERS else jnp.zeros(()) for x in names}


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
) -> tuple[dict[By, Any], Result | None]:
    """The derivatives of the function's array, and its other result if that came for free."""

    def at(inputs: dict[str, Any]) -> tuple[Array, Result]:
        return function(*moved(inputs, model, contract, spot))

    found: dict[By, Any] = {}
    result = None
    if singles := [by[0] for by in wanted if len(by) == 1]:
        jacobian, result = jax.jacfwd(at, has_aux=True)(inputs_of(model, singles))
        found |= {(name,): jacobian[name] for name in singles}
    if pairs := [by for by in wanted if len(by) == 2]:
        today = inputs_of(model, [name for pair in pairs for name in pair])

        def second_derivative(first: Any, second: Any) -> Array:
            def along_first(inputs: Any) -> Array:
                return jax.jvp(at, (inputs,), (first,), has_aux=True)[1]

            return jax.jvp(along_first, (today,), (second,))[1]

        directions = (
            {name: jnp.array([float(name == x) for x in side]) for name in today}
            for side in zip(*pairs, strict=True)
        )
        found |= zip(pairs, jax.vmap(second_derivative)(*directions), strict=True)
    return found, result


def series(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any, Any]:
    """An elementwise function's value at `x`, and its first two derivatives."""
    one = (jnp.ones_like(x),)
    (value, first), (_, second) = jax.jvp(lambda x: jax.jvp(function, (x,), one), (x,), one)
    return value, first, second
