"""Where the nodes in the log price go, and how they move. They carry no derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics.richardson import COARSEST
from rsjax._numerics.sinh_mesh import SinhMesh
from rsjax.methods.backward.conditions import Conditions, place_of
from rsjax.methods.backward.dynamics import TAIL, Dynamics, curve_path, reach
from rsjax.methods.backward.stencils import Nodes
from rsjax.methods.grid.frame import Frame, follow
from rsjax.methods.grid.shear import Shear
from rsjax.methods.grid.timeline import date_count, first_date, place_steps
from rsjax.methods.grid.variance import Scales
from rsjax.models import Model

# Cells stay near their smallest within this many standard deviations of a centre.
_SCALE = 0.7
# Under Heston, the nodes also cover this many lengths of the exponential tail.
_TAIL_LENGTHS = 10


class Mesh(NamedTuple):
    x: Array
    """The nodes' places, which are their x at maturity."""
    frame: Frame
    scales: Scales
    shear: Shear | None
    sweep: Array
    """How far the lower barrier moves down among the nodes, and the upper up."""

    def nodes(self, model: Model, conditions: Conditions, stride: Array | int) -> Nodes:
        """Every `stride`-th node. Those on barriers move with them, and so carry derivatives."""
        nodes = Nodes.of(self.x, stride, conditions.grows)
        if conditions.is_bounded and model.cash_dividends is None:
            return nodes.between(*jnp.stack(conditions.edges(None)) + self.sweep)
        return nodes


def place_nodes(
    model: Model, conditions: Conditions, starts: Array, cells: int, span: float = 0
) -> Mesh:
    """Nodes that are concentrated around the spot, the strike and the barriers.

    They cover all that the price can reach from any of the `starts`, of which the first is the
    spot. With a `span` they stand still, and cover at least that on either side.
    """
    model, conditions, starts = lax.stop_gradient((model, conditions, starts))
    start, ladder = starts[0], jnp.abs(starts - starts[0]).max()
    maturity = conditions.maturity
    speed, fastest = _mean_speeds(model, start + jnp.log(conditions.unit), maturity)
    scales = Scales.of(model, conditions, maturity * speed)
    curves = curve_path(model, maturity)
    unlevered = Dynamics.of(model)._replace(variance=scales.mean_variance)
    law, ridge = unlevered.at_speed(speed), scales.ridge * speed

    frame, shear = Frame(jnp.zeros(()), jnp.zeros(())), None
    if model.diffusion.has_state and not (span or conditions.has_barrier):
        shear = Shear.of(model, scales)
        start -= shear(model.diffusion.initial_variance(), maturity * speed)[0]
    if not span and (conditions.is_swept or not conditions.is_bounded):
        frame = follow(model, law, conditions, scales.core, ridge, curves[-1])

    # From here on, all is as seen from the moving nodes.
    travel = frame.velocity * maturity + frame.share * curves[-1]
    levels = jnp.hstack([x for x in (conditions.barriers, conditions.strike) if x is not None])
    low = high = jnp.log(levels)
    moving_share, sweep = 1 - 2 * (0 if frame.rest is None else frame.rest), jnp.zeros(2)
    if model.cash_dividends is not None or conditions.is_swept:
        steps = place_steps(model, conditions, frame, 2 * COARSEST, COARSEST)
        travel = steps.offset[-1] if conditions.is_bounded else travel
    if model.cash_dividends is not None:  # They move each level in x, from `low` to `high`.
        places = place_of(levels[:, None], steps.escrow)
        if conditions.is_bounded:
            places += steps.offset - jnp.cumsum(steps.swept)
        low, high = places.min(axis=1), places.max(axis=1)
    bounds = jnp.stack([low[0], high[1]]) if conditions.is_bounded else None
    if conditions.is_swept:
        path = jnp.cumsum(steps.swept)
        sweep = jnp.stack([path.min(initial=0), path.max(initial=0)])
        # A front starts from the barrier ahead. The one behind matters where it stands today.
        behind = jnp.zeros_like(low).at[:2].set(jnp.sort(jnp.array([0, path[-1]]))[::-1])
        low, high = low + behind, high + behind
    velocity, share = frame.velocity * moving_share, frame.share * moving_share
    start, curve_travel = start + travel, (1 - share) * jnp.abs(curves).max()
    wildest = unlevered.at_speed(fastest)
    moving = {name: getattr(wildest, name) - velocity for name in ("drift", "carry")}
    far = reach(wildest._replace(**moving), maturity) + curve_travel + 0.1 * jnp.abs(travel)
    far = jnp.maximum(far, jnp.minimum(far + _TAIL_LENGTHS * scales.tail, TAIL))
    drift = jnp.abs(law.drift - velocity + share * ridge) * maturity + curve_travel
    wide = jnp.minimum(scales.core.max() + drift.max() + 1e-3 * far, 1.0)
    narrow = jnp.clip(scales.core.min(), wide / 8, 1.0)

    if conditions.is_swept:
        drift += jnp.abs(path[-1])
    near_spot, near_level = _widths(model, conditions, narrow, scales.core, drift)
    near_spot, far = near_spot + ladder / 4, far + ladder
    widths = [near_level] * len(low)
    if conditions.has_barrier and conditions.strike is not None:
        widths[-1] = narrow
    centre = jnp.append(start, (low + high) / 2)
    scale = jnp.append(near_spot, jnp.stack(widths) + jnp.minimum(high - low, far) / 2)
    distance = jnp.append(0, jnp.clip(start, low, high) - start)
    mesh = SinhMesh(centre, _SCALE * scale, weight=jnp.exp(-((2 * distance / far) ** 2)))

    far = jnp.maximum(far, span)
    ends = start + jnp.array([-far, far])
    if bounds is not None:
        ends = jnp.clip(ends, *bounds + sweep)
    first, last, zero = mesh.coordinate(jnp.append(ends, 0.0))
    gap = (last - first) / cells
    if not conditions.is_bounded:
        first = zero - gap * COARSEST * jnp.round((zero - first) / (gap * COARSEST))
    even = first + gap * jnp.arange(cells + 1)
    x = jnp.where(jnp.abs(even - zero) < gap * 1e-3, 0, mesh.nodes(even, far))
    return Mesh(x, frame, scales, shear, sweep)


