"""`calibrate_panel`: many chains and a family in, their parameters and each date's state out."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rsjax._core.progress import Progress
from rsjax.calibration.fit import DEFAULT_MODEL, part_of
from rsjax.calibration.panel.dates import Dates, read_dates
from rsjax.calibration.panel.descent import reduced
from rsjax.calibration.panel.errors import long_run_scatter
from rsjax.calibration.panel.result import PanelFit, left_out_sentences
from rsjax.calibration.panel.search import Solution, can_be_priced, finish, search
from rsjax.calibration.panel.states import (
    UNPRICED,
    errors_of,
    filter_dates,
    state_size,
    states_table,
    with_enough_quotes,
)
from rsjax.calibration.precision import in_double_precision
from rsjax.calibration.refit import Start
from rsjax.calibration.results import diagnostics
from rsjax.calibration.results.parameters import parameter_table
from rsjax.calibration.results.result import Calibration
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space
from rsjax.execution.processes import require_same
from rsjax.models import Model

# Regimes are put in order by their volatility over so many years. The one that they settle to says
# little where the variance hardly reverts.
HORIZON = 0.25
# A regime that no date gives this probability is not visited.
_VISITED = 0.2
# A date with so many times the median error stands out.
_OUTLIER = 6
_ACCURACY = 1e-6


@in_double_precision
def calibrate_panel(
    chains: Any,
    model: Start | PanelFit = DEFAULT_MODEL,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> PanelFit:
    """Fit one set of parameters to every date. Only the state differs from date to date.

    The state is the level of each factor, such as `v0`, and the probabilities of the regimes.

    Args:
        chains: a path or DataFrame with many dates, a list of them, a list of chains, or the
            result of `read_chains`. A date that can't be read or priced is left out, and named.
        model: a name, or a `Model`, a `Calibration` or a `PanelFit` to start from. The options of
            an earlier panel hold unless others are given.
        options: those of `calibrate`, but for `leverage`. `holdout` is the share of the last dates
            that a second fit never sees. An `optimizer` takes its steps on 32 dates at a time.

    >>> chains = rs.synthetic_chains(12)
    >>> fit = rs.calibrate_panel(chains[:10], "heston")
    >>> fit.filter(chains[10:])["rmse_vol"].round(1).to_list()
    [0.1, 0.1]
    """
    settings = settings_of(model, options)
    space = checked(Space.of(start_of(model), settings))
    dates = read_dates(chains, settings, part_of(progress, "", 0, 0.2))
    return fit_dates(dates, space, settings, part_of(progress, "", 0.2, 0.8))


def settings_of(model: Any, options: dict[str, Any]) -> Settings:
    """The probabilities are a date's state, and so never parameters."""
    if isinstance(model, PanelFit):
        options = vars(model._settings) | {"starts": None} | options
    if (settings := Settings(**options)).leverage:
        raise ValueError(
            "leverage is of one date, so a panel has none: fit it to a date's quotes afterwards, "
            "from that date's model (--start with the panel's folder)"
        )
    return replace(settings, fit_regime=False)


def start_of(model: Start | PanelFit) -> str | Model:
    """Leverage and cash dividends are of one date."""
    own = model.model if isinstance(model, Calibration) else model
    own = own.model() if isinstance(own, PanelFit) else own
    return own._with(leverage=None, cash_dividends=None) if isinstance(own, Model) else own


def checked(space: Space) -> Space:
    if space.family.is_simulated:
        raise ValueError("a panel prices by the transform: write log_transform(self, z, time)")
    if not space.free[space.family.shared].any():
        raise ValueError("a panel needs a parameter to fit: with all fixed, use PanelFit.filter")
    return replace(space, horizon=HORIZON)


