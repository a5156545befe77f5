"""Fitting the models of Costabile, Leccadito, Massabo and Russo (2014), section 2.2."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rsjax._core.checks import AccuracyWarning, choice, whole
from rsjax.estimation.comparison import ReturnsComparison
from rsjax.estimation.coordinates import MAX_INTENSITY, Layout
from rsjax.estimation.maximum import Sample, maximise
from rsjax.estimation.parameters import Parameters, moments
from rsjax.estimation.result import ReturnsFit
from rsjax.market.history.read import TRADING_DAYS, Date, History, positive_number, read_history

MODELS = ("rs", "lnj", "rsj1", "rsj2")
DAILY_FLOOR = 0.001
MAX_REGIMES = 12

_FEWEST_RETURNS = 30
_MOST_RETURNS = 2_000_000
_RETURNS_PER_PARAMETER = 5
_FEWEST_VISITS = 10


class Search(NamedTuple):
    """The options of `fit_returns` that all the models of a comparison share."""

    regimes: int
    sigma_floor: float | None
    starts: int | None
    seed: int


def fit_returns(
    source: Any,
    model: str = "rs",
    *,
    regimes: int = 2,
    start: Date | None = None,
    end: Date | None = None,
    returns: str | None = None,
    periods_per_year: float | None = None,
    sigma_floor: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> ReturnsFit:
    """Fit regimes and jumps to a price history by maximum likelihood.

    Args:
        source: a path, a DataFrame, a Series or an array of prices.
        model: "rs" (regimes), "lnj" (jumps, and always one regime), "rsj1" (regimes that share
            their jumps) or "rsj2" (regimes with jumps of their own).
        regimes: how many. They are numbered from the calmest.
        start, end: the first and the last date of the prices to use.
        returns: "log" or "simple", if the source holds returns instead of prices.
        periods_per_year: by default from the spacing of the dates, or 252 without dates.
        sigma_floor: the least `sigma` per period; by default 0.001 a day. Without a floor the
            likelihood has no maximum, since one regime can shrink onto a single return.
        starts: how many starting points to search from; by default more for larger models.
        seed: draws the starting points.
        column, sheet: where the prices are, if that is not plain. `column` may be a ticker.
        decimal, day_first: how numbers and dates are written, if the file does not show it.

    >>> sigma = np.tile(np.repeat([0.007, 0.02], [80, 40]), 4)  # Calm and turbulent spells.
    >>> prices = 100 * np.exp(np.random.default_rng(0).normal(0, sigma).cumsum())
    >>> rs.fit_returns(prices, "rs").parameters.sigma.round(3)
    array([0.007, 0.021])
    """
    model = choice("model", model, MODELS)
    history = read_history(
        source,
        start=start,
        end=end,
        returns=returns,
        periods_per_year=periods_per_year,
        column=column,
        sheet=sheet,
        decimal=decimal,
        day_first=day_first,
    )
    return _fit(history, model, Search(regimes, sigma_floor, starts, seed))


def compare_returns(
    source: Any,
    *,
    regimes: int = 2,
    sigma_floor: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    **reading: Any,
) -> ReturnsComparison:
    """Fit all four models to one history. The options are those of `fit_returns`.

    >>> sigma = np.tile(np.repeat([0.007, 0.02], [80, 40]), 4)  # Calm and turbulent spells.
    >>> prices = 100 * np.exp(np.random.default_rng(0).normal(0, sigma).cumsum())
    >>> fits = rs.compare_returns(prices)
    >>> list(fits), fits.best.name
    (['rs', 'lnj', 'rsj1', 'rsj2'], 'rs')
    """
    search = Search(regimes, sigma_floor, starts, seed)
    return fit_models(read_history(source, **reading), MODELS, search)


def fit_models(
    history: History,
    models: Sequence[str],
    search: Search,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> ReturnsComparison:
    """Fit some of the models to a history that has been read."""
    fits: dict[str, ReturnsFit] = {}
    # The largest first, since it is the one that a short history cannot support.
    for model in reversed(models):
        progress(len(fits), len(models))
        fits[model] = _fit(history, model, search)
    return ReturnsComparison({model: fits[model] for model in models})


def _fit(history: History, model: str, search: Search) -> ReturnsFit:
    regimes = whole("regimes", search.regimes, at_least=1, at_most=MAX_REGIMES)
    layout = Layout(1 if model == "lnj" else regimes, jumps=model != "rs")
    shared_jumps = model == "rsj1"
    free = layout.directions(shared_jumps).shape[1]
    if (starts := search.starts) is None:
        starts = 16 if model == "lnj" else (32 if layout.jumps else 8) * min(max(regimes - 1, 1), 4)
    starts = whole("starts", starts, at_least=1, at_most=1024)
    seed = whole("seed", search.seed, at_least=0)
    floor = _floor(search.sigma_floor, history.periods_per_year)
    _check_sample(history, model, layout, free, floor)

    count, centre, scale = len(history.returns), history.returns.mean(), history.returns.std()
    sample = Sample.padded((history.returns - centre) / scale, floor / scale)
    with jax.enable_x64(True):  # Likelihoods in the thousands are compared to many decimals.
        maximum = maximise(layout, shared_jumps, sample, starts, seed)

    point = maximum.point
    order = np.argsort(moments(point.process)[1], kind="stable")
    values = _in_units(point.process, order, scale)
    values["mu"] += centre
    errors = _in_units(maximum.errors, order, scale)
    filtered, smoothed = point.filtered[order, :count].T, point.smoothed[order, :count].T

    notes = _strike_out_errors(values, errors, smoothed.sum(axis=0), floor, scale, shared_jumps)
    if maximum.reached == 1 < starts:
        notes.append(f"Only one of {starts} starts found this maximum; more may find a higher.")
    if not maximum.converged:
        notes.append("The search did not converge, so the likelihood may have higher values.")
        errors = {name: np.full_like(error, np.nan) for name, error in errors.items()}
        warnings.warn(f"{model}: {notes[-1]}", AccuracyWarning, stacklevel=3)
    return ReturnsFit(
        model=model,
        log_likelihood=float(point.value - count * np.log(scale)),
        parameters=Parameters(**values),
        standard_errors=Parameters(**errors),
        free_parameters=free,
        converged=maximum.converged,
        sigma_floor=floor,
        _history=history,
        _filtered=filtered,
        _smoothed=smoothed,
        _warnings=tuple(notes),
    )


def _floor(sigma_floor: float | None, periods_per_year: float) -> float:
    if sigma_floor is not None:
        return positive_number("sigma_floor", sigma_floor)
    daily = 240 <= periods_per_year <= 366
    return DAILY_FLOOR * (1.0 if daily else (TRADING_DAYS / periods_per_year) ** 0.5)


def _check_sample(history: History, model: str, layout: Layout, free: int, floor: float) -> None:
    count, needed = len(history.returns), max(_FEWEST_RETURNS, _RETURNS_PER_PARAMETER * free)
    if count < needed:
        raise ValueError(
            f"{history.source} has too few observations: {count} returns, where the {free} "
            f"parameters of {model} need at least {needed}"
        )
    if count > (most := _MOST_RETURNS // layout.regimes // (4 if layout.jumps else 1)):
        raise ValueError(
            f"{history.source} has {count:,} returns, but the limit for {model} with "
            f"{layout.regimes} regimes is {most:,}; choose a part with start= and end="
        )
    spread = history.returns.std()
    if spread < 1e-12:
        raise ValueError(f"{history.source} is a constant series: its returns do not vary")
    if spread <= floor:
        raise ValueError(
            f"{history.source} is nearly constant: its returns vary by {spread:.3g}, less than "
            f"the floor of {floor:.3g} on sigma; lower that with sigma_floor= (--sigma-floor)"
        )


def _in_units(process: Parameters, order: np.ndarray, scale: float) -> dict[str, np.ndarray]:
    """Standardised values in the units of the returns, with the regimes in `order`."""
    units = {"transition": 1.0, "intensity": 1.0}
    return {
        name: units.get(name, scale) * value[np.ix_(*[order] * value.ndim)]
        for name, value in process.items()
    }


def _strike_out_errors(
    values: dict[str, np.ndarray],
    errors: dict[str, np.ndarray],
    visits: np.ndarray,
    floor: float,
    scale: float,
    shared_jumps: bool,
) -> list[str]:
    """Set to NaN the standard errors that mean nothing, and say why.

    They rest on a likelihood that is nearly quadratic around a maximum inside the bounds.
    """
    flat = {name: np.isnan(error) for name, error in errors.items()}
    rare = visits < _FEWEST_VISITS
    exposure = np.full_like(visits, visits.sum()) if shared_jumps else visits
    margin = np.minimum(values["transition"], 1 - values["transition"])
    never = (margin * visits[:, None] < 1e-2) & (len(visits) > 1)
    causes = [
        (f"sigma is at its floor of {floor:.3g}", values["sigma"] < 1.001 * floor, ["sigma"]),
        ("a transition probability is 0 or 1", never, ["transition"]),
        (f"fewer than {_FEWEST_VISITS} periods were spent", rare, ["mu", "sigma", "transition"]),
    ]
    if "intensity" in values:
        intensity, jumps = values["intensity"], ["intensity", "jump_mean", "jump_std"]
        few = intensity * exposure < 3
        causes += [
            ("fewer than 3 jumps were seen", few, jumps),
            (
                f"intensity is at its cap of {MAX_INTENSITY:g}",
                intensity > MAX_INTENSITY - 0.01,
                jumps,
            ),
            ("jump_std is 0", (values["jump_std"] < 1e-3 * scale) & ~few, ["jump_std"]),
        ]

    notes = []
    for cause, where, names in causes:
        if where.any():
            regimes = " and ".join(map(str, np.unique(np.nonzero(where)[0])))
            notes.append(f"No standard error for {', '.join(names)}: {cause} in regime {regimes}.")
            for name in names:
                errors[name][where], flat[name][where] = np.nan, False
    if names := [name for name, where in flat.items() if where.any()]:
        notes.append(f"No standard error for {', '.join(names)}: the likelihood is flat there.")
    return notes
