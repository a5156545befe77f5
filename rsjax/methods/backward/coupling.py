"""The integral and switching terms of the pricing equation."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from rsjax._numerics.elementary import keep
from rsjax.methods.backward.dynamics import Dynamics
from rsjax.methods.backward.jump_matrices import JumpMatrices
from rsjax.methods.backward.stencils import Nodes, Points


class Coupling(NamedTuple):
    """The terms of the equation that reach past a node's neighbours: jumps and switches."""

    nodes: Nodes
    intensity: Array
    after_jump: JumpMatrices | None
    switching: Array
    after_switch: Points | None

    @classmethod
    def of(cls, law: Dynamics, nodes: Nodes, *, forward: bool = False) -> "Coupling":
        """Call it, or for the `forward` equation its `transposed`."""
        after_jump = (
            None if law.jumps is None else JumpMatrices.of(law.jumps, nodes, transposed=forward)
        )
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
        return self._with_jumps(self._switches(values), values)

    def transposed(self, masses: Array) -> Array:
        return self._with_jumps(jax.linear_transpose(self._switches, masses)(masses)[0], masses)

    def _with_jumps(self, total: Array, values: Array) -> Array:
        if self.after_jump is None:
            return total
        return total + _by_regime(self.intensity, values) * self.after_jump(values)

    def _switches(self, values: Array) -> Array:
        if self.after_switch is None:
            parts = [_by_regime(self.switching[:, j], values) * row for j, row in enumerate(values)]
            return sum(parts[1:], start=parts[0])
        index, weight = self.after_switch
        table = values.swapaxes(1, -1).reshape(-1, *values.shape[1:-1])
        weight = weight.reshape(weight.shape + (1,) * (values.ndim - 2))
        landed = table.at[index].get(mode="promise_in_bounds") * weight
        # As a reduction, this sum would be a slow kernel of its own.
        parts = [landed[k, :, j] for k, j in np.ndindex(len(index), len(values) - 1)]
        return keep(sum(parts[1:], start=parts[0])).swapaxes(1, -1)


def _by_regime(rates: Array, like: Array) -> Array:
    return rates.reshape(-1, *[1] * (like.ndim - 1))
