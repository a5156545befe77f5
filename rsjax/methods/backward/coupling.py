"""The integral and switching terms of the pricing equation."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax._numerics.elementary import keep
from rsjax._numerics.products import matmul
from rsjax.methods.backward.dynamics import Dynamics, PartialMoments
from rsjax.methods.backward.stencils import Nodes, Points


class Coupling(NamedTuple):
    """The terms of the equation that reach past a node's neighbours: jumps and switches."""

    nodes: Nodes
    intensity: Array
    after_jump: tuple[Array, ...] | None
    """One matrix, or one for each regime. They are transposed, which is quicker for many lines."""
    switching: Array
    after_switch: Points | None

    @classmethod
    def of(cls, law: Dynamics, nodes: Nodes, moments: PartialMoments | None) -> "Coupling":
        after_jump = None if moments is None else tuple(keep(nodes.after_jump(moments)).mT)
        regimes, after_switch = len(law.rate), None
        if law.moves is not None and regimes > 1:
            rows, columns = (x.reshape(regimes, -1) for x in np.nonzero(1 - np.eye(regimes)))
            index, weight = nodes.locate(nodes.x + law.moves[rows, columns][..., None])
            after_switch = Points(
                (index + columns[..., None] * len(nodes.x)),
                (weight * law.switching[rows, columns][..., None]),
            )
        return cls(nodes, law.intensity, after_jump, law.switching, after_switch)

    def __call__(self, values: Array) -> Array:
        """`values` has the regime first and the nodes last. Any axis between is of lines."""
        by_regime = (slice(None),) + (None,) * (values.ndim - 1)
        if self.after_switch is None:
            parts = [self.switching[:, j][by_regime] * row for j, row in enumerate(values)]
            total = sum(parts[1:], start=parts[0])
        else:
            index, weight = self.after_switch
            table = values.swapaxes(1, -1).reshape(-1, *values.shape[1:-1])
            weight = weight.reshape(weight.shape + (1,) * (values.ndim - 2))
            landed = table.at[index].get(mode="promise_in_bounds") * weight
            # As a reduction, this sum would be a slow kernel of its own.
            parts = [landed[k, :, j] for k, j in np.ndindex(len(index), len(values) - 1)]
            total = keep(sum(parts[1:], start=parts[0])).swapaxes(1, -1)
        if self.after_jump is None:
            return total
        # On a CPU, one product for each regime is several times faster than a batch of them.
        jumped = list(map(matmul, values, itertools.cycle(self.after_jump)))
        return total + self.intensity[by_regime] * jnp.stack(jumped)
