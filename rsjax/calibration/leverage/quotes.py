"""The quotes as a fit of leverage sees them, and their errors in volatility."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rsjax.calibration.search.objective import POINTS
from rsjax.execution.compiling import jit
from rsjax.implied.black import black, implied_vol
from rsjax.market.chain import Chain
from rsjax.models import Model
from rsjax.transform.characteristic import forwards
from rsjax.transform.escrow import escrow

_LEAST_FLOOR = 2e-8


class Quotes(NamedTuple):
    """The options out of the money at the chain's strikes. X is the price less its escrow."""

    maturity: Any
    strike: Any
    side: Any
    carry: Any
    """The forward of X over X today."""
    escrow: Any
    escrow_today: Any
    floor: Any
    """A price under this share of the forward is noise. Model and market are lifted alike."""

    @classmethod
    def of(cls, chain: Chain, base: Model, floor: float) -> "Quotes":
        maturity, strike = (chain.quotes[name].to_numpy(float) for name in ("maturity", "strike"))
        times, which = np.unique(np.append(0.0, maturity), return_inverse=True)
        carry, held = (np.asarray(x) for x in _carry_and_escrow(base, times))
        floor = max(floor, _LEAST_FLOOR)
        quotes = cls(maturity, strike, None, carry[which[1:]], held[which[1:]], held[0], floor)
        return quotes._replace(side=np.where(quotes.moneyness(chain.spot) >= 1, 1.0, -1.0))

    def unit(self, spot: Any) -> Any:
        """The forward of X."""
        return (spot - self.escrow_today) * self.carry

    def moneyness(self, spot: Any) -> Any:
        """The strike of the same option on X, over the forward of X."""
        return (self.strike - self.escrow) / self.unit(spot)

    def errors(self, price: Array, vols: Array, spot: Any) -> Array:
        """The volatilities of undiscounted prices less `vols`, in points."""
        forward, terms = self.unit(spot) + self.escrow, (self.strike, self.maturity)
        both = jnp.stack([price, black(vols, forward, *terms, kind=self.side)])
        lifted = _lifted(both, self.floor * forward)
        ceiling = jnp.where(self.side > 0, forward, self.strike) * (1 - 1e-12)
        found = implied_vol(jnp.minimum(lifted, ceiling), forward, *terms, kind=self.side)
        return POINTS * (found[0] - found[1])


def _lifted(price: Array, floor: Array) -> Array:
    """A smooth and rising function that is above zero, and is `price` well above the floor."""
    return floor * jnp.exp(jnp.arcsinh(price / (2 * floor)))


@jit
def _carry_and_escrow(base: Model, time: Any) -> tuple[Array, Array]:
    market = forwards(base, time)
    return jnp.exp(market.prepaid - market.bond), escrow(base, time)
