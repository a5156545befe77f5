"""Several planned steps taken as one, on the sum of their Brownian increments.

A path still goes through every planned step, so that it meets the same events as without this. Its
state stands still until the coarser step is due: after `STRIDE` of them, at an event, or at a stop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics import elementary as el
from rsjax.methods.monte_carlo.smoothing import normal_cdf
from rsjax.models.schemes import Draw, rough_log

STRIDE = 4


class Deferred(NamedTuple):
    """The planned steps that have gone by since the last coarser one."""

    span: Array
    increments: list[Array]
    """Of the Brownian motion behind each draw, whose variance is `span`."""

    def after(
        self, span: Array, draws: list[Draw], stride: Array, must_end: Array
    ) -> tuple[Array, list[Draw], "Deferred"]:
        """The span of the coarser step, which is 0 until it is due, its draws, and what waits."""
        total, pairs = self.span + span, zip(self.increments, draws, strict=True)
        sums = [x + jnp.sqrt(span) * draw.normal for x, draw in pairs]
        is_due, scale = must_end | (total >= stride), lax.rsqrt(jnp.where(total > 0, total, 1))
        waiting = Deferred(jnp.where(is_due, 0, total), [jnp.where(is_due, 0, x) for x in sums])
        return jnp.where(is_due, total, 0), [_draw(scale * x) for x in sums], waiting


def _draw(normal: Array) -> Draw:
    above = jnp.maximum(normal_cdf(-normal), el.precision().eps)
    return Draw(1 - above, normal, -rough_log(above))
