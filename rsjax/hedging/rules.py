"""The rules that a back-test compares, and the options that it tries them on."""

import numpy as np
from scipy.special import ndtri

from rsjax.hedging.europeans import Black, Options
from rsjax.market.smiles import Smiles

RULES = {
    "black": "Black's delta",
    "hull_white": "Hull and White's regression",
    "delta": "The model's delta",
    "hedge_delta": "hedge_delta, from one chain",
    "with_dynamics": "hedge_delta, with dynamics",
    "with_options": "hedge, with dynamics and three options",
}

_MATURITIES = np.array([2, 3, 6, 9, 12])[:, None] / 12
_CALL_DELTAS = np.linspace(0.05, 0.95, 10)
# Hull and White fit their regression to the last three years.
_WINDOW = 756


def standard_options(smiles: Smiles) -> Options:
    """Out of the money, from two months to a year and from 5 to 95 delta."""
    maturity = np.broadcast_to(_MATURITIES, (len(_MATURITIES), len(_CALL_DELTAS)))
    strike = forward = smiles.forward(maturity)
    for _ in range(5):  # A strike's delta depends on its own volatility.
        deviation = smiles(strike, maturity) * np.sqrt(maturity)
        strike = forward * np.exp(deviation * (deviation / 2 - ndtri(_CALL_DELTAS)))
    return Options(strike.ravel(), maturity.ravel(), np.where(strike >= forward, 1.0, -1.0).ravel())


def standard_instruments(smiles: Smiles) -> Options:
    """Calls of three months and a year at the money, and a put of six months at 90%."""
    strike = smiles.spot * np.array([1, 1, 0.9])
    return Options(strike, np.array([1 / 4, 1, 1 / 2]), np.array([1.0, 1, -1]))


class HullWhite:
    """Hull and White (2017), "Optimal delta hedging for options": with d the call's delta,

    delta = Black's + vega (a + b d + c d^2) / (S sqrt(T)).
    """

    def __init__(self) -> None:
        self._days: list[np.ndarray] = []

    def learn(self, before: Smiles, after: Smiles, years: float) -> None:
        options, move = standard_options(before), after.spot - before.spot
        own = options.black(before)
        error = options.black(after, years).price - own.price - own.delta * move
        terms = _terms(own, options.maturity, before.spot) * move
        self._days.append(terms @ np.vstack([terms, error]).T / before.spot**2)

    def delta(self, own: Black, maturity: np.ndarray, spot: float) -> np.ndarray:
        sums = sum(self._days[-_WINDOW:], np.zeros((3, 4)))
        return own.delta + np.linalg.lstsq(sums[:, :3], sums[:, 3])[0] @ _terms(own, maturity, spot)


def _terms(own: Black, maturity: np.ndarray, spot: float) -> np.ndarray:
    return own.vega / (spot * np.sqrt(maturity)) * own.call_delta ** np.arange(3)[:, None]
