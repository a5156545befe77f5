"""A move of the volatility: of a fit's quotes, or of a model's own parameter."""

import warnings

import jax.numpy as jnp
import numpy as np

from rsjax._core.checks import AccuracyWarning
from rsjax.calibration import Calibration
from rsjax.calibration.refit import refit
from rsjax.models import Model

# A fall leaves each volatility at least this share of itself.
_LEAST_VOLATILITY = 0.1
# The model's volatilities should follow the quotes to this share of the move, or within a floor.
_MOST_LAG, _LEAST_LAG = 0.1, 1e-4


def with_vol_move(source: Model | Calibration, move: float) -> Model:
    """The model after the move. Those for all moves share a program."""
    if isinstance(source, Model):
        shift = _limited(np.sqrt(np.asarray(source.diffusion.initial_variance())), move)
        return source._with(diffusion=source.diffusion.shift_volatility(jnp.asarray(shift)))
    if not move:
        return source.model
    quoted, before = (source.quotes[name].to_numpy() for name in ("implied_vol", "model_vol"))
    shift = _limited(quoted, move)
    model, after = refit(source, quoted + shift)
    followed, asked = np.nanmean(after - before), shift.mean()
    if abs(followed - asked) > _MOST_LAG * abs(asked) + _LEAST_LAG:
        warnings.warn(
            f"when the quotes move by {100 * asked:+.3g} points, the model that is fitted to them "
            f"moves by {100 * followed:+.3g}: its form, bounds or penalty hold it back",
            AccuracyWarning,
            stacklevel=4,
        )
    return model


def _limited(volatility: np.ndarray, move: float) -> np.ndarray:
    """`move`, for each of the volatilities."""
    shift = np.maximum(move, (_LEAST_VOLATILITY - 1) * volatility)
    if np.any(shift > move):
        warnings.warn(
            f"a volatility of {volatility.min():.3g} cannot fall by {-move:g}, so in those "
            f"scenarios it falls to {_LEAST_VOLATILITY * volatility.min():.3g}",
            stacklevel=5,
        )
    return shift
