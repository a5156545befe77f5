"""Model families: the named ones, and the map between a model and a vector of its numbers."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.methods.monte_carlo.paths import why_no_paths
from rsjax.models import (
    CIR,
    BlackScholes,
    Heston,
    HullWhite,
    KouJumps,
    MertonJumps,
    Model,
    NormalInverseGaussian,
    RoughHeston,
    VarianceGamma,
)
from rsjax.models.model import DATED
from rsjax.models.part import Range, ranges
from rsjax.transform.characteristic import is_time_ordered

MOST_REGIMES = 8

# The parts of each named family, given a value `x` that switches where the family has regimes.
_PARTS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "black-scholes": lambda x: {"diffusion": BlackScholes(x)},
    "merton": lambda x: {"diffusion": BlackScholes(x), "jumps": MertonJumps(x, x, x)},
    "kou": lambda x: {"diffusion": BlackScholes(x), "jumps": KouJumps(x, x, x, x)},
    "vg": lambda x: {"diffusion": BlackScholes(x), "jumps": VarianceGamma(x, x, x)},
    "nig": lambda x: {"diffusion": BlackScholes(x), "jumps": NormalInverseGaussian(50 * x, x, x)},
    "heston": lambda x: {"diffusion": Heston(0.1, 1.0, x, 0.1, 0.0)},
    "bates": lambda x: _PARTS["heston"](x) | {"jumps": MertonJumps(x, x, x)},
    "double-heston": lambda x: {"diffusion": [_PARTS["heston"](x)["diffusion"]] * 2},
    "rough-heston": lambda x: {"diffusion": RoughHeston(0.1, 1.0, x, 0.1, 0.0, 0.1)},
    "hybrid": lambda x: (
        _PARTS["heston"](x)
        | {
            "jumps": KouJumps(CIR(0.1, 1.0, x, 0.1), 0.5, 0.1, 0.1),
            "rate": HullWhite(0.03, 0.1, x, x),
        }
    ),
}
NAMES = (*(name for name in _PARTS if name != "hybrid"), *(f"rs-{name}" for name in _PARTS))


@functools.cache
def template(name: str, regimes: int, switch_jumps: bool) -> Model:
    """A model of the named family, in which all that can switch does. Only its shape matters."""
    parts = _PARTS[name.removeprefix("rs-")](np.full(regimes, 0.1) if regimes > 1 else 0.1)
    square = np.zeros((regimes, regimes))
    moves = square if switch_jumps and regimes > 1 else None
    return Model(**parts, generator=square, switch_jumps=moves)


def name_of(model: Model) -> str:
    """The name of the family that a model belongs to, or "custom"."""

    def structure(model: Model) -> tuple[Any, ...]:
        return [*map(type, model.diffusion.parts)], type(model.jumps), model.factors

    for name in NAMES:
        switches = name.startswith("rs-")
        if switches == (model.regimes > 1) and structure(model) == structure(
            template(name, 1, False)
        ):
            return name
    return "custom"


class Entry(NamedTuple):
    """One number of a model: a field, and the regimes that index it."""

    field: str
    regimes: tuple[int, ...]

    def __str__(self) -> str:
        return self.field + "".join(f"[{i}]" for i in self.regimes)


@dataclass(frozen=True)
class Family:
    """The structure of a model, hashable so that it can key a compiled program.

    A model is a vector with one number for each of `entries`. The first `size` are the parameters.
    The rest are held, and include today's regime, as probabilities, unless that is fitted.
    """

    tree: Any
    leaves: tuple[tuple[str, tuple[int, ...]], ...]
    entries: tuple[Entry, ...]
    ranges: tuple[Range, ...]
    """Of each parameter."""
    regimes: int
    projects: bool = True
    """Whether a vector that breaks a law's joint limits stands for the nearest that keeps them."""

    @classmethod
    def of(cls, model: Model, fit_regime: bool = False) -> "Family":
        if reason := model.diffusion.why_not_affine():
            has_equation = any(part.has_equation for part in model.diffusion.parts)
            if not has_equation or (reason := why_no_paths(model)):
                way = "Monte Carlo" if has_equation else "the transform"
                raise ValueError(f"a calibration prices by {way}, but {reason}")
        paths, tree = jax.tree.flatten_with_path(_bare(model))
        leaves = tuple((_field(path), np.shape(leaf)) for path, leaf in paths)
        entries = [
            Entry(field, index)
            for field, shape in leaves
            for index in np.ndindex(shape)
            if len(index) < 2 or index[0] != index[1]
        ]
        declared = {name.removeprefix("diffusion."): x for name, x in ranges(_bare(model))}
        # The parts' parameters come first, then the chain's, and today's regime last.
        chain = ["generator", "switch_jumps", "regime"]
        fields = [field for field in declared if field not in chain] + chain[: 2 + fit_regime]
        fitted = [entry for field in fields for entry in entries if entry.field == field]
        held = [entry for entry in entries if entry.field not in fields]
        limits = tuple(declared[entry.field] for entry in fitted)
        return _first_equal(cls(tree, leaves, (*fitted, *held), limits, model.regimes))

    @property
    def size(self) -> int:
        return len(self.ranges)

    @property
    def parameters(self) -> tuple[Entry, ...]:
        return self.entries[: self.size]

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The places of the parameters that are a factor's level today."""
        return np.flatnonzero([x.is_state for x in self.ranges])

    @functools.cached_property
    def shared(self) -> np.ndarray:
        """Those of the others, which hold for every date."""
        return np.flatnonzero([not x.is_state for x in self.ranges])

    @functools.cached_property
    def units(self) -> np.ndarray:
        today = Model.__dataclass_fields__["regime"].metadata["range"].unit
        held = [today if entry.field == "regime" else 1.0 for entry in self.entries[self.size :]]
        return np.array([x.unit for x in self.ranges] + held)

    @functools.cached_property
    def is_ordered(self) -> bool:
        """Whether the transform is a time-ordered product."""
        return self.regimes > 1 and not self.is_simulated and is_time_ordered(self._example)

    @functools.cached_property
    def is_simulated(self) -> bool:
        """Whether it has no transform, and is priced by Monte Carlo."""
        return self._example.diffusion.why_not_affine() is not None

    @functools.cached_property
    def is_exact(self) -> bool:
        """Whether its prices can be had to any accuracy."""
        return self._example.diffusion.is_exact and not self.is_simulated

    @property
    def _example(self) -> Model:
        return self.tree.unflatten([np.ones(shape) for _, shape in self.leaves])

    def __reduce__(self) -> tuple[Any, ...]:
        # A model can be pickled, where the structure of its tree cannot.
        return _family_of, (self._example, self.parameters[-1].field == "regime", self.projects)

    def where(self, field: str) -> np.ndarray:
        """The positions of a field's entries."""
        return np.array([i for i, e in enumerate(self.entries) if e.field == field], int)

    def where_part(self, part: str) -> np.ndarray:
        """The positions of all the entries of a part."""
        return np.flatnonzero([entry.field.startswith(f"{part}.") for entry in self.entries])

    def holds(self, model: Model) -> bool:
        leaves, tree = jax.tree.flatten(_bare(model))
        return tree == self.tree and [np.shape(x) for x in leaves] == [x for _, x in self.leaves]

    def arrays(self, model: Model) -> dict[str, Any]:
        """The leaves of a model of this family, by field."""
        return dict(zip(dict(self.leaves), jax.tree.leaves(_bare(model)), strict=True))

    def vector(self, model: Model) -> np.ndarray:
        arrays = {field: np.asarray(leaf) for field, leaf in self.arrays(model).items()}
        return np.array([arrays[field][index] for field, index in self.entries])

    def model(self, vector: Any) -> Model:
        """The model of a NumPy or JAX vector, unchecked, with zeros on the generator's diagonal."""
        leaves = [vector[at] * (at >= 0) if at.ndim == 2 else vector[at] for at in self._slots]
        model = jax.tree.unflatten(self.tree, leaves)
        return model._nearest_valid() if self.projects else model

    def at(self, point: Array) -> Model:
        """The model at a point, which holds asinh(value / unit) for each entry."""
        # JAX remembers a NumPy array in the precision that it first saw, so it gets a copy.
        return self.model(self.units.copy() * jnp.sinh(point))

    def coordinates(self, model: Model) -> Array:
        """The point of a model's parameters, as a pure function."""
        leaves = self.arrays(model)
        values = jnp.stack([leaves[field][index] for field, index in self.parameters])
        return jnp.arcsinh(values / self.units[: self.size])

    def relabelling(self, order: np.ndarray) -> np.ndarray:
        """The index into a vector that puts its regimes in `order`."""
        if self.regimes == 1:
            return np.arange(len(self.entries))
        moved = (Entry(e.field, tuple(int(order[i]) for i in e.regimes)) for e in self.entries)
        return np.array([self._places[entry] for entry in moved])

    @functools.cached_property
    def _places(self) -> dict[Entry, int]:
        return {entry: place for place, entry in enumerate(self.entries)}

    @functools.cached_property
    def _slots(self) -> list[np.ndarray]:
        """For each leaf, the places of its numbers, with -1 on the diagonal of a matrix."""
        return [
            np.reshape(
                [self._places.get(Entry(field, at), -1) for at in np.ndindex(shape)], shape
            ).astype(np.int32)
            for field, shape in self.leaves
        ]


@functools.lru_cache(maxsize=64)
def _first_equal(family: Family) -> Family:
    """Equal families share what they have worked out."""
    return family


def _family_of(model: Model, fit_regime: bool, projects: bool) -> Family:
    return replace(Family.of(model, fit_regime), projects=projects)


def _bare(model: Model) -> Model:
    regime = model.regime
    today = np.eye(model.regimes)[regime] if isinstance(regime, int) else regime
    return model._with(**dict.fromkeys(DATED), regime=today / today.sum())


def _field(path: Any) -> str:
    return ".".join(key.name for key in path).removeprefix("diffusion.")
