"""What each regime of a model is like, and their order."""

import jax
import numpy as np
import pandas as pd

from rsjax.models import Model
from rsjax.models.diffusion import USUAL_SPOT


def variances(
    model: Model, horizon: float = np.inf, spot: float = USUAL_SPOT
) -> tuple[np.ndarray, np.ndarray]:
    """The variance per year in each regime: of the diffusion, and with the jumps.

    It is the one that the regime settles to, or else its mean over so many years from today.
    """
    model = jax.tree.map(np.asarray, model)
    smooth = np.broadcast_to(model.diffusion.mean_variance(horizon, spot), model.regimes)
    jumps = 0.0 if model.jumps is None else np.asarray(model.jumps.long_run_variance())
    return smooth, smooth + jumps


def calmest_first(model: Model, horizon: float = np.inf) -> np.ndarray:
    """The regimes by the volatility of their diffusion and their jumps together."""
    if model.regimes == 1:
        return np.zeros(1, int)
    return np.argsort(variances(model, horizon)[1], kind="stable")


def describe(model: Model, horizon: float = np.inf, spot: float = USUAL_SPOT) -> pd.DataFrame:
    """The table of `Calibration.regimes`."""
    return pd.DataFrame(regime_columns(model, horizon, spot)).rename_axis("regime")


def regime_columns(
    model: Model, horizon: float = np.inf, spot: float = USUAL_SPOT
) -> dict[str, np.ndarray]:
    count = model.regimes
    rates = np.asarray(model.generator) * (1 - np.eye(count))
    leaving = rates.sum(axis=1)
    today = np.eye(count)[model.regime] if isinstance(model.regime, int) else model.regime
    moves = 0.0 if model.switch_jumps is None else np.expm1(np.asarray(model.switch_jumps))
    # The limit of the resolvent, which also exists where some regimes never reach the others.
    slow = 1e-9
    long_run = np.linalg.solve((np.diag(leaving + slow) - rates).T, slow * np.asarray(today))
    smooth, total = variances(model, horizon, spot)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "today": np.asarray(today),
            "volatility": np.sqrt(smooth),
            "total_volatility": np.sqrt(total),
            "duration": 1 / leaving,
            "long_run_share": long_run / long_run.sum(),
            "move_on_leaving": (rates * moves).sum(axis=1) / leaving,
        }
