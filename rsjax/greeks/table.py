"""The one table of the Greeks, and the shifts of the market that they are derivatives by."""

from typing import TYPE_CHECKING, Any, NamedTuple

from jax import Array

from rsjax._core import display
from rsjax.contracts import Contract
from rsjax.greeks.time import contract_after, model_after
from rsjax.models import Model

if TYPE_CHECKING:
    import pandas as pd


class Shifts(NamedTuple):
    """Moves of the market, each added to today's."""

    spot: Any = 0.0
    volatility: Any = 0.0
    time: Any = 0.0
    rate: Any = 0.0

    def apply(self, model: Model, contract: Contract, spot: Array) -> tuple[Model, Contract, Array]:
        model, contract = model_after(model, self.time), contract_after(contract, model, self.time)
        diffusion = model.diffusion.shift_volatility(self.volatility)
        model = model._with(diffusion=diffusion, _rate_shift=self.rate)
        return model, contract, spot + self.spot


def ordinary_moves(spot: Any) -> Shifts:
    """What the market does in an ordinary week, by which a Greek's error is judged."""
    return Shifts(spot=0.05 * spot, volatility=0.02, time=1 / 52, rate=0.005)


def quoted_moves(spot: float) -> Shifts:
    """The size and the description of each move for which a report quotes a Greek's profit."""
    return Shifts(
        spot=(0.01 * spot, "the spot rises 1%"),
        volatility=(0.01, "the model's volatility rises a point"),
        time=(1 / 365, "a day passes"),
        rate=(1e-4, "rates rise a basis point"),
    )


By = tuple[str, ...]
"""The one or two shifts that a derivative is by, in the order of `Shifts`."""

GREEKS: dict[str, By] = {
    "delta": ("spot",),
    "gamma": ("spot", "spot"),
    "vega": ("volatility",),
    "theta": ("time",),
    "rho": ("rate",),
    "vanna": ("spot", "volatility"),
    "volga": ("volatility", "volatility"),
}
PARAMETERS: By = ("parameters",)
"""By every number of the model but its leverage. This derivative is a `Model`."""


class Greeks(NamedTuple):
    """Sensitivities per unit, not per point, each in the shape of the price.

    Vega, vanna and volga shift `sigma` in every regime, or the square root of `v0`. Theta is the
    passage of time in an unchanged market. Rho shifts the whole short rate in parallel.
    `parameters` is a `Model` of derivatives, whose leaves have the price's shape in front. It
    leaves out the many values of any leverage, for which `jax.grad` of `price` is far cheaper.

    >>> found = rs.greeks(rs.Model(rs.BlackScholes(0.2)), rs.European(100, 1.0), 100.0)
    >>> print(f"{found.delta:.4f} {found.parameters.diffusion.sigma:.2f}")
    0.5398 39.70
    """

    price: Array
    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array
    vanna: Array
    volga: Array
    parameters: Model

    def table(self) -> "pd.DataFrame":
        """A DataFrame with a row for each price."""
        return display.result_table(self)

    def __repr__(self) -> str:
        return display.result_text(self)

    def _repr_html_(self) -> str | None:
        return display.result_html(self)
