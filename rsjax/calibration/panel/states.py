"""The table of the dates' states, and those of new dates with the parameters held."""

import datetime
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from rsjax.calibration.panel.dates import Dates, Label
from rsjax.calibration.panel.objective import Evaluation, Position
from rsjax.calibration.panel.search import filtered
from rsjax.calibration.results.diagnostics import model_vols
from rsjax.calibration.results.result import rms
from rsjax.calibration.search.families import Family
from rsjax.calibration.search.objective import POINTS
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.execution.compiling import jit
from rsjax.execution.padding import filled, power_of_two
from rsjax.execution.processes import require_same

UNPRICED = "the model cannot price its quotes"


class Errors(NamedTuple):
    by_date: list[np.ndarray]
    """In volatility points."""
    unresolved: int


def errors_of(dates: Dates, evaluation: Evaluation) -> Errors:
    quotes = np.split(evaluation.quotes, np.cumsum(dates.counts)[:-1], axis=1)
    found = [model_vols(*pair) for pair in zip(dates.surfaces, quotes, strict=True)]
    errors = [POINTS * (vol - x.vol) for (vol, _), x in zip(found, dates.surfaces, strict=True)]
    return Errors(errors, sum(count for _, count in found))


def states_table(dates: Dates, space: Space, position: Position, errors: Errors) -> pd.DataFrame:
    family, (point, states) = space.family, position
    levels, chances = np.hsplit(states, [family.levels.size])
    bounds = space.lower[family.levels], space.upper[family.levels]
    values = np.clip(family.units[family.levels] * np.sinh(levels), *bounds)
    padded = (filled(x, power_of_two(max(len(x), 1024))) for x in (levels, chances))
    columns = dict(zip(state_names(family), np.hstack([values, chances]).T, strict=False)) | {
        "volatility": np.asarray(_volatilities(family, point, *padded))[: len(states)],
        "quoted_vol": dates.levels,
        "spot": [day.spot for day in dates.days],
        "quotes": dates.counts,
        "rmse_vol": list(map(rms, errors.by_date)),
    }
    return pd.DataFrame(columns, index_of([day.label for day in dates.days]))


def state_names(family: Family) -> list[str]:
    chances = [f"regime[{i}]" for i in range(family.regimes)] if family.regimes > 1 else []
    return [*(str(family.parameters[place]) for place in family.levels), *chances]


def index_of(labels: Sequence[Label]) -> pd.Index:
    is_dated = all(isinstance(label, datetime.date) for label in labels)
    return pd.DatetimeIndex(labels, name="date") if is_dated else pd.Index(labels, name="chain")


def overall(states: pd.DataFrame) -> float:
    """The error over all the dates' quotes."""
    return float(np.sqrt(np.average(states["rmse_vol"] ** 2, weights=states["quotes"])))


def with_enough_quotes(dates: Dates, space: Space) -> Dates:
    needed = state_size(space)
    return dates.without(dates.counts < needed, f"its state needs at least {needed} quotes")


def state_size(space: Space) -> int:
    """How many numbers each date's quotes must determine."""
    return int(space.free[space.family.levels].sum()) + space.family.regimes - 1


def filter_dates(
    dates: Dates, space: Space, settings: Settings, point: np.ndarray, error: float
) -> tuple[Dates, pd.DataFrame]:
    """Those of the dates that have a state at this point, and their table."""
    if not (dates := with_enough_quotes(dates, space)).days:
        raise ValueError(f"{dates.source}: no date has quotes to filter{dates.explained()}")
    require_same("dates and fit", lambda: (dates.description(), [f"{x:.8g}" for x in point]))
    position, evaluation = filtered(dates, space, settings, point, error)
    if (is_lost := np.isinf(evaluation.costs)).any():
        return filter_dates(dates.without(is_lost, UNPRICED), space, settings, point, error)
    return dates, states_table(dates, space, position, errors_of(dates, evaluation))


@partial(jit, static="family")
def _volatilities(family: Family, point: Array, levels: Array, chances: Array) -> Array:
    def variance(levels: Array, chances: Array) -> Array:
        diffusion = family.at(point.at[family.levels].set(levels)).diffusion
        return (chances * diffusion.initial_variance()).sum()

    return jax.vmap(variance)(levels, chances) ** 0.5
