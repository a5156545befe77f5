"""Europeans as the market marks them: by Black's formula at the volatilities of a chain."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from rsjax.book.positions import Book
from rsjax.contracts import European
from rsjax.market.dynamics import Moves
from rsjax.market.smiles import Smiles


class Black(NamedTuple):
    price: np.ndarray
    delta: np.ndarray
    vega: np.ndarray
    d1: np.ndarray

    @property
    def call_delta(self) -> np.ndarray:
        return ndtr(self.d1)


class Options(NamedTuple):
    strike: np.ndarray
    maturity: np.ndarray
    sign: np.ndarray

    @classmethod
    def among(cls, book: Book) -> tuple[np.ndarray, Self]:
        """Whether each trade is one, and those that are."""
        is_one = [
            x.contract == "european" and x.terms["strike"] * x.terms["maturity"] > 0
            for x in book.trades
        ]
        terms = [x.terms for x, is_taken in zip(book.trades, is_one, strict=True) if is_taken]
        rows = [(x["strike"], x["maturity"], 1.0 if x["kind"] == "call" else -1.0) for x in terms]
        return np.array(is_one, bool), cls(*np.reshape(rows, (-1, 3)).T)

    @property
    def contract(self) -> European:
        return European(*self)

    def black(self, smiles: Smiles, years: float = 0.0) -> Black:
        """So many years later, at these smiles."""
        strike, sign, maturity = self.strike, self.sign, np.maximum(self.maturity - years, 1e-12)
        forward, discount = smiles.forward(maturity), smiles.discount(maturity)
        deviation = smiles(strike, maturity) * np.sqrt(maturity)
        d1 = np.log(forward / strike) / deviation + deviation / 2
        asset = discount * sign * forward * ndtr(sign * d1)
        price = asset - discount * sign * strike * ndtr(sign * (d1 - deviation))
        vega = discount * forward * np.sqrt(maturity / (2 * np.pi)) * np.exp(-(d1**2) / 2)
        return Black(price, asset / smiles.spot, vega, d1)

    def delta(self, moves: Moves) -> np.ndarray:
        """That of least variance."""
        own = self.black(moves.smiles)
        return own.delta + own.vega * moves.at(self.strike, self.maturity)[0]

    def shocks(self, moves: Moves) -> np.ndarray:
        """The profit from each shock, along a last axis.

        The volatility follows the spot, so vanna and volga add to the gamma.
        """
        smiles, maturity = moves.smiles, self.maturity
        (price, delta, vega, d1), vol = self.black(smiles), smiles(self.strike, maturity)
        slope, vols = moves.at(self.strike, maturity)
        d2 = d1 - vol * np.sqrt(maturity)
        width = smiles.spot * np.sqrt(maturity)
        gamma = vega / vol * (1 / width**2 - 2 * d2 * slope / width + d1 * d2 * slope**2)
        rho = maturity * (delta * smiles.spot - price)
        return (vega * vols).T + np.outer(gamma / 2, moves.squares) + np.outer(rho, moves.rates)
