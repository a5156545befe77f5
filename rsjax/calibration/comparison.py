"""Several models fitted to one chain."""

import dataclasses
import time
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from rsjax._core.checks import show
from rsjax._core.comparison import Comparison
from rsjax._core.progress import Progress
from rsjax.calibration.fit import as_chain, part_of, solve
from rsjax.calibration.leverage.fit import finish
from rsjax.calibration.precision import in_double_precision
from rsjax.calibration.refit import Start, space_of, unchanged
from rsjax.calibration.results.result import Calibration, as_html, as_text
from rsjax.calibration.search.lockstep import run_stages
from rsjax.calibration.search.nesting import nested_start
from rsjax.calibration.search.problem import Problem
from rsjax.calibration.search.rounds import from_nested
from rsjax.calibration.search.settings import Settings
from rsjax.calibration.search.space import Space, places_of

_MEASURES = ("rmse_vol", "held_out_rmse_vol", "max_error_vol", "inside_spread", "bic")


class ModelComparison(Comparison[Calibration]):
    """The result of `compare_models`. Index it by name for one fit.

    >>> fits = rs.compare_models(rs.synthetic_chain(), ["black-scholes"])
    >>> list(fits), fits["black-scholes"] is fits.best, list(fits.to_dict()["fits"])
    (['black-scholes'], True, ['black-scholes'])
    """

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed of the quotes, and then each model's warnings."""
        warnings = (f"{name}: {text}" for name, fit in self.items() for text in fit.warnings)
        return (*self.best.chain.notes, *warnings)

    def criteria(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table()

    def table(self) -> pd.DataFrame:
        """A row for each model, in the order asked for."""
        rows = {
            name: {"parameters": fit._unknowns()}
            | {key: getattr(fit, key) for key in (*_MEASURES, "converged", "seconds")}
            | ({} if fit.model.leverage is None else {"leverage": fit.model.leverage.kind})
            for name, fit in self.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
        return table.astype(dict.fromkeys(_MEASURES, float))

    def to_text(self) -> str:
        """What printing shows."""
        return f"{as_text(self._shown())}\nBest by BIC: {self.best.name}"

    def _repr_html_(self) -> str:
        return f"{as_html(self._shown())}<p>Best by BIC: {self.best.name}</p>"

    def _shown(self) -> pd.DataFrame:
        table = self.table().drop(columns="seconds").dropna(axis="columns", how="all")
        return table.assign(bic=table["bic"].round().astype(int))


@in_double_precision
def compare_models(
    chain: Any, models: Sequence[Start], *, progress: Progress | None = None, **options: Any
) -> ModelComparison:
    """Fit each of `models` to the same quotes, with the options of `calibrate`.

    `regimes`, `fix` and `bounds` apply to the models that have what they name. A model whose search
    ends worse than one that it nests starts again from that one.

    >>> fits = rs.compare_models(rs.synthetic_chain(), ["black-scholes", "heston"])
    >>> fits.best.name, fits.table()["parameters"].to_list()
    ('heston', [1, 5])
    """
    plans = spaces_of(models, Settings(**options))
    chain = as_chain(chain)
    problems = [
        Problem.of(chain, space_of(model, own, chain) if space.is_refit else space, own)
        for model, (space, own) in zip(models, plans, strict=True)
    ]
    share = 1 / len(problems)
    fits = [
        unchanged(problem, models[i])
        or solve(problem, part_of(progress, problem.space.name, i * share, share))
        for i, problem in enumerate(problems)
    ]
    for i in sorted(range(len(fits)), key=lambda i: problems[i].space.unknowns):
        for smaller in sorted(fits, key=lambda fit: fit.rmse_vol):
            fits[i] = _no_worse(problems[i], fits[i], smaller)
    return ModelComparison({fit.name: fit for fit in fits})


def _no_worse(problem: Problem, fit: Calibration, other: Calibration) -> Calibration:
    """Where the search has missed a fit that its family nests, it descends from that one."""
    other = other.without_leverage or other
    if other.rmse_vol >= (fit.without_leverage or fit).rmse_vol:
        return fit
    if (point := nested_start(other.model, problem.space)) is None:
        return fit
    began = time.perf_counter()
    (solution,) = run_stages([problem], [from_nested(problem, point, fit.starts)])
    if solution is None:
        return fit
    found = finish(problem, solution, fit.seconds + time.perf_counter() - began, None)
    return min(fit, found, key=lambda own: own.rmse_vol)


def spaces_of(models: Sequence[Start], settings: Settings) -> list[tuple[Space, Settings]]:
    """Each model's space, with the settings that apply to it."""
    if isinstance(models, str) or not isinstance(models, Sequence) or not models:
        raise ValueError(f"models must be a list of names or models, got {show(models)}")
    named = [isinstance(model, str) and "rs-" in model.lower() for model in models]
    each = [
        dataclasses.replace(settings, regimes=None) if any(named) and not switches else settings
        for switches in named
    ]
    free = [
        space_of(model, dataclasses.replace(own, fix={}, bounds={}))
        for model, own in zip(models, each, strict=True)
    ]
    names = [space.name for space in free]
    if len(set(names)) < len(names):
        raise ValueError(f"models must all differ, got {', '.join(names)}")

    def applicable(given: Mapping[str, Any], space: Space) -> dict[str, Any]:
        # What no model has stays in, to be refused.
        return {
            key: value
            for key, value in given.items()
            if places_of(space.family, key) or not any(places_of(s.family, key) for s in free)
        }

    plans = []
    for model, own, space in zip(models, each, free, strict=True):
        own = dataclasses.replace(
            own, fix=applicable(own.fix, space), bounds=applicable(own.bounds, space)
        )
        plans.append((space_of(model, own), own))
    return plans
