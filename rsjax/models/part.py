"""What a part of the model declares of itself: its parameters, equation and name in a file."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._core.checks import one_number, switching
from rsjax._core.pytree import Node


class Range(NamedTuple):
    """Where a calibration may take a parameter, how it moves it, and where it starts.

    The optimiser works on asinh(value / unit). That is linear within a unit of zero, so zero can
    be reached, and logarithmic beyond, so a step means the same on any market.
    """

    lower: float
    upper: float
    unit: float
    starts: tuple[float, float]
    power: int = 0
    """Starts are multiplied by the market's volatility to this power."""
    is_state: bool = False
    """Whether it is a factor's level today, which a panel fits for each date."""
    is_long_run: bool = False
    """Whether it is the level to which a factor reverts."""


UNBOUNDED = Range(-math.inf, math.inf, 0.1, (-math.inf, math.inf))


def parameter(
    lower: float | None = None,
    upper: float | None = None,
    *,
    unit: float | None = None,
    starts: tuple[float, float] | None = None,
    power: int = 0,
    fitted: bool = True,
    state: bool = False,
    long_run: bool = False,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a field of a `Levy` law or a `Diffusion`, with the bounds for `calibrate`.

    Args:
        lower, upper: the bounds. They bind a calibration, not the constructor.
        unit: the size below which the search moves it by sums, and above which by factors.
        starts: where random starts put it; by default anywhere within the bounds.
        power: `starts` is multiplied by the market's volatility to this power.
        fitted: False to have a calibration leave it alone. It then needs no bounds.
        state: True for today's level of a factor, such as Heston's `v0`. The logarithm of the
            transform must be linear in it. `calibrate_panel` fits it for each date.
        long_run: True for the level to which an affine factor reverts, such as Heston's `theta`.
            The logarithm of the transform must be linear in it. It may then switch.
        default: its value where the constructor is given none.

    >>> class Falls(rs.Levy):
    ...     rate: jax.Array = rs.parameter(lower=0, upper=20)
    ...     size: jax.Array = rs.parameter(fitted=False, default=0.1)
    ...
    ...     def exponent(self, z):
    ...         return self.rate * jnp.expm1(-self.size * z)
    >>> Falls(rate=[0.5, 3])
    Falls(rate=[0.5, 3], size=0.1)
    """
    low, high = _bound("lower", lower, -math.inf), _bound("upper", upper, math.inf)
    if low > high:
        raise ValueError(f"a parameter's lower bound must come first, got {low:g} and {high:g}")
    if unit is not None:
        unit = one_number("a parameter's unit", unit, above=0)
    else:
        near, far = sorted([abs(low), abs(high)])
        unit = far / 10 if low < 0 < high else near or far / 1000
        unit = unit if 0 < unit < math.inf else UNBOUNDED.unit
    limits = Range(low, high, unit, starts or (low, high), power, state, long_run)
    return eqx.field(
        default=default, metadata={"range": limits if fitted else None, "declared": limits}
    )


def declared(part: Any, name: str) -> Range:
    """What `parameter` said of a field, be it fitted or not."""
    return part.__dataclass_fields__[name].metadata.get("declared", UNBOUNDED)


def check_parameters(part: Any) -> None:
    """Make each field of a user's class an array: one number, or one for each regime."""
    sizes = {}
    for field in dataclasses.fields(part):
        if field.init and not field.metadata.get("static"):
            value = switching(field.name, getattr(part, field.name))
            object.__setattr__(part, field.name, value)
            sizes[field.name] = value.size
    if len(set(sizes.values()) - {1}) > 1:
        listed = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"each parameter must be one number or one per regime, but {listed}")


@contextlib.contextmanager
def must_trace(method: str) -> Iterator[None]:
    """Around the first call of a user's method."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            f"{method} must be written with jax.numpy, and without an `if` on an argument or on a "
            "parameter: use jnp.where"
        ) from error


def _bound(name: str, value: float | None, unbounded: float) -> float:
    is_open = value is None or np.array_equal(value, unbounded)
    return unbounded if is_open else one_number(f"a parameter's {name}", value)


class Part(Node):
    """A diffusion, a jump law or a process."""

    file_name: ClassVar[str]
    """Its "type" in a model file. A class that doesn't set one goes by its own name."""

    held_as: ClassVar[tuple[str, ...]] = ()
    """The fields in which a calibration leaves the whole part alone."""

    def nearest_valid(self) -> Self:
        """The part within any limits that tie its parameters together, which bounds can't state."""
        return self


class Factor(NamedTuple):
    """dy = kappa (theta - y) dt + sqrt(sigma^2 + xi^2 y) dW, with correlation `rho` to the price.

    Each coefficient is one number, or one per regime.
    """

    initial: Array
    kappa: Array
    theta: Array
    sigma: Array | float = 0.0
    xi: Array | float = 0.0
    rho: Array | float = 0.0


class Level(Part):
    """A variance, a rate or an intensity, which a path takes through time in steps."""

    def factor(self) -> Factor | None:
        """Its equation, or None if it is just a function of the regime."""
        return None

    @property
    def has_state(self) -> bool:
        """Whether it is a factor of its own."""
        return self.factor() is not None

    def steps_per_year(self) -> Array:
        """The steps a year that make the bias of its `step` negligible."""
        return jnp.zeros(())


def ranges(node: Node, prefix: str = "") -> Iterator[tuple[str, Range]]:
    """The dotted name and the range of all that a calibration fits: a part's own, then its parts'.

    A field that declares nothing is unbounded, so that it is not passed over in silence.
    """
    inner = {}
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if isinstance(value, Part):
            if field.name not in value.held_as:
                inner[f"{prefix}{field.name}."] = value
        elif hasattr(value, "shape") and field.init and not field.metadata.get("static"):
            declared = field.metadata.get("range", UNBOUNDED if isinstance(node, Part) else None)
            if declared is not None:
                yield prefix + field.name, declared
    for name, part in inner.items():
        yield from ranges(part, name)


def kinds(base: type[Part] = Part) -> Iterator[type[Part]]:
    """Every class of part that has been defined. Of two with one base, the older comes first."""
    for kind in base.__subclasses__():
        yield kind
        yield from kinds(kind)
