"""A chain's volatility at any strike and maturity, by interpolation alone."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from rsjax.market.chain import Chain

# A skew is a difference over this many standard deviations to either side, which calms the noise.
_SKEW_STEP = 0.3
# A grid of fixed tenors has yesterday's shortest option just outside it.
_NEAR = 0.7


@dataclass(frozen=True, eq=False)
class Smiles:
    """Each expiry has a monotone cubic in log(strike / forward), which is level past its quotes.

    Between expiries the total variance is linear, and outside them the volatility is level.
    """

    spot: float
    maturity: np.ndarray
    smiles: list[Any]
    ends: np.ndarray
    """The lowest and the highest log(strike / forward) that is quoted at each maturity."""
    curves: np.ndarray
    """The logs of the forward over the spot, and of the discount, at each maturity."""

    @classmethod
    def of(cls, chain: Chain) -> Self:
        names = "maturity", "strike", "forward", "discount", "implied_vol"
        maturity, strike, forward, discount, vol = (chain.quotes[x].to_numpy(float) for x in names)
        times, first, row = np.unique(maturity, return_index=True, return_inverse=True)
        each = [(np.log(strike / forward)[row == i], vol[row == i]) for i in range(len(times))]
        ends = np.array([(x.min(), x.max()) for x, _ in each]).T
        curves = np.log([forward[first] / chain.spot, discount[first]])
        return cls(chain.spot, times, [_smile(*own) for own in each], ends, curves)

    def reaches(self, strike: Any, maturity: Any) -> np.ndarray:
        """Whether a volatility lies between quotes, or just past their maturities."""
        x, times = np.log(strike / self.forward(maturity)), self.maturity
        low, high = (np.interp(maturity, times, end) for end in self.ends)
        is_listed = (maturity > _NEAR * times[0]) & (maturity < times[-1] / _NEAR)
        return is_listed & (x > low - 1e-6) & (x < high + 1e-6)

    def forward(self, maturity: Any) -> np.ndarray:
        return self.spot * np.exp(maturity * self._rate(0, maturity))

    def discount(self, maturity: Any) -> np.ndarray:
        return np.exp(maturity * self._rate(1, maturity))

    def __call__(self, strike: Any, maturity: Any) -> np.ndarray:
        x, maturity = np.broadcast_arrays(np.log(strike / self.forward(maturity)), maturity)
        times, within = self.maturity, np.clip(maturity, self.maturity[0], self.maturity[-1])
        variance = np.zeros(x.shape)
        for time, smile, own in zip(times, self.smiles, np.eye(len(times)), strict=True):
            if (share := np.interp(within, times, own)).any():
                variance += share * time * smile(x) ** 2
        return np.sqrt(variance / within)

    def at_the_money(self, maturity: Any) -> np.ndarray:
        return self(self.forward(maturity), maturity)

    def deviations(self, strike: Any, maturity: Any) -> np.ndarray:
        """How many standard deviations a strike is from the forward."""
        return np.log(strike / self.forward(maturity)) / self._deviation(maturity)

    def strike(self, deviations: Any, maturity: Any) -> np.ndarray:
        return self.forward(maturity) * np.exp(deviations * self._deviation(maturity))

    def skew(self, strike: Any, maturity: Any) -> np.ndarray:
        """The slope of the volatility in the log of the strike."""
        step = _SKEW_STEP * self._deviation(maturity)
        above, below = (self(strike * np.exp(side * step), maturity) for side in (1, -1))
        return (above - below) / (2 * step)

    def _deviation(self, maturity: Any) -> np.ndarray:
        return self.at_the_money(maturity) * np.sqrt(maturity)

    def _rate(self, curve: int, maturity: Any) -> np.ndarray:
        within = np.clip(maturity, self.maturity[0], self.maturity[-1])
        return np.interp(within, self.maturity, self.curves[curve]) / within


def _smile(x: np.ndarray, vol: np.ndarray) -> Any:
    knots, which = np.unique(x, return_inverse=True)
    vols = np.bincount(which, vol) / np.bincount(which)
    if len(knots) == 1:
        return lambda at: np.full(np.shape(at), vols[0])
    cubic = PchipInterpolator(knots, vols)
    return lambda at: cubic(np.clip(at, knots[0], knots[-1]))
