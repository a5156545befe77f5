"""Many small arrays as one, since a trip to a device and back costs the same for any size."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A tree of real arrays with a common first axis. Integers must be exact as floats."""

    rows: Any
    tree: Any = field(metadata={"static": True})
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})
    """The shape of a row of each leaf, and its type."""

    @classmethod
    def of(cls, value: Any, xp: Any = np) -> Self:
        leaves, tree = jax.tree.flatten(value)
        rows = xp.concatenate([x.reshape(len(x), -1) for x in leaves], axis=1, dtype=float)
        return cls(rows, tree, tuple((x.shape[1:], x.dtype) for x in leaves))

    def unpacked(self, rows: Any) -> Any:
        """The tree of one or more of the rows."""
        leaves, start = [], 0
        for shape, dtype in self.kinds:
            end = start + math.prod(shape)
            leaf = rows[..., start:end].reshape(rows.shape[:-1] + shape)
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
            start = end
        return self.tree.unflatten(leaves)
