"""The leverage function, which speeds up or slows down all of a model's risk.

L(t, S)^2 multiplies the variance, the jump intensities and the switching rates, with their
compensators. This is the local speed function of Carr, Geman, Madan and Yor (2004), "From local
volatility to local Levy models". With one Black-Scholes regime it is Dupire's local volatility.
"""

import jax.numpy as jnp
from jax import Array

from rsjax._core.checks import Numbers, broadcast_shape, check_increasing, number, show
from rsjax._core.dated import Dated
from rsjax.execution.compiling import jit

KINDS = ("time", "local")

# A time that a sum of steps has rounded to just past a knot still belongs to the period before it.
_ROUNDING = 1e-12


class Leverage(Dated):
    """L(t, S), whose square multiplies the variance, the jump intensities and the switching rates.

    L is constant in time within each period: up to and including the first of `times`, from there
    to the second, and so on. The last period goes on for ever. In the price, log L is a smooth
    cubic in log S through the `values`, and level beyond the first and the last of `spots`.

    Args:
        times: the ends of the periods, in years from today.
        values: L in each period: a number, or with `spots` a row of them.
        spots: the prices at which `values` stand: one list for all periods, or a row for each.
            Without them, L depends on time alone.

    >>> leverage = rs.Leverage([0.5, 1], [[1.5, 1, 0.8], [1.2, 1, 0.9]], spots=[80, 100, 120])
    >>> print(leverage.kind, leverage(0.25, [50, 90, 100]).round(2))
    local [1.5  1.26 1.  ]
    """

    times: Array
    values: Array
    spots: Array | None

    def __init__(self, times: Numbers, values: Numbers, spots: Numbers | None = None) -> None:
        ends = number("leverage.times", times, above=0)
        levels = number("leverage.values", values, above=0)
        if ends.ndim > 1 or ends.size == 0:
            raise ValueError(f"leverage.times must be a list of times, got {show(ends)}")
        self.times = ends if ends.ndim else ends[None]
        check_increasing("leverage.times", self.times)
        if spots is None:
            if levels.ndim > 1 or levels.size != ends.size:
                raise ValueError(
                    "leverage.values must have one number for each time, or `spots` must be "
                    f"given for its columns, got {show(levels)}"
                )
            self.values, self.spots = levels if levels.ndim else levels[None], None
            return
        prices = number("leverage.spots", spots, above=0)
        if levels.ndim != 2 or len(levels) != ends.size or levels.shape[1] < 2:
            raise ValueError(
                f"leverage.values must have a row for each of the {ends.size} times and a column "
                f"for each of at least 2 spots, got the shape {levels.shape}"
            )
        if prices.shape not in (levels.shape, levels.shape[1:]):
            raise ValueError(
                f"leverage.spots must have the shape of the values, {levels.shape}, or of one of "
                f"their rows, got {prices.shape}"
            )
        check_increasing("leverage.spots", prices)
        self.values, self.spots = levels, prices

    @property
    def kind(self) -> str:
        """What L depends on: "time" alone, or with "local" the price too."""
        return "time" if self.spots is None else "local"

    def __call__(self, time: Numbers, spot: Numbers) -> Array:
        """L at `time` and at the prices `spot`, which broadcast."""
        time, spot = number("time", time, at_least=0), number("spot", spot, at_least=0)
        broadcast_shape(time=time, spot=spot)
        return _evaluate(self, time, spot)

    def _period(self, time: Array) -> Array:
        """The index of the period that holds each time."""
        return jnp.sum(time[..., None] > self.times[:-1] + _ROUNDING, axis=-1)

    def _log(self, period: Array, log_spot: Array) -> Array:
        """log L in a period, at a log price. The two broadcast."""
        logs = jnp.log(self.values)
        if self.spots is None:
            return logs[period] + jnp.zeros_like(log_spot)
        knots = jnp.broadcast_to(jnp.log(self.spots), logs.shape)
        return cubic(knots, logs, period, log_spot)

    def _clock(self, time: Array) -> Array:
        """The integral of L^2 from today: the time that the model without leverage has run."""
        if self.spots is not None:
            raise ValueError(
                "this needs leverage in time alone, but the model's depends on the price too"
            )
        starts, speeds = jnp.pad(self.times[:-1], (1, 0)), self.values**2
        period = self._period(time)
        run = jnp.pad(jnp.cumsum(jnp.diff(starts) * speeds[:-1]), (1, 0))
        return run[period] + speeds[period] * (time - starts[period])

    def _dates(self) -> dict[str, Array]:
        return {"times": self.times}


def cubic(knots: Array, values: Array, row: Array, x: Array) -> Array:
    """Hermite's cubic through a `row` of `values`, level at the outer knots and beyond them.

    The slope at an inner knot is that of the parabola through it and its neighbours. So the
    result is linear in the values, and reads only the four that are nearest.
    """
    width = jnp.diff(knots)
    secant = jnp.diff(values) / width
    inner = secant[:, :-1] * width[:, 1:] + secant[:, 1:] * width[:, :-1]
    slope = jnp.pad(inner / (width[:, :-1] + width[:, 1:]), ((0, 0), (1, 1)))
    cell = jnp.sum(x[..., None] > knots[row, 1:-1], axis=-1)
    share = jnp.clip((x - knots[row, cell]) / width[row, cell], 0, 1)
    left, right = (slope[row, cell + side] - secant[row, cell] for side in (0, 1))
    bulge = (1 - share) * ((1 - share) * left - share * right)
    return values[row, cell] + share * width[row, cell] * (secant[row, cell] + bulge)


@jit
def _evaluate(leverage: Leverage, time: Array, spot: Array) -> Array:
    log_spot = jnp.log(jnp.maximum(spot, jnp.finfo(spot.dtype).tiny))
    return jnp.exp(leverage._log(leverage._period(time), log_spot))
