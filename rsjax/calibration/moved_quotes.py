"""A fit made again from where it ended, once the quoted volatilities have moved.

It minimises what the fit did, as `response.py` does for a move that is infinitely small. The
regimes keep their labels.
"""

from dataclasses import replace

import numpy as np

from rsjax.calibration.leverage.fit import refit_leverage
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.lockstep import run_stages
from rsjax.calibration.search.rounds import least_tolerance, polish, volatilities
from rsjax.calibration.search.surface import surface_of
from rsjax.models import Model


def refit(fit: Calibration, vols: np.ndarray) -> tuple[Model, np.ndarray]:
    """The model for these volatilities of the fit's quotes, and the ones that it gives them."""
    before = fit._solved()
    assert before.optimum is not None
    chain = replace(before.chain, quotes=before.chain.quotes.assign(implied_vol=vols))
    problem = replace(before, chain=chain, surface=surface_of(chain, before.settings.weights)[0])
    # After a fall, the cheapest quotes need finer prices.
    cheaper = np.min(problem.surface.price / np.maximum(before.surface.price, 1e-300), initial=1)
    start = before.optimum.point
    tolerance = max(before.optimum.tolerance * cheaper, least_tolerance(problem))
    # Under local leverage the first stage is only an anchor.
    is_local = before.settings.leverage == "local"
    (best,) = run_stages([problem], [polish(problem, start, tolerance, is_brief=is_local)])
    if not np.isfinite(best.evaluation.cost):
        raise ValueError(f"no {fit.name} model within the bounds could price the moved quotes")
    if fit.model.leverage is None:
        return problem.model(best.point), volatilities(problem, best)
    # The errors of local leverage are far inside the spreads, which keep their width in volatility.
    if is_local:
        quotes = chain.quotes
        width = (quotes["ask"] - quotes["bid"]) * problem.surface.vega / before.surface.vega
        chain = replace(chain, quotes=quotes.assign(bid=0.0, ask=width))
    problem = replace(
        problem, chain=chain, optimum=before.optimum._replace(point=best.point, tolerance=tolerance)
    )
    return refit_leverage(problem, fit.model, start)
