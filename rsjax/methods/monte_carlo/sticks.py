"""The extremes of a Levy process over a step, by stick-breaking.

Break the step at a uniform point, then what is left at another, and so on. With an independent
increment x_k over each stick, the end and the maximum have the law of

    (sum of x_k,  sum of max(x_k, 0)),

and the minimum likewise (Pitman and Uribe Bravo 2012, "The convex minorant of a Levy process").
What n sticks leave out falls geometrically with n (Gonzalez Cazares, Mijatovic and Uribe Bravo
2022, "Geometrically convergent simulation of the extrema of Levy processes").
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from rsjax._numerics.loops import while_loop
from rsjax.methods.monte_carlo.randomness import RandomNumbers, Streams, advance
from rsjax.models.schemes import root


def break_sticks(
    jumps: Callable[[Array, Streams], tuple[Array, Array]],
    move: Array,
    variance: Array,
    count: Array,
    random: RandomNumbers,
    streams: Streams,
) -> tuple[Array, Array]:
    """How far the log price goes above its start, and below it, by the jumps together with a
    Brownian bridge that ends at `move` and has this `variance`.

    `jumps(share, streams)` draws the mean and the variance of their increment over a share of the
    step. The last of the `count` sticks takes all that is left.
    """

    def stick(carry: tuple) -> tuple:
        number, streams, left, move, (rise, fall) = carry
        cut, bridge, jump, _ = random.step_draws(streams, jnp.int32(-1))
        share = jnp.where(number < count, cut.uniform, 1)
        continuous = share * move + root(variance * left * share * (1 - share)) * bridge.normal
        mean, spread = jumps(left * share, streams)
        x = continuous + mean + root(spread) * jump.normal
        so_far = rise + jnp.where(x < 0, 0, x), fall - jnp.where(x < 0, x, 0)
        return number + 1, advance(streams), left * (1 - share), move - continuous, so_far

    zero = jnp.zeros(jnp.broadcast_shapes(move.shape, random.shape))
    start = jnp.int32(1), random.branch(streams, 4), zero + 1, zero + move, (zero, zero)
    return while_loop(lambda carry: carry[0] <= count, stick, start)[-1]
