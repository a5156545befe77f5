"""The fitted parameters, with their standard errors."""

import numpy as np
import pandas as pd

from rsjax.calibration.results.result import AT_BOUND, FIXED, UNIDENTIFIED
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space

LEAST_NOISE = 0.01
"""Identification is judged as if quotes were at least this noisy, in volatility points."""


def parameter_table(
    space: Space,
    settings: Settings,
    point: np.ndarray,
    normal: np.ndarray,
    scatter: np.ndarray,
    weight: np.ndarray,
    errors: np.ndarray,
    places: np.ndarray | None = None,
    others: int = 0,
) -> tuple[pd.DataFrame, np.ndarray]:
    """With their covariance: in each direction the larger of the classical one and White's (1980).

    White's allows for noise that differs between quotes, but runs low where a few quotes decide a
    parameter. Both hold the parameters at a bound where they are. `normal` and `scatter` are of
    the parameters at `places`, by default all, beside which so many `others` were fitted.
    """
    places = np.arange(space.family.size) if places is None else places
    values, jacobian = space.values(point)[places], space.jacobian(point)[places]
    free, lower, upper = space.free[places], space.lower[places], space.upper[places]
    at_bound = free & ((values == lower) | (values == upper))
    inner = free & ~at_bound

    normal, scatter = np.nan_to_num(normal[np.ix_(inner, inner)]), np.nan_to_num(scatter)
    scale = max(np.trace(normal), 1e-6)
    total = (jacobian * np.isin(places, space.family.where("regime")))[inner]
    # The probabilities of today's regime are held to a sum of one.
    curvatures, axes = np.linalg.eigh(normal + scale * np.outer(total, total))
    whitening = axes / np.sqrt(np.maximum(curvatures, 0) + 1e-14 * scale)
    spare = errors.size - min(space.unknowns, inner.sum()) - others
    if settings.loss != "squared":  # The outliers that the fit ignored are not its noise.
        errors = np.minimum(np.abs(errors), 3 * settings.loss_scale)
    white, axes = np.linalg.eigh(whitening.T @ scatter[np.ix_(inner, inner)] @ whitening)
    variances = np.maximum(white, weight @ errors**2 / errors.size) * errors.size / max(spare, 1)
    factor = np.zeros((values.size, inner.sum()))
    factor[inner] = whitening @ axes * np.sqrt(variances)
    spread, least = (np.linalg.norm(x, axis=1) for x in (factor[inner], whitening))
    uncertainty = np.maximum(spread, LEAST_NOISE * least / np.sqrt(errors.size))

    standard_error, loose = np.full(values.size, np.nan), np.zeros(values.size, bool)
    is_known = (uncertainty < 100) & (spare > 0)
    standard_error[inner] = np.where(is_known, spread * jacobian[inner], np.nan)
    loose[inner] = ~(uncertainty < 1)
    columns = {
        "value": values,
        "standard_error": standard_error,
        "lower": lower,
        "upper": upper,
        "status": np.select([~free, at_bound, loose], [FIXED, AT_BOUND, UNIDENTIFIED], ""),
    }
    names = [str(space.family.parameters[place]) for place in places]
    return pd.DataFrame(columns, pd.Index(names, name="parameter")), (
        factor * jacobian[:, None]
    ) @ (factor * jacobian[:, None]).T
