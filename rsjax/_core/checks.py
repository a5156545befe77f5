"""Conversion and checking of what users type. Traced values pass unchecked."""

import contextlib
import functools
import operator
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Numbers = Any
"""A number, an array, or nested lists of them."""


class AccuracyWarning(UserWarning):
    """A result missed the accuracy that was asked for.

    >>> import warnings
    >>> atom = rs.Model(rs.BlackScholes(0.0), jumps=rs.MertonJumps(1, -0.1, 0.1))
    >>> with warnings.catch_warnings(action="error", category=rs.AccuracyWarning):
    ...     rs.price(atom, rs.European(100, 1.0), 100.0, rs.Fourier(max_nodes=16))
    Traceback (most recent call last):
    rsjax._core.checks.AccuracyWarning: Fourier missed its tolerance ...
    """


def is_traced(*values: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def show(value: Any) -> str:
    """A value as a user would type it, shortened if long."""
    if isinstance(value, jax.core.Tracer) or not isinstance(value, Array | np.ndarray | np.generic):
        text = repr(value)
        return text if len(text) <= 200 else text[:197] + "..."
    text = np.array2string(
        np.asarray(value), separator=", ", threshold=20, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())


def number(name: str, value: Numbers, **rules: Any) -> Array:
    """`value` as a floating-point array, after the checks of `host_number`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    array = host_number(name, value, **rules)
    dtype = jnp.result_type(float)
    if isinstance(value, Array) and value.dtype == dtype and not value.weak_type:
        return value
    # A constant written inside a jitted function stays concrete, so it can still be read.
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array, dtype))


def host_number(
    name: str,
    value: Numbers,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    hint: str = "",
) -> np.ndarray:
    """`value` in NumPy, after checking that it is finite and within bounds."""
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(x is None or isinstance(x, str) for x in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a number or a regular list of numbers, got {show(value)}")

    def require(holds: np.ndarray, rule: str) -> None:
        if not holds.all():
            raise ValueError(f"{name} must be {rule}, got {array[~holds].flat[0]:.10g}{hint}")

    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {array[~np.isfinite(array)].flat[0]}")
    if at_least is not None and at_most is not None:
        require((array >= at_least) & (array <= at_most), f"between {at_least:g} and {at_most:g}")
    for bound, compare, words in (
        (at_least, operator.ge, "at least"),
        (above, operator.gt, "above"),
        (at_most, operator.le, "at most"),
        (below, operator.lt, "below"),
    ):
        if bound is not None:
            require(compare(array, bound), f"{words} {bound:g}")
    return array


def one_number(name: str, value: Any, **rule: Any) -> float:
    """A setting, which is never traced."""
    array = host_number(name, value, **rule)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got {show(array)}")
    return float(array)


def number_or_nan(name: str, value: Numbers, **bounds: Any) -> Numbers:
    """Like `number`, but NaN is let through: it stands for a missing quote."""
    if not is_traced(value):
        with contextlib.suppress(TypeError, ValueError):
            array = np.asarray(value)
            if array.dtype.kind == "f" and np.isnan(array).any():
                missing = np.isnan(array)
                value = np.where(missing, 0, array)
                return np.where(missing, np.nan, number(name, value, **bounds))
    return number(name, value, **bounds)


def warn_if_percent(name: str, value: Any, least: float, meaning: str) -> None:
    """Warn of a value so large that it was probably typed in another unit. It is still used."""
    if not is_traced(value) and np.any(np.abs(np.asarray(value)) >= least):
        text = f"{name} is {show(value)}, which looks like the wrong unit. It is {meaning}"
        warnings.warn(text, stacklevel=_outside_rsjax())


def _outside_rsjax() -> int:
    """The `stacklevel`, for this function's caller, of the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("rsjax.", "equinox.")):
        frame, level = frame.f_back, level + 1
    return level


def check_increasing(name: str, values: Any) -> None:
    """Along the last axis."""
    if not is_traced(values) and np.any(np.diff(np.asarray(values)) <= 0):
        raise ValueError(f"{name} must be in increasing order, got {show(values)}")


def scalar(name: str, value: Numbers, **bounds: Any) -> Array:
    """A model parameter that is the same in every regime."""
    array = number(name, value, **bounds)
    if array.ndim:
        raise ValueError(
            f"{name} cannot switch between regimes, because the model would no longer be affine: "
            f"it must be one number, got {show(array)}"
        )
    return array


def switching(name: str, value: Numbers, **bounds: Any) -> Array:
    """A model parameter that is one number, or one per regime."""
    array = number(name, value, **bounds)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be one number or one per regime, got {show(array)}")
    return array


def whole(name: str, value: Any, *, at_least: int, at_most: int | None = None) -> int:
    """A count. Floats such as 1e6 are accepted where they are whole."""
    try:
        count = int(value) if not isinstance(value, bool | str) and np.ndim(value) == 0 else None
    except (TypeError, ValueError, OverflowError):
        count = None
    if count is None or count != value:
        raise ValueError(f"{name} must be a whole number, got {show(value)}")
    if count < at_least:
        raise ValueError(f"{name} must be at least {at_least:,}, got {count:,}")
    if at_most is not None and count > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}, got {count:,}")
    return count


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    """One of a few words, in any letter case."""
    word = value.strip().lower() if isinstance(value, str) else None
    if word is None or word not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return word


def kind_sign(kind: Any) -> Array:
    """+1 for each "call" and -1 for each "put". Signs are accepted as they are."""
    if is_traced(kind):
        return jnp.where(jnp.asarray(kind) > 0, 1.0, -1.0).astype(float)
    kinds = np.asarray(kind)
    if kinds.dtype.kind in "fi":
        call, put = kinds == 1, kinds == -1
    else:
        words = np.char.lower(np.char.strip(kinds.astype(str)))
        call, put = words == "call", words == "put"
    if not np.all(call | put):
        raise ValueError(f"kind must be 'call' or 'put', got {kinds[~(call | put)].tolist()[0]!r}")
    return number("kind", np.where(call, 1.0, -1.0))


# NumPy's own makes arrays to find out, which is slow beside a fast price.
common_shape = functools.lru_cache(maxsize=256)(np.broadcast_shapes)


def float_type() -> np.dtype:
    """Of the floats in use, and quicker than `jnp.result_type(float)`."""
    return jax.dtypes.canonicalize_dtype(float)


def broadcast_shape(**arrays: Any) -> tuple[int, ...]:
    """The shape that the named arrays broadcast to."""
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    try:
        return common_shape(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"these must broadcast to one shape, as in NumPy: {listed}") from None
