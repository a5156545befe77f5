"""What a day's shocks do to trades, through the calibration."""

from typing import NamedTuple

import numpy as np

from rsjax.book import jacobian
from rsjax.book.figures import Figures, for_each, gathered, sensitivities
from rsjax.book.jacobian import Positions
from rsjax.book.quote_risk import market_moves, through_fit
from rsjax.calibration import Calibration
from rsjax.greeks.table import GREEKS
from rsjax.market.dynamics import Moves


class Exposure(NamedTuple):
    """Of each trade, along a first axis, or of their total."""

    delta: np.ndarray
    """`hedge_delta`."""
    shocks: np.ndarray
    """The profit from each shock that the spot's move does not explain, along a last axis."""

    def total(self, quantities: np.ndarray) -> "Exposure":
        return Exposure(quantities @ self.delta, quantities @ self.shocks)


def shock_moves(fit: Calibration, moves: Moves) -> np.ndarray:
    """Of the fit's unknowns. These only weigh risks, so Gauss-Newton's Hessian serves."""
    response = jacobian.response_of(fit)
    return np.stack([response.move(vols, 0.0, rough=True)[0] for vols in moves.vols])


def exposure_of(fit: Calibration, positions: Positions, moves: Moves) -> tuple[Exposure, Figures]:
    """For one unit of each trade, with the figures of `quote_greeks`."""
    response, jobs = jacobian.response_of(fit), positions.jobs
    own = market_moves(response, moves)
    shocks = np.pad(shock_moves(fit, moves), ((0, 0), (0, 1)))
    found = jacobian.exposures(response, positions, np.vstack([own, shocks]), gradient=False)
    figures = through_fit(
        fit, positions, [x._replace(by_move=x.by_move[..., : len(own)]) for x in found]
    )
    by_shock = Figures(positions.quantities, (len(shocks),))
    for job, exposure in zip(jobs, found, strict=True):
        by_shock.add(job, "price", exposure.by_move[0, :, len(own) :].T, 0.0)
    profits = by_shock.found["price"].T + np.outer(gammas(fit, positions) / 2, moves.squares)
    return Exposure(figures.found["hedge_delta"], profits), figures


def gammas(fit: Calibration, positions: Positions) -> np.ndarray:
    wanted, jobs = {"gamma": GREEKS["gamma"]}, positions.jobs
    results = for_each(lambda i: sensitivities(fit.model, jobs[i], [*wanted.values()]), jobs)
    return gathered(positions.quantities, jobs, results, wanted).found["gamma"]