def _widths(
    model: Model, conditions: Conditions, narrow: Array, core: Array, drift: Array
) -> tuple[Array, Array]:
    """The distances over which the value changes, around the spot and around a level."""
    near_spot = near_level = narrow
    if (dates := conditions.dates) is not None:
        maturity, count = conditions.maturity, date_count(dates)
        near_spot = narrow * jnp.maximum(first_date(dates, maturity) / maturity, 1e-6) ** 0.25
        near_level = narrow * (2 / (count + 1)) ** 0.5
    elif conditions.is_american or conditions.is_bounded:
        # Against a drift, the value changes within variance / drift of where the option ends.
        thinnest = narrow / (1000 if conditions.is_swept else 100)
        near_level = jnp.clip((core**2 / (drift + 1e-12)).min(), thinnest, narrow)
        if conditions.is_american:  # Gamma jumps at the boundary, which may be at the spot.
            near_spot = narrow / 5
        elif model.diffusion.has_state:  # The value is singular where a barrier meets v = 0.
            near_level = near_level / 10
    if model.leverage is not None and model.leverage.kind == "local":
        near_spot = jnp.minimum(near_spot, narrow / 5)  # Early on, L changes over short distances.
    return near_spot, near_level


def _mean_speeds(model: Model, log_spot: Array, maturity: Array) -> tuple[Array, Array]:
    """The means up to maturity of the leverage's square: at the spot, and where it is greatest."""
    if (leverage := model.leverage) is None:
        return jnp.ones(()), jnp.ones(())
    periods = jnp.arange(len(leverage.times))
    shares = jnp.diff(jnp.minimum(leverage.times[:-1] / maturity, 1), prepend=0, append=1)
    greatest = leverage.values.reshape(len(periods), -1).max(axis=1)
    return shares @ jnp.exp(2 * leverage._log(periods, log_spot)), shares @ greatest**2