def fit_dates(
    dates: Dates, space: Space, settings: Settings, progress: Progress | None
) -> PanelFit:
    began, report = time.perf_counter(), progress or (lambda stage, share: None)
    dates = with_enough_quotes(dates, space)
    require_same("dates and options", lambda: (dates.description(), space.name, settings))
    if not (fault := _too_few(dates, space)):
        report("Compiling", 0.0)
        is_priced = can_be_priced(dates, space, settings)
        dates = dates.without(~is_priced & is_priced.any(), UNPRICED)
    if fault := fault or _too_few(dates, space):
        raise ValueError(f"{dates.source}: {fault}{dates.explained()}")

    seen, held_out = len(dates.days) - round(settings.holdout * len(dates.days)), None
    is_split = seen < len(dates.days) and not _too_few(dates.take(slice(seen)), space)
    if is_split:
        early = _search(
            dates.take(slice(seen)), space, settings, part_of(report, "held out", 0, 0.45)
        )
        held = early.position.point, early.cost**0.5
        _, held_out = filter_dates(dates.take(slice(seen, None)), space, settings, *held)
    start = 0.45 * is_split
    solution = _search(dates, space, settings, part_of(report, "", start, 0.95 - start))
    report("Checking", 0.95)
    fit = _conclude(dates, solution, held_out)
    report("Checking", 1.0)
    return replace(fit, seconds=time.perf_counter() - began)


def _too_few(dates: Dates, space: Space) -> str | None:
    count, needed = len(dates.days), space.family.regimes + 1
    shared = int(space.free[space.family.shared].sum())
    if count < needed:
        return (
            f"too few dates for the {shared} parameters of {space.name}: a panel needs at least "
            f"{needed} dates and has {count}; `calibrate` fits one"
        )
    if (spare := dates.counts.sum() - count * state_size(space)) < shared:
        return (
            f"too few dates for the {shared} parameters of {space.name}: once each of the {count} "
            f"has its state, {spare} quotes are left; give more dates or quotes, or fix parameters"
        )
    return None


def _search(dates: Dates, space: Space, settings: Settings, report: Any) -> Solution:
    if (solution := search(dates, space, settings, report)) is None:
        raise ValueError(
            f"{dates.source}: no {space.name} model within the bounds could price these quotes; "
            "check that maturities are in years and volatilities are decimals"
        )
    return solution


def _conclude(dates: Dates, solution: Solution, held_out: pd.DataFrame | None) -> PanelFit:
    objective = solution.objective
    space, settings, shared = objective.space, objective.settings, objective.space.family.shared
    position, exact = finish(objective, solution.position)
    errors = errors_of(dates, exact)
    near = reduced(objective, position, objective.at([position])[0])
    normal = near.quadratic.normal - settings.penalty * np.eye(shared.size)
    weight = np.concatenate([surface.weight for surface in objective.surfaces])
    by_quote, others = np.concatenate(errors.by_date), state_size(space) * len(dates.days)
    given = position.point, normal, long_run_scatter(near.scores), weight, by_quote
    parameters, covariance = parameter_table(space, settings, *given, shared, others)
    states = states_table(dates, space, position, errors)
    warnings = [
        *diagnostics.of_search(space, solution),
        *_of_dates(states, int(space.free[shared].sum())),
        *diagnostics.of_parameters(parameters),
        *diagnostics.of_prices(errors.unresolved, np.quantile(exact.quotes[1], 0.99), _ACCURACY),
    ]
    return PanelFit(
        name=space.name,
        parameters=parameters,
        states=states,
        held_out=held_out,
        left_out=dates.left_out,
        max_error_vol=float(np.abs(by_quote).max()),
        converged=solution.converged,
        starts=solution.starts,
        starts_at_best=solution.starts_at_best,
        warnings=(*left_out_sentences(dates.left_out), *(x for applies, x in warnings if applies)),
        seconds=0.0,
        source=dates.source,
        underlying=dates.underlying,
        _covariance=covariance,
        _space=space,
        _settings=replace(settings, optimizer=None),
        _point=position.point,
        _days=tuple(dates.days),
    )


def _of_dates(states: pd.DataFrame, unknowns: int) -> diagnostics.Warnings:
    error = states["rmse_vol"].sort_values(ascending=False)
    odd = error.index[error > _OUTLIER * error.median()].astype(str)
    return [
        *(
            (
                most < _VISITED,
                f"No date visits regime {regime}: its probability is at most {most:.0%}. Only the "
                "chance of switching to it shapes its parameters, so try fewer regimes.",
            )
            for regime, most in enumerate(states.filter(like="regime[").max())
        ),
        (
            len(states) < 2 * unknowns,
            f"{len(states)} dates are too few for {unknowns} parameters: their standard errors, "
            "which come from how the dates differ, are unreliable.",
        ),
        (
            len(odd),
            f"The error is over {_OUTLIER} times its median on {len(odd):,} of the dates, most of "
            f"all {', '.join(odd[:3])}: check their quotes, or use a robust loss.",
        ),
    ]
