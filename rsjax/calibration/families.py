"""Model families: the named ones, and the map between a model and a vector of its numbers."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax.calibration.ranges import RANGES
from rsjax.models import CIR, BlackScholes, Heston, HullWhite, KouJumps, MertonJumps, Model

MOST_REGIMES = 8

_PARTS = {
    "black-scholes": (BlackScholes, None),
    "merton": (BlackScholes, MertonJumps),
    "kou": (BlackScholes, KouJumps),
    "heston": (Heston, None),
    "bates": (Heston, MertonJumps),
}
NAMES = (*_PARTS, *(f"rs-{name}" for name in _PARTS), "rs-hybrid")


@functools.cache
def template(name: str, regimes: int, switch_jumps: bool) -> Model:
    """A model of the named family, in which all that can switch does. Only its shape matters."""
    each = np.full(regimes, 0.1) if regimes > 1 else 0.1
    heston, square = Heston(0.1, 1.0, each, 0.1, 0.0), np.zeros((regimes, regimes))
    chain: dict[str, Any] = {"generator": square}
    if switch_jumps and regimes > 1:
        chain["switch_jumps"] = square
    if name == "rs-hybrid":
        kou = KouJumps(CIR(0.1, 1.0, each, 0.1), 0.5, 0.1, 0.1)
        return Model(heston, jumps=kou, rate=HullWhite(0.03, 0.1, each, each), **chain)
    diffusion, law = _PARTS[name.removeprefix("rs-")]
    laws = {MertonJumps: MertonJumps(each, each, each), KouJumps: KouJumps(each, each, each, each)}
    jumps = laws[law] if law else None
    return Model(heston if diffusion is Heston else BlackScholes(each), jumps=jumps, **chain)


def name_of(model: Model) -> str:
    """The name of the family that a model belongs to, or "custom"."""
    parts = type(model.diffusion), type(model.jumps) if model.jumps else None
    if parts == (Heston, KouJumps) and len(model.factors) == 3 and model.regimes > 1:
        return "rs-hybrid"
    for name, known in _PARTS.items():
        if parts == known and set(model.factors) <= {"variance"}:
            return f"rs-{name}" if model.regimes > 1 else name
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
    size: int
    regimes: int

    @classmethod
    def of(cls, model: Model, fit_regime: bool = False) -> "Family":
        paths, tree = jax.tree.flatten_with_path(_bare(model))
        leaves = tuple((_field(path), np.shape(leaf)) for path, leaf in paths)
        entries = [
            Entry(field, index)
            for field, shape in leaves
            for index in np.ndindex(shape)
            if len(index) < 2 or index[0] != index[1]
        ]
        fields = [field for field in RANGES if field != "regime" or fit_regime]
        fitted = [entry for field in fields for entry in entries if entry.field == field]
        held = [entry for entry in entries if entry.field not in fields]
        return cls(tree, leaves, (*fitted, *held), len(fitted), model.regimes)

    @property
    def parameters(self) -> tuple[Entry, ...]:
        return self.entries[: self.size]

    @functools.cached_property
    def units(self) -> np.ndarray:
        return np.array([RANGES[e.field].unit if e.field in RANGES else 1.0 for e in self.entries])

    @property
    def is_ordered(self) -> bool:
        """Whether the transform is a time-ordered product."""
        moving = ("theta", "beta", "rate.sigma")
        return any(field.endswith(moving) and shape for field, shape in self.leaves)

    def where(self, field: str) -> np.ndarray:
        """The positions of a field's entries."""
        return np.array([i for i, e in enumerate(self.entries) if e.field == field], int)

    def vector(self, model: Model) -> np.ndarray:
        leaves = zip(self.leaves, jax.tree.leaves(_bare(model)), strict=True)
        arrays = {field: np.asarray(leaf) for (field, _), leaf in leaves}
        return np.array([arrays[field][index] for field, index in self.entries])

    def model(self, vector: Any) -> Model:
        """The model of a NumPy or JAX vector, unchecked, with zeros on the generator's diagonal."""
        leaves = [vector[at] * (at >= 0) if at.ndim == 2 else vector[at] for at in self._slots]
        return jax.tree.unflatten(self.tree, leaves)

    def relabelling(self, order: np.ndarray) -> np.ndarray:
        """The index into a vector that puts its regimes in `order`."""
        moved = (Entry(e.field, tuple(int(order[i]) for i in e.regimes)) for e in self.entries)
        return np.array([self._places[entry] for entry in moved])

    @functools.cached_property
    def _places(self) -> dict[Entry, int]:
        return {entry: place for place, entry in enumerate(self.entries)}

    @functools.cached_property
    def _slots(self) -> list[np.ndarray]:
        """For each leaf, the places of its numbers, with -1 on the diagonal of a matrix."""
        return [
            np.reshape([self._places.get(Entry(field, at), -1) for at in np.ndindex(shape)], shape)
            for field, shape in self.leaves
        ]


def _bare(model: Model) -> Model:
    regime = model.regime
    today = np.eye(model.regimes)[regime] if isinstance(regime, int) else np.asarray(regime)
    return model._with(curves=None, regime=today / today.sum())


def _field(path: Any) -> str:
    return ".".join(key.name for key in path).removeprefix("diffusion.")
