"""What the papers' methods for European options share: shapes, parity, curves and expiry.

Each works on one maturity at a time, in units of the forward F. With X = log(S_T / F) and
k = log(K / F), it gives the time value: in the forward measure, E[(e^X - e^k)^+] where k >= 0 and
E[(e^k - e^X)^+] elsewhere. Market curves move F and the discount, and leave that law alone.
"""

import abc
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from rsjax.contracts import Contract, European
from rsjax.methods.base import Batching, Estimate, Method, Priced
from rsjax.methods.parity import by_parity, log_strike
from rsjax.methods.rows import on_table
from rsjax.models import Model
from rsjax.transform.characteristic import Forwards, on_clock


class Vanilla(Method):
    """A method for `European` options, given by its `time_values`."""

    contracts = {European: None}
    takes = ("time leverage", "cash dividends")
    batching = Batching(overhead=64, in_rows=(European,))
    _tolerance: ClassVar[float]
    """The largest error, relative to the spot, that passes without a warning."""

    @abc.abstractmethod
    def time_values(self, model: Model, maturity: Array, raw: Forwards, k: Array) -> Estimate:
        """Time values at one positive maturity, for a vector of log strikes `k`."""

    def _coarser(self) -> Self | None:
        """The method with less accurate settings, whose gap to it is the deviation."""
        return None

    def unsupported_reason(self, model: Model, contract: Contract) -> str | None:
        return super().unsupported_reason(model, contract) or model.diffusion.why_not_affine()

    def evaluate(self, model: Model, contract: Contract, spot: Array) -> Priced:
        price, error = self._prices(model, contract, spot)
        coarser = self._coarser() if self._deviates else None
        gap = error if coarser is None else price - coarser._prices(model, contract, spot).price
        share = max(self._tolerance, 1e3 * float(jnp.finfo(spot.dtype).eps))
        return Priced(price, error, gap[None], share * spot)

    def _prices(self, model: Model, contract: Contract, spot: Array) -> Estimate:
        assert isinstance(contract, European)

        def price_table(maturity: Array, strike: Array, sign: Array, spot: Array) -> Estimate:
            maturity, raw, market = on_clock(model, maturity)
            asset = spot * jnp.exp(market.prepaid)[:, None]
            cash = strike * jnp.exp(market.bond)[:, None]
            rows = maturity, raw, log_strike(asset, cash)
            values = lax.map(lambda row: self.time_values(model, *row), rows)
            return by_parity(values, asset, cash, sign)

        return on_table(price_table, model, contract, spot)


def interpolate(values: Array, position: Array) -> Estimate:
    """The quintic through the six values around `position`, which counts nodes from zero.

    Its distance from the cubic through four of them is the error. This is Everett's formula.
    """
    left = jnp.clip(jnp.floor(position), 2, values.size - 4).astype(int)
    near = values[left[:, None] + jnp.arange(-2, 4)]
    share = jnp.clip(position - left, -2, 3)
    linear = jnp.stack([1 - share, share], axis=-1)
    cubic = linear * (linear**2 - 1) / 6
    quintic = cubic * (linear**2 - 4) / 20
    rough = (linear * near[:, 2:4] + cubic * jnp.diff(near[:, 1:5], 2)).sum(axis=-1)
    fourth = jnp.diff(near, 4)
    # The weights vanish on a node, where the differences still tell how well the grid resolves.
    return Estimate(rough + (quintic * fourth).sum(axis=-1), 0.025 * jnp.abs(fourth).max(axis=-1))
