"""From a search's solution to a `Calibration`: errors and warnings."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rsjax.calibration.results.parameters import LEAST_NOISE, parameter_table
from rsjax.calibration.results.result import AT_BOUND, UNIDENTIFIED, Calibration, rms
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Optimum, Problem
from rsjax.calibration.search.rounds import Solution
from rsjax.calibration.search.space import Space
from rsjax.calibration.search.surface import Surface
from rsjax.market.cleaning.arbitrage import Fall, worst_fall

# What `Fourier` promises by default, as a share of the spot.
_FULL_ACCURACY = 1e-8
# For a model whose prices are approximations.
_ENOUGH = 1e-6


def conclude(problem: Problem, solution: Solution | None, seconds: float) -> Calibration:
    chain, surface, space = problem.chain, problem.surface, problem.space
    if solution is None:
        raise ValueError(
            f"{chain.source}: no {space.name} model within the bounds could price these quotes; "
            "check that maturities are in years and volatilities are decimals"
        )
    vol, unresolved = model_vols(surface, solution.quotes)
    errors = POINTS * (vol - surface.vol)
    fall = worst_fall(chain.quotes)
    held_out_rmse, is_overfitted = None, False
    if solution.held_out.any():
        unseen = model_vols(surface, solution.held_out_quotes)[0] - surface.vol
        held_out_rmse = rms(POINTS * unseen[solution.held_out])
        # Quotes that contradict each other can't be foretold, however plain the model.
        sound = solution.held_out & ~np.isin(
            surface.maturity, [fall.earlier, fall.later] if fall else []
        )
        elsewhere = rms(POINTS * unseen[sound]) if sound.any() else 0
        is_overfitted = min(held_out_rmse, elsewhere) > 1.5 * rms(errors) + LEAST_NOISE
    near = solution.point, solution.normal, solution.scatter
    parameters, covariance = parameter_table(space, problem.settings, *near, surface.weight, errors)
    added = {"model_price": _model_prices(problem, solution.quotes[0]), "model_vol": vol}
    return Calibration(
        name=space.name,
        model=problem.model(solution.point),
        chain=chain,
        quotes=chain.quotes.assign(**added),
        parameters=parameters,
        converged=solution.converged,
        starts=solution.starts,
        starts_at_best=solution.starts_at_best,
        held_out_rmse_vol=held_out_rmse,
        warnings=_warnings(problem, solution, parameters, errors, fall, is_overfitted, unresolved),
        seconds=seconds,
        _covariance=covariance,
        _problem=_as_fitted(problem, solution),
    )


def _as_fitted(problem: Problem, solution: Solution) -> Problem:
    """The problem, with its start relabelled as the fit was. An optimiser would not pickle."""
    space = replace(problem.space, origin=problem.space.origin[solution.relabelling])
    if solution.has_left:
        space = replace(space, prior=0.0)
    settings = problem.settings
    if settings.optimizer is not None:
        settings = replace(settings, optimizer=None)
    optimum = Optimum(solution.point, solution.tolerance)
    return replace(problem, space=space, settings=settings, optimum=optimum)


def _model_prices(problem: Problem, price: np.ndarray) -> np.ndarray:
    """Prices in money, for the kind of each quote."""
    surface, chain = problem.surface, problem.chain
    sign = np.where(chain.quotes["kind"].to_numpy() == "put", -1, 1)
    forward = chain.quotes["strike"].to_numpy(float) / surface.strike
    discount = np.repeat(np.asarray(problem.curves.discount), surface.expiries()[1])
    intrinsic = np.maximum(sign * (1 - surface.strike), 0)
    return discount * forward * (price + intrinsic)


def model_vols(surface: Surface, quotes: np.ndarray) -> tuple[np.ndarray, int]:
    """The model's volatilities, and how many are of prices too small to tell from zero.

    Those take the volatility of the nearest strike that has one, so that they count in the error.
    """
    price, error, vol = quotes
    lost = ~(price > 3 * np.minimum(error, _FULL_ACCURACY)) | ~np.isfinite(vol)
    vol = np.nan_to_num(vol)
    for maturity in np.unique(surface.maturity[lost]):
        own = surface.maturity == maturity
        if (known := own & ~lost).any():
            strikes = surface.strike[own & lost]
            vol[own & lost] = np.interp(strikes, surface.strike[known], vol[known])
    return vol, int(lost.sum())


def _warnings(
    problem: Problem,
    solution: Solution,
    parameters: pd.DataFrame,
    errors: np.ndarray,
    fall: Fall | None,
    is_overfitted: bool,
    unresolved: int,
) -> tuple[str, ...]:
    space, surface, quotes = problem.space, problem.surface, problem.chain.quotes
    forward = quotes["strike"].to_numpy(float) / surface.strike
    accuracy = _FULL_ACCURACY if space.family.is_exact else _ENOUGH
    warnings = [
        (fall, str(fall)),
        *of_search(space, solution),
        (
            space.cash_dividends is not None
            and problem.chain.cash_dividends is space.cash_dividends
            and not (space.earlier and space.earlier.pulls),
            "The cash dividends are those of the starting model, whose times are taken to count "
            "from the first quotes' date. If it is older, give the chain its own.",
        ),
        (
            solution.has_left,
            "The refit has left the earlier fit's minimum for a clearly better one, so its "
            "parameters have jumped.",
        ),
        *of_parameters(parameters),
        (
            errors.size < 3 * space.unknowns,
            "There are fewer than three quotes for each parameter.",
        ),
        (
            is_overfitted,
            "The error is much larger on quotes held out of the fit, a sign of overfitting.",
        ),
        *of_prices(unresolved, solution.quotes[1].max(), accuracy),
        (
            np.abs(forward / quotes["forward"].to_numpy(float) - 1).max() > 1e-5,
            "Quotes of one maturity have different forwards, and the model uses their mean.",
        ),
    ]
    return tuple(sentence for applies, sentence in warnings if applies)


Warnings = list[tuple[Any, str]]
"""Sentences, each after whether it applies."""


def of_search(space: Space, solution: Any) -> Warnings:
    return [
        (not solution.converged, "The optimiser stopped before it converged."),
        (
            solution.starts_at_best == 1
            and solution.starts > len(space.warm_starts()) + 1
            and not space.is_refit,
            f"Only one start of {solution.starts} reached this minimum, so more starts may find a "
            "better one.",
        ),
        (
            not solution.in_order,
            "The calmest regime is not first, because the fixed values and bounds forbid it.",
        ),
    ]


def of_parameters(parameters: pd.DataFrame) -> Warnings:
    names, status = parameters.index.to_numpy(), parameters["status"].to_numpy()
    bounded, loose = (", ".join(names[status == word]) for word in (AT_BOUND, UNIDENTIFIED))
    return [
        (bounded, f"At a bound, so set by the bound and not by the quotes: {bounded}."),
        (loose, f"Not identified, since very different values fit as well: {loose}."),
    ]


def of_prices(unresolved: int, roughest: float, accuracy: float) -> Warnings:
    return [
        (
            unresolved,
            f"The model prices {unresolved:,} of the quotes at next to nothing. They count in the "
            "error with the model's volatility at the nearest strike that has one.",
        ),
        (
            roughest > accuracy,
            f"Some of the model's prices are accurate only to {roughest:.0e} of the forward.",
        ),
    ]
