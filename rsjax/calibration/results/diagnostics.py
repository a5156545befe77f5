"""From a search's solution to a `Calibration`: errors, standard errors and warnings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rsjax.calibration.results.result import AT_BOUND, FIXED, UNIDENTIFIED, Calibration, rms
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.problem import Optimum, Problem
from rsjax.calibration.search.rounds import Solution
from rsjax.calibration.search.surface import Surface
from rsjax.market.cleaning.arbitrage import Fall, worst_fall

# What `Fourier` promises by default, as a share of the spot.
_FULL_ACCURACY = 1e-8
# Identification is judged as if quotes were at least this noisy, in volatility points.
_LEAST_NOISE = 0.01


def conclude(problem: Problem, solution: Solution | None, seconds: float) -> Calibration:
    chain, surface, space = problem.chain, problem.surface, problem.space
    if solution is None:
        raise ValueError(
            f"{chain.source}: no {space.name} model within the bounds could price these quotes; "
            "check that maturities are in years and volatilities are decimals"
        )
    vol, unresolved = _model_vols(surface, solution.quotes)
    errors = POINTS * (vol - surface.vol)
    fall = worst_fall(chain.quotes)
    held_out_rmse, is_overfitted = None, False
    if solution.held_out.any():
        unseen = _model_vols(surface, solution.held_out_quotes)[0] - surface.vol
        held_out_rmse = rms(POINTS * unseen[solution.held_out])
        # Quotes that contradict each other can't be foretold, however plain the model.
        sound = solution.held_out & ~np.isin(
            surface.maturity, [fall.earlier, fall.later] if fall else []
        )
        elsewhere = rms(POINTS * unseen[sound]) if sound.any() else 0
        is_overfitted = min(held_out_rmse, elsewhere) > 1.5 * rms(errors) + _LEAST_NOISE
    parameters = _parameters(problem, solution, errors)
    added = {"model_price": _model_prices(problem, solution.quotes[0]), "model_vol": vol}
    return Calibration(
        name=space.name,
        model=problem.model(solution.point),
        chain=chain,
        quotes=chain.quotes.assign(**added),
        parameters=pd.DataFrame(
            parameters, index=pd.Index(map(str, space.family.parameters), name="parameter")
        ),
        converged=solution.converged,
        starts=solution.starts,
        starts_at_best=solution.starts_at_best,
        held_out_rmse_vol=held_out_rmse,
        warnings=_warnings(
            problem, solution, parameters["status"], errors, fall, is_overfitted, unresolved
        ),
        seconds=seconds,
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


def _model_vols(surface: Surface, quotes: np.ndarray) -> tuple[np.ndarray, int]:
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


def _parameters(problem: Problem, solution: Solution, errors: np.ndarray) -> dict[str, np.ndarray]:
    """Standard errors are the larger of the classical ones and White's (1980).

    White's allow for noise that differs between quotes, but run low where a few quotes decide a
    parameter. Both hold the parameters at a bound where they are.
    """
    space, weight = problem.space, problem.surface.weight
    values = space.values(solution.point)[: space.family.size]
    at_bound = space.free & ((values == space.lower) | (values == space.upper))
    inner = space.free & ~at_bound
    jacobian = space.jacobian(solution.point)

    normal = solution.normal[np.ix_(inner, inner)]
    scale = max(np.trace(normal), 1e-6)
    total = (jacobian * np.isin(np.arange(values.size), space.family.where("regime")))[inner]
    # The probabilities of today's regime are held to a sum of one.
    inverse = np.linalg.inv(normal + scale * (np.outer(total, total) + 1e-14 * np.eye(len(normal))))
    spare = errors.size - min(space.unknowns, inner.sum())
    if problem.settings.loss != "squared":  # The outliers that the fit ignored are not its noise.
        errors = np.minimum(np.abs(errors), 3 * problem.settings.loss_scale)
    classical = np.diag(inverse) * (weight @ errors**2) / errors.size
    white = np.diag(inverse @ solution.scatter[np.ix_(inner, inner)] @ inverse)
    spread = np.sqrt(np.maximum(classical, white) * errors.size / max(spare, 1))
    uncertainty = np.maximum(spread, _LEAST_NOISE * np.sqrt(np.diag(inverse) / errors.size))

    standard_error, loose = np.full(values.size, np.nan), np.zeros(values.size, bool)
    is_known = (uncertainty < 100) & (spare > 0)
    standard_error[inner] = np.where(is_known, spread * jacobian[inner], np.nan)
    loose[inner] = ~(uncertainty < 1)
    return {
        "value": values,
        "standard_error": standard_error,
        "lower": space.lower,
        "upper": space.upper,
        "status": np.select([~space.free, at_bound, loose], [FIXED, AT_BOUND, UNIDENTIFIED], ""),
    }


def _warnings(
    problem: Problem,
    solution: Solution,
    status: np.ndarray,
    errors: np.ndarray,
    fall: Fall | None,
    is_overfitted: bool,
    unresolved: int,
) -> tuple[str, ...]:
    space, surface, quotes = problem.space, problem.surface, problem.chain.quotes
    names = np.array([str(entry) for entry in space.family.parameters])
    bounded, loose = (", ".join(names[status == word]) for word in (AT_BOUND, UNIDENTIFIED))
    roughest = solution.quotes[1].max()
    forward = quotes["strike"].to_numpy(float) / surface.strike
    warnings = [
        (fall, str(fall)),
        (not solution.converged, "The optimiser stopped before it converged."),
        (
            solution.starts_at_best == 1
            and solution.starts > len(space.warm_starts()) + 1
            and not space.is_refit,
            f"Only one start of {solution.starts} reached this minimum, so more starts may find a "
            "better one.",
        ),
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
        (bounded, f"At a bound, so set by the bound and not by the quotes: {bounded}."),
        (loose, f"Not identified, since very different values fit as well: {loose}."),
        (
            errors.size < 3 * space.unknowns,
            "There are fewer than three quotes for each parameter.",
        ),
        (
            is_overfitted,
            "The error is much larger on quotes held out of the fit, a sign of overfitting.",
        ),
        (
            unresolved,
            f"The model prices {unresolved:,} of the quotes at next to nothing. They count in the "
            "error with the model's volatility at the nearest strike that has one.",
        ),
        (
            roughest > _FULL_ACCURACY,
            f"Some of the model's prices are accurate only to {roughest:.0e} of the forward.",
        ),
        (
            not solution.in_order,
            "The calmest regime is not first, because the fixed values and bounds forbid it.",
        ),
        (
            np.abs(forward / quotes["forward"].to_numpy(float) - 1).max() > 1e-5,
            "Quotes of one maturity have different forwards, and the model uses their mean.",
        ),
    ]
    return tuple(sentence for applies, sentence in warnings if applies)
